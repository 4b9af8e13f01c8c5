"""An operator between two bases of orbits, apart from its coefficients; and the memory it takes.

Its table is built in strips of rows. Those that fit in memory are kept, and the others are built
anew in every product.
"""

import functools
import weakref
from collections.abc import Callable, Iterator

import numpy as np

from ...base.devices import host_memory
from ...base.sizes import IDLE_TABLES_SHARE, STRIP_ENTRIES, TABLES_SHARE
from ..assembly import Structure
from .averaging import Average
from .compiled import builder_for
from .orbits import Orbits
from .table import Recipe, Table, joined, tabulated

_MOST_IDLE = 64
_LIVING: "weakref.WeakValueDictionary[tuple, Reduction]" = weakref.WeakValueDictionary()
_RECENT: dict["Reduction", None] = {}
"""From the oldest. These outlive their operators, so that new couplings find their tables."""


class Reduction:
    """Compiled code knows it by its identity.

    Attributes:
        row_entries: about the most entries of a row.
        nbytes: of the strips that are kept.
    """

    def __init__(self, structure: Structure, source: Orbits, target: Orbits) -> None:
        self.average = Average(structure, source.group, target.group)
        is_complex = structure.is_complex or max(source.group.period, target.group.period) > 2
        cosets = target.group.cosets(self.average.symmetries)
        dtype = np.dtype(complex if is_complex else float)
        self.recipe = Recipe(source, target, self.average.orbits, cosets, dtype)
        self.row_entries = len(cosets) * sum(map(len, self.average.orbits))
        self.shape, step = (target.size, source.size), 1 + STRIP_ENTRIES // (1 + self.row_entries)
        self._strips = [slice(k, min(k + step, target.size)) for k in range(0, target.size, step)]
        self._kept: dict[int, Table] = {}
        self._is_full, self.nbytes = False, 0

    def strips(self) -> Iterator[tuple[slice, Table]]:
        for k, rows in enumerate(self._strips):
            if (table := self._kept.get(k)) is None:
                table = self._builder(np.arange(rows.start, rows.stop))
                needed = sum(array.nbytes for array in table)
                self._is_full = self._is_full or not _make_room(needed)
                if not self._is_full:
                    self._kept[k], self.nbytes = table, self.nbytes + needed
                if len(self._kept) == len(self._strips):
                    vars(self).pop("_builder", None)
            yield rows, table

    @property
    def fits(self) -> bool:
        """Whether the whole table is kept. Finding out builds it."""
        return not self._is_full and all(not self._is_full for _ in self.strips())

    @functools.cached_property
    def diagonal(self) -> Table:
        """The entries on the diagonal, as a matrix of one column."""
        parts = [tabulated(self.recipe, np.arange(0))]
        for rows, (starts, columns, codes, *meanings) in self.strips():
            own = np.repeat(np.arange(rows.start, rows.stop, dtype=np.int32), np.diff(starts))
            kept = np.flatnonzero(columns == own)
            parts.append(
                Table(np.searchsorted(kept, starts), 0 * own[kept], codes[kept], *meanings)
            )
        return joined(parts)

    @functools.cached_property
    def _builder(self) -> Callable[[np.ndarray], Table]:
        return builder_for(self.recipe) or functools.partial(tabulated, self.recipe)

    def __reduce__(self) -> tuple[Callable[..., "Reduction"], tuple]:
        """A pickle holds no table."""
        return reduction_of, (self.average.structure, self.recipe.source, self.recipe.target)


def reduction_of(structure: Structure, source: Orbits, target: Orbits) -> Reduction:
    key = structure, source, target
    _LIVING[key] = reduction = _LIVING.get(key) or Reduction(*key)
    _RECENT.pop(reduction, None)
    if _RECENT:
        room = IDLE_TABLES_SHARE * _memory()
        for count, older in enumerate(list(_RECENT)[::-1]):
            room -= older.nbytes
            if count >= _MOST_IDLE or (count and room < 0 and older.nbytes):
                _RECENT.pop(older, None)
    _RECENT[reduction] = None
    return reduction


_memory = functools.cache(host_memory)


def _make_room(needed: int) -> bool:
    """Whether so many more bytes of tables fit, if need be in place of idle ones."""
    while needed + sum(x.nbytes for x in list(_LIVING.values())) > TABLES_SHARE * _memory():
        if len(_RECENT) < 2:
            return False
        _RECENT.pop(next(iter(_RECENT)), None)
    return True
