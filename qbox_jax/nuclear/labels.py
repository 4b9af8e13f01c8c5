"""The spin and the isospin of eigenstates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array, frozen, is_traced, namespace
from ..chain.ritz import multiplets
from ..spectrum.solve import Spectrum
from .hamiltonian import ShellHamiltonian
from .orbits import NEUTRON, PROTON
from .scalars import isospin_squared, spin_squared

_SHARP = 0.1

Doubled = tuple[Any, ...]
"""2J or 2T of each state. One that is not sharp is None, or -1 under jit."""


def halved(twice: int | None) -> str:
    return "?" if twice is None or twice < 0 else f"{twice}/2" if twice % 2 else str(twice // 2)


def as_array(doubled: Sequence[Any]) -> Array:
    """With -1 for None."""
    return namespace(doubled).asarray([-1 if x is None else x for x in doubled], int)


def labelled(H: ShellHamiltonian, spectrum: Spectrum) -> tuple[Array, Doubled, Doubled]:
    """The states, turned to a sharp J and T within each multiplet, and those numbers.

    Under jit a multiplet is left as it is.
    """
    known, orbits, nucleons = frozen(spectrum), H._sector.orbits, H._sector.nucleons
    xp = namespace(known)
    states, fixed = namespace(spectrum).asarray(spectrum.states), xp.asarray(known.states)
    shells = [{orbit[:3] for orbit in orbits if orbit.two_tz == t} for t in (PROTON, NEUTRON)]
    has_isospin = shells[0] == shells[1]
    operators = [spin_squared(orbits), *([isospin_squared(orbits)] if has_isospin else [])]
    images = [xp.asarray(H.with_interaction(one) @ fixed) for one in operators]
    if not is_traced(known) and (rotation := _rotation(known, images)) is not None:
        states, fixed, *images = (x @ rotation for x in (states, fixed, *images))
    two_j = _twice(fixed, images[0], sum(nucleons) % 2, eigenstates=True)
    if has_isospin:
        return states, two_j, _twice(fixed, images[1], sum(nucleons) % 2, eigenstates=False)
    return states, two_j, (None if all(nucleons) else sum(nucleons),) * len(two_j)


def _rotation(spectrum: Spectrum, images: Sequence[np.ndarray]) -> np.ndarray | None:
    """What diagonalises J^2, and then T^2, within each multiplet. None if there is no multiplet."""
    states, energies = np.asarray(spectrum.states), np.asarray(spectrum.energies)
    rounding = 1e3 * np.finfo(states.dtype).eps * np.abs(energies).max()
    groups = np.asarray(multiplets(energies, min(2 * spectrum.residuals.max(), 1e-6) + rounding))
    if not len(several := np.flatnonzero(np.bincount(groups) > 1)):
        return None
    rotation = np.eye(states.shape[1], dtype=states.dtype)
    ranking = np.sum([states.T @ image / 997**k for k, image in enumerate(images)], axis=0)
    for group in several:
        members = np.ix_(groups == group, groups == group)
        rotation[members] = np.linalg.eigh(ranking[members])[1]
    return rotation


def _twice(states: Array, images: Array, odd: int, *, eigenstates: bool) -> Doubled:
    """2X from the mean of X(X + 1). The spread catches a mixture whose mean happens to fit."""
    xp = namespace(states)
    means = xp.einsum("nk,nk->k", states, images)
    variances = xp.einsum("nk,nk->k", images, images) - means**2
    twice = xp.sqrt(1 + 4 * xp.maximum(means, 0)) - 1
    nearest = 2 * xp.round((twice - odd) / 2) + odd
    sharp = abs(means - nearest * (nearest + 2) / 4) < _SHARP
    sharp &= (variances < _SHARP) | (not eigenstates)
    doubled = xp.where(sharp, nearest, -1).astype(int)
    return tuple(doubled if is_traced(doubled) else (None if x < 0 else int(x) for x in doubled))
