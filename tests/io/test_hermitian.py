"""What is averaged away, and what is refused as not Hermitian."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from qbox_jax import InputError, InputWarning
from qbox_jax.io.hermitian import surely_hermitian
from qbox_jax.io.matrices import load


@pytest.fixture(params=["dense", "sparse"])
def reload(request, tmp_path):
    def run(matrix, **options):
        path = tmp_path / "h.npz"
        if request.param == "dense":
            np.savez(path, matrix)
            return load(path, **options)
        sp.save_npz(path, sp.csr_array(np.array(matrix)))
        return load(path, **options).toarray()

    return run


def test_double_rounding_is_averaged_in_silence(reload):
    matrix = reload([[1, 0.1 + 0.2], [0.3, 1]])
    assert matrix[0, 1] == matrix[1, 0] == pytest.approx(0.3, rel=1e-15)


@pytest.mark.parametrize("exponent", ["e-24", "", "e9"])
def test_last_printed_digit_is_averaged_with_a_note(reload, exponent):
    a, b, c, mean = (float(x + exponent) for x in ("2.5", "0.123456", "0.123457", "0.1234565"))
    with pytest.warns(InputWarning, match=r"off by up to 1\.0e.* \(4\.0e-07 of the largest"):
        assert_allclose(reload([[a, b], [c, a]]), [[a, mean], [mean, a]], rtol=1e-15)


def test_single_precision_is_averaged_with_a_note(reload):
    third = np.float32(1 / 3)
    with pytest.warns(InputWarning, match="digits stored"):
        matrix = reload(np.array([[1, third], [np.nextafter(third, 1), 1]], np.float32))
    assert matrix[0, 1] == matrix[1, 0]


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 1000], [1001, 1]],
        [[1, 0.1], [0.2, 1]],
        [[1, 0.123456], [0.123466, 1]],
        [[1e6, 0.5], [0.25, 1e6]],
        [[1e-24, 2e-24], [3e-24, 1e-24]],
        [[1, 1j], [1j, 1]],
        [[0, 1e308], [-1e308, 0]],
    ],
)
@pytest.mark.parametrize("triangle", [False, True])
def test_real_differences_are_refused(reload, matrix, triangle):
    with pytest.raises(InputError, match=r"not Hermitian: row 1, column 2 .* row 2, column 1"):
        reload(matrix, triangle=triangle)


def test_a_triangle_is_completed_with_its_conjugate(reload):
    assert_array_equal(reload([[1, 2j], [0, 3]], triangle=True), [[1, 2j], [-2j, 3]])


def test_triangle_leaves_a_full_matrix_alone(reload):
    assert_array_equal(reload([[1, 2], [2, 3]], triangle=True), [[1, 2], [2, 3]])


def test_a_weak_triangle_is_not_halved(reload):
    with pytest.raises(InputError, match="only the upper triangle"):
        reload([[1e6, 1e-6], [0, 1]])


@pytest.mark.parametrize("bit", [0, 31, 32, 52, 62, 63])
def test_the_quick_check_sees_one_changed_bit_even_twice_in_each_row(bit):
    forward = np.roll(np.eye(6), 1, axis=1) * 0.3
    changed = np.where(forward, (forward.view(np.uint64) ^ np.uint64(1 << bit)).view(float), 0)
    assert surely_hermitian(sp.csr_array(forward + forward.T))
    assert not surely_hermitian(sp.csr_array(forward + changed.T))


def test_the_quick_check_adds_repeated_entries_as_numbers():
    # The bits of 1 and 4 add up to those of 2 and 2.
    assert not surely_hermitian(sp.csr_array(([1.0, 4.0, 2.0, 2.0], [1, 1, 0, 0], [0, 2, 4])))


@pytest.mark.parametrize("steps", range(-8, 9))
def test_the_quick_check_sees_a_wrong_sign_beside_single_precision_noise(steps):
    unit = np.spacing(np.float32(0.3))
    for column in range(1, 100):
        here = np.float32(0.3) + np.float32(column) * unit  # every ending of three bits
        there = -(here + np.float32(steps) * unit)
        places = [column - 1, column], [column, column - 1]
        matrix = sp.csr_array(([here, there], places), (100, 100), float)
        assert not surely_hermitian(matrix)
