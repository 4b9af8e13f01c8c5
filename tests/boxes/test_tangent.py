"""First derivatives in H of the functions of a chain, whole or truncated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from matrices import exact_qbox, random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj

H, CHANGE = random_hermitian(13, 0, True), random_hermitian(13, 1, True)
TWO_SECTORS = np.r_[0, 2, 1, 3:13]


def slope(function, step=1e-5):
    """A central difference of fourth order."""
    return sum(w * function(k * step) for k, w in ((-2, 1), (-1, -8), (1, 8), (2, -1))) / 12 / step


def forward(function):
    return jax.jvp(function, (0.0,), (1.0,))[1]


def galerkin(matrix, depth, start=None):
    """The matrix within the Krylov space of its first two states, which stay in front."""
    start = np.eye(len(matrix), 2) if start is None else start
    powers = np.hstack([np.linalg.matrix_power(matrix, k) @ start for k in range(depth + 1)])
    rest = scipy.linalg.orth(powers - start @ (start.conj().T @ powers), 1e-10)
    basis = np.hstack([start, rest])
    return basis.conj().T @ matrix @ basis


def with_rank_loss(matrix):
    """Two sectors, each with one state of P. The first runs out after one step."""
    return scipy.linalg.block_diag(matrix[:2, :2], matrix[2:, 2:])[np.ix_(TWO_SECTORS, TWO_SECTORS)]


@jax.jit
@jax.jacrev
def reverse_slope_of_a_cut_chain(x, matrix, change):
    return qj.qbox(qj.tridiagonalize(matrix + x * change, [0, 1], 9).truncate(3), 0.3).real


@pytest.mark.parametrize("shape", [np.asarray, with_rank_loss])
def test_a_truncated_chain_has_the_slope_of_its_own_q(shape):
    matrix, change = shape(H), shape(CHANGE)
    expected = slope(lambda x: exact_qbox(galerkin(matrix + x * change, 3), 2, 0.3))
    found = forward(lambda x: qj.qbox(qj.tridiagonalize(matrix + x * change, [0, 1], 3), 0.3))
    assert_allclose(found, expected, rtol=1e-7, atol=1e-8)
    found = reverse_slope_of_a_cut_chain(0.0, matrix, change)
    assert_allclose(found, expected.real, rtol=1e-7, atol=1e-8)


def short_chain(x):
    return qj.tridiagonalize(H + x * CHANGE, [0, 1], 3)


def test_poles_and_the_series():
    expected = slope(lambda x: np.linalg.eigvalsh(galerkin(H + x * CHANGE, 3)[2:, 2:]))
    assert_allclose(forward(lambda x: qj.poles(short_chain(x))), expected, atol=1e-8)

    def series(x):
        return qj.vertex_series(short_chain(x), 0.3)

    def sums(x):
        return np.array([exact_qbox(galerkin(H + x * CHANGE, k), 2, 0.3) for k in range(4)])

    def moduli(x):
        found = series(x)
        return abs(jnp.stack([found.vertices, found.propagators]))

    found, expected = forward(series), slope(sums)
    assert_allclose(found.partial_sums, expected[1:], rtol=1e-7, atol=1e-8)
    assert_allclose(found.terms, np.diff(expected, axis=0), rtol=1e-7, atol=1e-8)
    assert_allclose(forward(moduli), slope(moduli), rtol=1e-7, atol=1e-8)


def test_a_resolvent_that_is_cut_short():
    vectors, push = np.random.default_rng(0).normal(size=(2, 13, 2))

    def exact(x):
        start, vertex = np.linalg.qr(vectors + x * push)
        inverse = np.linalg.inv(0.1j * np.eye(8) - galerkin(H + x * CHANGE, 3, start))
        return vertex.T @ inverse[:2, :2] @ vertex

    with pytest.warns(qj.ConvergenceWarning):
        found = forward(lambda x: qj.resolvent(H + x * CHANGE, vectors + x * push, 0.1j, depth=3))
    assert_allclose(found, slope(exact), rtol=1e-7)


def test_vectors_that_vanish_have_no_slope_and_claim_no_curvature():
    def G(x):
        return qj.resolvent(np.diag([1.0, 2]), x * jnp.ones(2), 3.0)[0, 0]

    assert jax.grad(G)(0.0) == 0
    assert np.isnan(forward(jax.grad(G)))
    assert np.isnan(jax.grad(jax.grad(G))(0.0))
