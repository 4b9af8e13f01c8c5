"""Seeded searches over awkward spectra, against dense diagonalisation."""

import warnings

import numpy as np
import scipy.linalg
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from matrices import coupled_levels, exact_qbox, random_unitary, with_levels
from numpy.testing import assert_allclose

import qbox_jax as qj

SEEDED = settings(
    derandomize=True, deadline=None, database=None, max_examples=150, phases=[Phase.generate]
)
seeds = st.integers(0, 2**16)


@st.composite
def matrices(draw, size=None, splittings=(0, 1e-9, 1e-6, 1e-3), complex_=None):
    """Clusters and multiplets, in one or more symmetry sectors, in any unit."""
    size = size or draw(st.integers(3, 24))
    complex_ = draw(st.booleans()) if complex_ is None else complex_
    rng = np.random.default_rng(draw(seeds))
    centres = np.array(
        [-8, *draw(st.lists(st.integers(-8, 8), min_size=size - 2, max_size=size - 2)), 8]
    )
    levels = centres + draw(st.sampled_from(splittings)) * rng.permutation(size)
    cuts = sorted(draw(st.sets(st.integers(1, size - 1), max_size=2)))
    sectors = [with_levels(part, draw(seeds), complex_) for part in np.split(levels, cuts)]
    order = rng.permutation(size)
    unit = 10.0 ** draw(st.sampled_from([0, -24, -6, 9]))
    return unit * scipy.linalg.block_diag(*sectors)[np.ix_(order, order)]


def norm(matrix):
    return np.linalg.norm(matrix, 2)


@SEEDED
@given(matrices(), st.integers(1, 24))
def test_the_lowest_levels_are_those_of_eigh(matrix, count):
    spectrum = qj.solve(matrix, lowest=count)
    states, tolerance = spectrum.states, 1e-11 * norm(matrix)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, np.linalg.eigvalsh(matrix)[:count], rtol=0, atol=tolerance)
    assert_allclose(states.conj().T @ states, np.eye(states.shape[1]), atol=1e-11)
    assert_allclose(matrix @ states, states * spectrum.energies, rtol=0, atol=tolerance)


@SEEDED
@given(matrices(splittings=(0, 1e-3)), st.integers(1, 3), seeds)
def test_coupled_levels_do_not_depend_on_the_basis(matrix, d, seed):
    unitary = random_unitary(len(matrix), seed, complex_=True)
    turned = unitary @ matrix @ unitary.conj().T
    expected = coupled_levels(matrix, np.eye(len(matrix), d))
    for H, space in (matrix, range(d)), ((turned + turned.conj().T) / 2, unitary[:, :d]):
        assert_allclose(qj.solve(H, space).energies, expected, rtol=0, atol=1e-11 * norm(matrix))


@SEEDED
@given(matrices(), st.integers(-9, 8), st.integers(1, 18))
def test_a_window_holds_as_many_levels_as_eigh_counts(matrix, start, length):
    levels = np.linalg.eigvalsh(matrix)
    window = (np.array([start, start + length]) + 0.5) * -levels[0] / 8
    inside = levels[(window[0] < levels) & (levels < window[1])]
    found = qj.solve(matrix, window=tuple(window)).energies
    assert_allclose(found, inside, rtol=0, atol=1e-11 * norm(matrix))
    whole = qj.tridiagonalize(matrix, random_unitary(len(matrix)))
    assert np.diff(qj.count_levels(whole, window)) == len(inside)


@settings(SEEDED, max_examples=25)
@given(matrices(size=6, complex_=False), st.floats(-1.2, 1.2))
def test_every_method_gives_the_dense_q_box(matrix, place):
    """One size and type, because each shape of chain is compiled."""
    energy = place * norm(matrix)
    assume(abs(energy - np.linalg.eigvalsh(matrix[2:, 2:])).min() > 1e-3 * norm(matrix))
    chain, exact = qj.tridiagonalize(matrix, [0, 1]), exact_qbox(matrix, 2, energy)
    for method in "auto", "continued_fraction", "vertex", "poles":
        assert_allclose(
            qj.qbox(chain, energy, method), exact, atol=1e-10 * max(norm(exact), norm(matrix))
        )
        # Off the real axis no pivot is singular, so each recursion can run alone.
        lifted = energy + 0.05j * norm(matrix)
        alone = qj.qbox(chain, lifted, method, fallback=False)
        assert_allclose(alone, exact_qbox(matrix, 2, lifted), atol=1e-10 * norm(matrix))


@SEEDED
@given(matrices(), st.integers(1, 3), st.booleans(), seeds)
def test_h_eff_has_true_levels_in_any_basis(matrix, d, hermitian, seed):
    space = random_unitary(len(matrix), seed)[:, :d]
    with warnings.catch_warnings(action="ignore", category=qj.IntruderWarning):
        result = qj.effective_hamiltonian(matrix, space, hermitian=hermitian)
    tolerance = 1e-10 * norm(matrix) / result.smallest_singular_value
    assert result.converged
    assert abs(result.energies[:, None] - np.linalg.eigvalsh(matrix)).min(axis=1).max() < tolerance
    found = np.sort(np.linalg.eigvals(result.matrix).real)
    assert_allclose(found, result.energies, rtol=0, atol=tolerance)
    assert_allclose(result.transform(matrix), result.matrix, rtol=0, atol=tolerance)
