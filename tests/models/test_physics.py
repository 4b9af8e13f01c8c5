"""Effective Hamiltonians of the models, against closed forms and dense diagonalisation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matrices import exact_effective
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax import IntruderWarning
from qbox_jax.models import chain, heisenberg, hubbard, ring, transmons


def effective(H, **options):
    return qj.effective_hamiltonian(H, H.model_space, **options)


def dimer_exchange(U):
    return 2 * effective(hubbard(chain(2), 1.0, U)).matrix[0, 1]


@pytest.mark.parametrize("U", [0.5, 1.0, 2.0, 4.0, 10.0, 30.0, 100.0])
def test_dimer(U):
    root = np.sqrt(U**2 + 16)
    J = 8 / (root + U)  # (root - U) / 2, without the cancellation
    matrix = effective(hubbard(chain(2), 1.0, U)).matrix
    assert_allclose(matrix, J / 2 * np.array([[-1, 1], [1, -1]]), rtol=0, atol=5e-13)
    assert_allclose(dimer_exchange(U), J, rtol=1e-12)
    assert_allclose(jax.grad(dimer_exchange)(U), -J / root, rtol=1e-12)


def test_strong_coupling_gives_heisenberg_on_a_frustrated_graph():
    bonds, t, U = [(0, 1), (3, 1), (2, 3), (0, 2), (3, 0)], np.array([1, 0.7, -0.9, 1.1, 0.5]), 1e3
    J = 4 * t**2 / U
    spins = heisenberg(bonds, J).to_sparse().toarray() - J.sum() / 4 * np.eye(6)
    assert_allclose(effective(hubbard(bonds, t, U)).matrix, spins, rtol=0, atol=100 / U**3)


def dense_ring(t):
    H = hubbard(ring(6), t, 8.0)
    return exact_effective(H.to_sparse().toarray(), H.model_space, np.arange(20))


def test_six_site_ring():
    result = effective(hubbard(ring(6), 1.0, 8.0))
    assert result.converged
    assert np.diff(result.energies).min() < 1e-12
    assert_allclose(result.matrix, dense_ring(1.0), rtol=0, atol=1e-10)


def test_six_site_gradient_that_breaks_the_symmetry():
    rng = np.random.default_rng(0)
    weights, direction = rng.normal(size=(20, 20)), rng.normal(size=6)
    gradient = jax.grad(lambda t: (weights * effective(hubbard(ring(6), t, 8.0)).matrix).sum())
    difference = (dense_ring(1 + 1e-5 * direction) - dense_ring(1 - 1e-5 * direction)) / 2e-5
    assert_allclose(gradient(np.ones(6)) @ direction, (weights * difference).sum(), rtol=1e-6)


def circuit(coupler):
    couplings = {(0, 1): 0.06, (1, 2): 0.05, (0, 2): 0.004}
    return transmons([5.0, coupler, 5.12], [-0.25, -0.2, -0.24], couplings, qubits=[0, 2])


def dense_circuit(H):
    """H_eff of the four levels whose projections span the greatest volume, by trying them all."""
    matrix = H.to_sparse().toarray()
    amplitudes = np.linalg.eigh(matrix)[1][H.model_space]
    sets = np.indices((H.size,) * 4).reshape(4, -1).T
    sets = sets[(np.diff(sets) > 0).all(axis=1)]
    projections = amplitudes[:, sets].swapaxes(0, 1)
    best = np.argmax(abs(np.linalg.det(projections)))
    return exact_effective(matrix, H.model_space, sets[best]), projections[best]


@pytest.mark.slow
def test_zz_through_a_resonance():
    couplers, signs = np.linspace(4.6, 5.8, 25), np.array([1, -1, -1, 1])
    swept = jax.jit(jax.vmap(lambda w: effective(circuit(w)).matrix))(couplers)
    intruders = 0
    for coupler, matrix in zip(couplers, swept, strict=True):
        expected, projections = dense_circuit(circuit(coupler))
        if np.linalg.svdvals(projections)[-1] ** 2 < 0.5:
            intruders += 1
            with pytest.warns(IntruderWarning):
                result = effective(circuit(coupler))
        else:
            result = effective(circuit(coupler))
        for found in matrix, result.matrix:
            assert_allclose(found, expected, rtol=0, atol=1e-10)
            assert_allclose(signs @ np.diag(found), signs @ np.diag(expected), rtol=0, atol=1e-10)
    assert 0 < intruders < len(couplers)


@pytest.mark.slow
def test_optax_recovers_parameters_from_levels():
    def pair(p, flux):
        return transmons([p[0], p[1] + flux], p[2], {(0, 1): p[3]})

    true, fluxes = np.array([5.0, 5.6, -0.25, 0.06]), np.array([-0.7, -0.5, -0.15, 0.2])
    # From dense levels: the lowest three, and the one with most of |11>.
    measured = []
    for flux in fluxes:
        levels, states = np.linalg.eigh(pair(true, flux).to_sparse().toarray())
        measured.append(levels[[0, 1, 2, np.argmax(abs(states[4]))]])

    def loss(p):
        levels = jax.vmap(lambda flux: effective(pair(p, flux)).energies)(fluxes)
        return ((levels - np.array(measured)) ** 2).sum()

    optimiser = optax.adam(optax.cosine_decay_schedule(3e-3, 2000), b2=0.99)

    def step(carry, _):
        p, state = carry
        updates, state = optimiser.update(jax.grad(loss)(p), state)
        return (optax.apply_updates(p, updates), state), None

    start = jnp.array([4.98, 5.62, -0.22, 0.04])
    (fitted, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=2000)
    assert_allclose(fitted, true, rtol=0, atol=1e-6)
