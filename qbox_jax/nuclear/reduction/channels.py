"""The effective interaction for fewer orbits, from the exact levels of one and two nucleons."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ...base.arrays import is_traced, one_of, warn, whole_number
from ...base.errors import InputError, InputWarning
from ...effective.hamiltonian import effective_hamiltonian
from ...spectrum.solve import solve
from ..coupling import Label, channels, exchange_phase, pair_states
from ..interaction import Interaction, from_elements
from ..orbits import PROTON, Orbit, named
from .embedding import Embedding
from .result import Channel, Reduction, channel_name

_INDEPENDENT = 0.01
"""Far above the isospin mixing that the rounding of a file's elements causes."""


def reduce(
    interaction: Interaction,
    keep: str | Sequence[str],
    *,
    mass: int | None = None,
    states: str = "overlap",
) -> Reduction:
    """The Hermitian interaction for fewer orbits that has exact one- and two-nucleon levels.

    The core stays, and induced forces between three or more nucleons are left out.

    Args:
        interaction: an `Interaction`, in MeV.
        keep: orbits, as ``"0d5/2,1s1/2"``; with ``p`` or ``n`` in front, of one species.
        mass: the mass number at which the elements are taken; by default that of two valence
            nucleons.
        states: in each channel, those that best span the kept orbits (``"overlap"``), or the
            ``"lowest"`` whose parts in them are independent.

    Returns:
        A `Reduction`, with the ``interaction`` in MeV and the effective ``operator`` of each kind.

    Examples:
        >>> small = qj.nuclear.reduce(qj.nuclear.built_in("sdi-sd"), "0d5/2,1s1/2")
        >>> qj.nuclear.dimension(small.interaction, "24Mg")
        590
    """
    one_of(states, ("overlap", "lowest"), "states")
    if is_traced(interaction):
        raise InputError("reduce runs outside jit, vmap and grad")
    places, notes = _kept(interaction, keep)
    orbits, core = interaction.orbits, interaction.core
    if mass is None:
        ends = [core[orbits[place].two_tz != PROTON] for place in (min(places), max(places))]
        mass = sum(map(abs, core)) + sum(-1 if count < 0 else 1 for count in ends)
    mass = whole_number(mass, "the mass number", 1)
    full, solver = interaction.at_mass(mass), _Solver(orbits, places, states, notes)
    bare, dressed = np.zeros((2, len(orbits), len(orbits)))
    for (a, b), value in zip(full.one_body_labels, np.asarray(full.one_body), strict=True):
        bare[a, b] = bare[b, a] = value
    kept_orbits = tuple(orbits[a] for a in places)
    rows, columns = ({x: k for k, x in enumerate(pair_states(o))} for o in (orbits, kept_orbits))
    singles, doubles = np.zeros((len(orbits), len(places))), np.zeros((len(rows), len(columns)))
    one_body: dict[tuple[int, int], float] = {}
    for kind in dict.fromkeys(orbits[place][1:] for place in places):
        alike = [place for place, orbit in enumerate(orbits) if orbit[1:] == kind]
        kept = [place for place in alike if place in places]
        matrix, images = solver.solve(bare[np.ix_(alike, alike)], [(a,) for a in alike], kind[1])
        singles[np.ix_(alike, [places[a] for a in kept])] = images
        dressed[np.ix_(kept, kept)] = matrix
        for a, b in itertools.combinations_with_replacement(kept, 2):
            one_body[places[a], places[b]] = dressed[a, b]
    given = dict(zip(full.two_body_labels, np.asarray(full.two_body), strict=True))
    two_body: dict[Label, float] = {}
    for (_, _, J), pairs in channels(orbits).items():
        if small := [(a, b) for a, b in pairs if a in places and b in places]:
            matrix = _forces(given, pairs, J) + _one_body_part(orbits, bare, pairs, J)
            matrix, images = solver.solve(matrix, pairs, 2 * J)
            matrix = matrix - _one_body_part(orbits, dressed, small, J)
            into = [rows[a, b, J] for a, b in pairs]
            doubles[np.ix_(into, [columns[places[a], places[b], J] for a, b in small])] = images
            for i, k in itertools.combinations_with_replacement(range(len(small)), 2):
                a, b, c, d = (places[place] for place in (*small[i], *small[k]))
                two_body[a, b, c, d, J] = matrix[i, k]
    parts = dict(sorted(one_body.items())), dict(sorted(two_body.items()))
    reduced = from_elements(kept_orbits, core, *parts, zero_body=full.zero_body, hw=full.hw)
    embedding = Embedding(orbits, kept_orbits, core, singles, doubles)
    return Reduction(
        reduced, mass, tuple(solver.channels), solver.converged, tuple(notes), embedding
    )


def truncate(interaction: Interaction, keep: str | Sequence[str]) -> Interaction:
    """The elements among the kept orbits as they stand, with their scaling.

    Args:
        interaction, keep: as in `reduce`.

    Returns:
        An `Interaction`, in MeV.

    Examples:
        >>> sd = qj.nuclear.built_in("sdi-sd")
        >>> qj.nuclear.dimension(qj.nuclear.truncate(sd, "0d5/2"), "18O")
        3
    """
    places, _ = _kept(interaction, keep)

    def among(labels: Sequence[tuple[int, ...]]) -> tuple[np.ndarray, tuple[tuple[int, ...], ...]]:
        rows = [k for k, label in enumerate(labels) if places.keys() >= set(label[:4])]
        renamed = ((*(places[a] for a in labels[k][:4]), *labels[k][4:]) for k in rows)
        return np.array(rows, int), tuple(renamed)

    singles, one_body_labels = among(interaction.one_body_labels)
    pairs, two_body_labels = among(interaction.two_body_labels)
    kinetic = interaction.kinetic
    return interaction.replace(
        orbits=tuple(interaction.orbits[place] for place in places),
        one_body=interaction.one_body[singles],
        two_body=interaction.two_body[pairs],
        one_body_labels=one_body_labels,
        two_body_labels=two_body_labels,
        kinetic=kinetic and (kinetic[0], tuple(kinetic[1][k] for k in pairs)),
    )


def _kept(interaction: Interaction, keep: str | Sequence[str]) -> tuple[dict[int, int], list[str]]:
    """The new place of each kept orbit, and a warning if one that is dropped lies lower."""
    if not isinstance(interaction, Interaction):
        raise InputError(f"expected an Interaction, not {type(interaction).__name__}")
    orbits = interaction.orbits
    places = {old: new for new, old in enumerate(named(orbits, keep))}
    if not places:
        raise InputError("keep at least one orbit")
    if is_traced(interaction):
        return places, []
    given = dict(zip(interaction.one_body_labels, np.asarray(interaction.one_body), strict=True))
    below = [
        orbit.name
        for a, orbit in enumerate(orbits)
        if a not in places
        and any(
            orbits[b].two_tz == orbit.two_tz and given.get((a, a), 0) < given.get((b, b), 0)
            for b in places
        )
    ]
    if not below:
        return places, []
    note = (
        f"dropped orbits lie below kept ones ({', '.join(below)}): they count as empty and do not "
        "join the core, so the lowest levels of a nucleus may be missing"
    )
    warn(note, InputWarning)
    return places, [note]


@dataclasses.dataclass
class _Solver:
    """Finds H_eff channel by channel, and keeps the diagnostics."""

    orbits: Sequence[Orbit]
    kept: Mapping[int, int]
    states: str
    notes: list[str]
    channels: list[Channel] = dataclasses.field(default_factory=list)
    converged: bool = True

    def solve(
        self, H: np.ndarray, basis: Sequence[tuple[int, ...]], two_j: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """H_eff, and the state of the full space that each kept basis state stands for."""
        space = [k for k, state in enumerate(basis) if self.kept.keys() >= set(state)]
        members = [self.orbits[place] for place in basis[0]]
        nucleons = "".join(orbit.name[0] for orbit in members)
        key = nucleons, two_j, (-1) ** sum(orbit.l for orbit in members)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                states = _lowest(H, space) if self.states == "lowest" else self.states
                found = effective_hamiltonian(H, space, states=states)
            except InputError as error:
                raise InputError(f"channel {channel_name(*key)}: {error}") from None
        for warning in caught:
            self.notes.append(f"channel {channel_name(*key)}: {warning.message}")
            warn(self.notes[-1], warning.category)
        smallest = float(found.smallest_singular_value)
        energies, weights = np.asarray(found.energies), np.asarray(found.weights)
        self.channels.append(Channel(*key, len(H), energies, weights, smallest))
        self.converged &= bool(found.converged)
        return np.asarray(found.matrix), np.asarray(found.states @ found.right_states.T)


def _lowest(H: np.ndarray, space: list[int]) -> list[int] | str:
    """The lowest levels that each add a direction in P: so no isospin gets more than P has."""
    parts = np.asarray(solve(H, space).states)[space]
    rest, chosen = parts / np.linalg.norm(parts, axis=0), []
    for level in range(rest.shape[1]):
        if (length := np.linalg.norm(rest[:, level])) > _INDEPENDENT:
            chosen.append(level)
            rest = rest - np.outer(rest[:, level], rest[:, level] @ rest) / length**2
    return chosen if len(chosen) == len(space) else "lowest"


def _forces(given: Mapping[Label, float], pairs: Sequence[tuple[int, int]], J: int) -> np.ndarray:
    return np.array([[given.get((*min(x, y), *max(x, y), J), 0.0) for y in pairs] for x in pairs])


def _one_body_part(
    orbits: Sequence[Orbit], h: np.ndarray, pairs: Sequence[tuple[int, int]], J: int
) -> np.ndarray:
    """<ab; J|h_1 + h_2|cd; J> between normalised antisymmetric states."""

    def element(a: int, b: int, c: int, d: int) -> float:
        direct = h[a, c] * (b == d) + h[b, d] * (a == c)
        exchange = h[a, d] * (b == c) + h[b, c] * (a == d)
        total = direct + exchange_phase(orbits[c], orbits[d], J) * exchange
        return total / math.sqrt((1 + (a == b)) * (1 + (c == d)))

    return np.array([[element(*bra, *ket) for ket in pairs] for bra in pairs])
