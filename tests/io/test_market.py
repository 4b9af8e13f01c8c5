"""Matrix Market files."""

import gzip
import re

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from qbox_jax import InputError, InputWarning
from qbox_jax.io.clean_lines import count_clean_lines
from qbox_jax.io.matrices import load, read_array

REAL = [[1.5, -2], [-2, 150]]
COMPLEX = [[1, 1 + 2j], [1 - 2j, 3]]
BANNER = "%%MatrixMarket matrix "
CLEAN = BANNER + "coordinate real symmetric\n% note\n2 2 3\n1 1 1.5\n2 1 -2\n2 2 150\n"

TYPES = {
    "coordinate real general": ("2 2 4\n1 1 1.5\n1 2 -2\n2 1 -2\n2 2 150\n", REAL),
    "coordinate real symmetric": ("2 2 3\n1 1 1.5\n1 2 -2\n2 2 150\n", REAL),
    "coordinate real hermitian": ("2 2 3\n1 1 1.5\n2 1 -2\n2 2 150\n", REAL),
    "coordinate double general": ("2 2 0\n", [[0, 0], [0, 0]]),
    "coordinate integer symmetric": ("2 2 2\n2 1 -7\n2 2 3\n", [[0, -7], [-7, 3]]),
    "coordinate pattern symmetric": ("2 2 2\n2 1\n2 2\n", [[0, 1], [1, 1]]),
    "coordinate pattern general": ("2 3 1\n1 3\n", [[0, 0, 1], [0, 0, 0]]),
    "coordinate complex hermitian": ("2 2 3\n1 1 1 0\n2 1 1 -2\n2 2 3 0\n", COMPLEX),
    "coordinate complex symmetric": ("2 2 1\n2 1 0 1\n", [[0, 1j], [1j, 0]]),
    "coordinate complex skew-symmetric": ("2 2 1\n2 1 0 1\n", [[0, -1j], [1j, 0]]),
    "array real general": ("2 3\n1\n2\n3\n4\n5\n6\n", [[1, 3, 5], [2, 4, 6]]),
    "array integer symmetric": ("3 3\n1\n2\n3\n4\n5\n6\n", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
    "array real hermitian": ("2 2\n1.5\n-2\n150\n", REAL),
    "array real skew-symmetric": ("3 3\n1\n2\n3\n", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
    "array complex hermitian": ("2 2\n1 0\n1 -2\n3 0\n", COMPLEX),
    "array complex general": ("2 2\n1 0\n1 -2\n1 2\n3 0\n", COMPLEX),
}
# One for each way in: SciPy on the file, SciPy on respelled text, and line by line.
ROUTES = {
    "clean": lambda text: text,
    "respelled": lambda text: "\ufeff" + text,
    "by line": lambda text: text + "% the end\n",
}


@pytest.fixture(params=ROUTES)
def market(request, saved):
    return lambda text: saved(ROUTES[request.param](BANNER + text))


@pytest.mark.parametrize("kind", TYPES)
def test_types(market, kind):
    body, expected = TYPES[kind]
    matrix = read_array(market(f"{kind}\n{body}"))
    assert isinstance(matrix, sp.csr_array if "coordinate" in kind else np.ndarray)
    assert matrix.dtype == (complex if "complex" in kind else float)
    assert_array_equal(sp.coo_array(matrix).toarray(), expected)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("150", "1.5D+02"),
        ("150", "1.5Q2"),
        ("1.5", "+1.5"),
        ("1.5", "1,5"),
        ("-2", "\u22122"),
        ("-2", "-2 % coupling"),
        ("2 1 -2", "2.0e+00 1.0e+00 -2"),
        ("150\n", "150"),
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\n", " \n\n  "),
        (" ", "\t"),
        (" ", ","),
        ("%%", "%%%"),
        ("%%", "%"),
        ("%%", "% written by a script\n%%"),
        ("MatrixMarket", "matrixmarket"),
        ("real symmetric", "REAL Symmetric"),
        ("real", "integer"),
    ],
)
def test_spellings(saved, old, new):
    assert_array_equal(load(saved(CLEAN.replace(old, new))).toarray(), REAL)


@pytest.mark.parametrize("name", ["h.mtx", "h.mtx.gz", "h.bz2", "h", "Ω h.csv"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_content_decides_not_the_name(saved, name, pack, encoding):
    content = pack(CLEAN.replace("note", "Ångström").encode(encoding))
    assert_array_equal(load(saved(content, name)).toarray(), REAL)


@pytest.mark.parametrize("value", ["(1,-2)", "1-2j", "1-2i"])
def test_complex_value_in_one_piece(saved, value):
    text = f"{BANNER}coordinate complex hermitian\n2 2 3\n1 1 1 0\n2 1 {value}\n2 2 3 0\n"
    assert_array_equal(load(saved(text)).toarray(), COMPLEX)


def test_both_triangles_are_not_doubled(market):
    path = market("coordinate real symmetric\n" + TYPES["coordinate real general"][0])
    with pytest.warns(InputWarning, match="both triangles"):
        assert_array_equal(load(path).toarray(), REAL)


def test_full_array_under_a_symmetric_banner(market):
    assert_array_equal(load(market("array real symmetric\n2 2\n1.5\n-2\n-2\n150\n")), REAL)


def test_repeated_entries_are_added_with_a_note(market):
    with pytest.warns(InputWarning, match="line 4 repeats row 1, column 1"):
        assert load(market("coordinate real general\n1 1 2\n1 1 2\n1 1 3\n"))[0, 0] == 5


def test_one_triangle_under_general(market):
    path = market("coordinate complex general\n" + TYPES["coordinate complex hermitian"][0])
    with pytest.raises(InputError, match=r"lower triangle .* triangle=True \(--triangle\)"):
        load(path)
    assert_array_equal(load(path, triangle=True).toarray(), COMPLEX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate complex hermitian\n1 1 1\n1 1 1 2\n", "diagonal must be real"),
        ("array complex hermitian\n1 1\n1 2\n", "diagonal must be real"),
        ("coordinate complex symmetric\n2 2 1\n2 1 1 2\n", "not Hermitian"),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 1\n", "not Hermitian"),
        ("coordinate real symmetric\n2 2 2\n2 1 1\n1 2 5\n", "not Hermitian"),
        ("coordinate real general\n2 2 2\n1 1 1\n", "line 2 announces 2 entries, but 1 follow"),
        ("coordinate real general\n2 2 1\n1 1 1\n2 2 1\n", "announces 1 entries, but 2 follow"),
        ("array real general\n2 2\n1\n2\n3\n", "truncated"),
        ("coordinate real general\n2 2 1\n0 0 1\n", "line 3: .* counts from 1"),
        ("coordinate real general\n2 2 1\n1 3 1\n", "line 3: the column index 3"),
        ("coordinate real general\n2 2 1\n1.5 1 1\n", "line 3: the row index 1.5"),
        ("coordinate real general\n2 2 1\n1 1 1 2\n", "line 3: .* has 3 numbers"),
        ("coordinate pattern general\n2 2 1\n1 1 7\n", "line 3: .* has 2 numbers"),
        ("coordinate complex general\n2 2 1\n1 1 1\n", "line 3: .* has 4 numbers"),
        ("coordinate real general\n2 2 1\n1 1 1+2j\n", "line 3: a complex number"),
        ("coordinate real general\n2 2 1\n1 1 1.5x\n", "line 3: '1.5x' is not a number"),
        ("coordinate real general\n2 2 1\n1 1 --1\n", "line 3: '--1' is not a number"),
        ("coordinate real general\n2 2 1\n1 1 -.\n", "line 3: '-.' is not a number"),
        ("coordinate real general\n2 2 1\n1 1 nan\n", "line 3: 'nan' is not a finite"),
        ("coordinate real general\n2 2 1\n1 1 1e999\n", "line 3: '1e999' is not a finite"),
        ("coordinate real general\n2 2\n", "line 2: expected the numbers of"),
        ("coordinate real general\n", "no size line"),
        ("coordinate real general\n0 0 0\n", "empty"),
        ("coordinate real symmetric\n2 3 0\n", "line 2: a symmetric matrix is square"),
        ("coordinate rael general\n1 1 0\n", "line 1: the banner has 'rael'"),
        ("array pattern general\n1 1\n", "no Matrix Market type"),
    ],
)
def test_faults_name_cause_and_line(market, text, message):
    with pytest.raises(InputError, match=message):
        load(market(text))


def test_mtx_without_a_banner_is_not_read_as_a_table(saved):
    with pytest.raises(InputError, match="banner is missing"):
        load(saved("2 2 2\n1 1 1\n2 2 1\n", "h.mtx"))


CLEAN_LINE = re.compile(r" *[0-9]+ +-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)? *")
LEFT_TO_SCIPY = re.compile(r"^ *-|--|(?<![0-9])\.(?![0-9])")
LINES = st.one_of(
    st.from_regex(CLEAN_LINE, fullmatch=True),
    st.text("12.eED+-, ", max_size=6).map("1 {}".format),
).filter(lambda line: len(line) < 64 and not LEFT_TO_SCIPY.search(line))


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.integers(0, 63), st.lists(LINES, min_size=1, max_size=3))
def test_bit_masks_agree_with_a_regular_expression(offset, lines):
    expected = len(lines) if all(map(CLEAN_LINE.fullmatch, lines)) else None
    body = "\n" * offset + "\n".join(lines) + "\n"
    assert count_clean_lines(body.encode(), 0, "ir") == expected


def test_an_unusual_number_deep_in_a_long_file(saved):
    n = 150_000
    lines = [f"{k} {k} 1.25" for k in range(1, n)] + [f"{n} {n} 1.5D+02"]
    text = f"{BANNER}coordinate real general\n{n} {n} {n}\n" + "\n".join(lines) + "\n"
    assert_array_equal(load(saved(text)).diagonal(), [1.25] * (n - 1) + [150])
