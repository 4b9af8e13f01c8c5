"""The table of an operator, built by ``kernel/orbits.cpp``.

The kernel takes each monomial as its elements between patterns of bits. The code of a move is made
of its kind (an orbit of terms and a number), its phase, and the norms of its row and its column.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...base import kernel
from ..monomials import Band, Monomial, shifts
from . import words
from .orbits import Orbits
from .packing import Packing
from .table import Recipe, Table, code_type, coded

_MOST_ELEMENTS = 2**16
"""Of all monomials. Each is tried on every row."""
_MOST_IMAGES = 2**25
_MOST_CODES = 2**21
_KEYS_AT_ONCE = 32


def builder_for(recipe: Recipe) -> "Builder | None":
    """None if the kernel is absent, or the table is of a kind that is left to NumPy."""
    source, target = recipe.source, recipe.target
    library = words.library_for(source.packing)
    if library is None or len(recipe.cosets) > 1 or not (source.size and target.size):
        return None
    count = sum(
        math.prod(np.count_nonzero(x.weights) for x in monomial if not _is_sign(x))
        for orbit in recipe.orbits
        for _, monomial in orbit
    )
    if count > min(_MOST_ELEMENTS, _MOST_IMAGES // source.group.order):
        return None
    builder = Builder(library, recipe)
    return builder if builder.code_count <= _MOST_CODES else None


class Builder:
    def __init__(self, library: kernel.Library, recipe: Recipe) -> None:
        self._library, self._recipe, source = library, recipe, recipe.source
        packing, self._kinds = source.packing, dict[tuple[int, complex], int]()
        moves, diagonal, numbers, self._summed = [], [], [], list[int]()
        for k, orbit in enumerate(recipe.orbits):
            is_summed = source is recipe.target and not shifts(orbit[0][1])
            self._summed += [k] * is_summed
            for factor, monomial in orbit:
                for number, bits in _elements(monomial, packing):
                    if is_summed:
                        diagonal.append((*bits, len(self._summed) - 1))
                        numbers.append(factor * number)
                    else:
                        kind = self._kinds.setdefault((k, factor * number), len(self._kinds))
                        moves.append((*bits, kind))
        self._moves, self._diagonal = (
            np.array(x, np.uint64).reshape(-1, 5) for x in (moves, diagonal)
        )
        self._numbers = np.array(numbers, complex)
        if not self._numbers.imag.any():
            self._numbers = self._numbers.real
        self._norms = [_norms(recipe.target), _norms(source)]
        sizes = [len(amplitudes) for _, amplitudes in self._norms]
        self.code_count = 1 + len(self._kinds) * source.group.period * math.prod(sizes)

        _, patterns, _, changes, _ = self._moves.T[..., None]
        before, after = (
            words.images(packing, packing.levels(x)) for x in (patterns, patterns ^ changes)
        )
        shift, images = max(packing.bits - 16, 0), before ^ after
        keys = (images >> np.uint64(shift)).astype(np.uint16).view(np.int16)
        keys = np.pad(keys, ((0, 0), (0, -source.group.order % _KEYS_AT_ONCE)))
        arrays = source.packed, self._norms[1][0]
        index = library.call("orbit_index", (5 * source.size // 2 + 1, 2), np.uint64, arrays)
        counts = np.array([*sizes[::-1], shift], np.int64)
        self._arrays = *words.group_arrays(packing), self._moves, images, keys, index, counts

    def __call__(self, rows: np.ndarray) -> Table:
        """These rows. In each, the sums of the diagonal orbits follow the moves."""
        states, call = self._recipe.target.packed[rows], self._library.call
        arrays = states, self._moves, self._diagonal, self._numbers
        survey = call(
            "orbit_survey", (len(rows), 1 + len(self._summed)), self._numbers.dtype, arrays
        )
        moves, (places, kinds) = survey[:, 0].real.astype(np.int64), np.nonzero(survey[:, 1:])
        own, *of_sums = coded(np.array(self._summed, int)[kinds], survey[places, 1 + kinds])
        starts = np.append(0, np.cumsum(moves + np.bincount(places, minlength=len(rows))))
        orbits, amplitudes = map(np.concatenate, zip(self._meanings(), of_sums, strict=True))

        codes: np.ndarray = np.empty(starts[-1], code_type(len(orbits)))
        arrays_of_rows = states, self._norms[0][0][rows], starts, codes
        columns = call("orbit_table", codes.shape, np.int32, (*self._arrays, *arrays_of_rows))
        entries = np.cumsum(moves)[places] + np.arange(len(places))
        columns[entries], codes[entries] = rows[places], own.astype(codes.dtype) + self.code_count
        amplitudes = amplitudes if self._recipe.dtype.kind == "c" else amplitudes.real
        return Table(starts, columns, codes, orbits, amplitudes)

    def _meanings(self) -> tuple[np.ndarray, np.ndarray]:
        """The orbit and the amplitude of each code of a move. Code 0 stands for no entry."""
        (_, of_rows), (_, of_columns) = self._norms
        factors = np.ravel(
            self._recipe.source.group.roots[:, None, None] * of_columns / of_rows[:, None]
        )
        orbits = np.repeat(np.array([k for k, _ in self._kinds], int), len(factors))
        return np.append(0, orbits), np.append(0, np.outer([x for _, x in self._kinds], factors))


def _norms(basis: Orbits) -> tuple[np.ndarray, np.ndarray]:
    """The class of each state by its stabiliser, and the amplitude of each class."""
    occurs = np.bincount(basis.stabilisers) > 0
    classes = np.cumsum(occurs, dtype=np.int32)[basis.stabilisers] - 1
    return classes, np.sqrt(np.flatnonzero(occurs) / basis.group.order)


def _is_sign(band: Band) -> bool:
    """Whether it acts on both levels of one bit, with weights that differ at most in sign."""
    return len(weights := band.weights) == 2 and weights[0] in (weights[1], -weights[1])


def _elements(monomial: Monomial, packing: Packing) -> Iterator[tuple[complex, tuple[int, ...]]]:
    """The number of each; and its mask, pattern, string and change, as in the kernel's Element."""
    choices = []
    for band in monomial:
        weights, unit = band.weights.tolist(), 1 << int(packing.offsets[band.mode])
        if _is_sign(band):
            string = unit * (weights[0] != weights[1])
            choices.append([(weights[0], 0, 0, string, unit * (band.shift % 2))])
            continue
        mask = unit * (2 ** int(packing.widths[band.mode]) - 1)
        choices.append(
            [
                (weight, mask, unit * k, 0, unit * (k ^ (k + band.shift) % len(weights)))
                for k, weight in enumerate(weights)
                if weight
            ]
        )
    for chosen in itertools.product(*choices):
        numbers, *bits = zip((1, 0, 0, 0, 0), *chosen, strict=True)
        yield complex(math.prod(numbers)), tuple(map(sum, bits))
