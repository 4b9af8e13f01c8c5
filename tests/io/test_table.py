"""Plain text and CSV."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from qbox_jax import InputError, InputWarning
from qbox_jax.io.matrices import load, read_array

REAL = [[1.5, -2], [-2, 150]]
COMPLEX = [[1, 1 + 2j], [1 - 2j, 3]]

REAL_TEXTS = {
    "spaces": "1.5 -2\n-2 150\n",
    "no final newline": "1.5 -2\n-2 150",
    "tabs and blank lines": "\n1.5\t-2\t\n\n-2\t150\t\n\n",
    "commas": "1.5, -2\n-2, 150\n",
    "quoted": '"1.5","-2"\n"-2","150"\n',
    "empty margins": ",,,\n,1.5,-2,\n,-2,150,\n,,,\n",
    "decimal commas": "1,5;-2\n-2;150\n",
    "decimal commas and tabs": "1,5\t-2\n-2\t1,5E+02\n",
    "decimal commas and spaces": "1,5 -2,0\n-2,0 150,0\n",
    "decimal commas in quotes": '"1,5",-2\n-2,150\n',
    "separator hint": "sep=;\n1,5;-2\n-2;150\n",
    "fortran": "  +0.15D+01 -0.2D+01\n  -0.2D+01  1.5D+02\n",
    "unicode minus": "1.5 \u22122\n\u22122 150\n",
    "wide digits": "\uff11\uff0e\uff15 \uff0d2\n-2 150\n",
    "comments": "# a\n% b\n1.5 -2 ! c\n// d\n-2 150 # 7\n",
    "title": "Hamiltonian of 2 states\n1.5 -2\n-2 150\n",
    "header": "a,b\n1.5,-2\n-2,150\n",
    "row labels": "s,1.5,-2\np,-2,150\n",
    "title and labels": "Run 7,,\n,0s 1/2,0p 3/2\n0s 1/2,1.5,-2\n0p 3/2,-2,150\n",
    "pandas": ",0,1\n0,1.5,-2\n1,-2,150\n",
    "r": '"","V1","V2"\n"1",1.5,-2\n"2",-2,150\n',
    "worded corner": "state,1,2\n1,1.5,-2\n2,-2,150\n",
    "size": "2\n1.5 -2\n-2 150\n",
    "rows and columns": "2 2\n1.5 -2\n-2 150\n",
    "numpy print": "[[  1.5  -2. ]\n [ -2.  150. ]]\n",
    "python lists": "[[1.5, -2],\n [-2, 150]]\n",
    "python lists in one line": "[[1.5, -2], [-2, 150]]\n",
    "matlab literal": "H = [1.5, -2;\n     -2, 150];\n",
    "matlab literal in one line": "[1.5,-2;-2,150]\n",
    "octave": "# name: H\n# type: matrix\n# rows: 2\n# columns: 2\n 1.5 -2\n -2 150\n\n\n",
}


@pytest.mark.parametrize("name", REAL_TEXTS)
def test_real_tables(saved, name):
    matrix = load(saved(REAL_TEXTS[name]))
    assert matrix.dtype == np.float64
    assert_array_equal(matrix, REAL)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "cp437"])
def test_encodings(saved, encoding):
    text = "# Ångström\r\n1.5,-2\r\n-2,150\r\n"
    assert_array_equal(load(saved(text.encode(encoding), "h.csv")), REAL)


@pytest.mark.parametrize(
    "text",
    [
        " (1+0j)  (1+2j)\n (1-2j)  (3+0j)\n",
        "1,1+2i\n1-2i,3\n",
        "1 + 0i   1 + 2i\n1 - 2i   3 + 0i\n",
        "( 1.0, 0.0) ( 1.0, 2.0)\n( 1.0,-2.0) ( 3.0, 0.0)\n",
        "(1,0),(1,2)\n(1,-2),(3,0)\n",
        "1;1,0+2,0i\n1,0-2,0i;3\n",
        "[[1. +0.j 1. +2.j]\n [1. -2.j 3. +0.j]]\n",
    ],
)
def test_complex_tables(saved, text):
    assert_array_equal(load(saved(text)), COMPLEX)


def test_a_sign_after_a_space_starts_a_number(saved):
    assert_array_equal(load(saved("0 -1j\n1j 0\n")), [[0, -1j], [1j, 0]])


@pytest.mark.parametrize("text", ["a;1,5\nb;-2,25\n", "a\t1,5\nb\t-2,25\n"])
def test_one_labelled_column_with_decimal_commas(saved, text):
    assert_array_equal(read_array(saved(text)), [[1.5], [-2.25]])


def test_one_number(saved):
    assert_array_equal(load(saved("-3\n")), [[-3]])


@pytest.mark.parametrize("text", ["0,1\n1.5,-2\n-2,150\n", "1 1.5 -2\n2 -2 150\n"])
def test_counting_labels_are_dropped_with_a_note(saved, text):
    with pytest.warns(InputWarning, match="taken as their labels"):
        assert_array_equal(load(saved(text)), REAL)


def test_a_square_table_that_counts_is_data(saved):
    assert_array_equal(load(saved("1 2 3\n2 3 4\n3 4 5\n")), [[1, 2, 3], [2, 3, 4], [3, 4, 5]])


def test_a_counting_column_of_any_array_is_data_with_a_note(saved):
    with pytest.warns(InputWarning, match="taken as data"):
        assert_array_equal(read_array(saved("1 5\n2 6\n3 7\n")), [[1, 5], [2, 6], [3, 7]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5\n-2 150\n", REAL),
        ("1.5,-2\n,150\n", REAL),
        ("1.5 -2\n0 150\n", REAL),
        ("a,b\n1.5,\n-2,150\n", REAL),
        ("1\n1-2j 3\n", COMPLEX),
        ("1 1\n5\n", [[1, 1], [1, 5]]),  # not a size line
        ("0 1\n5\n", [[0, 1], [1, 5]]),  # not labels
        ("1 2 3\n4 5\n6\n", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
    ],
)
def test_triangles_are_completed(saved, text, expected):
    assert_array_equal(load(saved(text), triangle=True), expected)


@pytest.mark.parametrize("text", ["1.5\n-2 150\n", "1.5 -2\n150\n", "0 1\n5\n", "1.5 0\n-2 150\n"])
def test_a_triangle_names_the_option(saved, text):
    with pytest.raises(InputError, match=r"triangle=True \(--triangle\)"):
        load(saved(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n4 5\n6 7 8\n", "line 2 has 2 numbers where other rows have 3"),
        ("7,,3\n4,5,6\n", "line 1: a cell is empty"),
        ("7,,\n,5,\n,,3\n", "line 2: .* empty"),
        ("7 2\n2 ****\n", r"line 2: '\*\*\*\*' is not a number"),
        ("7 ****\n2 4\n5 6\n", r"line 1: '\*\*\*\*' is not a number"),
        ("7,NA\n2,4\n5,6\n", "line 1: 'NA' is not a number"),
        ("#DIV/0!,2\n2,4\n5,6\n", "line 1: '#DIV/0!' is not a number"),
        ("7\t2\n#N/A\t4\n5\t6\n", "line 2: '#N/A' is not a number"),
        ("u,v\nn/a,2\n2,4\n", "line 2: 'n/a' is not a number"),
        ("NA,2\nNA,4\n5,6\n", "line 1: 'NA' is not a number"),
        (",p,s\ns,2,1\np,1,2\n", "line 2: the rows are not in the order"),
        ("nan 2\n2 4\n", "line 1: 'nan' is not a finite number"),
        ("7 2\n2 1e999\n", "line 2: '1e999' is not a finite number"),
        ("7 (2)\n(2) 1\n", r"line 1: '\(2\)' is not a number"),
        ("7\t1,234\n1,234\t5\n", "line 1: the comma in '1,234' may be"),
        ("1,5;1.234\n1.234;5\n", "one decimal sign"),
        ("1.0e+03 *\n 1.5 2\n 2 4\n", "line 1: a common factor"),
        ("7 2\n2 4\nend of run\n", "line 3"),
        ("only words\n", "no table of numbers"),
        ("# only a comment\n", "no table of numbers"),
    ],
)
def test_faults_name_cause_and_line(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_array(saved(text))


@pytest.mark.parametrize("corner", ["", "n/a", "#DIV/0!", "about 1.5"])
def test_a_flawed_corner_does_not_turn_data_into_labels(saved, corner):
    with pytest.raises(InputError, match=r"line 1: .* not a number"):
        load(saved(f"{corner},-0.25,0\n-0.25,4,2\n0,2,7\n"))


def test_a_header_that_may_be_a_flawed_row_gets_a_note(saved):
    with pytest.warns(InputWarning, match="line 1, .* taken as a header"):
        assert_array_equal(read_array(saved("about 1.5,3\n7,2\n2,4\n")), [[7, 2], [2, 4]])


def test_a_last_number_cut_short_gets_a_note(saved):
    with pytest.warns(InputWarning, match="truncated"):
        read_array(saved("1.250000e-03\n" * 5 + "1.25"))
