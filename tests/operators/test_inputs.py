import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse
from matrices import random_hermitian

import qbox_jax as qj

KINDS = {
    "list": np.ndarray.tolist,
    "jax": jnp.asarray,
    "csr": scipy.sparse.csr_array,
    "coo_matrix": scipy.sparse.coo_matrix,
    "lil": scipy.sparse.lil_array,
    "bcoo": sparse.BCOO.fromdense,
    "bcsr": sparse.BCSR.fromdense,
    "linear_operator": scipy.sparse.linalg.aslinearoperator,
    "operator": lambda m: qj.Operator(jnp.matmul, len(m), params=m, dtype=m.dtype),
}


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matrix_gives_the_same_levels(kind, complex_):
    matrix = random_hermitian(12, complex_=complex_)
    levels = qj.solve(KINDS[kind](matrix), [0, 1]).energies
    np.testing.assert_allclose(levels, np.linalg.eigvalsh(matrix), atol=1e-13)


def test_indices_masks_and_vectors_name_the_same_space():
    matrix = random_hermitian(9)
    for space in (
        [2, 5],
        np.isin(range(9), [2, 5]),
        np.eye(9)[:, [2, 5]],
        3 * np.eye(9)[:, [2, 5]],
    ):
        top = qj.tridiagonalize(matrix, space).diagonal[0]
        np.testing.assert_allclose(top, matrix[np.ix_([2, 5], [2, 5])], atol=1e-15)


def test_the_order_of_the_model_space_is_kept():
    matrix = random_hermitian(9)
    top = qj.tridiagonalize(matrix, [5, 2]).diagonal[0]
    np.testing.assert_array_equal(top, matrix[np.ix_([5, 2], [5, 2])])


def test_vectors_are_orthonormalised_symmetrically():
    matrix = random_hermitian(9)
    vectors = random_hermitian(9, 1, True)[:, :3] + 1
    nearest = scipy.linalg.polar(vectors)[0]
    top = qj.tridiagonalize(matrix, vectors).diagonal[0]
    np.testing.assert_allclose(top, nearest.conj().T @ matrix @ nearest, atol=1e-14)


def changed(row, column, value):
    matrix = np.eye(4)
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((3, 4)), r"square.*\(3, 4\)"),
        (changed(1, 3, 2.0), r"not Hermitian: H\[1, 3\] = 2"),
        (changed(2, 1, np.nan), "NaN at index 2, 1"),
        (changed(0, 0, np.inf), r"inf\) at index 0, 0"),
        (1e200 * np.eye(4), "rescale"),
    ],
)
def test_a_bad_matrix_is_named(wrap, matrix, message):
    with pytest.raises(qj.InputError, match=message):
        qj.tridiagonalize(wrap(matrix), [0])


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ([0, 2, 0], "index 0 is repeated, at positions 0 and 2"),
        ([1, 4], r"index 4 \(position 1\) is out of range"),
        ([-1], "out of range"),
        ([], "empty"),
        (np.zeros(4, bool), "empty"),
        (np.ones(3, bool), "mask has 3 entries"),
        ([0.5], "integers"),
        (np.ones((4, 2)), "dependent: column 1"),
        (np.ones((3, 1)), "length 4"),
        (None, "model space is needed"),
    ],
)
def test_a_bad_model_space_is_named(space, message):
    with pytest.raises(qj.InputError, match=message):
        qj.tridiagonalize(np.eye(4), space)


@pytest.mark.parametrize(
    ("apply", "message"),
    [
        (lambda _, x: jnp.roll(x, 1, axis=0), "not Hermitian"),
        (lambda _, x: x[:-1], "shape"),
        (lambda _, x: 1j * x, "dtype=complex"),
        (lambda _, x: x * jnp.nan, "NaN"),
    ],
)
def test_a_bad_operator_is_named(apply, message):
    with pytest.raises(qj.InputError, match=message):
        qj.solve(qj.Operator(apply, 30), lowest=2)
