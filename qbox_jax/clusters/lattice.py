"""An infinite lattice: the sites of one cell, and terms that stand for all their translations."""

import math
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..base.arrays import is_traced, whole_number
from ..base.errors import InputError
from ..manybody import site_matrices
from ..manybody.expression import Expression, Place, Terms, Word, spelled
from ..manybody.operator import SpaceOperator
from ..manybody.sites import Site
from ..manybody.space import Space, checked_sites
from ..manybody.symmetric.symmetry import Symmetry

Name: TypeAlias = tuple[int, ...]
"""Of a site, (x, y, ..., index); of a unit, (x, y, ..., its place in `Lattice.units`)."""


class Lattice:
    """The sites of one cell, and the terms of H. It may have any dimension.

    Args:
        sites: those of one cell, as for a `Space`.
        terms: an expression in which a site is ``(x, y, ..., index)``: its cell, and its place in
            ``sites``. Each term stands once for all its translations, so a constant counts once
            for each cell. Coefficients may be traced.
        units: the indices of a cell in groups, such as dimers or the orbitals of an atom. Clusters
            are made of whole units. By default each site is one.

    Attributes:
        dimension: the number of coordinates of a cell.

    Examples:
        >>> from qbox_jax.ops import Spin, dot
        >>> square = qj.Lattice([Spin()], dot((0, 0, 0), (1, 0, 0)) + dot((0, 0, 0), (0, 1, 0)))
        >>> square
        Lattice(dimension=2, sites=[Spin(0.5)], units=[[0]])
    """

    def __init__(
        self, sites: Iterable[Site], terms: Expression, units: Iterable[Iterable[int]] | None = None
    ) -> None:
        self.sites = checked_sites(sites)
        self.units = _checked_units(units, len(self.sites))
        self.dimension = dimension_of(terms, self.sites)
        self.terms = terms

    def torus(
        self,
        shape: int | Sequence[int],
        *,
        momentum: int | Sequence[int | None] | None = None,
        sz: float | None = None,
        particles: int | tuple[int, int] | None = None,
        symmetries: Iterable[Symmetry] | None = None,
        constraints: Iterable[tuple[Expression, complex]] | None = None,
    ) -> SpaceOperator[Space]:
        """The H of a finite piece with periodic boundaries.

        Its sites are numbered in the order of their names, with the index running fastest:
        ``np.ravel_multi_index((x, y, index), (*shape, len(sites)))``. Terms that wrap onto the
        same sites add up, so a ring of two has its bond twice.

        Args:
            shape: the number of cells along each direction.
            momentum: an integer m for each direction, which keeps the states with 2 pi m / L
                radians a cell; or None for a direction whose translations are not to be used.
            sz, particles, symmetries, constraints: as for a `Space`, of the whole piece and with
                its numbers for the sites.

        Returns:
            An `Operator`. Its ``space`` makes others.

        Examples:
            >>> chain = qj.Lattice([qj.ops.Spin()], qj.ops.dot((0, 0), (1, 0)))
            >>> print(qj.solve(chain.torus(4, sz=0, momentum=0), lowest=1).energies.round(8))
            [-2.]
        """
        shape = [whole_number(x, "a length of a torus", 1) for x in self._each(shape, "shape")]
        grid = np.arange(math.prod(shape) * len(self.sites)).reshape(*shape, -1)
        if momentum is not None:
            others = symmetries if isinstance(symmetries, Iterable) else [symmetries]
            translations = _translations(grid, self._each(momentum, "momentum"))
            symmetries = [*translations, *(x for x in others if x is not None)]
        space = Space(
            self.sites * math.prod(shape),
            sz=sz,
            particles=particles,
            symmetries=symmetries,
            constraints=constraints,
        )

        def copy(cell: tuple[int, ...]) -> Expression:
            return renamed(self.terms, lambda x: int(grid[*np.add(x[:-1], cell) % shape, x[-1]]))

        return space.operator(Expression({}, tuple(map(copy, np.ndindex(*shape)))))

    def _each(self, given: Any, name: str) -> list[Any]:
        if is_traced(given):
            raise InputError(f"{name} must be known while tracing: it sets the size of a space")
        given = given.tolist() if hasattr(given, "tolist") else given
        listed = list(given) if isinstance(given, Iterable) else [given]
        if len(listed) != self.dimension:
            raise InputError(
                f"{name} needs one integer for each direction, but is {given!r} for a lattice of "
                f"dimension {self.dimension}"
            )
        return listed

    def __repr__(self) -> str:
        units = list(map(list, self.units))
        return f"Lattice(dimension={self.dimension}, sites={list(self.sites)}, units={units})"


def renamed(expression: Expression, rename: Callable[[Any], Place]) -> Expression:
    """The same terms on other sites. Those that become the same add up."""
    terms: Terms = {}
    for (word, symbols), number in expression.terms.items():
        key = _renamed(word, rename), symbols
        terms[key] = terms.get(key, 0) + number
    return Expression(terms)


def shifted(name: Name, cell: Sequence[int], sign: int = 1) -> Name:
    """A site or a unit, translated by so many cells."""
    return (*(x + sign * step for x, step in zip(name[:-1], cell, strict=True)), name[-1])


def terms_by_units(lattice: Lattice) -> dict[tuple[Name, ...], Expression]:
    """The terms that are not known to vanish, by the units on which they act.

    The units are in ascending order, and translated with their terms until the first lies in
    cell 0. The constant of a cell stands under (). That key is always there, as is each unit's.
    """
    unit_of = {index: u for u, unit in enumerate(lattice.units) for index in unit}
    origin = (0,) * lattice.dimension
    always = [(), *(((*origin, u),) for u in range(len(lattice.units)))]
    groups: dict[tuple[Name, ...], Terms] = {key: {} for key in always}
    for (word, symbols), number in lattice.terms.terms.items():
        units = sorted({(*factor.site[:-1], unit_of[factor.site[-1]]) for factor in word})
        cell = units[0][:-1] if units else origin
        terms = groups.setdefault(tuple(shifted(x, cell, -1) for x in units), {})
        key = tuple(x._replace(site=shifted(x.site, cell, -1)) for x in word), symbols
        terms[key] = terms.get(key, 0) + number
    kept = {units: {k: x for k, x in terms.items() if x} for units, terms in groups.items()}
    return {
        units: Expression(kept[units]) for units in sorted(kept) if kept[units] or len(units) < 2
    }


def _renamed(word: Word, rename: Callable[[Any], Place]) -> Word:
    return tuple(factor._replace(site=rename(factor.site)) for factor in word)


def _translations(grid: np.ndarray, momentum: list[Any]) -> list[Symmetry]:
    if not all(m is None or (isinstance(m, numbers.Real) and m % 1 == 0) for m in momentum):
        raise InputError(
            f"momentum is an integer m for each direction, for 2 pi m / L radians, not {momentum}"
        )
    return [
        Symmetry(np.roll(grid, -1, axis).ravel(), sector=m)
        for axis, m in enumerate(momentum)
        if m is not None and grid.shape[axis] > 1
    ]


def _checked_units(given: Any, count: int) -> tuple[tuple[int, ...], ...]:
    if given is None:
        return tuple((index,) for index in range(count))
    groups = list(given) if isinstance(given, Iterable) else [given]
    listed = [list(group) if isinstance(group, Iterable) else [] for group in groups]
    if not listed or not all(listed):
        raise InputError(f"units must be lists of indices such as [[0, 1], [2, 3]], not {given!r}")
    units = tuple(tuple(whole_number(x, "an index in units") for x in unit) for unit in listed)
    times = Counter(index for unit in units for index in unit)
    if max(times) >= count:
        raise InputError(f"units holds {max(times)}, but a cell has the sites 0 to {count - 1}")
    for index in range(count):
        if times[index] != 1:
            raise InputError(
                f"each site of a cell belongs to one unit, but site {index} stands in units "
                f"{times[index]} times"
            )
    return units


def dimension_of(terms: Any, sites: tuple[Site, ...]) -> int:
    """Checks every term against the cell."""
    if not isinstance(terms, Expression):
        raise InputError(
            "terms must be one expression of qj.ops, such as dot((0, 0), (1, 0)) or a sum, not "
            f"{type(terms).__name__}"
        )
    first = next((word[0] for word, _ in terms.terms if word), None)
    if first is None:
        raise InputError("terms holds no operator, so the lattice has no dimension")
    for (word, _), number in terms.terms.items():
        for factor in word:
            if not isinstance(factor.site, tuple):
                raise InputError(
                    f"a site of a Lattice is (x, y, ..., index), but {factor} has only a number"
                )
            if len(factor.site) != len(first.site):
                raise InputError(
                    f"{first} and {factor} differ in dimension: a site is (x, y, ..., index), "
                    "also if a cell has only one"
                )
            if factor.site[-1] >= len(sites):
                raise InputError(
                    f"{factor} does not fit: the last number of a site is its index, and a cell "
                    f"has the sites 0 to {len(sites) - 1}"
                )
        if not np.isfinite(number):
            raise InputError(f"the coefficient of the term {spelled(word)} is not finite")
        try:
            for plain in site_matrices.written_out(_renamed(word, lambda x: x[-1]), sites):
                for factor in plain:
                    site_matrices.check(factor, (factor,), sites)
        except InputError as error:
            raise InputError(f"in the term {spelled(word)}, {error}") from None
    return len(first.site) - 1
