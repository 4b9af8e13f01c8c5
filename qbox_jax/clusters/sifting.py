"""A cheap first sorting of clusters, so that few of them need a canonical labelling.

Colour refinement puts the units of all clusters in order at once. Clusters are then compared term
by term, so a poor order can only leave equivalent ones apart, and never joins different ones.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .animals import distinct

Inside: TypeAlias = list[tuple[np.ndarray, np.ndarray]]
"""For each term, the clusters that hold it and the positions of its units in them."""

Colour: TypeAlias = Callable[[int, tuple[int, ...]], str]
"""A hexadecimal key of a term with a mark on each unit, the same for equal operators and marks."""


def sifted(shape: tuple[int, ...], inside: Inside, colour: Colour) -> tuple[np.ndarray, np.ndarray]:
    """An order of each cluster's units, and a number that it shares with those that then match."""
    present = [(term, *where) for term, where in enumerate(inside) if len(where[0])]
    orders = np.argsort(_refined(shape, present, colour), axis=1)
    ranks, width = np.argsort(orders, axis=1), max(columns.shape[1] for *_, columns in present)
    numbers: dict[str, int] = {}
    entries = []
    for term, row, columns in present:
        places = ranks[row[:, None], columns]
        marks, which = distinct(places.argsort(axis=1).argsort(axis=1))
        kinds = [numbers.setdefault(colour(term, tuple(x)), len(numbers)) for x in marks.tolist()]
        entry = np.column_stack([np.array(kinds)[which], np.sort(places, axis=1)])
        entries.append(np.pad(entry, ((0, 0), (0, width - columns.shape[1]))))
    codes, owners = distinct(np.concatenate(entries))[1], np.concatenate([x[1] for x in present])
    order = np.lexsort([codes, owners])
    codes, owners = codes[order], owners[order]
    slots = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((shape[0], slots.max() + 1), -1)
    table[owners, slots] = codes
    return orders, distinct(table)[1]


def _refined(
    shape: tuple[int, ...], present: list[tuple[int, np.ndarray, np.ndarray]], colour: Colour
) -> np.ndarray:
    """A hash of each unit's surroundings. Where units stay alike, one of them is singled out."""
    links = []
    for term, row, columns in present:
        marks = np.eye(columns.shape[1], dtype=int).tolist()
        roles = np.array([[int(colour(term, tuple(x))[:16], 16)] for x in marks], np.uint64)
        links.append((row * shape[1] + columns.T, roles))
    hashes, before = np.zeros(shape, np.uint64), -1
    while True:
        old, hashes = hashes.ravel(), mixed(hashes)
        for units, roles in links:
            whole = mixed(old[units] + roles).sum(axis=0)
            for own, role in zip(units, roles, strict=True):
                hashes.ravel()[own] += mixed(whole + role)
        ascending = np.sort(hashes, axis=1)
        ties = ascending[:, 1:] == ascending[:, :-1]
        if not (count := ties.sum()):
            return hashes
        if count == before:
            row = np.flatnonzero(ties.any(axis=1))
            tied = ascending[row, ties[row].argmax(axis=1), None]
            hashes[row, (hashes[row] == tied).argmax(axis=1)] += np.uint64(1)
        before = count


def mixed(x: np.ndarray) -> np.ndarray:
    """A one-to-one scrambling of 64 bits."""
    for _ in range(2):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return x
