"""The Slater determinants of protons, or of neutrons, as words of 64 bits."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ..base.errors import InputError
from ..manybody.pair_tables import charges_of, words_with
from .limits import Limit
from .orbits import Orbit

Key = tuple[int, ...]
"""0 or 1 for the parity, then the number of nucleons under each limit."""

MOST_STATES = 64


class Species:
    """Bit i is the single-particle state i. Past half filling a set bit is a hole, for less work.

    Attributes:
        places: the species' orbits, among all.
        orbit, two_m: of each single-particle state.
        count: how many bits each determinant has set.
        bit_charges: what setting each bit adds to (2M, *key).
    """

    def __init__(
        self, orbits: Sequence[Orbit], two_tz: int, nucleons: int, limits: Sequence[Limit]
    ) -> None:
        self.places = [place for place, orbit in enumerate(orbits) if orbit.two_tz == two_tz]
        self._sizes = [orbits[place].two_j + 1 for place in self.places]
        self.orbit = np.repeat(np.array(self.places, int), self._sizes)
        self.two_m = np.array([m for size in self._sizes for m in range(1 - size, size, 2)], int)
        self.size = len(self.orbit)
        if self.size > MOST_STATES:
            raise InputError(
                f"one species has {self.size} single-particle states; the limit is {MOST_STATES}"
            )
        self.nucleons, self.holes = nucleons, 2 * nucleons > self.size
        self.count = self.size - nucleons if self.holes else nucleons
        self._keys = [
            (orbits[place].l, *(int(place in limit.orbits) for limit in limits))
            for place in self.places
        ]
        self._zero: Key = (0,) * (1 + len(limits))
        keys = np.repeat(np.reshape(self._keys, (-1, len(self._zero))), self._sizes, axis=0)
        self.bit_charges = np.column_stack([self.two_m, keys]).astype(int) * (
            -1 if self.holes else 1
        )
        self._vacuum = -self.bit_charges.sum(axis=0) * self.holes

    def census(self) -> dict[Key, np.ndarray]:
        """For each key, the number of determinants with each 2M, centred on 2M = 0."""
        found = {(0, self._zero): np.ones(1, np.int64)}
        for size, unit in zip(self._sizes, self._keys, strict=True):
            grown: dict[tuple[int, Key], np.ndarray] = defaultdict(int)  # type: ignore[arg-type]
            for (nucleons, key), counts in found.items():
                for more in range(min(size, self.nucleons - nucleons) + 1):
                    spread = np.convolve(counts, _orbit_census(size)[more])
                    grown[nucleons + more, _added(key, unit, more)] += spread
            found = grown
        return {key: counts for (n, key), counts in found.items() if n == self.nucleons}

    def determinants(self, keys: Iterable[Key]) -> np.ndarray:
        """All those that have one of the keys, ascending."""

        @functools.cache
        def below(stop: int, nucleons: int, key: Key) -> np.ndarray:
            if not stop or min(key) < 0 or nucleons > sum(self._sizes[:stop]):
                return np.zeros(int(not nucleons and key == self._zero), np.uint64)
            size, shift = self._sizes[stop - 1], np.uint64(sum(self._sizes[: stop - 1]))
            parts = [np.zeros(0, np.uint64)]
            for here in range(min(size, nucleons) + 1):
                rest = below(stop - 1, nucleons - here, _added(key, self._keys[stop - 1], -here))
                if len(rest):
                    words = words_with(size, size - here if self.holes else here) << shift
                    parts.append((words[:, None] | rest).ravel())
            return np.concatenate(parts)

        words = np.concatenate([below(len(self.places), self.nucleons, key) for key in keys])
        below.cache_clear()
        return np.sort(words)

    def charges(self, words: np.ndarray) -> np.ndarray:
        """(2M, *key) of each determinant."""
        total = charges_of(words, self.bit_charges) + self._vacuum
        total[:, 1] %= 2
        return total

    def occupations(self, words: np.ndarray) -> np.ndarray:
        """The nucleons in each of the species' orbits; shape (determinants, orbits)."""
        sizes = np.array(self._sizes, np.uint64)
        masks = ((np.uint64(1) << sizes) - np.uint64(1)) << (sizes.cumsum() - sizes)
        bits = np.bitwise_count(words[:, None] & masks)
        return sizes.astype(np.uint8) - bits if self.holes else bits


def _added(key: Key, unit: Key, times: int) -> Key:
    parity, *sums = (old + times * step for old, step in zip(key, unit, strict=True))
    return parity % 2, *sums


@functools.cache
def _orbit_census(size: int) -> np.ndarray:
    """The same for one orbit, with a row for each number of nucleons."""
    reach = size**2 // 4
    counts = np.zeros((size + 1, 2 * reach + 1), np.int64)
    counts[0, reach] = 1
    for two_m in range(1 - size, size, 2):
        counts[1:] += np.roll(counts[:-1], two_m, axis=1)
    return counts
