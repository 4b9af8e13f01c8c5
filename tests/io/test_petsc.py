"""Every kind of scalar, as PETSc lays it out. A warning that is not expected fails a test."""

import numpy as np
import pytest
import scipy.sparse as sp
from matrix_files import petsc
from numpy.testing import assert_array_equal

from qbox_jax import InputWarning
from qbox_jax.io.matrices import load, read_array

pytestmark = pytest.mark.filterwarnings("error")


def hermitian(seed, size, dtype):
    real, imag = np.random.default_rng(seed).normal(size=(2, size, size))
    matrix = real + 1j * imag if np.dtype(dtype).kind == "c" else real
    return (matrix + matrix.conj().T).astype(dtype)


def vector(values, integer=">i4"):
    return np.array([1211214, len(values)], integer).tobytes() + values.tobytes()


@pytest.mark.parametrize("integer", [">i4", ">i8"])
@pytest.mark.parametrize("dtype", [">f4", ">f8", ">c8", ">c16"])
def test_each_scalar_and_index(saved, dtype, integer):
    for seed, size in enumerate([2, 2, 3, 5, 30]):
        H = hermitian(seed, size, dtype)
        native = H.astype(H.dtype.newbyteorder("="))
        dense = np.array([1211216, size, size, -1], integer).tobytes() + H.tobytes()
        index_set = np.array([1211218, 2, 1, 0], integer).tobytes()
        assert_array_equal(load(saved(dense)), H)
        path = saved(index_set + petsc(native, integer) + vector(H[0], integer))
        assert_array_equal(load(path).toarray(), H)
    assert_array_equal(read_array(path, key="3"), H[0])


def test_a_vector_is_not_taken_for_the_rest_of_longer_scalars(saved):
    H = np.array([[1, 2], [2, 5]], "f4")
    assert_array_equal(load(saved(petsc(H) + vector(np.ones(2, ">f4")))).toarray(), H)


@pytest.mark.parametrize("dtype", [float, complex])
def test_ordinary_doubles_load_quietly(saved, dtype):
    rng = np.random.default_rng(0)
    lists = [[1, 2, 5], [2, 3], [-1, 32], [0.25, 0.5], [0.1, 0.3], [2**0.5], [1e-9, 1e6], [100]]
    lists += [[x] for x in (1, 2, 4, 8, 0.125, 1 / 3)] + list(rng.normal(size=(40, 2)))
    lists += [rng.integers(1, top, 30) / unit for top in (9, 10**4) for unit in (1, 8, 10, 2**40)]
    lists += [rng.integers(1, 10**6, 30)]
    lists += [rng.normal(size=30).astype("f4"), 1 + 2e-16 * np.arange(30), np.arange(50) + 0.5]
    for values in lists:
        H = sp.diags_array(np.array(values, dtype))
        assert_array_equal(load(saved(petsc(H))).diagonal(), values)


@pytest.mark.parametrize("H", [[[1, 2], [2, 5]], [[0, -1], [-1, 0]], hermitian(0, 6, "f4")])
def test_single_complex_with_real_values(saved, H):
    H = np.array(H, "c8")
    with pytest.warns(InputWarning, match="read as complex numbers in single precision, but"):
        assert_array_equal(load(saved(petsc(H))).toarray(), H)


@pytest.mark.parametrize("values", [[1 + 2j], [0.1 - 0.25j, 3], [1j, 0]])
def test_short_vectors_in_single_complex(saved, values):
    values = np.array(values, ">c8")
    assert_array_equal(read_array(saved(vector(values))), values)


def test_values_that_fit_two_kinds(saved):
    content = petsc(np.diag([2.0, 32]))
    assert content == petsc(np.diag([2, 3]).astype("c8"))
    with pytest.warns(InputWarning, match="read as doubles, but may be complex"):
        assert_array_equal(load(saved(content)).diagonal(), [2, 32])
    one_and_a_half = b"\x3f\xff".ljust(16, b"\0") + b"\x3f\xfe".ljust(16, b"\0")
    with pytest.warns(InputWarning, match="quadruple"):
        load(saved(petsc(np.eye(2))[:-16] + one_and_a_half))
