"""The states that have given charges, as pairs of a left and a right configuration.

In lexicographic order, the states are one row for each left configuration. A row holds all right
configurations that have the rest of the charges. So only the two halves are ever listed.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from ..base.errors import MemoryLimitError
from .sites import Mode, Site, modes_of

_RADIX = 2 ** (21 * np.arange(3, dtype=np.int64))
"""Packs up to three charges into one integer, the code, which adds as they do."""
_MOST_PAIRS = 2**27


class Counts(NamedTuple):
    """How many configurations of some modes have each code of charges. The codes ascend."""

    codes: np.ndarray
    counts: np.ndarray  # Python integers, which do not overflow


@dataclasses.dataclass(frozen=True)
class Sector:
    """Level k of mode m has the charges ``k * units[m]``, and a state has ``totals`` in all."""

    sites: tuple[Site, ...]
    names: tuple[str, ...]
    units: tuple[tuple[int, ...], ...]
    totals: tuple[int, ...]

    @functools.cached_property
    def modes(self) -> tuple[Mode, ...]:
        return modes_of(self.sites)

    @functools.cached_property
    def unit_codes(self) -> list[int]:
        return [_code(unit) for unit in self.units]

    @functools.cached_property
    def reachable(self) -> list[int]:
        """For each mode, a bound on the levels that occur: none holds more than all particles."""
        bounds = [mode.dimension for mode in self.modes]
        for units, total in zip(zip(*self.units, strict=True), self.totals, strict=True):
            if min(units) >= 0:
                bounds = [
                    min(b, total // u + 1) if u else b for b, u in zip(bounds, units, strict=True)
                ]
        return bounds

    @property
    def code(self) -> int:
        return _code(self.totals)

    @property
    def size(self) -> int:
        return int(_counts(self, 1)[-1].counts.sum())


def _require_few_pairs(charges: int, levels: int) -> None:
    if charges * levels > _MOST_PAIRS:
        raise MemoryLimitError(
            f"counting this sector takes {charges:,} charges times {levels:,} levels of one site, "
            f"and the limit is {_MOST_PAIRS:,} in all: give the sites fewer levels"
        )


def _code(charges: tuple[int, ...]) -> int:
    return sum(charge * int(radix) for charge, radix in zip(charges, _RADIX, strict=False))


@functools.lru_cache(maxsize=64)
def _counts(sector: Sector, direction: int) -> list[Counts]:
    """For the first 0, 1, 2, ... modes, or the last; less those that cannot reach the totals."""
    units = np.array(sector.units, np.int64).reshape(len(sector.modes), -1)[::direction]
    dimensions = sector.reachable[::direction]
    spans = units * (np.array(dimensions)[:, None] - 1)
    least, most = np.minimum(spans, 0), np.maximum(spans, 0)
    low, high = sector.totals - most.sum(axis=0), sector.totals - least.sum(axis=0)
    charges, counts = np.zeros((1, units.shape[1]), np.int64), np.ones(1, object)
    layers = [Counts(np.zeros(1, np.int64), counts)]
    for m, (unit, dimension) in enumerate(zip(units, dimensions, strict=True)):
        if not unit.any():
            counts = counts * dimension
            layers.append(Counts(layers[-1].codes, counts))
            continue
        _require_few_pairs(len(charges), dimension)
        low, high = low + most[m], high + least[m]
        charges = (charges[:, None] + np.arange(dimension)[:, None] * unit).reshape(-1, len(unit))
        kept = np.flatnonzero(((low <= charges) & (charges <= high)).all(axis=1))
        codes, first, group = np.unique(charges[kept] @ _RADIX[: len(unit)], True, True)
        charges, before, counts = charges[kept[first]], counts, np.zeros(len(codes), object)
        np.add.at(counts, group, before[kept // dimension])
        layers.append(Counts(codes, counts))
    return layers


@functools.lru_cache(maxsize=64)
def _layers(sector: Sector) -> list[tuple[np.ndarray, int, int]]:
    """For each cut: the left codes that occur in states, and the sizes of the two halves."""
    layers = []
    for left, right in zip(_counts(sector, 1), _counts(sector, -1)[::-1], strict=True):
        codes, i, j = np.intersect1d(left.codes, sector.code - right.codes, True, True)
        layers.append((codes, left.counts[i].sum(), right.counts[j].sum()))
    return layers


def best_cut(*sectors: Sector) -> tuple[int, int]:
    """The number of left modes for which the halves are smallest, and their size together."""
    sizes = [
        sum(left + right for _, left, right in layer)
        for layer in zip(*map(_layers, sectors), strict=True)
    ]
    return sizes.index(min(sizes)), min(sizes)


class Half:
    """The configurations of the modes on one side of the cut.

    Attributes:
        first: the number of its first mode.
        levels: shape (modes, configurations).
        blocks: for each, the number of its charges. A state has the same on both sides.
        offsets: the index of a state is the sum of those of its two configurations.
    """

    def __init__(
        self,
        sector: Sector,
        first: int,
        levels: np.ndarray,
        blocks: np.ndarray,
        offsets: np.ndarray,
    ) -> None:
        self.first, self.levels, self.blocks, self.offsets = first, levels, blocks, offsets
        self.size = len(blocks)
        self.dimensions = [mode.dimension for mode in sector.modes[first : first + len(levels)]]
        if math.prod(self.dimensions) < 2**63:
            self.strides = np.cumprod([1, *self.dimensions[::-1]])[-2::-1]
        else:  # a hash: among a million keys, two agree with a chance of 3e-8
            self.strides = np.random.default_rng(0).integers(-(2**63), 2**63, len(levels))
        self.keys = self.keys_of(levels)
        self._order = np.argsort(self.keys)
        self._sorted = self.keys[self._order]

    def keys_of(self, levels: np.ndarray) -> np.ndarray:
        return np.einsum("m,mn->n", self.strides, levels, dtype=np.int64)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The configurations that have these keys, and -1 for the others."""
        places = np.minimum(np.searchsorted(self._sorted, keys), self.size - 1)
        return np.where(self._sorted[places] == keys, self._order[places], -1)


class Cut(NamedTuple):
    """The left half is in lexicographic order. The right one is so within each block."""

    left: Half
    right: Half
    bounds: np.ndarray  # block b has the right configurations from bounds[b] to bounds[b + 1]
    size: int

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two configurations of each of these states."""
        left = np.searchsorted(self.left.offsets, rows, side="right") - 1
        return left, rows - self.left.offsets[left] + self.bounds[self.left.blocks[left]]

    def levels(self, rows: np.ndarray) -> np.ndarray:
        """Shape (rows, modes)."""
        left, right = self.locate(rows)
        return np.hstack([self.left.levels.T[left], self.right.levels.T[right]])

    def rows(self, levels: np.ndarray) -> np.ndarray:
        """The inverse of `levels`, with -1 for a state that has other charges."""
        parts = np.split(levels.T, [self.right.first])
        left = self.left.find(self.left.keys_of(parts[0]))
        right = self.right.find(self.right.keys_of(parts[1]))
        found = (left >= 0) & (right >= 0) & (self.left.blocks[left] == self.right.blocks[right])
        return np.where(found, self.left.offsets[left] + self.right.offsets[right], -1)


@functools.lru_cache(maxsize=16)
def cut_at(sector: Sector, position: int) -> Cut:
    codes = _layers(sector)[position][0]
    left, _, left_codes = _configurations(sector, range(position), np.zeros(1, np.int64))
    right, right_blocks, _ = _configurations(sector, range(position, len(sector.modes)), codes)
    left_blocks = np.searchsorted(codes, left_codes)
    bounds = np.searchsorted(right_blocks, np.arange(len(codes) + 1))
    lengths = np.diff(bounds)[left_blocks]
    ranks = np.arange(len(right_blocks)) - bounds[right_blocks]
    return Cut(
        Half(sector, 0, left, left_blocks, np.cumsum(lengths) - lengths),
        Half(sector, position, right, right_blocks, ranks),
        bounds,
        sector.size,
    )


def _configurations(
    sector: Sector, modes: range, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All ways to go on from these codes: their levels, the code that each began with, its last."""
    steps, layers = [], _layers(sector)
    for m in modes:
        dimension = sector.reachable[m]
        codes = (codes[:, None] + sector.unit_codes[m] * np.arange(dimension)).ravel()
        allowed = layers[m + 1][0]
        kept = np.flatnonzero(allowed.take(np.searchsorted(allowed, codes), mode="clip") == codes)
        codes = codes[kept]
        steps.append((kept.astype(np.min_scalar_type(-kept[-1] - dimension - 1)), dimension))
    largest = max(mode.dimension for mode in sector.modes)
    levels = np.empty((len(modes), len(codes)), np.min_scalar_type(-largest))
    origins = np.arange(len(codes))
    for row, (kept, dimension) in zip(levels[::-1], steps[::-1], strict=True):
        origins, row[:] = np.divmod(kept[origins], dimension)
    return levels, origins, codes
