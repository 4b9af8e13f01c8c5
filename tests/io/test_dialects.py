"""Text as Fortran codes, Octave, Julia and Mathematica write it, and text that holds no matrix."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from matrix_files import harwell_boeing, octave
from numpy.testing import assert_allclose, assert_array_equal

from qbox_jax import InputError
from qbox_jax.io.matrices import load

H = np.array([[1, 0.5 + 0.25j], [0.5 - 0.25j, -2e-7]])
SPELLINGS = {
    "writedlm": "1.0 + 0.0im\t0.5 + 0.25im\n0.5 - 0.25im\t-2.0e-7 - 0.0im\n",
    "julia csv": "1.0 + 0.0im,0.5 + 0.25im\n0.5 - 0.25im,-2.0e-7 + 0.0im\n",
    "julia print": "ComplexF64[1.0 + 0.0im 0.5 + 0.25im; 0.5 - 0.25im -2.0e-7 + 0.0im]",
    "julia display": "2\xd72 Matrix{ComplexF32}:\n 1.0+0.0im 0.5+0.25im\n 0.5-0.25im -2.0f-7+0.0im",
    "braces": "{{1., 0.5 + 0.25*I}, {0.5 - 0.25*I, -2.*^-7}}",
    "exact": "H = {{Sqrt[4]/2, 1/2 + I/4},\n  {(2 - I)/4, -2*10^-7}};\n",
    "marks": "(* {x} *)\n{{1.`20., 0.5` + 0.2\\\n5` I}, {0.5 - \n0.25 I, -2.`15.9*^-7}}",
    "rows in braces": "{1, 0.5 + 0.25*I}\n{0.5 - 0.25*I, -2.*^-7}",
    "mathematica table": '1.\t0.5 + 2.5*^-1*I\n"0.5 - 0.25*I"\t-2.*^-7',
    "octave": "# name: t\n# type: scalar\n3\n\n# name: H\n# type: complex matrix\n# rows: 2\n"
    "# columns: 2\n (1,0) (0.5,0.25)\n (0.5,-0.25) (-2e-07,0)\n",
    "octave by columns": "# name: H\n# type: complex matrix\n# ndims: 2\n 2 2\n"
    " (1,0)\n (0.5,-0.25)\n (0.5,0.25)\n (-2e-07,0)\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(saved, name):
    assert_allclose(load(saved(SPELLINGS[name])), H, rtol=1e-15)


def test_three_sparse_entries_of_octave_are_no_table(saved):
    path = saved(octave(np.diag([1.0, 2, 3])) + octave(H, "V"))
    assert_array_equal(load(path, key="H").toarray(), np.diag([1, 2, 3]))
    assert_array_equal(load(path, key="V").toarray(), H)


def test_harwell_boeing_from_scipy(tmp_path):
    matrix = sp.random_array((30, 30), density=0.2, rng=0)
    scipy.io.hb_write(tmp_path / "H.rua", sp.csc_array(matrix + matrix.T))
    assert_array_equal(load(tmp_path / "H.rua").toarray(), (matrix + matrix.T).toarray())


def test_harwell_boeing_with_touching_fields_and_a_right_hand_side(saved):
    text = "title\n 4 1 1 1 1\nRSA 2 2 3 0\n(3I1) (3I1) (3E8.2) (2F4.1)\nF 1 0\n134\n122\n"
    path = saved(text + "0.10E 01-.20E+01-.30D+00\n 1.0 1.0\n")
    assert_array_equal(load(path).toarray(), [[1, -2], [-2, -0.3]])


HOPPINGS = "    0    0    0    1    1    0.500000    0.000000\n"
REFUSED = [
    ("Wannier90", f" written on 1Jan2020 at 10:00:00\n 1\n 2\n    1    1\n{HOPPINGS * 2}"),
    ("bare triplets", "0 0 1.5\n0 1 2\n1 0 2\n1 1 -1\n"),
    ("bare triplets", "i,j,re,im\n" + "3,1,0.5,0.1\n" * 6),
    ("bare triplets", "9 9 5\n" + "1.000000e+00 1.200000e+01 0.5\n" * 5),
    ("SparseArray", "SparseArray[Automatic, {2, 2}, 0, {1, {{0, 1, 2}, {{1}, {2}}}, {1, 1}}]"),
    ("line 2: 't' .* not a number", "{{1, 2},\n {t, 1}}"),
    ("not a number", "{{1, 9^9^9^9}, {1, 1}}"),
    ("line 2: a row has 1 numbers", "{{1, 2},\n {2}}"),
    ("truncated", "{{1, 2}, {2, 1"),
    ("not one matrix", "{{{1, 2}, {2, 1}}}"),
    ("line 5 announces 4 entries, but 3", octave(H).rstrip().rpartition("\n")[0]),
    ("'H': .* limit of 500,000,000", octave(H).replace("rows: 2", f"rows: {10**12}")),
    ("truncated: it ends within the values", harwell_boeing(H).rstrip().rpartition("\n")[0]),
    ("finite elements", harwell_boeing(H).replace("CHA", "CHE")),
    (
        "limit of 500,000,000",
        harwell_boeing(H).replace("CHA", f"CHA {10**12}").replace("0\n(", "\n("),
    ),
]


@pytest.mark.parametrize(("message", "text"), REFUSED, ids=[message for message, _ in REFUSED])
def test_refusals_name_the_cause(saved, message, text):
    with pytest.raises(InputError, match=message):
        load(saved(text))
