"""The lowest levels of a nucleus, with their spins, isospins and occupations."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from ..arrays import Array, is_traced, whole_number
from ..chain.ritz import multiplets
from ..errors import InputError
from ..operators.resources import Resources
from ..report import Report, Table, cells
from ..spectrum.solve import Spectrum, solve
from .coupling import Label, exchange_phase, spins
from .hamiltonian import ShellHamiltonian, census, hamiltonian, require_memory
from .interaction import Interaction, from_elements
from .nucleus import Nucleus
from .orbits import NEUTRON, PROTON, Orbit

TOLERANCE = 3e-5
"""A level errs by the square of its residual over the gap, so this gives 1e-7 MeV or better."""
_SHARP = 0.1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Levels(Report):
    """Levels of one nucleus and parity, ascending.

    Attributes:
        energies: in MeV from the core, without ``zero_body``.
        excitations: above the first of them.
        two_j, two_t: twice J and twice T; None where the state has no sharp value.
        occupations: the mean number of nucleons in each of ``orbits``; shape (k, orbits).
        residuals, converged, states: as in `Spectrum`.
    """

    nucleus: str
    parity: int
    two_m: int
    dimension: int
    zero_body: float
    orbits: tuple[str, ...]
    energies: Array
    excitations: Array
    two_j: tuple[int | None, ...]
    two_t: tuple[int | None, ...]
    occupations: Array
    residuals: Array
    converged: Array
    states: Array
    notes: tuple[str, ...]

    def _table(self) -> Table:
        sign = "+" if self.parity > 0 else "-"
        columns = {
            "E, MeV": cells(self.energies, ".6f"),
            "Ex, MeV": cells(self.excitations, ".3f"),
            "J": [halved(two_j) + sign for two_j in self.two_j],
            "T": [halved(two_t) for two_t in self.two_t],
        }
        for name, column in zip(self.orbits, self.occupations.T, strict=True):
            columns[name] = cells(column, ".2f")
        if not self.converged.all():
            columns["converged"] = cells(self.converged)
        title = f"{self.nucleus}, M = {halved(self.two_m)}, dimension {self.dimension:,}"
        if self.zero_body:
            title += f"; the zero-body term, {self.zero_body:.6f} MeV, is not included"
        return Table(title, columns, self.notes)


def halved(twice: int | None) -> str:
    return "?" if twice is None else f"{twice}/2" if twice % 2 else str(twice // 2)


def levels(
    interaction: Interaction,
    nucleus: str | tuple[int, int],
    count: int = 10,
    *,
    parity: int | None = None,
    two_m: int | None = None,
    limits: Any = None,
    tol: float = TOLERANCE,
    depth: int | None = None,
    **resources: Unpack[Resources],
) -> Levels:
    """The lowest ``count`` levels, of every J and T.

    The other arguments are those of `hamiltonian` and `solve`. For derivatives, use those two.
    """
    if is_traced(interaction):
        raise InputError("levels runs outside jit, vmap and grad: use qj.solve on hamiltonian(...)")
    count = whole_number(count, "the number of levels", 1)
    counted = census(interaction, nucleus, parity, two_m, limits)
    require_memory(counted, Nucleus.of(nucleus), count, resources.get("memory"))
    H, orbits = (
        hamiltonian(interaction, nucleus, parity=parity, two_m=two_m, limits=limits),
        interaction.orbits,
    )
    for wanted in (count + 4**k - 1 for k in itertools.count()):
        spectrum = solve(H, lowest=wanted, tol=tol, depth=depth, **resources)
        states, two_j, two_t = _labelled(H, spectrum, orbits)
        # A multiplet that is cut short mixes its J, so it is asked for whole.
        if None not in two_j[:count] or wanted >= H.size or not spectrum.converged.all():
            break
        resources = {**resources, "checkpoint": None}
    states, energies = states[:, :count], spectrum.energies[:count]
    notes = tuple(note for note in spectrum.notes if wanted == count or "asked for" not in note)
    if parity is None and counted.sector.parity > 0:
        notes += _other_parity(interaction, nucleus, two_m, limits)
    occupations = np.array([column @ states**2 for column in H.occupations.T]).T
    return Levels(
        nucleus=Nucleus.of(nucleus).name,
        parity=counted.sector.parity,
        two_m=counted.sector.two_m,
        dimension=H.size,
        zero_body=interaction.zero_body,
        orbits=tuple(orbit.name for orbit in orbits),
        energies=energies,
        excitations=energies - energies[0],
        two_j=two_j[:count],
        two_t=two_t[:count],
        occupations=occupations,
        residuals=spectrum.residuals[:count],
        converged=spectrum.converged[:count],
        states=states,
        notes=notes,
    )


def _other_parity(
    interaction: Interaction, nucleus: Any, two_m: int | None, limits: Any
) -> tuple[str, ...]:
    try:
        census(interaction, nucleus, -1, two_m, limits)
    except InputError:  # it has no state
        return ()
    return ("levels of negative parity are left out, and may lie lower: use parity=-1 (--parity)",)


def _labelled(
    H: ShellHamiltonian, spectrum: Spectrum, orbits: Sequence[Orbit]
) -> tuple[np.ndarray, tuple[int | None, ...], tuple[int | None, ...]]:
    """The states, turned to a sharp J and T within each multiplet, and those numbers."""
    states, nucleons = np.asarray(spectrum.states), H._sector.nucleons
    shells = [{orbit[:3] for orbit in orbits if orbit.two_tz == t} for t in (PROTON, NEUTRON)]
    has_isospin = shells[0] == shells[1]
    operators = [spin_squared(orbits), *([isospin_squared(orbits)] if has_isospin else [])]
    images = [np.asarray(H.with_interaction(one) @ states) for one in operators]
    energies, rotation = spectrum.energies, np.eye(states.shape[1], dtype=states.dtype)
    rounding = 1e3 * np.finfo(states.dtype).eps * np.abs(energies).max()
    groups = multiplets(energies, min(2 * spectrum.residuals.max(), 1e-6) + rounding)
    ranking = sum(states.T @ image / 997**k for k, image in enumerate(images))
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = np.ix_(groups == group, groups == group)
        rotation[members] = np.linalg.eigh(np.asarray(ranking)[members])[1]
    states, images = states @ rotation, [image @ rotation for image in images]
    two_j = _twice(states, images[0], sum(nucleons) % 2, eigenstates=True)
    if has_isospin:
        return states, two_j, _twice(states, images[1], sum(nucleons) % 2, eigenstates=False)
    return states, two_j, (None if all(nucleons) else sum(nucleons),) * len(two_j)


def _twice(
    states: np.ndarray, images: np.ndarray, odd: int, *, eigenstates: bool
) -> tuple[int | None, ...]:
    """2X from the mean of X(X + 1). The spread catches a mixture whose mean happens to fit."""
    means = np.einsum("nk,nk->k", states, images)
    variances = np.einsum("nk,nk->k", images, images) - means**2
    twice = np.sqrt(1 + 4 * np.maximum(means, 0)) - 1
    nearest = 2 * np.round((twice - odd) / 2) + odd
    sharp = abs(means - nearest * (nearest + 2) / 4) < _SHARP
    sharp &= (variances < _SHARP) | (not eigenstates)
    return tuple(int(value) if ok else None for value, ok in zip(nearest, sharp, strict=True))


def _pairs(orbits: Sequence[Orbit]) -> list[tuple[int, int, int]]:
    places = itertools.combinations_with_replacement(range(len(orbits)), 2)
    return [(a, b, J) for a, b in places for J in spins(orbits[a], orbits[b])]


def spin_squared(orbits: Sequence[Orbit]) -> Interaction:
    """J^2, as the sum of each j^2 and of 2 j_a . j_b for each pair."""
    own = [orbit.two_j * (orbit.two_j + 2) / 4 for orbit in orbits]
    two_body = {(a, b, a, b, J): J * (J + 1) - own[a] - own[b] for a, b, J in _pairs(orbits)}
    return from_elements(orbits, (0, 0), {(a, a): x for a, x in enumerate(own)}, two_body)


def isospin_squared(orbits: Sequence[Orbit]) -> Interaction:
    """T^2, with 2 t_a . t_b as the exchange of charges less 1/2. Both species need each orbit."""
    mirror = [orbits.index(orbit._replace(two_tz=-orbit.two_tz)) for orbit in orbits]
    two_body: dict[Label, float] = {}
    for a, b, J in _pairs(orbits):
        alike = orbits[a].two_tz == orbits[b].two_tz
        two_body[a, b, a, b, J] = 0.5 if alike else -0.5
        if not alike and (a, b) <= (mirror[b], mirror[a]):
            label = a, b, mirror[b], mirror[a], J
            two_body[label] = two_body.get(label, 0) + exchange_phase(orbits[a], orbits[b], J)
    return from_elements(orbits, (0, 0), {(a, a): 0.75 for a in range(len(orbits))}, two_body)
