import mpmath
import numpy as np
import pytest
import scipy.sparse
from matrices import (
    coupled_levels,
    random_hermitian,
    random_unitary,
    ring_laplacian,
    separable,
    spin_ring,
    with_levels,
)

import qbox_jax as qj

PAPER = qj.models.suzuki()


def assert_eigenpairs(matrix, spectrum, expected, atol=1e-10):
    states = np.asarray(spectrum.states)
    assert spectrum.energies.shape == np.shape(expected)
    np.testing.assert_allclose(spectrum.energies, expected, atol=atol, rtol=0)
    np.testing.assert_allclose(states.conj().T @ states, np.eye(len(expected)), atol=1e-10)
    residuals = np.linalg.norm(matrix @ states - states * spectrum.energies, axis=0)
    np.testing.assert_allclose(spectrum.residuals, residuals, atol=atol / 10)
    assert spectrum.converged.all()


def test_all_levels_of_the_papers_model():
    levels, states = np.linalg.eigh(PAPER)
    spectrum = qj.solve(PAPER, [0, 1], window=(-10, 3000))
    assert_eigenpairs(PAPER, spectrum, levels)
    np.testing.assert_allclose(spectrum.weights, (states[:2] ** 2).sum(axis=0), rtol=1e-8)
    assert spectrum.notes == ()


def test_a_window_and_the_lowest_in_a_window():
    levels = np.linalg.eigvalsh(PAPER)
    assert_eigenpairs(PAPER, qj.solve(PAPER, [0, 1], window=(2, 10)), levels[1:4])
    assert_eigenpairs(PAPER, qj.solve(PAPER, [0, 1], window=(2, 99), lowest=2), levels[1:3])


@pytest.mark.parametrize("window", [(-9, -5), (1, 2), (3000, 4000)])
def test_an_empty_window(window):
    assert qj.solve(PAPER, [0, 1], window=window).states.shape == (100, 0)


def test_a_window_includes_its_ends():
    matrix = with_levels(np.arange(9.0))
    assert_eigenpairs(matrix, qj.solve(matrix, window=(2, 5)), [2, 3, 4, 5])


@pytest.mark.parametrize("space", [None, [0, 5]])
def test_depth_grows_until_the_lowest_have_converged(space):
    matrix, levels = separable((30, 30, 20))
    assert_eigenpairs(matrix, qj.solve(matrix, space, lowest=5), levels[:5])


def test_an_interior_window_of_a_larger_matrix():
    matrix = random_hermitian(600, complex_=True)
    levels = np.linalg.eigvalsh(matrix)
    inside = levels[(levels > -2) & (levels < -1.8)]
    assert_eigenpairs(matrix, qj.solve(matrix, [0, 1, 2], window=(-2, -1.8)), inside)


@pytest.mark.parametrize("n", [60, 500])
@pytest.mark.parametrize("request_", [{"lowest": 12}, {"window": (-1, 2.5)}])
def test_no_model_space_finds_a_high_multiplicity(n, request_):
    levels = np.r_[0, [1] * 9, 2, 2, np.linspace(3, 9, n - 12)]
    matrix = with_levels(levels)
    assert_eigenpairs(matrix, qj.solve(matrix, **request_), levels[:12])


@pytest.mark.parametrize("sites", [8, 12])
def test_levels_of_another_symmetry_are_left_out(sites):
    matrix, basis = spin_ring(sites)
    neel = [basis.index(frozenset(range(k, sites, 2))) for k in (0, 1)]
    expected = coupled_levels(matrix, np.eye(len(basis))[:, neel])
    spectrum = qj.solve(matrix, neel)
    assert_eigenpairs(matrix, spectrum, expected)
    assert "decoupled" in spectrum.notes[0]
    assert_eigenpairs(matrix, qj.solve(matrix, neel, lowest=6), expected[:6])


def test_a_hidden_sector_far_below_is_left_out():
    levels = np.r_[np.linspace(-50, -40, 40), np.linspace(0, 1, 60)]
    unitary = random_unitary(100)
    matrix = unitary * levels @ unitary.T
    space = unitary[:, 40:] @ np.random.default_rng(0).normal(size=(60, 2))
    assert_eigenpairs(matrix, qj.solve(matrix, space, lowest=3), levels[40:43])


def test_states_far_from_the_model_space_are_kept():
    rng = np.random.default_rng(0)
    matrix = np.diag(np.arange(80.0)) + np.triu(np.tril(rng.normal(size=(80, 80)), 2), 1)
    matrix = matrix + np.triu(matrix, 1).T
    assert_eigenpairs(matrix, qj.solve(matrix, [0, 1]), np.linalg.eigvalsh(matrix))


def test_a_state_that_decays_along_the_chain():
    matrix = np.eye(60, k=1) + np.eye(60, k=-1)
    matrix[0, 0] = -3
    state = qj.solve(matrix, [0], lowest=1).states[:, 0]
    expected = [float(mpmath.sqrt(8) / 3 * (-mpmath.mpf(3)) ** -k) for k in range(60)]
    np.testing.assert_allclose(state * np.sign(state[0]), expected, atol=1e-14)


def test_a_shallow_depth_is_reported():
    with pytest.warns(qj.ConvergenceWarning, match="not converged at depth 10"):
        spectrum = qj.solve(PAPER, [0, 1], lowest=2, depth=10)
    assert not spectrum.converged.any()
    assert spectrum.energies[0] - 0.36555015199457426 == pytest.approx(0.16, abs=0.01)


def test_a_chain_stands_in_for_H():
    spectrum = qj.solve(qj.tridiagonalize(PAPER, [0, 1]), lowest=4)
    assert_eigenpairs(PAPER, spectrum, np.linalg.eigvalsh(PAPER)[:4])


def test_levels_are_counted():
    levels = np.linalg.eigvalsh(PAPER)
    energies = np.r_[levels - 1e-8, levels + 1e-8]
    counts = qj.count_levels(qj.tridiagonalize(PAPER, [0, 1]), energies)
    assert counts.tolist() == [*range(100), *range(1, 101)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": (3, 1)}, "reversed"),
        ({"window": (0, np.nan)}, "NaN"),
        ({"window": 3}, "two real numbers"),
        ({"lowest": 0}, "lowest must be at least 1"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(qj.InputError, match=message):
        qj.solve(PAPER, **arguments)


def test_a_diagonal_matrix():
    matrix = scipy.sparse.diags_array(np.arange(100.0))
    assert_eigenpairs(matrix, qj.solve(matrix, lowest=3), [0, 1, 2])


@pytest.mark.parametrize(("n", "k"), [(20, 5), (20, 6), (400, 7)])
def test_the_pairs_of_a_ring(n, k):
    levels = np.sort(2 - 2 * np.cos(2 * np.pi * np.arange(n) / n))
    assert_eigenpairs(ring_laplacian(n), qj.solve(ring_laplacian(n), lowest=k), levels[:k])


def test_the_summary_is_short_and_the_html_is_a_table():
    spectrum = qj.solve(PAPER, [0, 1])
    assert f" {spectrum.energies[0]:.13g} " in repr(spectrum)
    assert len(repr(spectrum).splitlines()) < 16
    assert spectrum._repr_html_().count("<table>") == 1
