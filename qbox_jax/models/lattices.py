"""The usual two-dimensional lattices, as lists of bonds.

Site s of the cell (x, y) has the number (x * height + y) * (sites of a cell) + s. Each pair is
listed once, also where a short periodic side joins two sites twice.
"""

import itertools
from typing import TypeAlias

import numpy as np

from ..base.arrays import whole_number
from ..base.errors import InputError

Periodic: TypeAlias = bool | tuple[bool, bool]

_SIXTY_DEGREES = np.exp(1j * np.pi / 3)


def square(
    length: int, height: int, *, periodic: Periodic = False, neighbours: int = 1
) -> list[tuple[int, int]]:
    """The square lattice. The site at (x, y) has the number x * height + y.

    Args:
        length, height: the number of sites along x and along y.
        periodic: for both directions, or for each.
        neighbours: 1 for the nearest, 2 for the next nearest, and so on.

    Returns:
        Pairs (i, j) with i < j, in ascending order.

    Examples:
        >>> qj.models.square(2, 2), qj.models.square(2, 2, neighbours=2)
        ([(0, 1), (0, 2), (1, 3), (2, 3)], [(0, 3), (1, 2)])
    """
    return _bonds((length, height), 1j, [0], periodic, neighbours)


def ladder(length: int, legs: int = 2, *, periodic: bool = False) -> list[tuple[int, int]]:
    """A ladder. Rung x has the sites from x * legs on.

    Args:
        length: the number of rungs.
        legs: the number of chains.
        periodic: whether the chains close.

    Returns:
        Pairs (i, j) with i < j: first the bonds of the rungs, then those of the legs.

    Examples:
        >>> qj.models.ladder(2)
        [(0, 1), (2, 3), (0, 2), (1, 3)]
    """
    bonds = square(length, legs, periodic=(periodic, False))
    return sorted(bonds, key=lambda bond: bond[0] // legs != bond[1] // legs)


def triangular(
    length: int, height: int, *, periodic: Periodic = False, neighbours: int = 1
) -> list[tuple[int, int]]:
    """The triangular lattice, on axes at 60 degrees. The site at (x, y) is x * height + y.

    Args:
        length, height, periodic, neighbours: as in `square`.

    Returns:
        Pairs (i, j) with i < j, in ascending order.

    Examples:
        >>> len(qj.models.triangular(3, 4, periodic=True))
        36
    """
    return _bonds((length, height), _SIXTY_DEGREES, [0], periodic, neighbours)


def honeycomb(
    length: int, height: int, *, periodic: Periodic = False, neighbours: int = 1
) -> list[tuple[int, int]]:
    """The honeycomb lattice, with two sites in a cell. The even sites form one sublattice.

    Args:
        length, height: the number of cells along the two axes.
        periodic, neighbours: as in `square`.

    Returns:
        Pairs (i, j) with i < j, in ascending order.

    Examples:
        >>> len(qj.models.honeycomb(3, 3, periodic=True))
        27
    """
    cell = [0, (1 + _SIXTY_DEGREES) / 3]
    return _bonds((length, height), _SIXTY_DEGREES, cell, periodic, neighbours)


def kagome(
    length: int, height: int, *, periodic: Periodic = False, neighbours: int = 1
) -> list[tuple[int, int]]:
    """The kagome lattice, with three sites in a cell.

    Args:
        length, height: the number of cells along the two axes.
        periodic, neighbours: as in `square`.

    Returns:
        Pairs (i, j) with i < j, in ascending order.

    Examples:
        >>> len(qj.models.kagome(2, 2, periodic=True))
        24
    """
    cell = [0, 1 / 2, _SIXTY_DEGREES / 2]
    return _bonds((length, height), _SIXTY_DEGREES, cell, periodic, neighbours)


def _bonds(
    shape: tuple[int, int], axis: complex, cell: list[complex], periodic: Periodic, neighbours: int
) -> list[tuple[int, int]]:
    """Positions are complex numbers. The first axis is 1, and the second is given."""
    length, height = (whole_number(side, "a side of the lattice", 1) for side in shape)
    shell = whole_number(neighbours, "neighbours", 1)
    closed = np.asarray(periodic)
    if closed.dtype.kind not in "bi" or closed.shape not in ((), (2,)):
        raise InputError(f"periodic must be True, False or a pair of these, not {periodic!r}")
    along_x, along_y = np.broadcast_to(closed, 2)
    reach, kinds = range(-shell - 1, shell + 2), range(len(cell))
    distances = {
        (dx, dy, s, t): round(abs(dx + dy * axis + cell[t] - cell[s]), 9)
        for dx, dy, s, t in itertools.product(reach, reach, kinds, kinds)
    }
    wanted = sorted(set(distances.values()))[shell]
    steps = [step for step, distance in distances.items() if distance == wanted]
    bonds = set()
    for x, y, (dx, dy, s, t) in itertools.product(range(length), range(height), steps):
        if (along_x or 0 <= x + dx < length) and (along_y or 0 <= y + dy < height):
            there = (x + dx) % length * height + (y + dy) % height
            bonds.add(((x * height + y) * len(cell) + s, there * len(cell) + t))
    return sorted((i, j) for i, j in bonds if i < j)
