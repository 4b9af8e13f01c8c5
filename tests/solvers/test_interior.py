"""Levels inside the spectrum, by shift-invert for a stored H and by a filter for any other."""

import jax
import numpy as np
import pytest
import scipy.sparse
from matrices import Counted, exact_effective, line, separable
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.operators.convert import as_operator


def square_lattice(side):
    """Clean, so that its levels are pairs; and E = 0 has ``side`` states."""
    edge, waves = line(np.zeros(side)), 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    return scipy.sparse.kronsum(edge, edge).tocsr(), np.sort(np.add.outer(waves, waves).ravel())


def check(spectrum, matrix, expected):
    states = np.asarray(spectrum.states)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, expected, atol=1e-10)
    assert_allclose(states.conj().T @ states, np.eye(len(expected)), atol=1e-9)
    assert_allclose(matrix @ states, states * spectrum.energies, atol=1e-8)


@pytest.mark.parametrize("window", [(0.5, 0.56), (-0.01, 0.01), (0.0, 0.0), (4.5, 5.0)])
def test_multiplets_come_back_whole_even_with_the_shift_on_them(window):
    matrix, levels = square_lattice(40)
    spectrum = qj.solve(matrix, window=window)
    assert spectrum.solver == "shift_invert"
    check(spectrum, matrix, levels[(levels >= window[0] - 1e-13) & (levels <= window[1] + 1e-13)])


def test_the_lowest_in_a_window_of_a_complex_h():
    matrix, levels = separable([50, 60])
    phases = scipy.sparse.diags_array(np.exp(1j * np.arange(3000.0) ** 2))
    matrix = phases @ matrix @ phases.conj()
    check(qj.solve(matrix, window=(30, np.inf), lowest=5), matrix, levels[levels > 30][:5])


def test_a_matrix_free_h_gets_a_filter():
    matrix, levels = square_lattice(20)
    spectrum = qj.solve(Counted(matrix), window=(0.9, 1.1), solver="shift_invert")
    assert spectrum.solver == "polynomial_filter"
    check(spectrum, matrix, levels[abs(levels - 1) < 0.1])


LADDER = line(np.arange(1100) / 2, 0.2)
NEAR = exact_effective(LADDER[500:600, 500:600].toarray(), [50, 51], [50, 51])


def test_h_eff_near_an_energy():
    result = qj.effective_hamiltonian(LADDER, [550, 551], states=275.2)
    assert (result.solver, result.converged) == ("shift_invert", True)
    assert_allclose(result.matrix, NEAR, atol=1e-9)


@pytest.mark.slow
def test_h_eff_near_a_traced_energy():
    H = as_operator(LADDER, host=False)
    result = jax.jit(lambda E: qj.effective_hamiltonian(H, [550, 551], states=E))(275.2)
    assert (result.solver, result.converged) == ("polynomial_filter", True)
    assert_allclose(result.matrix, NEAR, atol=1e-8)
