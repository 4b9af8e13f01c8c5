"""The connected clusters of a lattice, in classes that have the same H."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..base.arrays import whole_number
from ..base.errors import MemoryLimitError
from ..manybody.expression import Expression, Symbol
from ..manybody.sites import Site
from ..manybody.term_graph import Labelling, TermGraph
from .animals import Animals
from .lattice import Lattice, Name, renamed, shifted, terms_by_units
from .sifting import sifted

_MOST_UNITS = 3 * 10**7
"""In all clusters together. So many take minutes and several gigabytes to list."""
_WITHIN_A_UNIT = Symbol(-1, 0, False, None)
"""Keeps a unit's own terms, which choose its states, apart from what bonds add to them."""


@dataclasses.dataclass(frozen=True, eq=False)
class Cluster:
    """A class of equivalent clusters, and all the places where it lies in the lattice.

    Attributes:
        sites: in canonical order, unit after unit.
        units: the numbers of each unit's sites, which are consecutive.
        expression: all terms that lie wholly inside, without the lattice's constant.
        key: the same for the same operator, in any process and for any size. It holds where the
            traced numbers stand, but not their values.
        name: for a message, by the first embedding.
        cells: for each embedding, the cell of each unit: shape (embeddings, units, dimension).
        cell_units: which unit of that cell it is: shape (embeddings, units).
        indices: the index of each site in its cell: shape (embeddings, sites). The sites of a unit
            may come in any order, which may differ between embeddings.
        factors: shape (embeddings, size). The sum of all weights of up to m units, for one cell,
            is the sum of ``factors[:, m - 1]`` times the plain values of the embedded clusters.
    """

    sites: tuple[Site, ...]
    units: tuple[tuple[int, ...], ...]
    expression: Expression
    key: str
    name: str
    cells: np.ndarray
    cell_units: np.ndarray
    indices: np.ndarray
    factors: np.ndarray

    @property
    def size(self) -> int:
        return len(self.units)


def estimated_count(lattice: Lattice, size: int) -> float:
    """The embedded clusters of up to ``size`` units: exact if they are few, else a little low."""
    return _Pieces(lattice, size, None).animals.estimate()


def clusters_of(
    lattice: Lattice, size: int, colours: Sequence[Hashable] | None = None
) -> list[Cluster]:
    """Every cluster of up to ``size`` units that its own terms connect, the small ones first.

    Args:
        colours: one for each unit of a cell, such as its number of particles. Only units whose
            colours have the same repr can be equivalent.
    """
    pieces = _Pieces(lattice, size, colours)
    if (count := pieces.animals.estimate()) * size > _MOST_UNITS:
        raise MemoryLimitError(
            f"this lattice has about {count:.1e} clusters of up to {size} units, and at most "
            f"{_MOST_UNITS / size:.1e} can be listed: choose a smaller size, or drop weak terms of "
            "long range"
        )
    return [cluster for n in range(1, size + 1) for cluster in pieces.classes(n)]


class _Pieces:
    """Cuts clusters out of a lattice, and labels them."""

    def __init__(self, lattice: Lattice, size: int, colours: Sequence[Hashable] | None) -> None:
        self.lattice = lattice
        self.colours = [None] * len(lattice.units) if colours is None else colours
        groups = {units: terms for units, terms in terms_by_units(lattice).items() if units}
        self.supports, self.terms = list(groups), list(groups.values())
        self.animals = Animals(self.supports, len(lattice.units), whole_number(size, "size", 1))
        self.comparable = _comparable(groups)
        self.colour = functools.cache(self._colour)

    def classes(self, n: int) -> Iterator[Cluster]:
        rows = self.animals.of_size(n)
        if not len(rows):
            return
        orders, kinds = sifted(rows.shape, self.animals.inside(rows), self.colour)
        names = self.animals.names(np.take_along_axis(rows, orders, axis=1))
        factors = self.animals.factors(n)
        batches = np.split(np.argsort(kinds, kind="stable"), np.bincount(kinds).cumsum()[:-1])
        found: dict[str, list[tuple[np.ndarray, ...]]] = {}
        table = np.array(list(itertools.zip_longest(*self.lattice.units, fillvalue=-1))).T
        for batch in sorted(batches, key=lambda batch: batch[0]):
            units = list(map(tuple, names[batch[0]].tolist()))
            places = self._places(units)
            order, key = self._labelling(units, self._within(units, self.comparable))
            turn = list(dict.fromkeys(places[k][0] for k in order))
            unit, slot = np.array(
                sorted((places[k] for k in order), key=lambda x: turn.index(x[0]))
            ).T
            indices = table[names[batch][:, unit, -1], slot]
            found.setdefault(key, []).append((names[batch][:, turn], indices, factors[batch]))
        for key, parts in found.items():
            yield self._cluster(key, *map(np.concatenate, zip(*parts, strict=True)))

    def _cluster(
        self, key: str, names: np.ndarray, indices: np.ndarray, factors: np.ndarray
    ) -> Cluster:
        units, own = list(map(tuple, names[0].tolist())), indices[0].tolist()
        owners = [position for position, _ in self._places(units)]
        numbers = {(*units[u][:-1], own[k]): k for k, u in enumerate(owners)}
        shown = (x if len(self.lattice.units) > 1 else x[:-1] for x in sorted(units))
        listed = ", ".join(f"({', '.join(map(str, x))})" for x in shown)
        return Cluster(
            sites=tuple(self.lattice.sites[index] for index in own),
            units=_grouped(owners),
            expression=renamed(self._within(units, self.terms), numbers.__getitem__),
            key=key,
            name=f"the cluster of the unit{'s' * (len(units) > 1)} {listed}",
            cells=names[..., :-1],
            cell_units=names[..., -1],
            indices=indices,
            factors=factors,
        )

    def _places(self, units: Sequence[Name]) -> list[tuple[int, int]]:
        """For each site of these units, the position of its unit and its own position in that."""
        sizes = (len(self.lattice.units[unit[-1]]) for unit in units)
        return [(position, k) for position, count in enumerate(sizes) for k in range(count)]

    def _within(self, units: Sequence[Name], terms: list[Expression]) -> Expression:
        members = set(units)
        parts = (
            renamed(expression, functools.partial(shifted, cell=unit[:-1]))
            for unit in sorted(units)
            for support, expression in zip(self.supports, terms, strict=True)
            if support[0][-1] == unit[-1] and all(shifted(x, unit[:-1]) in members for x in support)
        )
        return Expression({}, tuple(parts))

    def _labelling(
        self, units: Sequence[Name], expression: Expression, marks: tuple[int, ...] = ()
    ) -> Labelling:
        """With marks, each site also keeps its position within its unit."""
        places = self._places(units)
        names = [(*units[u][:-1], self.lattice.units[units[u][-1]][k]) for u, k in places]
        numbers = {name: k for k, name in enumerate(names)}
        return TermGraph(
            [self.lattice.sites[name[-1]] for name in names],
            renamed(expression, numbers.__getitem__),
            colours=[(self.colours[units[u][-1]], marks and (marks[u], k)) for u, k in places],
            groups=_grouped([u for u, _ in places]),
        ).canonical()

    def _colour(self, term: int, marks: tuple[int, ...]) -> str:
        return self._labelling(self.supports[term], self.comparable[term], marks).key


def _grouped(owners: list[int]) -> tuple[tuple[int, ...], ...]:
    runs = itertools.groupby(range(len(owners)), owners.__getitem__)
    return tuple(tuple(run) for _, run in runs)


def _comparable(groups: dict[tuple[Name, ...], Expression]) -> list[Expression]:
    """The terms with their traced arrays numbered in order of appearance, not by their address."""
    numbers: dict[int, int] = {}

    def numbered(symbol: Symbol) -> Symbol:
        identity = numbers.setdefault(symbol.identity, len(numbers))
        return dataclasses.replace(symbol, identity=identity)

    return [
        Expression(
            {
                (word, (*[_WITHIN_A_UNIT] * (len(units) == 1), *sorted(map(numbered, symbols)))): x
                for (word, symbols), x in expression.terms.items()
            }
        )
        for units, expression in groups.items()
    ]
