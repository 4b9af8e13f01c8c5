"""Lists of bonds, and the states of hard-core particles that move along them."""

from typing import Any, TypeAlias

import numpy as np

from ..arrays import is_traced, numeric, whole_number
from ..errors import InputError

Bonds: TypeAlias = tuple[tuple[int, int], ...]


def chain(n: int) -> list[tuple[int, int]]:
    """The n - 1 bonds (i, i + 1) of an open chain."""
    return [(i, i + 1) for i in range(whole_number(n, "the length of a chain", 2) - 1)]


def ring(n: int) -> list[tuple[int, int]]:
    """The bonds of ``chain(n)``, and then (n - 1, 0)."""
    return [*chain(whole_number(n, "the length of a ring", 3)), (n - 1, 0)]


def checked_bonds(given: Any, sites: int | None, name: str = "bonds") -> tuple[Bonds, int]:
    """The bonds in a hashable form, and the number of sites."""
    if is_traced(given):
        raise InputError(f"{name} must be known while tracing: they set the shape of H")
    array = numeric(given, name)
    if array.size and (array.shape[1:] != (2,) or array.dtype.kind not in "iu"):
        raise InputError(f"{name} must be pairs of integers, such as (0, 1)")
    if sites is None:
        if not array.size:
            raise InputError(f"there are no {name}: give some, or the number of sites")
        sites = max(int(array.max()), 0) + 1
    sites = whole_number(sites, "sites", 1)
    bonds = tuple((i, j) for i, j in array.reshape(-1, 2).tolist())
    for i, j in bonds:
        if i == j or min(i, j) < 0 or max(i, j) >= sites:
            raise InputError(f"{name} must join two different sites of 0 to {sites - 1}: {i, j}")
    return bonds, sites


def occupations(sites: int, particles: int) -> np.ndarray:
    """Every placement of the particles, shape (sites, n), in lexicographic order."""
    tables = {0: np.zeros((0, 1), bool)}
    for length in range(1, sites + 1):
        none = np.zeros((length - 1, 0), bool)
        shorter, tables = tables, {}
        for count in range(max(0, particles - sites + length), min(length, particles) + 1):
            empty, filled = shorter.get(count, none), shorter.get(count - 1, none)
            split = empty.shape[1]
            table = tables[count] = np.empty((length, split + filled.shape[1]), bool)
            table[0, :split], table[0, split:] = False, True
            table[1:, :split], table[1:, split:] = empty, filled
    return tables[particles]


def exchanges(occupied: np.ndarray, bonds: Bonds) -> np.ndarray:
    """The number of each state after the two sites of a bond are exchanged, shape (bonds, n)."""
    size = occupied.shape[1]
    columns = np.tile(np.arange(size, dtype=np.int32), (len(bonds), 1))
    for row, (i, j) in zip(columns, bonds, strict=True):
        # A move from i to j keeps the order of the states that allow it, so nothing is searched.
        before = np.flatnonzero(occupied[i] > occupied[j])
        after = np.flatnonzero(occupied[i] < occupied[j])
        row[before], row[after] = after, before
    return columns
