import jax
import numpy as np
import pytest
from matrices import exact_effective, random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj

BY_OVERLAP = ["self_consistent", "krenciglowa_kuo", "extended_krenciglowa_kuo"]
METHODS = [*BY_OVERLAP, "lee_suzuki", "zbox"]

# Level 1 is an intruder: it lies between the two states of the model space.
INTRUDED = np.diag([0, 2, 0.8, 6, 7, 9]) + 0.2 * random_hermitian(6, 3)
SEPARATED = np.diag([0, 1, 5, 6, 7, 9]) + 0.5 * random_hermitian(6, 1, complex_=True)


def run(matrix, method, d=2, **options):
    return qj.iterate(qj.tridiagonalize(matrix, range(d)), method, **options)


def assert_reaches(result, matrix, numbers, unit=1.0):
    levels, states = np.linalg.eigh(matrix)
    rows = range(len(numbers))
    assert result.converged
    assert_allclose(result.energies / unit, levels[numbers], atol=1e-9)
    assert_allclose(result.weights, (abs(states[rows][:, numbers]) ** 2).sum(axis=0), atol=1e-9)
    assert_allclose(result.matrix / unit, exact_effective(matrix, rows, numbers, False), atol=1e-9)
    assert_allclose(np.sort(result.history[-1]), result.energies)


def fails(matrix, method, cause, **options):
    with pytest.warns(qj.ConvergenceWarning, match=cause):
        result = run(matrix, method, **options)
    assert not result.converged
    assert "not converged" in repr(result)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return result


@pytest.mark.parametrize("unit", [1.0, 1e-24])
@pytest.mark.parametrize("method", METHODS)
def test_all_agree_without_an_intruder(method, unit):
    assert_reaches(run(SEPARATED * unit, method, tol=1e-12), SEPARATED, [0, 1], unit)


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_levels(method):
    matrix = np.kron(SEPARATED, np.eye(2))
    assert_reaches(run(matrix, method, d=4, tol=1e-12), matrix, [0, 1, 2, 3])


@pytest.mark.parametrize("method", METHODS)
def test_no_coupling(method):
    assert_reaches(run(np.diag([1.0, 2, 3]), method), np.diag([1.0, 2, 3]), [0, 1])


@pytest.mark.parametrize("method", ["self_consistent", "krenciglowa_kuo", "zbox"])
def test_largest_overlap_skips_the_intruder(method):
    weights = (np.linalg.eigh(INTRUDED)[1][:2] ** 2).sum(axis=0)
    assert sorted(np.argsort(weights)[-2:]) == [0, 2]
    assert_reaches(run(INTRUDED, method, tol=1e-13), INTRUDED, [0, 2])


@pytest.mark.parametrize(("start", "numbers"), [(0.2, [0, 1]), (1.6, [1, 2])])
def test_lee_suzuki_takes_the_nearest(start, numbers):
    assert sorted(np.argsort(abs(np.linalg.eigvalsh(INTRUDED) - start))[:2]) == numbers
    assert_reaches(run(INTRUDED, "lee_suzuki", start=start, tol=1e-14), INTRUDED, numbers)


def test_only_the_zbox_holds_on_to_an_intruder():
    start = np.linalg.eigvalsh(INTRUDED)[:2] + 1e-5
    assert_reaches(run(INTRUDED, "zbox", start=start, tol=1e-13), INTRUDED, [0, 1])
    assert_reaches(run(INTRUDED, "krenciglowa_kuo", start=start, tol=1e-13), INTRUDED, [0, 2])


def test_steps_are_the_published_series():
    H, E, unit, power = SEPARATED, 0.4, np.eye(2), np.linalg.matrix_power
    propagator = np.linalg.inv(E * np.eye(4) - H[2:, 2:])
    Q = [(-1) ** m * H[:2, 2:] @ power(propagator, m + 1) @ H[2:, :2] for m in range(30)]
    R1 = Q[0] + H[:2, :2] - E * unit
    R2 = np.linalg.solve(unit - Q[1], R1)
    R3 = np.linalg.solve(unit - Q[1] - Q[2] @ R2, R1)
    R4 = np.linalg.solve(unit - Q[1] - Q[2] @ R3 - Q[3] @ R2 @ R3, R1)
    result = fails(H, "lee_suzuki", "after 4 steps", start=E, max_iterations=4)
    assert_allclose(result.matrix, E * unit + R4, atol=1e-13)
    result = fails(H, "extended_krenciglowa_kuo", "after 2 steps", start=E, max_iterations=2)
    series = H[:2, :2] + sum(Q[m] @ power(R1, m) for m in range(30))
    assert_allclose(result.matrix, series, atol=1e-13)


def test_the_extended_series_diverges_beyond_a_pole():
    fails(INTRUDED, "extended_krenciglowa_kuo", "nearest pole")


def test_a_fixed_point_at_a_pole_is_no_solution():
    result = fails(np.array([[0, 0.5], [0.5, 2]]), "zbox", "at a pole", d=1, start=2.0)
    assert_allclose(result.energies, [2], atol=1e-13)


def test_dependent_states_are_no_solution():
    # The two levels nearest to the start both project on the first state of the model space.
    matrix = np.array([[0, 0, 1, 0], [0, 9, 0, 1], [1, 0, 0.5, 0], [0, 1, 0, 12]])
    fails(matrix + 1e-9 * random_hermitian(4), "lee_suzuki", "not converged", start=0.2)


@pytest.mark.parametrize("method", ["self_consistent", "krenciglowa_kuo", "lee_suzuki"])
def test_a_cycle_through_a_pole(method):
    fails(np.array([[0.0, 1], [1, 0]]), method, "not converged", d=1, max_iterations=50)


@pytest.mark.parametrize("method", METHODS)
def test_a_wall_does_not_loosen_the_tolerance(method):
    low, high = (SEPARATED + np.diag([0, 0, 0, 0, 0, wall]) for wall in (1e4, 1e12))
    assert_allclose(run(low, method).energies, np.linalg.eigvalsh(low)[:2], rtol=0, atol=2e-10)
    fails(high, method, "not converged")


def test_a_short_chain_is_not_converged():
    matrix = np.diag(np.r_[0, 1, 5:45]) + 0.5 * random_hermitian(42)
    chain = qj.tridiagonalize(matrix, [0, 1])
    with pytest.warns(qj.ConvergenceWarning, match="greater depth"):
        assert not qj.iterate(chain.truncate(3), "zbox").converged
    long = qj.iterate(chain, "zbox")
    assert long.converged
    assert_allclose(long.energies, np.linalg.eigvalsh(matrix)[:2], atol=1e-10)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("newton", {}, "method must be"),
        ("lee_suzuki", {"start": [0, 1]}, "one real energy"),
        ("zbox", {"start": [0, 1, 2]}, "or 2 of them"),
        ("zbox", {"start": 1j}, "real energy"),
        ("zbox", {"max_iterations": 0}, "at least 1"),
    ],
)
def test_bad_input(method, options, message):
    with pytest.raises(qj.InputError, match=message):
        run(SEPARATED, method, **options)
