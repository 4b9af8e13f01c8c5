"""The models against Kronecker products, and their interface."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qbox_jax import InputError
from qbox_jax.models import chain, heisenberg, hubbard, ring, transmons

BONDS = [(0, 1), (3, 1), (2, 3), (0, 2), (3, 0)]


def kron(factors):
    return functools.reduce(np.kron, factors)


def lowering(levels, fermions=False):
    def one(mode):
        before = [np.diag([1.0, -1.0]) if fermions else np.eye(n) for n in levels[:mode]]
        own = np.diag(np.sqrt(np.arange(1.0, levels[mode])), 1)
        return kron([*before, own, *map(np.eye, levels[mode + 1 :])])

    return [one(mode) for mode in range(len(levels))]


def check(model, matrix, states, kept):
    """``states`` lists the occupations of the rows of ``matrix``, of which some are ``kept``."""
    rows = sorted(np.flatnonzero(kept), key=lambda row: states[row].tolist())
    expected = matrix[np.ix_(rows, rows)]
    assert_array_equal(model.basis, states[rows])
    assert_array_equal(model.index(states[rows]), np.arange(len(rows)))
    assert_allclose(model @ np.eye(model.size), expected, rtol=0, atol=1e-13)
    assert_allclose(model.to_sparse().toarray(), expected, rtol=0, atol=1e-13)


def product_states(levels):
    return np.array(list(itertools.product(*map(range, levels))))


@pytest.mark.parametrize(
    ("bonds", "sites", "sz"),
    [
        (BONDS, 4, 0),
        (BONDS, 5, -1.5),
        (BONDS, 4, 2),
        ([], 3, 0.5),
        (list(itertools.combinations(range(9), 2)), 9, 0.5),  # more terms than one pass takes
    ],
)
def test_heisenberg(bonds, sites, sz):
    rng = np.random.default_rng(0)
    (J, anisotropy), fields = rng.normal(size=(2, len(bonds))), rng.normal(size=sites)
    down, states = lowering([2] * sites), product_states([2] * sites)
    z = states.T - 0.5
    matrix = np.diag(-fields @ z)
    for (i, j), coupling, delta in zip(bonds, J, anisotropy, strict=True):
        flip = down[i].T @ down[j]
        matrix += coupling * ((flip + flip.T) / 2 + delta * np.diag(z[i] * z[j]))
    model = heisenberg(bonds, J, anisotropy=anisotropy, fields=fields, sz=sz, sites=sites)
    check(model, matrix, states, z.sum(axis=0) == sz)


@pytest.mark.parametrize("particles", [(2, 2), (3, 1), (1, 2), (0, 2), (4, 3)])
def test_hubbard_against_jordan_wigner(particles):
    rng = np.random.default_rng(1)
    t, (U, potentials) = rng.normal(size=5), rng.normal(size=(2, 4))
    c = lowering([2] * 8, fermions=True)
    states = product_states([2] * 8).reshape(-1, 4, 2).swapaxes(1, 2)
    matrix = np.diag(states.prod(axis=1) @ U + states.sum(axis=1) @ potentials)
    for ((i, j), hopping), spin in itertools.product(zip(BONDS, t, strict=True), range(2)):
        hop = c[2 * i + spin].T @ c[2 * j + spin]
        matrix -= hopping * (hop + hop.T)
    model = hubbard(BONDS, t, U, potentials=potentials, particles=particles)
    check(model, matrix, states, (states.sum(axis=2) == particles).all(axis=1))


@pytest.mark.parametrize("counter_rotating", [True, False])
def test_transmons(counter_rotating):
    levels, w, alpha = (3, 2, 4), [5.0, 6.1, 4.7], [-0.2, -0.1, -0.3]
    couplings = {(0, 1): 0.07, (2, 1): -0.09, (0, 2): 0.01}
    a = lowering(levels)
    matrix = sum(
        w[i] * a[i].T @ a[i] + alpha[i] / 2 * a[i].T @ a[i].T @ a[i] @ a[i] for i in range(3)
    )
    for (i, j), g in couplings.items():
        term = a[i].T @ a[j] + counter_rotating * a[i] @ a[j]
        matrix += g * (term + term.T)
    model = transmons(w, alpha, couplings, levels, counter_rotating=counter_rotating)
    check(model, matrix, product_states(levels), np.ones(24, bool))


def test_one_magnon_on_more_sites_than_an_integer_has_bits():
    levels = np.linalg.eigvalsh(heisenberg(ring(80), sz=39).to_sparse().toarray())
    assert_allclose(levels, np.sort(19 + np.cos(2 * np.pi * np.arange(80) / 80)), rtol=1e-13)


def test_model_spaces():
    def states(model):
        return model.basis[model.model_space]

    assert_array_equal(states(heisenberg(ring(4))), [[0, 1, 0, 1], [1, 0, 1, 0]])
    spins = heisenberg(chain(5)).basis
    assert_array_equal(states(hubbard(chain(5))), np.stack([spins, 1 - spins], axis=1))
    circuit = transmons([5, 6, 5.2], -0.2, {}, qubits=[0, 2])
    assert_array_equal(states(circuit), [[0, 0, 0], [0, 0, 1], [1, 0, 0], [1, 0, 1]])


@pytest.mark.parametrize(
    "build",
    [
        lambda p: heisenberg(ring(7), p[0], anisotropy=p[1], fields=p[2] * np.arange(7)),
        lambda p: hubbard(chain(3), p[:2], p[2], potentials=p),
        lambda p: transmons([p[0], 2.0], [-0.1, p[1]], {(1, 0): p[2]}),
    ],
)
def test_built_inside_transformations(build):
    def energy(p):
        model = build(p)
        vector = np.cos(np.arange(model.size))
        return vector @ (model @ vector)

    p = np.array([0.7, -1.3, 0.4])
    gradient = jax.jit(jax.grad(energy))(p)  # first, so that the tables are built while tracing
    assert_allclose(gradient, [(energy(p + h) - energy(p - h)) / 2 for h in np.eye(3)], atol=1e-12)
    assert_allclose(jax.vmap(energy)(jnp.stack([p, 2 * p])), [energy(p), energy(2 * p)], 1e-13)
    assert_array_equal(jax.jit(build)(p).model_space, build(p).model_space)


def test_new_parameters_reuse_compiled_code():
    traces = []
    function = jax.jit(lambda model: traces.append(model))
    for J in 1.0, 2.0:
        function(heisenberg(ring(4), J))
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: heisenberg(ring(44)), r"2,104,098,963,720 states, and needs [\d,]+ GB"),
        (lambda: heisenberg(ring(2000)), r"about 10\^600 states"),
        (lambda: hubbard(ring(24)), "states, and needs"),
        (lambda: transmons(np.ones(40), 0, {}), "states, and needs"),
        (lambda: ring(2), "at least 3"),
        (lambda: heisenberg([]), "no bonds"),
        (lambda: heisenberg([(0, 0)]), "two different sites"),
        (lambda: heisenberg([(0, -1)]), "two different sites"),
        (lambda: heisenberg([(0, 1, 2)]), "pairs of integers"),
        (lambda: heisenberg(ring(4), sites=3), "of 0 to 2"),
        (lambda: heisenberg(ring(4), [1, 2]), r"each bond \(4\)"),
        (lambda: heisenberg(ring(4), np.nan), "finite"),
        (lambda: heisenberg(ring(4), sz=0.5), "steps of 1"),
        (lambda: heisenberg(ring(4)).index([1, 1, 1, 0]), "not in the basis"),
        (lambda: heisenberg(ring(4)).index([1, 0]), "has shape"),
        (lambda: hubbard(ring(4), 1j), "real"),
        (lambda: hubbard(ring(4), particles=4), "a pair"),
        (lambda: hubbard(ring(4), particles=(5, 0)), "cannot hold"),
        (lambda: transmons(5.0, 0, {}), "each mode"),
        (lambda: transmons([5, 6], 0, 0.1), "dictionary"),
        (lambda: transmons([5, 6], 0, {}, 1), "at least 2"),
        (lambda: transmons([5, 6], 0, {}, qubits=[1, 0]), "ascending"),
        (lambda: jax.jit(lambda J: heisenberg(ring(4), J).to_sparse())(1.0), "plain parameters"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
