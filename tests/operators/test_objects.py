"""Lists of vectors, and the errors for what cannot be used. tests/peers has the real packages."""

import fractions
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from matrices import random_hermitian, random_unitary
from numpy.testing import assert_allclose

import qbox_jax as qj

H, U = random_hermitian(5), random_unitary(5, 1)


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize(
    "form", [np.asarray, jax.numpy.asarray, np.vstack, lambda v: scipy.sparse.csc_array(v[:, None])]
)
def test_a_list_of_vectors_is_a_model_space(form, count):
    P = U[:, :count]
    vectors = [form(vector) for vector in P.T]
    if np.shape(vectors[0]) == (count,):  # released programs pass the rows of a square matrix so
        P = P.T
    chain = qj.tridiagonalize(H, vectors)
    assert_allclose(chain.diagonal[0], P.T @ H @ P, atol=1e-14)


def test_nested_lists_of_n_rows_are_still_a_matrix():
    for P in U, U[:, :2]:
        assert_allclose(qj.tridiagonalize(H, P.tolist()).diagonal[0], P.T @ H @ P, atol=1e-14)
    with pytest.raises(qj.InputError, match=r"lists vectors of shape \(4,\), but H has 5"):
        qj.tridiagonalize(H, list(np.eye(4)))


def test_an_unknown_object_is_named_with_what_would_work():
    odd = fractions.Fraction(1, 2)
    with pytest.raises(qj.InputError, match=r"^H .* not fractions.Fraction: give .* Qobj"):
        qj.solve(odd)
    with pytest.raises(qj.InputError, match=r"list of fractions.Fraction: as model_space give"):
        qj.solve(H, [odd])
    with pytest.raises(qj.InputError, match=r"^the operator .* not fractions.Fraction: give"):
        qj.effective_hamiltonian(H, range(5)).transform(odd)
    with pytest.raises(qj.InputError, match=r"qj\.load reads"):
        qj.solve(Path("H.mtx"))
    with pytest.raises(qj.InputError, match=r"qj\.Space\(sites\)"):
        qj.solve(qj.ops.Sz(0))


def test_nothing_is_made_dense_before_its_size_is_checked():
    class Lazy:
        shape = (10**7, 10**7)

        def __array__(self, *_, **__):
            pytest.fail("it was made dense")

    with pytest.raises(qj.MemoryLimitError, match="H, as a dense array"):
        qj.solve(Lazy(), lowest=1)


def filled(_, block):
    product = np.zeros(block.shape)
    product[:] = block
    return product


def overwritten(_, block):
    block[0] = 0
    return block


@pytest.mark.parametrize(
    "apply",
    [lambda _, x: np.dot(H, x), lambda _, x: scipy.sparse.csr_array(H) @ x, filled, overwritten],
)
def test_an_operator_around_numpy_points_to_linear_operator(apply):
    with pytest.raises(qj.InputError, match=r"scipy\.sparse\.linalg\.LinearOperator"):
        qj.solve(qj.Operator(apply, 5), lowest=1)
