"""Derivatives with respect to H, against finite differences of dense diagonalisation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from matrices import exact_effective, exact_qbox, random_hermitian

import qbox_jax as qj


def ladder(n, seed=0, complex_=False):
    return np.diag(2.0 * np.arange(n)) + random_hermitian(n, seed, complex_)


def interleaved(*sectors):
    """A direct sum, with the first state of each sector in front."""
    starts = np.cumsum([0, *map(len, sectors)])
    order = np.r_[starts[:-1], np.setdiff1d(range(starts[-1]), starts)]
    return scipy.linalg.block_diag(*sectors)[np.ix_(order, order)]


MATRICES = {
    "real": ladder(12),
    "complex": ladder(12, 1, True),
    "rank loss": interleaved(ladder(3), ladder(9, 1)),
    "degenerate": interleaved(ladder(6), ladder(6)),
    "decoupled": np.diag([0.0, 1, 4, 4, 4, 5, 5, 6, 6, 7, 8, 9]),
}
ENERGIES = np.array([0.7 + 0j, 3 + 0.5j])


def chain_of(matrix):
    return qj.tridiagonalize(matrix, [0, 1])


QUANTITIES = {
    "sum of levels": (
        lambda m: qj.solve(m, [0, 1], lowest=2).energies.sum(),
        lambda m: np.linalg.eigvalsh(m)[:2].sum(),
    ),
    "hermitian": (
        lambda m: qj.effective_hamiltonian(m, [0, 1]).matrix,
        lambda m: exact_effective(m, [0, 1], [0, 1]),
    ),
    "non-hermitian": (
        lambda m: qj.effective_hamiltonian(m, [0, 1], states="lowest", hermitian=False).matrix,
        lambda m: exact_effective(m, [0, 1], [0, 1], False),
    ),
    "through a chain": (
        lambda m: qj.effective_hamiltonian(chain_of(m)).matrix,
        lambda m: exact_effective(m, [0, 1], [0, 1]),
    ),
    "qbox": (
        lambda m: qj.qbox(chain_of(m), ENERGIES),
        lambda m: np.array([exact_qbox(m, 2, energy) for energy in ENERGIES]),
    ),
}


def slope(function, step=1e-3):
    """A central difference of fourth order."""
    return sum(w * function(k * step) for k, w in ((-2, 1), (-1, -8), (1, 8), (2, -1))) / 12 / step


def scalar(value):
    return (value.ravel() @ np.exp(1j * np.arange(1, value.size + 1))).real


@functools.cache
def gradient(name, compiled):
    function = jax.grad(lambda t, m, v: scalar(QUANTITIES[name][0](m + t * v)))
    return jax.jit(function) if compiled else function


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("case", MATRICES)
@pytest.mark.parametrize("name", QUANTITIES)
def test_gradients_along_a_change_that_breaks_every_symmetry(name, case, compiled):
    matrix = MATRICES[case]
    change = random_hermitian(12, 9, case == "complex")
    expected = slope(lambda t: scalar(QUANTITIES[name][1](matrix + t * change)))
    assert gradient(name, compiled)(0.0, matrix, change) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUANTITIES)
def test_jvp_and_vmap(name):
    ours, exact = QUANTITIES[name]
    batch = np.array([MATRICES[case] for case in ("real", "rank loss", "degenerate")])
    change = random_hermitian(12, 9)
    values, slopes = jax.vmap(lambda m: jax.jvp(ours, (m,), (change,)))(batch)
    for matrix, value, found in zip(batch, values, slopes, strict=True):
        np.testing.assert_allclose(value, exact(matrix), atol=1e-11)
        expected = slope(lambda t, matrix=matrix: exact(matrix + t * change))
        np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sum of levels", "hermitian"])
def test_second_derivatives(name):
    ours, exact = QUANTITIES[name]
    matrix, change = MATRICES["degenerate"], random_hermitian(12, 9)
    expected = slope(lambda s: slope(lambda t: scalar(exact(matrix + (s + t) * change))), 1e-2)
    found = jax.hessian(lambda t: scalar(ours(matrix + t * change)))(0.0)
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_the_derivative_of_Q1_in_both_orders():
    matrix, change = MATRICES["rank loss"], random_hermitian(12, 9)
    expected = slope(lambda t: slope(lambda e: exact_qbox(matrix + t * change, 2, 0.7 + e)))

    def box(t, energy):
        return qj.qbox(chain_of(matrix + t * change), energy)

    for found in (
        jax.jacrev(lambda t: qj.qbox_derivatives(chain_of(matrix + t * change), 0.7).Q1)(0.0),
        jax.jacrev(jax.jacfwd(box, 1), 0)(0.0, 0.7),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_what_has_no_derivative_says_so():
    matrix = MATRICES["real"]
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.hessian(lambda t: qj.qbox(chain_of(t * matrix), 0.5).sum())(1.0)


@pytest.mark.slow
def test_an_isolated_level_among_degenerate_ones():
    matrix, expected = np.diag([4.0, 1, 1]), np.diag([1.0, 0, 0])
    for function in (
        lambda m: qj.solve(m, [0], lowest=1).energies[0],
        lambda m: qj.solve(m, lowest=3).energies[2],
        lambda m: qj.effective_hamiltonian(m, [0]).matrix[0, 0],
    ):
        for wrap in (lambda f: f, jax.jit):
            np.testing.assert_allclose(wrap(jax.grad(function))(matrix), expected, atol=1e-12)


@pytest.mark.slow
def test_states_weights_and_effective_operators():
    matrix, change, other = MATRICES["real"], random_hermitian(12, 9), random_hermitian(12, 4)

    def ours(t):
        spectrum = qj.solve(matrix + t * change, [0, 1], lowest=2)
        state = spectrum.states[:, 1]
        trace = qj.effective_hamiltonian(matrix + t * change, [0, 1]).transform(other).trace()
        return jnp.array([spectrum.weights[0], state @ other @ state, trace])

    def exact(t):
        first, second = np.linalg.eigh(matrix + t * change)[1].T[:2]
        mean = second @ other @ second
        return np.array([first[:2] @ first[:2], mean, mean + first @ other @ first])

    np.testing.assert_allclose(jax.jacrev(ours)(0.0), slope(exact), atol=1e-8)


def tilted(params, block):
    hopping, potential = params
    shifted = jnp.roll(block, 1, axis=0) + jnp.roll(block, -1, axis=0)
    return hopping * shifted + potential[:, None] * block


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("states", ["overlap", [0, 2]])
@pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")
def test_a_matrix_free_operator_too_large_for_the_dense_solver(states, compiled):
    n = 600
    potential = 4 + np.random.default_rng(0).uniform(size=n)
    potential[[0, 1, 3]] = 0, 1, 2
    change = np.cos(np.arange(n))

    def ours(t):
        operator = qj.Operator(tilted, n, (0.3 + t, potential + t * change))
        return scalar(qj.effective_hamiltonian(operator, [0, 1], states=states, depth=60).matrix)

    def exact(t):
        dense = np.asarray(tilted((0.3 + t, potential + t * change), np.eye(n)))
        return scalar(exact_effective(dense, [0, 1], [0, 1] if states == "overlap" else states))

    function = jax.jit(jax.grad(ours)) if compiled else jax.grad(ours)
    assert function(0.0) == pytest.approx(slope(exact), abs=1e-7)


def test_reverse_mode_keeps_nothing_that_grows_with_the_depth():
    def kept(depth):
        @jax.jit
        def level(potential):
            operator = qj.Operator(tilted, 2000, (0.3, potential))
            return qj.effective_hamiltonian(operator, [0, 1], depth=depth).matrix

        pullback = jax.eval_shape(lambda p: jax.vjp(level, p)[1], jnp.arange(2000.0))
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert kept(20) == kept(200) < 30 * 2000


@pytest.mark.slow
def test_under_jit_failure_shows_in_the_flag():
    matrix = qj.models.suzuki(30)
    shallow = jax.jit(lambda m: qj.effective_hamiltonian(m, [0, 1], depth=3))(matrix)
    assert not shallow.converged
    spectrum = jax.jit(lambda m: qj.solve(m, [0], lowest=2))(np.diag([4.0, 1, 1]))
    np.testing.assert_array_equal(spectrum.energies, [4, np.nan])
    assert spectrum.converged.tolist() == [True, False]


def test_what_jit_cannot_do_is_named():
    large = qj.Operator(tilted, 5000, (0.3, np.arange(5000.0)))
    with pytest.raises(qj.InputError, match="static depth"):
        jax.jit(lambda operator: qj.tridiagonalize(operator, [0]))(large)
    with pytest.raises(qj.InputError, match="give lowest="):
        jax.jit(qj.solve)(large)
    with pytest.raises(qj.InputError, match="use lowest="):
        jax.jit(lambda m: qj.solve(m, window=(0, 1)))(np.eye(3))
    with pytest.raises(qj.InputError, match="through params"):
        jax.grad(lambda t: qj.solve(qj.Operator(lambda _, x: t * x, 3), lowest=1).energies[0])(1.0)
