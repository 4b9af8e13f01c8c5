"""The levels of a fit: which computed level each stands for, and how it moves with the elements."""

import functools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base.arrays import Array, numeric, positive, whole_number
from ...base.errors import InputError
from ..files import Excitation, Level
from ..hamiltonian import census, hamiltonian
from ..interaction import Interaction
from ..labels import halved
from ..levels import Levels, level_count, levels, state_count
from ..nucleus import Nucleus

_STATE_TOLERANCE = 1e-9
"""A gradient errs by the residual of its state, and not by the square as a level does."""


class Point(NamedTuple):
    x: np.ndarray
    interaction: Interaction
    energies: np.ndarray
    misfit: np.ndarray  # the residuals, weighted so that their norm is the rms
    states: dict[int, np.ndarray]
    converged: bool

    @property
    def rms(self) -> float:
        return float(np.linalg.norm(self.misfit))


class _Wanted(NamedTuple):
    """A level to compute. Those of a lower ``turn`` have the first choice among the levels."""

    turn: tuple[bool, float]
    row: int
    two_j: int | None


class _Sector:
    """The levels to compute for one nucleus and parity."""

    def __init__(
        self, sample: Interaction, nucleus: Nucleus, parity: int, wanted: Sequence[_Wanted]
    ) -> None:
        self.nucleus, self.wanted, self.count = nucleus, sorted(wanted), len(wanted)
        known = [one.two_j for one in wanted if one.two_j is not None]
        # No level has J below M, and a larger M has fewer states.
        two_m = min(known) if len(known) == len(wanted) else None
        self.basis: dict[str, Any] = {"parity": parity, "two_m": two_m}
        for two_j, listed in (Counter(known) | Counter({None: len(wanted)})).items():
            if two_j is None:
                there = state_count(sample, nucleus, parity, two_m, None)
            else:
                there = level_count(sample, nucleus, parity, two_j, None)
            if listed > there:
                which = "" if two_j is None else f"J = {halved(two_j)} and "
                raise InputError(
                    f"{nucleus.name} has {there} levels with {which}parity {parity:+d} in this "
                    f"valence space, but the list has {listed}"
                )

    def match(self, interaction: Interaction) -> tuple[Levels, dict[int, int]]:
        """Enough of the lowest levels, and the one that each row stands for."""
        while True:
            found = levels(
                interaction, self.nucleus, self.count, tol=_STATE_TOLERANCE, **self.basis
            )
            left, places = list(range(len(found.two_j))), {}
            for _, row, two_j in self.wanted:
                for place in [k for k in left if two_j in (None, found.two_j[k])][:1]:
                    places[row] = place
                    left.remove(place)
            if len(places) == len(self.wanted):
                return found, places
            if self.count >= found.dimension:
                raise InputError(f"levels of {self.nucleus.name} have no sharp J to be matched by")
            self.count *= 2


class Data:
    """The listed levels, as linear combinations of computed ones.

    The computed ones have the rows of the list, and after those the ground states that it lacks.
    """

    def __init__(self, sample: Interaction, listed: Sequence[Level]) -> None:
        self.levels, self.notes = tuple(listed), list[str]()
        if not self.levels or not all(isinstance(level, Level) for level in self.levels):
            raise InputError("levels must be a file, or a list of at least one qj.nuclear.Level")
        self.targets = numeric([level.energy for level in self.levels], "the levels' energies")
        nuclei = defaultdict(list)
        for row, level in enumerate(self.levels):
            nuclei[Nucleus.of(level.nucleus)].append(row)
        self.combinations = np.eye(len(self.levels), len(self.levels) + len(nuclei))
        self._groups: dict[tuple[Nucleus, int], list[_Wanted]] = defaultdict(list)
        for spare, (nucleus, rows) in enumerate(nuclei.items(), len(self.levels)):
            self._add(sample, nucleus, rows, spare)
        self.sectors = [_Sector(sample, *key, wanted) for key, wanted in self._groups.items()]
        errors = [level.error for level in self.levels]
        known = [positive(error, "the error of a level") for error in errors if error is not None]
        weights = 1 / np.array([error or max(known, default=1.0) for error in errors])
        weights *= self.combinations.any(axis=1)
        if not weights.any():
            raise InputError("the list has only ground states at Ex = 0, which fix nothing")
        self.weights = weights / np.linalg.norm(weights)

    def _add(self, sample: Interaction, nucleus: Nucleus, rows: list[int], spare: int) -> None:
        """The rows of one nucleus. ``spare`` is the row for its ground state, if it lacks one."""
        excited = [row for row in rows if isinstance(self.levels[row], Excitation)]
        absolute = [row for row in rows if row not in excited]
        if any(self.targets[row] < 0 for row in excited):
            raise InputError(f"an excitation energy of {nucleus.name} is negative")
        zeros = [row for row in excited if self.targets[row] == 0]
        ground = min(absolute or zeros, key=lambda row: self.levels[row].energy, default=spare)
        origin = self.levels[ground].energy if absolute else 0.0
        if ground == spare:
            self._add_ground_state(sample, nucleus, spare)
        for row in rows:
            level = self.levels[row]
            two_j = None if level.two_j is None else whole_number(level.two_j, "two_j")
            if row in excited:
                self.combinations[row, ground] -= 1
            if absolute and row in zeros[:1]:  # the ground state, listed in both ways
                pairs = zip(level[2:4], self.levels[ground][2:4], strict=True)
                if any(None not in pair and pair[0] != pair[1] for pair in pairs):
                    raise InputError(f"the lowest level of {nucleus.name} is not that at Ex = 0")
                self.combinations[row] = 0
                continue
            parity = census(sample, nucleus, level.parity, None, None).sector.parity
            is_last = two_j is None and not (excited and row == ground)
            turn = is_last, level.energy + origin * (row in excited)
            self._groups[nucleus, parity].append(_Wanted(turn, row, two_j))

    def _add_ground_state(self, sample: Interaction, nucleus: Nucleus, row: int) -> None:
        census(sample, nucleus, None, None, None)
        if not (nucleus.protons % 2 or nucleus.neutrons % 2):
            parity, two_j, taken = 1, 0, "its lowest 0+ level"
        else:
            possible = [sign for sign in (1, -1) if state_count(sample, nucleus, sign, None, None)]
            lowest = {x: levels(jax.device_get(sample), nucleus, 1, parity=x) for x in possible}
            parity, two_j = min(possible, key=lambda sign: lowest[sign].energies[0]), None
            taken = f"its lowest level of parity {parity:+d}, of any J"
        self._groups[nucleus, parity].append(_Wanted((False, -np.inf), row, two_j))
        self.notes.append(
            f"the list has no ground state of {nucleus.name}, so excitations count from {taken}"
        )

    def point(self, interaction: Interaction, x: np.ndarray) -> Point:
        computed, states, converged = np.zeros(self.combinations.shape[1]), {}, True
        for sector in self.sectors:
            found, places = sector.match(interaction)
            converged &= bool(found.converged.all())
            for row, place in places.items():
                computed[row], states[row] = found.energies[place], np.array(found.states[:, place])
        energies = self.combinations @ computed
        misfit = self.weights * (energies - self.targets)
        return Point(x, interaction, energies, misfit, states, converged)

    def slopes(self, point: Point) -> np.ndarray:
        """The derivatives of the misfit by the elements; shape (levels, elements)."""
        rows = {
            row: _slope(point.interaction, point.states[row], sector.nucleus, **sector.basis)
            for sector in self.sectors
            for _, row, _ in sector.wanted
        }
        weighted = self.weights[:, None] * self.combinations[:, list(rows)]
        return weighted @ np.array(list(rows.values()))


def all_elements(interaction: Interaction) -> Array:
    return jnp.concatenate([interaction.one_body, interaction.two_body])


@functools.partial(jax.jit, static_argnames=("nucleus", "parity", "two_m"))
def _slope(
    interaction: Interaction, state: Array, nucleus: Nucleus, parity: int, two_m: int | None
) -> Array:
    def energy(varied: Interaction) -> Array:
        return state @ (hamiltonian(varied, nucleus, parity=parity, two_m=two_m) @ state)

    return all_elements(jax.grad(energy)(interaction))
