"""Tolerances in place of depths, and limits on memory."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse
from matrices import exact_effective, exact_qbox, separable

import qbox_jax as qj

MEDIUM, MEDIUM_LEVELS = separable((12, 10, 10))
LARGE, LARGE_LEVELS = separable((30, 30, 20))


def room_for(matrix, blocks, d, states):
    """A memory limit that holds the working vectors and a few blocks more."""
    return 8 * matrix.shape[0] * ((8 + blocks) * d + 3 * states)


def test_the_depth_follows_the_energies():
    energies = np.linspace(-2, 3, 300) + 0.5j
    exact = exact_qbox(MEDIUM.toarray(), 3, energies[-1])
    chains = [qj.tridiagonalize(MEDIUM, [0, 1, 2], energies=energies, tol=t) for t in (1e-4, 1e-10)]
    assert chains[0].depth < chains[1].depth < 200
    for chain, tol in zip(chains, (1e-4, 1e-10), strict=True):
        error = abs(qj.qbox(chain, energies[-1], "poles") - exact).max()
        assert error < tol * MEDIUM_LEVELS.std()


@pytest.mark.optimised
def test_off_the_real_axis_ghosts_do_no_harm():
    energies = np.linspace(LARGE_LEVELS[0], 8, 50) + 0.3j
    space = np.linalg.qr(np.random.default_rng(0).normal(size=(len(LARGE_LEVELS), 2)))[0]
    chain = qj.tridiagonalize(scipy.sparse.diags_array(LARGE_LEVELS), space, energies=energies)
    assert not chain._run.orthogonal
    green = np.einsum("ni,en,nj->eij", space, 1 / (energies[:, None] - LARGE_LEVELS), space)
    exact = energies[:, None, None] * np.eye(2) - np.linalg.inv(green)
    np.testing.assert_allclose(qj.qbox(chain, energies), exact, atol=1e-8)


def test_energies_that_are_out_of_reach_are_reported():
    with pytest.warns(qj.ConvergenceWarning, match="Q has not converged at depth 20"):
        qj.tridiagonalize(MEDIUM, [0, 1], 20, energies=[9 + 0.01j])


def test_extending_equals_going_on():
    extended = qj.tridiagonalize(MEDIUM, [0, 1], 7).extend(30)
    np.testing.assert_array_equal(extended.coupling, qj.tridiagonalize(MEDIUM, [0, 1], 30).coupling)


@pytest.mark.optimised
@pytest.mark.parametrize("space", [None, [0, 5]])
@pytest.mark.parametrize(("matrix", "levels"), [(MEDIUM, MEDIUM_LEVELS), (LARGE, LARGE_LEVELS)])
def test_a_second_pass_gives_the_states_and_no_ghosts(matrix, levels, space):
    memory = room_for(matrix, 6, 4, 10) + 16 * matrix.nnz
    spectrum = qj.solve(matrix, space, lowest=10, memory=memory)
    states = np.asarray(spectrum.states)
    np.testing.assert_allclose(spectrum.energies, levels[:10], atol=1e-10)
    np.testing.assert_allclose(states.T @ states, np.eye(10), atol=1e-10)
    np.testing.assert_allclose(matrix @ states, states * levels[:10], atol=1e-9)
    assert spectrum.converged.all()


def test_the_effective_hamiltonian_needs_no_stored_basis():
    result = qj.effective_hamiltonian(
        MEDIUM, [0, 1], states="lowest", memory=room_for(MEDIUM, 2, 2, 2)
    )
    exact = exact_effective(MEDIUM.toarray(), [0, 1], [0, 1])
    np.testing.assert_allclose(result.matrix, exact, atol=1e-8)


def test_the_limit_holds():
    operator = scipy.sparse.linalg.aslinearoperator(LARGE)  # NumPy's memory can be traced
    limit = room_for(LARGE, 10, 2, 3)
    qj.solve(MEDIUM, [0, 5], lowest=3)  # imports are not counted
    tracemalloc.start()
    try:
        spectrum = qj.solve(operator, [0, 5], lowest=3, memory=limit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(spectrum.energies, LARGE_LEVELS[:3], atol=1e-10)
    assert peak < limit + 2e6  # the small matrices of the chain


def test_interior_levels_that_did_not_converge_are_marked():
    with pytest.warns(qj.ConvergenceWarning):
        spectrum = qj.solve(MEDIUM, [0, 1], window=(-5, 6), depth=120)
    assert spectrum.converged[0]
    assert not spectrum.converged[-1]
    distances = abs(spectrum.energies[:, None] - MEDIUM_LEVELS).min(axis=1)
    assert (distances <= spectrum.residuals + 1e-13).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda H: qj.solve(H, lowest=4), r"n = 1,000,000,000,000, .* needs about \d+ TB"),
        (lambda H: qj.effective_hamiltonian(H, [0]), "needs about"),
        (lambda H: qj.tridiagonalize(H, [0], 5), "needs about"),
        (lambda _: qj.solve(LARGE, lowest=2, memory="1 MB"), "the memory limit is 1 MB"),
        (lambda _: qj.tridiagonalize(LARGE, [0], memory="1GB"), "give depth= or energies="),
    ],
)
def test_a_job_that_cannot_fit_is_refused_with_the_estimate(call, message):
    with pytest.raises(qj.MemoryLimitError, match=message):
        call(qj.Operator(lambda _, block: block, 10**12))


@pytest.mark.parametrize("memory", ["plenty", -1, "2 GBytes", np.nan])
def test_a_bad_memory_limit_is_named(memory):
    with pytest.raises(qj.InputError, match="memory must be"):
        qj.solve(MEDIUM, lowest=1, memory=memory)


def test_an_operator_may_return_its_argument():
    """The steps reuse the memory of the product, which must not be that of a kept block."""
    spectrum = qj.solve(qj.Operator(lambda _, block: block, 20_000), [3, 4], lowest=2)
    np.testing.assert_allclose(spectrum.energies, 1)
    np.testing.assert_allclose(np.linalg.norm(np.asarray(spectrum.states)[3:5], axis=0), 1)


@pytest.mark.parametrize("kind", ["csr", "coo", "bcoo", "linear", "operator"])
def test_no_kind_of_matrix_is_made_dense(kind):
    n = 200_000  # 320 GB if dense
    levels = np.concatenate([[-3.0, -2.0], np.linspace(0, 1, n - 2)])
    matrix = scipy.sparse.diags_array(levels, format="csr")
    H = {
        "csr": lambda: matrix,
        "coo": matrix.tocoo,
        "bcoo": lambda: sparse.BCOO.from_scipy_sparse(matrix),
        "linear": lambda: scipy.sparse.linalg.aslinearoperator(matrix),
        "operator": lambda: qj.Operator(lambda p, x: p[:, None] * x, n, jnp.asarray(levels)),
    }[kind]()
    space = np.eye(n, 2) + np.random.default_rng(0).normal(size=(n, 2)) / n
    result = qj.effective_hamiltonian(H, space)
    np.testing.assert_allclose(result.energies, [-3, -2], atol=1e-12)
    np.testing.assert_allclose(result.transform(H), result.matrix, atol=1e-10)
