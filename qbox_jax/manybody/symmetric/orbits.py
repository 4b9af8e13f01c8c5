"""The basis of a symmetry sector: one state for each orbit whose norm is not zero.

With chi the character, the state of an orbit is the sum of conj(chi(g)) g|r> over the group,
normalised. Its representative r is the member that comes first in the full basis.
"""

import functools
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.sparse

from ..limits import require_memory
from ..sector import Cut, Sector, best_cut, cut_at
from . import words
from .group import Group
from .packing import Packing

_NUMBERS_AT_ONCE = 2**19


class States(Protocol):
    """Some states in any order, such as a `Cut`."""

    @property
    def size(self) -> int: ...

    def levels(self, rows: np.ndarray) -> np.ndarray:
        """Shape (rows, modes)."""


def strips(count: int, width: int) -> Iterator[slice]:
    """Of so many rows, for work that takes ``width`` numbers a row. There is at least one."""
    step = 1 + _NUMBERS_AT_ONCE // width
    return (slice(first, min(first + step, count)) for first in range(0, max(count, 1), step))


class Orbits:
    """The orbits of a sector's states, or of only some ``candidates`` among them.

    For a constrained space, give its allowed states as ``candidates``, with the trivial group or
    one that maps them onto themselves. All else follows: `locate` finds no other state, so an
    operator's elements that lead out of the list are dropped. Tables are cached by the identity
    of this object, so make it through `orbits_of`, with candidates that can be hashed.

    Attributes:
        packed: (size, words); the representatives, ascending.
        stabilisers: how many elements of the group leave each as it is.
    """

    def __init__(self, sector: Sector, group: Group, candidates: States | None = None) -> None:
        self.sector, self.group, self.packing = sector, group, Packing(sector, group)
        self._width = group.order + len(sector.modes)
        if candidates is None:
            estimate = sector.size // group.order
            needed = 40 * estimate + best_cut(sector)[1] * (48 + 3 * len(sector.modes))
            advice = "choose fewer sites, a smaller sector or more symmetries"
            require_memory(estimate, needed, "for its basis and 3 vectors", advice)
            candidates = cut_at(sector, best_cut(sector)[0])
        if isinstance(candidates, Cut) and (library := words.library_for(self.packing)):
            found = words.representatives(library, self.packing, candidates)
        else:
            found = [
                self._representatives(candidates.levels(np.arange(rows.start, rows.stop)))
                for rows in strips(candidates.size, len(sector.modes))
            ]
        self.packed, self.stabilisers = map(np.concatenate, zip(*found, strict=True))
        self.size, self._keys = len(self.packed), self.packing.keys(self.packed)
        if (self._keys[1:] < self._keys[:-1]).any():
            order = np.argsort(self._keys, kind="stable")
            self.packed, self.stabilisers = self.packed[order], self.stabilisers[order]
            self._keys = self.packing.keys(self.packed)

    def levels(self, rows: np.ndarray) -> np.ndarray:
        """Those of the representatives: shape (rows, modes)."""
        parts = strips(len(rows), len(self.sector.modes))
        return np.concatenate([self.packing.levels(self.packed[rows[part]]) for part in parts])

    def amplitudes(self, rows: np.ndarray) -> np.ndarray:
        """That of each representative in its own state."""
        return np.sqrt(self.stabilisers[rows] / self.group.order)

    def locate(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For product states s of shape (k, modes): the row r that holds each, and <s|r>.

        A state that no row holds has -1 and 0.
        """
        rows, amplitudes = np.full(len(levels), -1), np.zeros(len(levels), self.group.roots.dtype)
        for part in strips(len(levels), self._width) if self.size else ():
            least, elements = self.packing.least(levels[part])
            keys = self.packing.keys(least)
            places = np.minimum(np.searchsorted(self._keys, keys), self.size - 1)
            found = self._keys[places] == keys
            phases = self.group.roots[self.group.phases(levels[part], elements)]
            rows[part] = np.where(found, places, -1)
            amplitudes[part] = found * phases * self.amplitudes(places)
        return rows, amplitudes

    @functools.cached_property
    def embedding(self) -> scipy.sparse.csr_array:
        """The states as columns in the basis of the whole sector."""
        return self.embedding_in(cut_at(self.sector, best_cut(self.sector)[0]))

    def embedding_in(self, states: States) -> scipy.sparse.csr_array:
        """The same in any list of product states that holds the orbits."""
        parts = (np.arange(x.start, x.stop) for x in strips(states.size, len(self.sector.modes)))
        found = [self.locate(states.levels(part)) for part in parts]
        rows, amplitudes = map(np.concatenate, zip(*found, strict=True))
        held = rows >= 0
        arrays = amplitudes[held], rows[held], np.append(0, np.cumsum(held))
        return scipy.sparse.csr_array(arrays, shape=(states.size, self.size))

    def _representatives(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those among some states, packed, and their stabilisers. Most drop out early."""
        stabilisers, first = np.ones(len(levels), np.int32), 1
        while first < self.group.order and len(levels):
            elements = slice(first, first + min(3 * first, 1 + 8 * _NUMBERS_AT_ONCE // len(levels)))
            dropped, same = self.packing.compared(levels, elements)
            states, fixing = np.nonzero(same & ~dropped[:, None])
            dropped[states[self.group.phases(levels[states], first + fixing) != 0]] = True
            np.add.at(stabilisers, states, 1)
            levels, stabilisers, first = levels[~dropped], stabilisers[~dropped], elements.stop
        return self.packing.packed(levels), stabilisers


orbits_of = functools.lru_cache(maxsize=64)(Orbits)
