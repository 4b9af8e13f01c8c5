"""The total spin of a molecule's states and levels."""

from typing import Any

import numpy as np

from ..base.arrays import Array, adjoint, frozen, is_traced, namespace, numeric, warn
from ..base.errors import InputError, QBoxWarning
from ..operators.bases import basis_of, require_basis
from .hamiltonian import MolecularHamiltonian, spin_operator

_IMPURITY = 0.1
"""The most |(S² - S(S + 1)) psi|² for a state of spin S. Other spins then weigh under 2.5%."""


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
    energies = getattr(states, "energies", None)
    states = numeric(getattr(states, "states", states), "states")
    operator, least = spin_operator(H)
    if energies is None or not states.size:
        norms = (states.conj() * states).real.sum(axis=0)
        return abs((states.conj() * (operator @ states)).real.sum(axis=0)) / norms
    spins = _resolved(operator, least, *frozen((states, energies)))
    if not is_traced(spins) and np.isnan(spins).any():
        warn(
            f"the spin of levels {np.flatnonzero(np.isnan(spins)).tolist()} cannot be told, since "
            "their states mix spins: they are part of a degenerate set, or are not accurate "
            "enough. Ask for more levels, with no model space, or for a smaller tol",
            QBoxWarning,
        )
    return spins


def _resolved(operator: MolecularHamiltonian, least: float, states: Array, energies: Array) -> Any:
    """Diagonalise S² among the states, then H within each spin. No gap has to be called zero."""
    xp = namespace(states, energies)
    states, energies = xp.asarray(states), xp.asarray(energies)
    exists = xp.isfinite(energies)  # under jit, levels that do not exist are NaN
    states = xp.where(exists, states, 0)
    image = operator @ states
    means, rotation = xp.linalg.eigh(adjoint(states) @ image)
    spins = least + xp.round(xp.sqrt(abs(means) + 0.25) - 0.5 - least).clip(0)
    squares = spins * (spins + 1)
    impurity = (abs(image @ rotation - states @ rotation * squares) ** 2).sum(axis=0)
    labels = xp.where(impurity < _IMPURITY, spins, -1)

    heights = xp.where(exists, energies - xp.nanmin(energies), 0)
    heights = xp.where(exists, heights / xp.where(heights.any(), heights.max(), 1), 2)
    blocks = (adjoint(rotation) * heights) @ rotation * (labels[:, None] == labels)
    # The shifts keep the blocks apart, so the eigenvalues come in the order of the labels.
    shifted, labels = xp.linalg.eigvalsh(blocks + xp.diag(3 * labels)), xp.sort(labels)
    labels = labels[xp.argsort(shifted - 3 * labels)]
    return xp.where(exists & (labels >= 0), labels * (labels + 1), xp.nan)
