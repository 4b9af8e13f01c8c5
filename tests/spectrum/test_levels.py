import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matrices import random_hermitian
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.spectrum.accuracy import judge

H = np.asarray(qj.models.suzuki())
LEVELS, STATES = np.linalg.eigh(H)
EVERYWHERE = (-np.inf, np.inf)


@pytest.fixture(scope="module")
def chain():
    return qj.tridiagonalize(H, [0, 1])


def assert_finds(matrix, d, expected=None, error=1e-12, **options):
    root = qj.find_levels(qj.tridiagonalize(matrix, range(d)), EVERYWHERE, **options)
    expected = np.linalg.eigvalsh(matrix) if expected is None else expected
    assert_allclose(root.energy, expected, rtol=0, atol=error)
    assert np.all(root.converged)
    return root


@pytest.mark.parametrize("method", ["parabolic", "newton", "lbfgs", "adam"])
def test_each_method_finds_every_level_of_the_model(chain, method):
    root = qj.find_levels(chain, (0, 30), method)
    assert_allclose(root.energy, LEVELS[LEVELS < 30], rtol=0, atol=1e-11)
    assert np.all(root.converged)
    assert_array_equal(root.branch[:4], [0, 1, 1, 1])
    assert_array_equal(np.asarray(root.history)[:, -1], root.energy)
    assert np.all(np.asarray(root.g)[:4] < 1e-15)


@pytest.mark.parametrize(
    "window", [EVERYWHERE, (-np.inf, 4), (150, np.inf), (1, 2), (5.3, 5.4), (1e9, 1e12), (3, 3)]
)
def test_windows(chain, window):
    root = qj.find_levels(chain, window)
    expected = LEVELS[(window[0] <= LEVELS) & (window[1] >= LEVELS)]
    assert root.energy.shape == root.converged.shape == root.g.shape == expected.shape
    assert_allclose(root.energy, expected, rtol=0, atol=1e-11)
    assert "Root" in repr(root)


def test_the_window_is_closed(chain):
    assert_allclose(qj.find_levels(chain, tuple(LEVELS[1:3])).energy, LEVELS[1:3], atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_random_matrices(seed):
    rng = np.random.default_rng(seed)
    n, unit = rng.integers(3, 40), 10.0 ** rng.integers(-20, 20)
    matrix = np.diag(rng.normal(size=n)) + 10 ** rng.uniform(-4, 0) * random_hermitian(
        n, seed, complex_=seed % 2
    )
    assert_finds(unit * matrix, 2, error=1e-12 * unit)


@pytest.mark.parametrize("split", [0, 1e-13, 1e-9])
def test_doublets_come_twice(split):
    half = random_hermitian(6, 1)
    matrix = np.kron(half, np.eye(2)) + np.kron(np.eye(6), np.diag([0, split]))
    assert_finds(matrix, 2, error=5e-14)


@pytest.mark.parametrize("offset", [0, 1e-14, 1e-11, 1e-7])
def test_a_level_on_a_pole_of_another_branch(offset):
    # States 0 and 2 have the levels -1 and 1, and state 3 makes a pole at 1.
    matrix = np.diag([0, 5, 0, 1 + offset])
    matrix[0, 2] = matrix[2, 0] = matrix[1, 3] = matrix[3, 1] = 1
    assert_finds(matrix, 2, error=2e-14)


@pytest.mark.parametrize("coupling", [1e-3, 1e-6, 1e-9])
def test_a_level_that_hugs_its_pole(coupling):
    matrix = np.diag([0.0, 1, 2, 3])
    matrix[0, 2:] = matrix[2:, 0] = coupling, 0.5
    matrix[1, 3] = matrix[3, 1] = 0.3
    assert_finds(matrix, 2, error=2e-14)


def test_states_that_are_not_coupled_are_left_out():
    matrix = np.kron(np.diag([1, 1.3]), random_hermitian(7, 2))
    assert_finds(matrix, 2, np.linalg.eigvalsh(matrix[:7, :7]))
    assert_finds(np.diag([2.0, 1, 3]), 2, [1, 2])


def test_states_far_from_the_model_space_are_kept():
    matrix = np.diag(np.arange(30.0)) + 0.1 * (np.eye(30, k=1) + np.eye(30, k=-1))
    assert_finds(matrix, 2)


def test_a_short_chain_is_flagged(chain):
    with pytest.warns(qj.ConvergenceWarning, match="too short") as seen:
        root = qj.find_levels(chain.truncate(3), (0, 4))
    assert seen[0].filename == __file__
    assert root.energy.size
    assert not np.any(root.converged)
    with pytest.warns(qj.ConvergenceWarning, match="may lack levels"):
        assert not qj.find_levels(chain.truncate(3), (7.9, 8)).energy.size


@pytest.mark.parametrize("unit", [1, 0.7, 6.5e15])
def test_a_doublet_of_a_short_chain_is_judged_as_a_whole(unit):
    """Paths of three and of two sites. Cut short, both have levels at -1 and 1. H has one each."""
    matrix = np.zeros((5, 5))
    matrix[[0, 2, 1], [2, 3, 4]] = unit
    short = qj.tridiagonalize(matrix + matrix.T, [0, 1]).truncate(1)
    with pytest.warns(qj.ConvergenceWarning, match="4 of 4 levels .* too short"):
        root = qj.find_levels(short, EVERYWHERE)
    assert_allclose(root.energy / unit, [-1, -1, 1, 1])
    assert not np.any(root.converged)
    assert not np.any(jax.jit(judge)(short, root.energy, 1e-10).converged)


@pytest.mark.parametrize("seed", range(6))
def test_what_has_converged_is_a_level(seed):
    """Beside a wall, and at any depth, for all three functions that share the judgement."""
    rng = np.random.default_rng(seed)
    inner = np.diag(2.0 * np.arange(39)) + 0.3 * random_hermitian(39, seed)
    wall, edge = 10.0 ** (3 * seed), rng.normal(size=39)
    matrix = np.block([[inner, edge[:, None]], [edge, 100 + wall]])
    # A high wall is folded in exactly enough by second order; dense eigh would lose its digits.
    levels = np.linalg.eigvalsh(
        matrix if wall < 1e5 else inner - np.outer(edge, edge) / (wall + 100)
    )
    whole = qj.tridiagonalize(matrix, [0, 1])
    for depth in (2, 8, 14, 20):
        chain = whole.truncate(depth)
        with warnings.catch_warnings(action="ignore", category=qj.ConvergenceWarning):
            roots = qj.find_levels(chain, (-5, 7)), qj.minimize_g(chain, (-1, 1), 0)
            steps = qj.iterate(chain, "zbox", max_iterations=30)
        for energies, converged in [(x.energy, x.converged) for x in roots] + [
            (steps.energies, steps.converged)
        ]:
            errors = abs(np.reshape(energies, (-1, 1)) - levels).min(axis=1)
            assert np.all(errors * np.asarray(converged) < 1e-9)
            assert np.all(converged) or depth < 20 or wall > 1e3


@pytest.mark.slow
def test_gradient_in_h_is_the_expectation_value():
    push = random_hermitian(100, 5)

    def levels(x):
        return qj.find_levels(qj.tridiagonalize(H + x * push, [0, 1]), (0, 10)).energy

    slopes = np.diag(STATES.T @ push @ STATES)[:4]
    weights = jnp.arange(1.0, 5)
    assert_allclose(jax.grad(lambda x: weights @ levels(x))(0.0), weights @ slopes, rtol=1e-9)
    assert_allclose(jax.jvp(levels, (0.0,), (1.0,))[1], slopes, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qbox_jax.ConvergenceWarning")
def test_slope_on_a_short_chain_is_that_of_the_value():
    matrix, push = random_hermitian(12, 1), random_hermitian(12, 2)

    def lowest(x):
        chain = qj.tridiagonalize(matrix + x * push, [0, 1], depth=2)
        return qj.find_levels(chain, EVERYWHERE).energy[0]

    assert_allclose(jax.grad(lowest)(0.0), (lowest(1e-5) - lowest(-1e-5)) / 2e-5, rtol=1e-7)


@pytest.mark.parametrize("method", [pytest.param("parabolic", marks=pytest.mark.kernel), "newton"])
@pytest.mark.filterwarnings("ignore::qbox_jax.ConvergenceWarning")
def test_new_depths_and_windows_compile_nothing(chain, method, caplog):
    if method == "newton":
        qj.find_levels(chain, (0, 4), method)
    elif kernel.library() is None:
        pytest.skip("the kernel is not built")
    with jax.log_compiles():
        for depth in (33, 37, 41):
            short = chain.truncate(depth)
            assert len(qj.find_levels(short, (0, depth - 25), method).energy)
            assert qj.minimize_g(short, [(0, 1)] * depth, 0, method).energy.shape == (depth,)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0.0)
        assert "Compiling" in caplog.text


def test_under_jit_the_chain_must_be_a_constant(chain):
    scaled = jax.jit(lambda x: x * qj.find_levels(chain, (0, 4)).energy)
    assert_allclose(scaled(2.0), 2 * LEVELS[:2], atol=1e-12)
    with pytest.raises(qj.InputError, match="use minimize_g"):
        jax.jit(lambda chain: qj.find_levels(chain, (0, 4)))(chain)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"window": (1, 0)}, "reversed"),
        ({"window": (0, np.nan)}, "NaN"),
        ({"window": 1.0}, "two real numbers"),
        ({"method": "brent"}, "'parabolic'.*'brent'"),
        ({"tol": 0}, "tol"),
        ({"chain": np.eye(2)}, "BlockChain"),
    ],
)
def test_bad_input(chain, change, message):
    with pytest.raises(qj.InputError, match=message):
        qj.find_levels(**{"chain": chain, "window": (0, 1), **change})
