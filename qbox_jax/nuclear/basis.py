"""The M-scheme basis: products of a proton and a neutron determinant."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..manybody.pair_tables import Determinants, grouped
from .limits import Limit
from .orbits import NEUTRON, PROTON, Orbit
from .species import Key, Species


class Sector(NamedTuple):
    """What fixes a basis."""

    orbits: tuple[Orbit, ...]
    nucleons: tuple[int, int]
    parity: int
    two_m: int
    limits: tuple[Limit, ...]

    def allows(self, key: np.ndarray) -> np.ndarray:
        """For the sums of a proton and a neutron key, on the last axis."""
        allowed = key[..., 0] % 2 == (self.parity < 0)
        for k, limit in enumerate(self.limits, 1):
            allowed &= (limit.least <= key[..., k]) & (key[..., k] <= limit.most)
        return allowed


class Census:
    """The size of a basis, counted without listing a state."""

    def __init__(self, sector: Sector) -> None:
        self.sector = sector
        self.species = tuple(
            Species(sector.orbits, two_tz, count, sector.limits)
            for two_tz, count in zip((PROTON, NEUTRON), sector.nucleons, strict=True)
        )
        protons, neutrons = counts = [species.census() for species in self.species]
        self.dimension = 0
        self.keys: tuple[set[Key], set[Key]] = set(), set()
        for one, other in itertools.product(protons, neutrons):
            if sector.allows(np.add(one, other)):
                states = _with_projection(protons[one], neutrons[other], sector.two_m)
                self.dimension += states
                if states:
                    self.keys[0].add(one)
                    self.keys[1].add(other)
        # Of each species, with any M.
        self.determinants = [
            sum(int(table[key].sum()) for key in keys)
            for table, keys in zip(counts, self.keys, strict=True)
        ]


def _with_projection(first: np.ndarray, second: np.ndarray, two_m: int) -> int:
    """One term of a convolution, in Python's integers, which cannot overflow."""
    place = two_m + len(first) // 2 + len(second) // 2
    places = (k for k in np.flatnonzero(first).tolist() if 0 <= place - k < len(second))
    return sum(int(first[k]) * int(second[place - k]) for k in places)


class Basis:
    """Rows run over the proton determinants, and for each over the neutron ones that go with it.

    Determinants with the same 2M and key are of one kind, and go with the same partners.

    Attributes:
        words, kinds: for each species, its determinants (ascending) and their kinds.
        partners: which kinds go together; shape (proton kinds, neutron kinds).
    """

    def __init__(self, census: Census) -> None:
        self.sector, self.species, self.size = census.sector, census.species, census.dimension
        words = [s.determinants(keys) for s, keys in zip(self.species, census.keys, strict=True)]
        charges, kinds = zip(*map(grouped, map(Species.charges, self.species, words)), strict=True)
        total = charges[0][:, None] + charges[1]
        self.partners = (total[..., 0] == self.sector.two_m) & self.sector.allows(total[..., 1:])
        used = self.partners.any(axis=1)[kinds[0]], self.partners.any(axis=0)[kinds[1]]
        self.words = [one[mask] for one, mask in zip(words, used, strict=True)]
        self.kinds = [one[mask] for one, mask in zip(kinds, used, strict=True)]
        sizes = np.bincount(self.kinds[1], minlength=self.partners.shape[1])
        self._by_kind = np.argsort(self.kinds[1], kind="stable")
        self._rank = np.argsort(self._by_kind) - _starts(sizes)[self.kinds[1]]
        self._offsets = _starts(self.partners * sizes)
        self._lengths = (self.partners @ sizes)[self.kinds[0]]
        self._starts = _starts(self._lengths)

    def rows(self, protons: np.ndarray, neutrons: np.ndarray) -> np.ndarray:
        """The rows of pairs of determinants that go together."""
        offsets = self._offsets[self.kinds[0][protons], self.kinds[1][neutrons]]
        return self._starts[protons] + offsets + self._rank[neutrons]

    def factorised(self) -> tuple[tuple[Determinants, Determinants], np.ndarray]:
        """The two species and the offsets of their kinds, as `manybody.pair_tables` takes them."""
        used, kinds = zip(*(np.unique(x, return_inverse=True) for x in self.kinds), strict=True)
        bases, charges = (self._starts, self._rank), [one.bit_charges for one in self.species]
        protons, neutrons = map(Determinants, self.words, kinds, bases, charges)
        return (protons, neutrons), np.where(self.partners, self._offsets, -1)[np.ix_(*used)]

    @functools.cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The proton determinant of each row, and the neutron one."""
        ordered = self._by_kind.astype(np.int32)
        runs = [ordered[allowed[self.kinds[1][ordered]]] for allowed in self.partners]
        protons = np.repeat(np.arange(len(self._lengths), dtype=np.int32), self._lengths)
        return protons, np.concatenate([runs[kind] for kind in self.kinds[0]])

    def occupations(self) -> np.ndarray:
        """The nucleons in each orbit; shape (n, orbits)."""
        parts = zip(self.species, self.words, self.factors, strict=True)
        return np.hstack([species.occupations(words)[which] for species, words, which in parts])


def _starts(lengths: np.ndarray) -> np.ndarray:
    return lengths.cumsum(axis=-1) - lengths
