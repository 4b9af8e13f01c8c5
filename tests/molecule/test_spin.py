from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj


def atoms(count, hopping, **options):
    repulsion = np.zeros((count,) * 4)
    repulsion[(np.arange(count),) * 4] = 0.8
    one_body = -hopping * (np.eye(count, k=1) + np.eye(count, k=-1)) - 0.5 * np.eye(count)
    return qj.molecule.hamiltonian(one_body, repulsion, count, **options)


@pytest.mark.parametrize(
    ("count", "sz", "spins"),
    [(4, 0, [0, 0, 2, 2, 2, 6]), (4, -1, [2, 2, 2, 6]), (3, 0.5, [0.75, 0.75, 3.75])],
)
def test_the_spins_of_distant_atoms(count, sz, spins):
    H = atoms(count, 1e-9, sz=sz)
    assert sorted(qj.molecule.spin_squared(H, qj.solve(H, lowest=len(spins)))) == spins


def test_close_levels_keep_their_order():
    """The levels of four spins on an open Heisenberg chain, with J = 5e-8."""
    H = atoms(4, 1e-4)
    assert_array_equal(qj.molecule.spin_squared(H, qj.solve(H, lowest=6)), [0, 2, 2, 0, 2, 6])


def test_the_levels_of_an_effective_hamiltonian():
    H = atoms(2, 1e-9)
    assert sorted(qj.molecule.spin_squared(H, qj.effective_hamiltonian(H, [1, 2]))) == [0, 2]


def test_a_degenerate_set_that_is_cut():
    """One determinant is half singlet and half triplet; the next level is a singlet."""
    H = atoms(2, 0)
    result = qj.solve(H, [0, 1])
    with pytest.warns(qj.QBoxWarning, match=r"levels \[0\] cannot be told"):
        assert_array_equal(qj.molecule.spin_squared(H, result), [np.nan, 0])
    assert_allclose(qj.molecule.spin_squared(H, result.states), [1, 0], atol=1e-12)


def test_under_jit_with_a_level_that_does_not_exist():
    H = atoms(2, 0)

    def spins(states, energies):
        return qj.molecule.spin_squared(H, SimpleNamespace(states=states, energies=energies))

    states = np.column_stack([np.eye(4)[:, 1:3], np.full(4, np.nan)])
    assert_array_equal(np.sort(jax.jit(spins)(states, np.array([-1, -1, np.nan]))), [0, 2, np.nan])
