"""The M-scheme elements of H, as sparse linear maps from the numbers of an interaction."""

import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from .basis import Basis
from .coupling import Label, clebsch_gordan, exchange_phase

Linear: TypeAlias = scipy.sparse.csr_array
"""A row for each element; a column for each one-body number, then each two-body number."""


class Elements:
    """Single-particle states are counted over both species, protons first."""

    def __init__(
        self, basis: Basis, one_body: Sequence[tuple[int, int]], two_body: Sequence[Label]
    ) -> None:
        orbits, species = basis.sector.orbits, basis.species
        self._columns = len(one_body) + len(two_body)
        self._orbit = np.concatenate([one.orbit for one in species])
        self._two_m = np.concatenate([one.two_m for one in species])
        sizes = [one.size for one in species]
        self._is_hole = np.repeat([one.holes for one in species], sizes)
        self._count = np.repeat([one.count for one in species], sizes)
        self._species = np.repeat([0, 1], sizes)
        states = [(orbits[a].two_j, int(m)) for a, m in zip(self._orbit, self._two_m, strict=True)]
        spins = range(max(orbit.two_j for orbit in orbits) + 1)
        self._coupling = np.array(
            [[[clebsch_gordan(*a, *b, J) for J in spins] for b in states] for a in states]
        )
        self._column = np.zeros((len(orbits),) * 4 + (len(spins),), np.int32)
        self._factor = np.zeros(self._column.shape)
        for column, (a, b, c, d, J) in enumerate(two_body, len(one_body)):
            orders = [
                {(y, x): exchange_phase(orbits[x], orbits[y], J), (x, y): 1}
                for x, y in ((a, b), (c, d))
            ]
            norm = math.sqrt((1 + (a == b)) * (1 + (c == d)))
            for (bra, left), (ket, right) in itertools.product(*(o.items() for o in orders)):
                for place in (*bra, *ket, J), (*ket, *bra, J):
                    self._column[place], self._factor[place] = column, norm * left * right
        self.constant, self._field = self._normal_ordered(one_body)

    def matrices(self, states: np.ndarray) -> Linear:
        """The elements between the pairs of each block, flat; see `manybody.pair_tables`."""
        bra, ket = np.broadcast_arrays(states[:, :, None], states[:, None, :])
        bra, ket = (x.reshape(-1, states.shape[-1]).T for x in (bra, ket))
        live = (bra[0] >= 0) & (ket[0] >= 0)
        if len(bra) == 1:
            return self._one_body(bra[0], ket[0], live)
        (a, b), (c, d) = bra, ket
        first, second = states[0, 0]
        if self._species[first] != self._species[second]:
            a, c = (c, a) if self._is_hole[first] else (a, c)
            b, d = (d, b) if self._is_hole[second] else (b, d)
            sign = 1 if self._is_hole[first] == self._is_hole[second] else -1
            return self._two_body(a, b, c, d, sign * live)
        # Each nucleon is in count - 1 pairs, and each of them carries a share of its energy.
        share = live / (self._count[first] - 1)
        return (
            self._two_body(a, b, c, d, live)
            + self._one_body(a, c, share * (b == d))
            + self._one_body(b, d, share * (a == c))
            - self._one_body(a, d, share * (b == c))
            - self._one_body(b, c, share * (a == d))
        )

    def _one_body(self, a: np.ndarray, c: np.ndarray, weights: np.ndarray) -> Linear:
        size = len(self._orbit)
        return _diagonal(weights) @ self._field[a % size * size + c % size]

    def _two_body(
        self, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, weights: np.ndarray
    ) -> Linear:
        """<ab|V|cd> = sqrt((1 + d_ab)(1 + d_cd)) sum_J (ab|J M)(cd|J M) V_J."""
        m = self._two_m
        rows = np.flatnonzero(weights * (m[a] + m[b] == m[c] + m[d]))
        place = tuple(self._orbit[x[rows]] for x in (a, b, c, d))
        values = self._coupling[a[rows], b[rows]] * self._coupling[c[rows], d[rows]]
        values *= self._factor[place] * weights[rows, None]
        which, J = np.nonzero(values)
        entries = values[which, J], (rows[which], self._column[place][which, J])
        return Linear(entries, shape=(len(a), self._columns))

    def _normal_ordered(self, labels: Sequence[tuple[int, int]]) -> tuple[Linear, Linear]:
        """The energy with no bit set, and the one-body part in the field of the full species."""
        size = len(self._orbit)
        a, c = np.indices((size, size)).reshape(2, -1)
        column = np.full(self._column.shape[:2], -1)
        for k, (x, y) in enumerate(labels):
            column[x, y] = column[y, x] = k
        columns = column[self._orbit[a], self._orbit[c]]
        rows = np.flatnonzero((columns >= 0) & (self._two_m[a] == self._two_m[c]))
        bare = Linear((np.ones(len(rows)), (rows, columns[rows])), shape=(size**2, self._columns))
        field, alike = bare, self._species[a] == self._species[c]
        for full in np.flatnonzero(self._is_hole):
            b = np.full_like(a, full)
            field = field + self._two_body(a, b, c, b, alike)
        constant = Linear(((a == c) & self._is_hole[a])[None] / 2) @ (bare + field)
        return constant, _diagonal(1 - 2 * self._is_hole[a]) @ field


def _diagonal(weights: np.ndarray) -> scipy.sparse.dia_array:
    return scipy.sparse.diags_array(weights.astype(float))
