"""The connected sets of units of a lattice (its lattice animals), once for each translation.

A unit is one integer, to which a translation adds another, and a set is an ascending row of them
that starts in cell 0. All sets of one size grow at once, by each term that touches them. So terms
on three or more units need no other treatment than bonds.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..base.errors import MemoryLimitError
from .lattice import Name

_WORK_OF_AN_ESTIMATE = 4 * 10**6
"""In elements of arrays. It takes less than a second."""
_MOST_PENDING = 10**6


class Animals:
    """Up to ``size`` units, of which a cell has ``count``.

    Args:
        supports: for each term its units, in ascending order and starting in cell 0.
    """

    def __init__(self, supports: Sequence[Sequence[Name]], count: int, size: int) -> None:
        self.size, self._count = size, count
        reach = np.max([np.ptp(units, axis=0)[:-1] for units in supports], axis=0).tolist()
        self._widths = [2 * x * size + 1 for x in reach]
        if math.prod(self._widths) * count >= 2**62:
            raise MemoryLimitError(f"clusters of {size:,} units span too many cells to be listed")
        strides = [count * math.prod(self._widths[k + 1 :]) for k in range(len(reach))]
        self._terms = [np.array(units) @ [*strides, 1] for units in supports]
        self._levels = [np.arange(count)[:, None]]
        self._pending: dict[int, list[np.ndarray]] = defaultdict(list)

    def of_size(self, n: int) -> np.ndarray:
        """The sets of n units, in lexical order: shape (sets, n)."""
        while len(self._levels) < n:
            self._grow()
        return self._levels[n - 1]

    def estimate(self) -> float:
        """How many there are in all: counted while that is quick, and then extrapolated."""
        work, n = 0.0, 1
        ends = sum(len(term) for term in self._terms if len(term) > 1) / self._count
        while n < self.size and ends:
            work += self.of_size(n).size * n * ends + 10**4
            if work > _WORK_OF_AN_ESTIMATE and n > 1:
                break
            n += 1
        counts = {k: len(self.of_size(k)) for k in range(1, n + 1) if len(self.of_size(k))}
        total = float(sum(counts.values()))
        if len(counts) == 1:
            return total
        before, last = list(counts)[-2:]
        ratio, steps = counts[last] / counts[before], (self.size - n) // (last - before)
        if ratio <= 1:
            return total + counts[last] * steps
        growth = math.exp(min(steps * math.log(ratio), 600))
        return total + counts[last] * (growth - 1) * ratio / (ratio - 1)

    def names(self, codes: np.ndarray) -> np.ndarray:
        """The coordinates of the cell and then the unit, along a new last axis."""
        rest, unit = np.divmod(codes, self._count)
        digits = [unit]
        for width in reversed(self._widths):
            rest, digit = np.divmod(rest + width // 2, width)
            digits.append(digit - width // 2)
        return np.stack(digits[::-1], axis=-1)

    def inside(self, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each term, its translations within a set: the row, and the columns of its units."""
        found = []
        for term in self._terms:
            row, codes = self._laid(rows, term, 0)
            matches = codes[:, :, None] == rows[row, None, :]
            whole = matches.any(axis=2).all(axis=1)
            found.append((row[whole], matches[whole].argmax(axis=2)))
        return found

    def factors(self, n: int) -> np.ndarray:
        """How often the value of each set of n units enters the sum of all weights up to a size.

        Give each unit outside the set a variable with x^2 = x, and multiply 1 - x_i x_j ... over
        the terms that lead out of it. That is 1 just if no term joins the set to the units with
        x = 1. By Moebius inversion, the factor for size n + k is the sum of its coefficients up to
        degree k. For bonds to p neighbours this is (-1)^k C(p - 1, k).

        Returns:
            Shape (sets, size). Column m - 1 is for size m.
        """
        rows, spare = self.of_size(n), self.size - n
        singles = [np.zeros((0, 2), int)]
        larger: dict[int, set[frozenset[int]]] = defaultdict(set)
        for row, outside in self._leaving(rows) if spare else ():
            if outside.shape[1] == 1:
                singles.append(np.column_stack([row, outside]))
            else:
                for r, units in zip(row.tolist(), outside.tolist(), strict=True):
                    larger[r].add(frozenset(units))
        owners, neighbours = distinct(np.concatenate(singles))[0].T
        starts = np.searchsorted(owners, np.arange(len(rows) + 1))
        perimeters, which = np.unique(np.diff(starts), return_inverse=True)
        table = [[(-1) ** k * math.comb(p, k) for k in range(spare + 1)] for p in perimeters]
        series = np.array(table, np.int64).reshape(-1, spare + 1)[which]
        for r, groups in larger.items():
            near = set(neighbours[starts[r] : starts[r + 1]].tolist())
            rest = _product([x for x in groups if near.isdisjoint(x)], spare)
            series[r] = np.convolve(series[r], rest)[: spare + 1]
        return np.pad(series.cumsum(axis=1), ((0, 0), (n - 1, 0)))

    def _laid(self, rows: np.ndarray, term: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The translations of a term that put its unit k into a set: the row, and all its units."""
        row, column = np.nonzero(rows % self._count == term[k] % self._count)
        return row, rows[row, column, None] + (term - term[k])

    def _leaving(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rows, and the units that a term which touches them would add within the size."""
        for term in self._terms:
            for k in range(len(term) if len(term) > 1 else 0):
                row, codes = self._laid(rows, term, k)
                is_new = (codes[:, :, None] != rows[row, None, :]).all(axis=2)
                added = is_new.sum(axis=1)
                for count in range(1, min(len(term) - 1, self.size - rows.shape[1]) + 1):
                    chosen = added == count
                    yield row[chosen], codes[chosen][is_new[chosen]].reshape(-1, count)

    def _grow(self) -> None:
        rows, n = self._levels[-1], len(self._levels) + 1
        for row, outside in self._leaving(rows):
            grown = np.sort(np.hstack([rows[row], outside]), axis=1)
            parts = self._pending[grown.shape[1]]
            parts.append(grown - grown[:, :1] // self._count * self._count)
            if sum(map(len, parts[1:])) > max(_MOST_PENDING, len(parts[0])):
                parts[:] = [distinct(np.concatenate(parts))[0]]
        parts = [np.zeros((0, n), int), *self._pending.pop(n, [])]
        self._levels.append(distinct(np.concatenate(parts))[0])


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows, and which of them each one is. `np.unique` takes several times longer."""
    order = np.lexsort(rows.T[::-1])
    rows, is_first, which = rows[order], np.ones(len(rows), bool), np.empty_like(order)
    is_first[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    which[order] = is_first.cumsum() - 1
    return rows[is_first], which


def _product(groups: list[frozenset[int]], degree: int) -> np.ndarray:
    """Of 1 - x_i x_j ... over the groups, with x^2 = x: the sum of each degree's coefficients."""
    polynomial: dict[frozenset[int], int] = {frozenset(): 1}
    for group in groups:
        for monomial, coefficient in list(polynomial.items()):
            if len(union := monomial | group) <= degree:
                polynomial[union] = polynomial.get(union, 0) - coefficient
    sums = np.zeros(degree + 1, np.int64)
    np.add.at(sums, list(map(len, polynomial)), list(polynomial.values()))
    return sums
