"""First derivatives in H of the functions of a chain, whole or truncated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from matrices import exact_effective, exact_qbox, random_hermitian, random_unitary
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


@pytest.mark.slow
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


def test_the_z_box_at_and_near_a_pole():
    pole = np.linalg.eigvalsh(galerkin(H, 3)[2:, 2:])[2]

    def box(x):
        return qj.zbox(short_chain(x), np.array([0.3, pole, pole + 1e-9]))

    assert_allclose(forward(box), slope(box), rtol=1e-7, atol=1e-8)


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


def test_a_converged_q_has_a_tame_slope_although_rounding_lets_in_another_sector():
    hidden = scipy.linalg.block_diag(np.eye(2), random_unitary(118, 2))
    sectors = scipy.linalg.block_diag(random_hermitian(80, 1), 3 * random_hermitian(40, 2))
    matrix, change = hidden @ sectors @ hidden.T, random_hermitian(120, 1)
    found = forward(lambda x: qj.qbox(qj.tridiagonalize(matrix + x * change, [0, 1], 24), -2.3))
    assert_allclose(found, slope(lambda x: exact_qbox(matrix + x * change, 2, -2.3)), atol=1e-6)


@pytest.mark.filterwarnings("ignore::qbox_jax.ConvergenceWarning")
def test_so_has_the_effective_hamiltonian_of_a_chain():
    hidden = scipy.linalg.block_diag(np.eye(2), random_unitary(118, 2))
    own = random_hermitian(80, 1) - np.diag(np.r_[2.2, 2.6, np.zeros(78)])
    sectors = scipy.linalg.block_diag(own, 4 * random_hermitian(40, 2) + 5.5 * np.eye(40))
    matrix, change = hidden @ sectors @ hidden.T, random_hermitian(120, 1)

    def found(x):
        return qj.effective_hamiltonian(qj.tridiagonalize(matrix + x * change, [0, 1], 20)).matrix

    expected = slope(lambda x: exact_effective(matrix + x * change, [0, 1], [0, 1]))
    assert_allclose(forward(found), expected, atol=1e-6)


@pytest.mark.slow
def test_degenerate_branches_at_a_pole_and_at_a_level():
    """Each is a branch of one copy. If the change mixes the copies, their sum has a slope."""
    copy = random_hermitian(6)
    energies = np.array([0.3, np.linalg.eigvalsh(copy[1:, 1:])[2], np.linalg.eigvalsh(copy)[1]])

    def branches(change):
        def at(x):
            found = qj.scan(
                qj.tridiagonalize(np.kron(copy, np.eye(2)) + x * change, [0, 1]), energies
            )
            return jnp.stack([found.F, found.dF])

        return at

    kept, mixed = (
        branches(np.kron(random_hermitian(6, 1), np.eye(2))),
        branches(random_hermitian(12)),
    )
    assert_allclose(forward(kept), slope(kept), rtol=1e-7, atol=1e-8)
    assert_allclose(forward(mixed).sum(-1), slope(mixed).sum(-1), rtol=1e-7, atol=1e-8)


def test_a_resolvent_that_cannot_fit_is_refused():
    with pytest.raises(qj.InputError, match="energies"):
        qj.resolvent(np.eye(400), np.eye(400), np.ones(10**6))


def test_a_stack_of_chains_is_refused():
    stack = jax.tree.map(lambda x: np.stack([x, x]), short_chain(0.0))
    with pytest.raises(qj.InputError, match="stack of chains"):
        qj.qbox(stack, 0.3)
