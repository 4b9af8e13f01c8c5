"""Text and numbers as editors, spreadsheets and Fortran programs write them."""

import codecs
import math
import re

from ..base.errors import InputError
from .source import PathLike, open_source

# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Without a mark, the zero bytes of the first characters give the encoding away.
_ZERO_BYTES = {
    rb"([^\0]\0\0\0){2}": "utf-32-le",
    rb"(\0\0\0[^\0]){2}": "utf-32-be",
    rb"([^\0]\0){2}": "utf-16-le",
    rb"(\0[^\0]){2}": "utf-16-be",
}
_PLAIN = {
    **{chr(0xFEE0 + code): chr(code) for code in range(ord("!"), ord("~") + 1)},  # full width
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63", "-"),
    **dict.fromkeys("\xa0\u202f\u205f\u3000", " "),
    **dict.fromkeys(map(chr, range(0x2000, 0x200B)), " "),
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", ""),
    **dict.fromkeys("\x85\u2028\u2029", "\n"),
}
# The surrogates stand for bytes that are not UTF-8; they are taken as Windows-1252.
_PLAIN |= {
    chr(0xDC80 + offset): _PLAIN.get(character, character)
    for offset, character in enumerate(bytes(range(128, 256)).decode("cp1252", "replace"))
}
_NOT_PLAIN = re.compile(f"[{''.join(_PLAIN)}]")

_MANTISSA = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
# Fortran's letters, Julia's f for single precision, and Mathematica's *^.
_TIMES_TEN = r"(?:[edqf]|\*\^)"
_PRECISION = r"(?:``?[0-9.]*)?"  # Mathematica's mark, as in 1.5`20.
UNSIGNED = rf"{_MANTISSA}{_PRECISION}(?:{_TIMES_TEN}[+-]?[0-9]+)?"
_REAL = re.compile(  # but 0f7 labels an orbit
    rf"(?![0-9]+f)([+-]?{_MANTISSA}){_PRECISION}(?:{_TIMES_TEN}([+-]?[0-9]+))?", re.I
)
# Fortran drops the letter to make room for a third digit of the exponent.
_BARE_EXPONENT = re.compile(r"([+-]?[0-9]?\.[0-9]+)([+-][1-3][0-9][0-9])")
_COMPLEX = re.compile(
    rf"(?:([+-]?{UNSIGNED})(?:\+(?=-)|(?=[+-])))?([+-]?{UNSIGNED})\*?(?:im|[ij])", re.I
)
NOT_FINITE = re.compile(r"\(?[+-]?(nan|inf|infinity)([+-].*)?", re.I)


def read_text(path: PathLike) -> str:
    """The text of a file, gzipped or not, as `decode` gives it."""
    with open_source(path) as stream:
        return decode(stream.read())


def decode(data: bytes) -> str:
    """Text with "\\n" for every newline, and ASCII for Unicode's minus, spaces and wide digits."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or next((n for p, n in _ZERO_BYTES.items() if re.match(p, data)), None)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(f"damaged or truncated {encoding} text at byte {error.start}") from None
    if not text.isascii():
        text = _NOT_PLAIN.sub(lambda match: _PLAIN[match[0]], text)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(f"line {line} holds a zero byte: the file is damaged, or is not text")
    return text.removesuffix("\x1a")  # the end-of-file mark of DOS


def quote(token: str) -> str:
    """A piece of a user's file for a message: short, and with no control characters."""
    return repr(token if len(token) <= 40 else token[:37] + "...")


def parse_number(token: str) -> float:
    """A finite real number such as `-1.5`, `+.5e3`, `1.5D+02` or `0.15-100`, or an InputError."""
    match = _REAL.fullmatch(token) or _BARE_EXPONENT.fullmatch(token)
    if match and math.isfinite(value := float(f"{match[1]}e{match[2] or 0}")):
        return value
    kind = "finite number" if match or NOT_FINITE.fullmatch(token) else "number"
    raise InputError(f"{quote(token)} is not a {kind}")


def parse_scalar(token: str) -> float | complex:
    """A real number, or a complex one written `1+2j`, `1+2im`, `1+2*I`, `(1+2j)` or `(1,2)`."""
    if token.startswith("(") and token.endswith(")"):
        parts = token[1:-1].split(",")
        if len(parts) == 2:
            return complex(parse_number(parts[0].strip()), parse_number(parts[1].strip()))
        # Brackets round a real number are left on: spreadsheets write negative numbers that way.
        match = _COMPLEX.fullmatch(token[1:-1])
    else:
        match = _COMPLEX.fullmatch(token)
    if match:
        return complex(parse_number(match[1] or "0"), parse_number(match[2]))
    return parse_number(token)
