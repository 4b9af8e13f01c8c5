"""What SciPy and NumPy write, over their options, and what Fortran and Mathematica would read."""

import itertools

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from qbox_jax import InputError, InputWarning
from qbox_jax.io.matrices import load, read_array

pytestmark = pytest.mark.filterwarnings("error::qbox_jax.QBoxWarning")
MIRRORS = {"symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}


def random(size, dtype, symmetry="general"):
    rng = np.random.default_rng(size)
    real, imag = 50 * rng.normal(size=(2, size, size)) * (rng.random((size, size)) < 0.8)
    kind = np.dtype(dtype).kind
    matrix = {"c": real + 1j * imag, "u": abs(real) / 2}.get(kind, real).astype(dtype)
    return matrix if symmetry == "general" else matrix + MIRRORS[symmetry](matrix.T)


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "c8", "i8", "i4", "u8"])
def test_mmwrite(tmp_path, dtype):
    symmetries = ["general", *MIRRORS][: 3 if dtype == "u8" else 4]
    digits = 9 if dtype in ("f4", "c8") else 17
    options = [{}, {"precision": digits, "comment": "two\nlines, 1 2 3"}]
    for size, symmetry, kind, more in itertools.product(
        [1, 2, 6], symmetries, [np.asarray, sp.coo_array], options
    ):
        matrix = random(size, dtype, symmetry)
        scipy.io.mmwrite(tmp_path / "H.mtx", kind(matrix), symmetry=symmetry, **more)
        assert_array_equal(dense(read_array(tmp_path / "H.mtx")).astype(dtype), matrix)


@pytest.mark.parametrize(
    ("dtype", "unit"), [("f8", 1), ("f8", 1e-120), ("f8", 1e200), ("f4", 1), ("i4", 1)]
)
def test_hb_write(tmp_path, dtype, unit):
    for size in 1, 2, 3, 12, 40:
        matrix = random(size, dtype) * unit
        scipy.io.hb_write(tmp_path / "H.rua", sp.csc_array(matrix))
        written = np.char.mod("%.7E" if dtype == "f4" else "%.16E", matrix).astype(float)
        assert_array_equal(read_array(tmp_path / "H.rua").toarray(), written)


@pytest.mark.parametrize("dtype", ["f8", "c16", "i8"])
@pytest.mark.parametrize("delimiter", [" ", ",", ", ", ";", "\t"])
def test_savetxt(tmp_path, dtype, delimiter):
    options = [
        {},
        {"fmt": "%.17g", "newline": "\r\n"},
        {"fmt": "%.14f", "header": "H in eV\n3 3", "footer": "end"},
        {"fmt": "%.16E", "header": "my matrix", "comments": "% ", "encoding": "utf-16"},
        {"fmt": "%25.16e"},
        {"fmt": "%-+25.16e"},
    ]
    for size, more, name in itertools.product([1, 2, 5], options, ["H.txt", "H.csv.gz"]):
        matrix = random(size, dtype, "hermitian")
        np.savetxt(tmp_path / name, matrix, delimiter=delimiter, **more)
        assert_allclose(load(tmp_path / name), matrix, rtol=0, atol=1e-13)


def diagonal(saved, form, values):
    head = f"title\n 3 1 1 1\nrsa 2 2 2 0\n(3I1) (2I1) {form}\n123\n12\n"
    return load(saved(f"{head}{values}\n")).diagonal().tolist()


@pytest.mark.parametrize(
    ("form", "values", "right"),
    [
        ("(2F4.1)", "  20  35", [2, 3.5]),
        ("(2F4.1)", "1234-567", [123.4, -56.7]),
        ("(2f4.2)", " 1.5 3 5", [1.5, 0.35]),
        ("(2F4.1)", "      35", [0, 3.5]),
        ("(2F4.1)", "20  35", [2, 3.5]),
        ("(2F4.0)", "  20  35", [20, 35]),
        ("(2I4.3)", " 020 035", [20, 35]),
        ("(2E8.2)", "  125E+1  -25D-1", [12.5, -0.025]),
        ("(2E8.2E1)", "   1.5+2   2.5-1", [150, 0.25]),
        ("(1P,2E8.2)", "    15.0 1.50E+1", [1.5, 15]),
        ("(2P2F6.1)", "   150  25.0", [0.15, 0.25]),
        ("(-1P, 2F6.1)", "   1.5   2.5", [15, 25]),
        ("(2(1PD8.2))", "1.50D+01-2.5D+00", [15, -2.5]),
        ("(2(1X,F3.1))", "  20 135 card 7", [2, 13.5]),
        ("(2X,2F3.1)", "  120135", [12, 13.5]),
    ],
)
def test_fortran_fields(saved, form, values, right):
    assert diagonal(saved, form, values) == right


def test_fields_that_no_fortran_program_wrote(saved):
    with pytest.warns(InputWarning, match="'2' was taken as it stands"):
        assert diagonal(saved, "(2E16.8)", "2 3.5") == [2, 3.5]
    with pytest.warns(InputWarning, match="last 2 digits"):
        assert diagonal(saved, "(2E8.2)", "       2     3.5") == [0.02, 3.5]
    with pytest.raises(InputError, match="line 4: the Fortran format"):
        diagonal(saved, "(F4.1,F4.2)", "  20  35")


@pytest.mark.parametrize(
    ("cell", "right"),
    [
        ("Sqrt[-Sqrt[16]]", 2j),
        ("(-Sqrt[4])^(1/2)", 2**0.5 * 1j),
        ("0``-3.2", 0),
        ("Pi Sqrt[4]", 2 * np.pi),
        ("2*Cos[Pi/5] - Sin[Pi/6]", 5**0.5 / 2),
        ("E^((I/2)*Pi)", 1j),
    ],
)
def test_exact_numbers_of_mathematica(saved, cell, right):
    assert_allclose(read_array(saved("{{1, " + cell + "}}")), [[1, right]], atol=1e-15)
