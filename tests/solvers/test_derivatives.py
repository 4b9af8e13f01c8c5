"""A derivative is right or NaN, whichever solver found the states."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from matrices import exact_effective, line, separable
from numpy.testing import assert_allclose

import qbox_jax as qj


def curvature(function):
    return jax.jvp(jax.grad(function), (0.0,), (1.0,))[1]


def in_field(matrix, field):
    """H + t diag(field), as a function of t."""
    stored = sparse.BCOO.from_scipy_sparse(matrix)
    rows, columns = np.asarray(stored.indices).T
    change = field[rows] * (rows == columns)
    return lambda t: sparse.BCOO((stored.data + t * change, stored.indices), shape=stored.shape)


MATRIX, _ = separable([12, 11, 10])
FIELD = np.random.default_rng(0).normal(size=MATRIX.shape[0])


@functools.cache
def exact_slope():
    def coupling(t):
        return exact_effective(MATRIX.toarray() + t * np.diag(FIELD), [0, 1], numbers)[0, 1]

    numbers = np.argmax(abs(np.linalg.eigh(MATRIX.toarray())[1][:2]), axis=1)
    return (coupling(1e-5) - coupling(-1e-5)) / 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["davidson", "lanczos", "shift_invert"])
def test_slope_of_a_coupling(solver):
    def coupling(t):
        H = in_field(MATRIX, FIELD)(t)
        return qj.effective_hamiltonian(H, [0, 1], solver=solver).matrix[0, 1]

    assert_allclose(jax.grad(coupling)(0.0), exact_slope(), rtol=1e-6)


@pytest.mark.slow
def test_slope_under_jit_needs_no_depth():
    H = in_field(MATRIX, FIELD)

    def coupling(t):
        return qj.effective_hamiltonian(H(t), [0, 1]).matrix[0, 1]

    assert_allclose(jax.jit(jax.grad(coupling))(0.0), exact_slope(), rtol=1e-6)


@pytest.mark.parametrize("size", [300, 1100])
def test_polarisability_in_a_stiff_well(size):
    x = np.linspace(0.2, 4, size)
    hop, soft = 1e-3 / (x[1] - x[0]) ** 2, x > 0.6
    H = line(4 * (x**-12 - x**-6) + 2 * hop, hop)
    levels, states = np.linalg.eigh(H.toarray()[soft][:, soft])
    dipoles = states[:, 1:].T @ (x[soft] * states[:, 0])
    found = curvature(lambda t: qj.solve(in_field(H, x)(t), lowest=1).energies[0])
    assert_allclose(found, 2 * (dipoles**2 / (levels[0] - levels[1:])).sum(), rtol=1e-6)


@pytest.mark.parametrize("jit", [False, True])
def test_susceptibility_of_a_doublet(jit):
    H, moment = np.diag([0.0, 0, 5, 5]), np.kron(np.eye(2), [[0.0, 1], [1, 0]])

    def free_energy(B):
        return -jnp.log(jnp.exp(-qj.solve(H + B * moment, [0, 1], lowest=2).energies).sum())

    assert_allclose(curvature(jax.jit(free_energy) if jit else free_energy), -1, rtol=1e-7)


@pytest.mark.parametrize("size", [4, 1100])
def test_half_of_a_doublet_has_no_curvature(size):
    """The field splits the doublet linearly, so the lower level has a kink."""
    H = scipy.sparse.diags_array(np.r_[0, 0, 1 + np.arange(size - 2.0) / size]).toarray()
    moment = np.pad([[0.0, 1], [1, 0]], (0, size - 2))
    assert np.isnan(curvature(lambda B: qj.solve(H + B * moment, [0], lowest=1).energies[0]))


def test_an_unconverged_level_has_no_slope():
    def level(t):
        return qj.solve(in_field(MATRIX, FIELD)(t), [0], lowest=1, depth=2).energies[0]

    with pytest.warns(qj.ConvergenceWarning):
        assert np.isnan(jax.grad(level)(0.0))


@pytest.mark.parametrize("splitting", [3e-13, 1e-11, 1e-9, 1e-6])
def test_susceptibility_of_a_doublet_that_is_barely_split(splitting):
    H = np.diag([-10.0, -10, 5, 5]) + splitting * np.diag([0.0, 1, 0, 0])
    moment = np.kron(np.eye(2), [[0.0, 1], [1, 0]])

    def levels(B):
        return qj.solve(H + B * moment, [0, 1], lowest=2).energies

    def free_energy(B):
        return -20 * jax.nn.logsumexp(-levels(B) / 20)

    assert_allclose(curvature(free_energy), -1 / 20, rtol=1e-5)
    if splitting >= 1e-9:  # each level keeps its own curvature
        assert_allclose(curvature(lambda B: levels(B)[0]), -2 / splitting, rtol=1e-5)
