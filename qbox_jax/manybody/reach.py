"""Where a monomial takes the states of a sector, found from their charges alone."""

import functools
from collections import Counter
from collections.abc import Iterable

import numpy as np

from .sector import Sector

Move = tuple[int, int, np.ndarray]
"""A mode, and the shift and the weights of a band on it."""


def acts_on(moves: Iterable[Move], source: Sector) -> bool:
    """Whether some state of the sector is not annihilated."""
    pairs, rest = _charges(moves, source)
    return any(source.code - column in rest for _, column in pairs)


def joins(moves: Iterable[Move], source: Sector, target: Sector) -> bool:
    """Whether every element with a row in the target or a column in the source has both."""
    pairs, rest = _charges(moves, source)
    others = ((target.code - row, source.code - column) for row, column in pairs)
    return all(a == b for a, b in others if a in rest or b in rest)


def _charges(moves: Iterable[Move], sector: Sector) -> tuple[set[tuple[int, int]], frozenset[int]]:
    """Codes of charges: of each element's row and column on these modes, and of all other modes."""
    pairs, free = {(0, 0)}, _kinds(sector).copy()
    for mode, shift, weights in moves:
        unit, size = sector.unit_codes[mode], len(weights)
        if unit and (shift or not weights.all()):
            free[unit] -= size - 1
            own = [
                (unit * k, unit * ((k + shift) % size)) for k in np.flatnonzero(weights).tolist()
            ]
            pairs = {(row + a, column + b) for row, column in pairs for a, b in own}
    return pairs, _sums(tuple(free.items()))


@functools.lru_cache(maxsize=64)
def _kinds(sector: Sector) -> Counter[int]:
    """For each unit of charge, how many of it the modes can hold."""
    kinds: Counter[int] = Counter()
    for unit, mode in zip(sector.unit_codes, sector.modes, strict=True):
        kinds[unit] += (mode.dimension - 1) * bool(unit)
    return kinds


@functools.lru_cache(maxsize=16)
def _sums(kinds: tuple[tuple[int, int], ...]) -> frozenset[int]:
    codes = np.zeros(1, np.int64)
    for unit, most in kinds:
        codes = np.unique(codes[:, None] + unit * np.arange(most + 1))
    return frozenset(codes.tolist())
