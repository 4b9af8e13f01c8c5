import dataclasses

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj

# The paper's model in 40-digit arithmetic.
LEVELS = np.array([0.36555015199457426, 2.9994240873010653])
POLE = 5.3344888667706
INTERVALS = np.array([[0.0, 1.0], [2.5, 3.5]])
BRANCHES = np.array([0, 1])
METHODS = ["parabolic", "newton", "lbfgs", "adam"]


@pytest.fixture(scope="module")
def chain():
    return qj.tridiagonalize(qj.models.suzuki(), [0, 1])


def printed_scheme(H, a, b, branch, repeats):
    """Section VI A word for word, on the dense resolvent."""
    poles, states = np.linalg.eigh(H[2:, 2:])
    V, unit = H[:2, 2:] @ states, np.eye(2)

    def g(E):
        Q, Q1, Q2 = ((-1) ** n * V / (E - poles) ** (n + 1) @ V.T for n in range(3))
        Z = np.linalg.solve(unit - Q1, H[:2, :2] + Q - E * Q1)
        slope = 2 * np.linalg.solve(unit - Q1, Q2 @ (Z - E * unit))
        F, right = np.linalg.eig(Z)
        k = np.argsort(F)[branch]
        return (F[k] - E) ** 2 + np.linalg.solve(right, slope @ right)[k, k] ** 2

    for _ in range(repeats):
        points = [(E, np.sqrt(g(E))) for E in np.linspace(a, b, 5)]
        u = sorted((x * t + y * s) / (s + t) for x, s in points for y, t in points if x < y)
        m = np.argmin([g(E) for E in u])
        a, b = a if m == 0 else u[m - 1], b if m == 9 else u[m + 1]
        yield u[m]


@pytest.mark.parametrize("branch", [0, 1])
def test_parabolic_scheme_is_the_printed_one(chain, branch):
    root = qj.minimize_g(chain, tuple(INTERVALS[branch]), branch)
    printed = list(printed_scheme(qj.models.suzuki(), *INTERVALS[branch], branch, 3))
    assert_allclose(root.history[:3], printed, rtol=0, atol=1e-12)
    errors = abs(np.asarray(root.history) - LEVELS[branch])
    rounded = [[1.2e-4, 1.1e-7, 2.5e-11], [3e-6, 1e-8, 1.5e-11]][branch]
    assert_allclose(errors[:3], rounded, rtol=[0.05, 0.5][branch])
    assert errors[2] < 1e-10
    assert errors[-1] < 1e-13
    assert root.converged
    assert root.energy == root.history[-1]
    assert len(root.history) < 10
    assert root.energy.shape == root.converged.shape == root.g.shape == ()


@pytest.mark.parametrize(
    ("method", "error"),
    [("parabolic", 1e-13), ("newton", 1e-13), ("lbfgs", 1e-10), ("adam", 1e-10)],
)
def test_each_method_finds_a_batch_of_levels(chain, method, error):
    root = qj.minimize_g(chain, INTERVALS, BRANCHES, method)
    assert_allclose(root.energy, LEVELS, rtol=0, atol=error)
    assert root.converged.all()
    assert (root.g < 1e-20).all()
    assert_array_equal(root.history[:, -1], root.energy)
    assert ((INTERVALS[:, :1] <= root.history) & (root.history <= INTERVALS[:, 1:])).all()


@pytest.mark.parametrize("method", METHODS)
def test_levels_with_little_weight(chain, method):
    root = qj.minimize_g(chain, [(5.5, 5.7), (7.93, 8.05)], 1, method)
    assert_allclose(root.energy, [5.5779115840285822, 7.9756388985241764], rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_level_at_an_end_of_the_interval(chain, method):
    root = qj.minimize_g(chain, [(LEVELS[0], 1.0), (2.5, LEVELS[1])], BRANCHES, method)
    assert_allclose(root.energy, LEVELS, rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-19, 1e9])
def test_unit_of_energy_does_not_matter(method, unit):
    chain = qj.tridiagonalize(unit * qj.models.suzuki(), [0, 1])
    root = qj.minimize_g(chain, unit * INTERVALS, BRANCHES, method, f0=unit)
    assert_allclose(root.energy / unit, LEVELS, rtol=0, atol=1e-10)


def test_users_optimiser_acts_on_the_energy(chain):
    rate = 0.2
    warm_up = optax.sgd(lambda count: rate * (count >= 2))
    root = qj.minimize_g(chain, (0, 1), 0, warm_up)
    assert root.converged
    assert abs(root.energy - LEVELS[0]) < 1e-10
    start = float(root.history[1])
    g = qj.scan(chain, [start - 1e-5, start + 1e-5]).g[:, 0]
    assert_allclose(root.history[2], start - rate * (g[1] - g[0]) / 2e-5, rtol=1e-8)


def test_users_optimiser_with_a_line_search(chain):
    root = qj.minimize_g(chain, (2.5, 3.5), 1, optax.lbfgs())
    assert abs(root.energy - LEVELS[1]) < 1e-10


def test_ways_to_write_a_batch(chain):
    expected = qj.minimize_g(chain, INTERVALS, BRANCHES).energy
    for interval in (INTERVALS.tolist(), [(0, 1), (2.5, 3.5)], ((0, 2.5), (1, 3.5))):
        assert_array_equal(qj.minimize_g(chain, interval, [0, 1]).energy, expected)
    column = qj.minimize_g(chain, INTERVALS[:, None], BRANCHES[:, None])
    assert column.energy.shape == column.converged.shape == column.history.shape[:-1] == (2, 1)
    assert_allclose(qj.minimize_g(chain, (0, [0.9, 1]), 0).energy, LEVELS[0], rtol=0, atol=1e-13)


@pytest.mark.parametrize("method", METHODS)
def test_minimum_that_is_no_root(chain, method):
    with pytest.warns(qj.ConvergenceWarning, match=r"1 of 2 intervals.*\[1, 2\].*no root") as seen:
        root = qj.minimize_g(chain, [(1, 2), (2.5, 3.5)], BRANCHES, method)
    assert seen[0].filename == __file__
    assert_array_equal(root.converged, [False, True])
    assert 1 <= root.energy[0] <= 2


@pytest.mark.parametrize("method", METHODS)
def test_pole_is_no_level(chain, method):
    # A small f0 turns F = E at the pole into a deep minimum of g.
    intervals = [(POLE - 0.01, POLE + 0.02), (POLE - 1e-12, POLE + 1e-12)]
    with pytest.warns(qj.ConvergenceWarning, match="2 of 2 intervals.* a pole.* a pole"):
        root = qj.minimize_g(chain, intervals, 1, method, f0=1e-7)
    assert not root.converged.any()
    assert_allclose(root.energy, POLE, rtol=0, atol=1e-8)
    assert_allclose(root.g, 4, rtol=1e-3)


def test_out_of_repeats(chain):
    with pytest.warns(qj.ConvergenceWarning, match="out of repeats after 2"):
        root = qj.minimize_g(chain, (0, 1), 0, repeats=2)
    assert root.history.shape == (2,)
    assert not root.converged
    assert qj.minimize_g(chain, (0, 1), 0, repeats=2, tol=1e-6).converged


@pytest.mark.slow
def test_under_jit_and_vmap_failures_are_flags(chain):
    search = jax.jit(jax.vmap(lambda pair, k: qj.minimize_g(chain, pair, k, repeats=12)))
    root = search(np.array([[0.0, 1], [1, 2], [1, 0], [2.5, 3.5]]), np.array([0, 0, 0, 2]))
    assert_array_equal(root.converged, [True, False, False, False])
    assert root.history.shape == (4, 12)
    assert_allclose(root.history[0, 6:], LEVELS[0], rtol=0, atol=1e-13)


@pytest.mark.slow
def test_gradient_in_the_chain_is_the_weight_in_the_model_space(chain):
    def level(shift):
        diagonal = jax.numpy.asarray(chain.diagonal).at[0].add(shift * np.eye(2))
        moved = dataclasses.replace(chain, diagonal=diagonal)
        return qj.minimize_g(moved, (0, 1), 0, "newton").energy

    energy, slope = jax.jit(jax.value_and_grad(level))(0.0)
    state = np.linalg.eigh(qj.models.suzuki())[1][:, 0]
    assert abs(energy - LEVELS[0]) < 1e-12
    assert_allclose(slope, state[:2] @ state[:2], rtol=1e-10)


def test_gradient_in_h_is_the_expectation_value_and_nan_without_a_level():
    H, push = qj.models.suzuki(), np.diag(np.arange(100.0))

    def energies(x):
        return qj.minimize_g(qj.tridiagonalize(H + x * push, [0, 1]), [(0, 1), (1, 2)], 0).energy

    with pytest.warns(qj.ConvergenceWarning, match="no root"):
        slopes = jax.jvp(energies, (0.0,), (1.0,))[1]
    state = np.linalg.eigh(H)[1][:, 0]
    assert_allclose(slopes, [state @ push @ state, np.nan], rtol=1e-10)


def test_level_of_a_short_chain_is_no_level_of_h(chain):
    with pytest.warns(qj.ConvergenceWarning, match="at depth 3 the chain is too short"):
        root = qj.minimize_g(chain.truncate(3), (0, 1), 0)
    assert root.g < 1e-20
    assert not root.converged


def test_chain_that_is_long_enough_need_not_be_exhausted():
    H = np.diag(np.arange(40.0)) + 0.2 * (np.eye(40, k=1) + np.eye(40, k=-1))
    root = qj.minimize_g(qj.tridiagonalize(H, [0], depth=6), (-0.5, 0.5), 0)
    assert root.converged
    assert abs(root.energy - np.linalg.eigvalsh(H)[0]) < 1e-10


@pytest.mark.parametrize(("method", "repeats"), [("parabolic", 2), *((m, None) for m in METHODS)])
@pytest.mark.filterwarnings("ignore::qbox_jax.ConvergenceWarning")
def test_wide_interval_does_not_loosen_the_tolerance(chain, method, repeats):
    ends = 10.0 ** np.array([1, 4, 8, 12, 300])
    root = jax.device_get(qj.minimize_g(chain, (-ends, ends), 0, method, repeats=repeats))
    assert_array_equal(root.converged, abs(root.energy - LEVELS[0]) < 2.6e-10)


def test_no_intervals(chain):
    root = qj.minimize_g(chain, np.zeros((0, 2)), 0)
    assert root.energy.shape == root.converged.shape == (0,)


def test_complex_matrix():
    noise = np.random.default_rng(0).normal(size=(2, 12, 12))
    noise = noise[0] + 1j * noise[1]
    H = np.diag(2.0 * np.arange(12)) + 0.1 * (noise + noise.conj().T)
    levels = np.linalg.eigvalsh(H)[:2]
    root = qj.minimize_g(qj.tridiagonalize(H, [0, 1]), (levels - 0.3, levels + 0.2), BRANCHES)
    assert_allclose(root.energy, levels, rtol=0, atol=1e-13)


def test_exact_zero_of_g_on_a_grid_point():
    root = qj.minimize_g(qj.tridiagonalize(np.diag([0.0, 1.0]), [0]), (-1, 1), 0)
    assert root.energy == 0
    assert root.g == 0


def test_result_prints_as_a_table(chain):
    text = repr(qj.minimize_g(chain, (0, 1), 0))
    assert "0.365550151994" in text
    assert "yes" in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"interval": (1, 0)}, r"\(1.0, 0.0\) is reversed"),
        ({"interval": [(0, 1), (3, 2)]}, "at index 1 is reversed"),
        ({"interval": (1, 1)}, "empty"),
        ({"interval": (0, np.nan)}, "NaN"),
        ({"interval": (0, 1j)}, "real"),
        ({"interval": (0, 1, 2)}, r"shape \(3,\)"),
        ({"interval": 1.0}, r"\(a, b\)"),
        ({"interval": INTERVALS, "branch": [0, 1, 0]}, "broadcast"),
        ({"branch": 2}, "branch 2 is out of range"),
        ({"branch": -1}, "branch -1 is out of range"),
        ({"branch": 0.5}, "integer"),
        ({"method": "brent"}, "'parabolic'.*'brent'"),
        ({"method": optax.adam}, "optax optimiser"),
        ({"f0": 0}, "f0"),
        ({"tol": -1}, "tol"),
        ({"repeats": 0}, "repeats"),
        ({"chain": np.eye(2)}, "BlockChain"),
    ],
)
def test_bad_input(chain, change, message):
    with pytest.raises(qj.InputError, match=message):
        qj.minimize_g(**{"chain": chain, "interval": (0, 1), "branch": 0, **change})
