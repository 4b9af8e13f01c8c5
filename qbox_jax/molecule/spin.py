"""The total spin of a molecule's states and levels."""

from typing import Any

import numpy as np

from ..base.arrays import Array, is_traced, namespace, numeric, warn
from ..base.errors import InputError, QBoxWarning
from ..operators.bases import basis_of, require_basis
from ..operators.commuting import Observable, common_eigenvalues
from .hamiltonian import MolecularHamiltonian, spin_operator

_ADMIXTURE = 0.05
"""The most amplitude of other spins. It may be large, since the values are rounded to a spin."""


def spin_squared(H: MolecularHamiltonian, states: Any) -> Array:
    """S(S + 1) of each level of a result, or the mean of S² in each of some states.

    The states that a solver gives for a degenerate level may mix its spins. For a result, S² is
    diagonalised among them. If it holds only part of such a level, a spin that cannot be told is
    NaN, with a `QBoxWarning`.

    Args:
        H: the molecule.
        states: a result of `solve` or `effective_hamiltonian`; or states, shape (n, k) or (n,).

    Returns:
        One number for each level or state.

    Examples:
        >>> repulsion = np.zeros((2, 2, 2, 2))
        >>> repulsion[0, 0, 0, 0] = repulsion[1, 1, 1, 1] = 3
        >>> H = qj.molecule.hamiltonian([[0, -1], [-1, 0]], repulsion, 2)
        >>> print(qj.molecule.spin_squared(H, qj.solve(H, lowest=2)))
        [0. 2.]
    """
    if not isinstance(H, MolecularHamiltonian):
        raise InputError(f"spin_squared needs the H of a molecule, not {type(H).__name__}")
    require_basis(basis_of(H), states, "states")
    result, states = states, numeric(getattr(states, "states", states), "states")
    operator, least = spin_operator(H)
    if not hasattr(result, "energies") or not states.size:
        norms = (states.conj() * states).real.sum(axis=0)
        return abs((states.conj() * (operator @ states)).real.sum(axis=0)) / norms
    (squares,) = common_eigenvalues([Observable(operator)], result, _ADMIXTURE)
    xp = namespace(squares)
    spins = least + xp.round(xp.sqrt(xp.abs(squares) + 0.25) - 0.5 - least).clip(0)
    if not is_traced(spins) and np.isnan(spins).any():
        warn(
            f"the spin of levels {np.flatnonzero(np.isnan(spins)).tolist()} cannot be told, since "
            "their states mix spins: they are part of a degenerate set, or are not accurate "
            "enough. Ask for more levels, with no model space, or for a smaller tol",
            QBoxWarning,
        )
    return spins * (spins + 1)
