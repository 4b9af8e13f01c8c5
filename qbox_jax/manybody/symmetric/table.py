"""An operator between two bases of orbits, as a column and a small code for each entry.

The value of a code is a fixed amplitude times the coefficient of one orbit of terms. So new
couplings change only these values, and a gradient is a histogram over the codes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..monomials import Monomial, shifts
from .averaging import Sum
from .orbits import Orbits, strips


class Table(NamedTuple):
    """Compressed rows, in which a column may be repeated.

    Attributes:
        starts: row i has the entries from starts[i] to starts[i + 1].
        columns, codes: of each entry.
        orbits, amplitudes: of each code.
    """

    starts: np.ndarray
    columns: np.ndarray
    codes: np.ndarray
    orbits: np.ndarray
    amplitudes: np.ndarray


class Recipe(NamedTuple):
    """What a table is built from.

    Attributes:
        orbits: of terms, averaged over a subgroup that the source and the target share.
        cosets: an element of the target's group from each coset of that subgroup.
    """

    source: Orbits
    target: Orbits
    orbits: list[Sum]
    cosets: list[int]
    dtype: np.dtype


def code_type(count: int) -> type:
    return np.uint16 if count <= 2**16 else np.int32


def tabulated(recipe: Recipe, rows: np.ndarray) -> Table:
    """These rows of the operator."""
    width = (
        len(recipe.cosets) * (1 + sum(map(len, recipe.orbits))) * len(recipe.source.sector.modes)
    )
    return joined([_strip(recipe, rows[part]) for part in strips(len(rows), 1 + width // 128)])


def joined(tables: Sequence[Table]) -> Table:
    """One below the other, with the codes that they share merged."""
    _, _, _, orbits, amplitudes = zip(*tables, strict=True)
    merged, *meanings = coded(np.concatenate(orbits), np.concatenate(amplitudes))
    renamed = np.split(merged, np.cumsum([len(x) for x in orbits])[:-1])
    return Table(
        np.cumsum(np.concatenate([[0], *(np.diff(x.starts) for x in tables)])),
        np.concatenate([x.columns for x in tables]),
        np.concatenate([new[x.codes] for new, x in zip(renamed, tables, strict=True)]),
        *meanings,
    )


def coded(orbits: np.ndarray, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The code of each pair, and the pair of each code."""
    distinct = np.unique(amplitudes)
    keys = orbits * len(distinct) + np.searchsorted(distinct, amplitudes)
    pairs = np.unique(keys)
    codes: np.ndarray = np.searchsorted(pairs, keys).astype(code_type(len(pairs)))
    return codes, pairs // max(1, len(distinct)), distinct[pairs % max(1, len(distinct))]


def _strip(recipe: Recipe, rows: np.ndarray) -> Table:
    found: list[tuple[np.ndarray, ...]] = [(*np.zeros((3, 0), int), np.zeros(0))]
    for element in recipe.cosets:
        found += _entries(recipe, rows, element)
    places, columns, orbits, amplitudes = map(np.concatenate, zip(*found, strict=True))
    kept = np.flatnonzero(amplitudes)
    kept = kept[np.argsort(places[kept], kind="stable")]
    amplitudes = amplitudes[kept] if recipe.dtype.kind == "c" else amplitudes[kept].real
    return Table(
        np.searchsorted(places[kept], np.arange(len(rows) + 1)),
        columns[kept].astype(np.int32),
        *coded(orbits[kept], amplitudes.astype(recipe.dtype)),
    )


def _entries(recipe: Recipe, rows: np.ndarray, element: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Places among the rows, columns, orbits and amplitudes, from one image of each row's state."""
    source, target, group = recipe.source, recipe.target, recipe.target.group
    levels, own = target.levels(rows), target.amplitudes(rows)
    factors = 1 / (len(recipe.cosets) * own)
    if element:
        factors = factors * group.roots[group.phases(levels, np.full(len(rows), element))]
        levels = group.moved(levels, element)
    by_mode = np.ascontiguousarray(levels.T)
    same, moved = None, []
    for number, orbit in enumerate(recipe.orbits):
        if not shifts(orbit[0][1]):
            sums = sum(x * _weights(monomial, by_mode) for x, monomial in orbit)
            places = np.flatnonzero(sums)
            if same is None:
                same = (rows, own) if source is target else source.locate(levels)
            amplitudes = (sums * (factors * same[1]))[places]
            yield places, same[0][places], np.full(len(places), number), amplitudes
            continue
        for x, monomial in orbit:
            places = np.flatnonzero(weights := _weights(monomial, by_mode))
            reached = levels[places]
            for band in (band for band in monomial if band.shift):
                dimension = len(band.weights)
                reached[:, band.mode] = np.roll(np.arange(dimension), -band.shift)[
                    reached[:, band.mode]
                ]
            moved.append((places, reached, np.full(len(places), number), x * weights[places]))
    if moved:
        places, reached, orbits, weights = map(np.concatenate, zip(*moved, strict=True))
        columns, amplitudes = source.locate(reached)
        yield places, columns, orbits, weights * (factors[places] * amplitudes)


def _weights(monomial: Monomial, by_mode: np.ndarray) -> np.ndarray:
    weights = np.ones(by_mode.shape[1])
    for band in monomial:
        weights = weights * band.weights[by_mode[band.mode]]
    return weights
