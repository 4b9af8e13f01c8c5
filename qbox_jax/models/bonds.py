"""Lists of bonds."""

from typing import Any, TypeAlias

from ..base.arrays import is_traced, numeric, whole_number
from ..base.errors import InputError

Bonds: TypeAlias = tuple[tuple[int, int], ...]


def chain(n: int) -> list[tuple[int, int]]:
    """The n - 1 bonds (i, i + 1) of an open chain.

    Args:
        n: the number of sites.

    Returns:
        Pairs of sites, counted from 0.

    Examples:
        >>> qj.models.chain(3)
        [(0, 1), (1, 2)]
    """
    return [(i, i + 1) for i in range(whole_number(n, "the length of a chain", 2) - 1)]


def ring(n: int) -> list[tuple[int, int]]:
    """The bonds of ``chain(n)``, and then (n - 1, 0).

    Args:
        n: the number of sites.

    Returns:
        n pairs of sites, counted from 0.

    Examples:
        >>> qj.models.ring(3)
        [(0, 1), (1, 2), (2, 0)]
    """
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
