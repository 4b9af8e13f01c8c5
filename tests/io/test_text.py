"""Decoding, and the spellings of numbers."""

import codecs
import gzip

import pytest

from qbox_jax import InputError
from qbox_jax.io.text import decode, parse_number, parse_scalar, quote, read_text


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(encoding, mark):
    assert decode(f"{mark}1\xa0\u22122 # Ω\r\n".encode(encoding)) == "1 -2 # Ω\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n", "\u2028"])
def test_newlines(newline):
    assert decode(f"1{newline}2{newline}".encode()) == "1\n2\n"


def test_bytes_that_are_not_utf8_are_windows_1252():
    assert decode(b"# \xc5ngstr\xf6m\n\x961\xa02\n\x1a") == "# Ångström\n-1 2\n"


def test_zero_byte_is_refused_with_its_line():
    with pytest.raises(InputError, match="line 2 holds a zero byte"):
        decode(b"1 2\n3\0\0\n")


def test_truncated_utf16_is_refused():
    with pytest.raises(InputError, match="truncated utf-16-le"):
        decode(codecs.BOM_UTF16_LE + b"1\x002")


def test_read_text_undoes_gzip(saved):
    assert read_text(saved(gzip.compress("1 2\r\n".encode("utf-16")))) == "1 2\n"


@pytest.mark.parametrize(
    ("token", "value"),
    [
        ("+1.5", 1.5),
        ("-.5", -0.5),
        ("5.", 5),
        ("1.5D+02", 150),
        ("1.5d2", 150),
        ("1.5Q-01", 0.15),
        ("0.15-100", 1.5e-101),
        ("-0.15+101", -1.5e100),
        ("1e-400", 0),
    ],
)
def test_real_numbers(token, value):
    assert parse_number(token) == value
    assert parse_scalar(token) == value


@pytest.mark.parametrize(
    "token", ["", ".", "1e", "1_000", "0x10", "1,5", "1-2", "--1", "1.5.2", "****", "\u0661", "1j"]
)
def test_what_is_no_real_number(token):
    with pytest.raises(InputError, match="is not a number"):
        parse_number(token)


@pytest.mark.parametrize("token", ["nan", "-Inf", "Infinity", "1e400"])
def test_what_is_not_finite(token):
    with pytest.raises(InputError, match="is not a finite number"):
        parse_number(token)


@pytest.mark.parametrize(
    ("token", "value"),
    [
        ("1+2j", 1 + 2j),
        ("1-2i", 1 - 2j),
        ("(1+2j)", 1 + 2j),
        ("(1+-2j)", 1 - 2j),
        ("(1, 2)", 1 + 2j),
        ("(1.5D+02,-1D-1)", 150 - 0.1j),
        ("-2i", -2j),
        ("1e+2j", 100j),
        ("1e-1-1e-2J", 0.1 - 0.01j),
    ],
)
def test_complex_numbers(token, value):
    assert parse_scalar(token) == value


@pytest.mark.parametrize("token", ["(1.5)", "(1,2,3)", "i", "1+2", "1j+2", "(nan,0)"])
def test_what_is_no_complex_number(token):
    with pytest.raises(InputError):
        parse_scalar(token)


def test_quotes_are_short_and_printable():
    quoted = quote("\x1b[31m" + "x" * 1000)
    assert quoted.isprintable()
    assert len(quoted) < 50
