"""Which level belongs to each state of the model space."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, adjoint, frozen, is_traced, magnitude, namespace
from ..base.errors import AmbiguityWarning, warn
from ..base.report import cells
from .assignment import best_assignment

_CLEAR_SHARE = 0.6
"""Above one half no other level can have a better claim. This leaves a margin."""


class Dressed(NamedTuple):
    """For each state of P: its level, its weight in that, the doubt, and the level's number."""

    energies: Array
    weights: Array
    ambiguous: Array
    places: Array


def dress(energies: Array, inner: Array, amplitudes: Array, multiplets: Array) -> Dressed:
    """The one-to-one assignment with the greatest sum of weights. Leading axes are a batch.

    The vectors of a degenerate level are arbitrary, so a weight is that in its whole eigenspace.

    Args:
        inner: H between the eigenstates: diagonal, but its derivative is not.
        amplitudes: of the eigenstates, as columns, in P.
        multiplets: a number for each level, shared by degenerate ones.
    """
    given = energies, inner, amplitudes, multiplets
    xp = namespace(given)
    if energies.ndim > 1:
        if xp is not np:
            return jax.vmap(dress)(*given)
        members = map(dress, *map(np.asarray, given))
        return Dressed(*map(np.stack, zip(*members, strict=True)))
    energies, inner, amplitudes, multiplets = map(xp.asarray, given)
    rows, same = np.arange(len(energies)), multiplets[:, None] == multiplets
    weights = (amplitudes * amplitudes.conj()).real @ same
    fixed = frozen(amplitudes)
    fixed = namespace(fixed).nan_to_num(fixed)
    places = best_assignment(magnitude(fixed) ** 2 @ same)
    # Ambiguity is judged among the d levels alone, so weight that has left P does not add to it.
    shares = (magnitude(_unitary(fixed)) ** 2 @ same)[rows, places]
    levels, known = energies[places], xp.isfinite(frozen(energies)).all()
    if is_traced(inner):
        levels += _own_slopes(inner, fixed, same, places)
    levels = xp.where(known, levels, np.nan)
    return Dressed(levels, weights[rows, places], (shares < _CLEAR_SHARE) | ~known, places)


def warn_if_ambiguous(dressed: Dressed, names: list[str]) -> None:
    if is_traced(dressed.ambiguous) or not dressed.ambiguous.any():
        return
    rows = np.unique(np.nonzero(dressed.ambiguous)[-1])
    listed = ", ".join(names[row] for row in rows[:6]) + ", ..." * (len(rows) > 6)
    warn(
        f"the dressed levels are ambiguous for these states of the model space: {listed}. Each is "
        "shared among several levels, so read their couplings from H_eff instead",
        AmbiguityWarning,
    )


def by_level(dressed: Dressed, names: list[str]) -> dict[str, list[str]]:
    """Columns for a table that has a row for each level."""
    owners = np.argsort(dressed.places)
    columns = {
        "state of P": cells(np.array(names)[owners]),
        "its weight": cells(np.take_along_axis(dressed.weights, owners, -1), ".6g"),
    }
    if dressed.ambiguous.any():
        columns["ambiguous"] = cells(np.take_along_axis(dressed.ambiguous, owners, -1))
    return columns


def _unitary(matrix: Array) -> Array:
    """The polar factor. It has no derivative, and the matrix may be singular."""
    left, _, right = namespace(matrix).linalg.svd(matrix)
    return left @ right


def _own_slopes(inner: Array, amplitudes: Array, same: Array, places: Array) -> Array:
    """Zero, with the derivative that turns a slope in a multiplet into that of a state of P.

    The solver's vectors in a multiplet are arbitrary. Those nearest to the states of P are not.
    """
    together = same[places][:, places]
    turn = _unitary(amplitudes[:, places] * together) * together
    inner = inner[places][:, places] * together
    inner = inner - frozen(inner)
    change = jnp.diagonal(turn @ inner @ adjoint(turn) - inner).real
    return jnp.where(together.sum(axis=1) > 1, change, 0)
