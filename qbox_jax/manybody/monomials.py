"""Words as sums of monomials: products over modes of matrices with one element in each row."""

import functools
import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base.errors import InputError
from . import site_matrices
from .expression import Factor, Word, spelled
from .limits import require_few_terms
from .reach import joins
from .sector import Sector
from .site_matrices import OnMode

_MANY_MONOMIALS = 2**8
"""From here on, a word is kept whole if it can be."""
_MOST_MONOMIALS = 2**18
"""Of one word."""


class Band(NamedTuple):
    """A matrix on one mode. Row k has ``weights[k]`` in column k + shift, modulo the dimension."""

    mode: int
    shift: int
    data: bytes

    @property
    def weights(self) -> np.ndarray:
        weights = np.frombuffer(self.data, complex)
        return weights if weights.imag.any() else weights.real

    @property
    def wraps(self) -> bool:
        """Whether some k + shift passes the last level."""
        return self.shift > 0 and bool(self.weights[-self.shift :].any())

    def transposed(self, sector: Sector) -> "Band":
        weights = np.roll(np.frombuffer(self.data, complex), self.shift)
        cyclic = self.wraps or not any(sector.units[self.mode])
        shift = -self.shift % len(weights) if cyclic else -self.shift
        return Band(self.mode, shift, weights.tobytes())

    def conjugate(self) -> "Band":
        return self._replace(data=np.frombuffer(self.data, complex).conj().tobytes())


Monomial: TypeAlias = tuple[Band, ...]
"""In the order of the modes, and without those on which it is the identity."""

Step: TypeAlias = tuple[int, OnMode]
"""A mode, and a matrix on it."""


class Term(NamedTuple):
    """One monomial of the word with this number."""

    word: int
    number: complex
    monomial: Monomial


def any_complex(terms: list[Term]) -> bool:
    bands = {band for term in terms for band in term.monomial}
    return any(x.number.imag for x in terms) or any(x.weights.dtype.kind == "c" for x in bands)


def shifts(monomial: Monomial) -> tuple[tuple[int, int], ...]:
    """The modes that it shifts, and by how much. Monomials can cancel only if these agree."""
    return tuple((band.mode, band.shift) for band in monomial if band.shift)


def moves(monomial: Monomial) -> list[tuple[int, int, np.ndarray]]:
    return [(band.mode, band.shift, band.weights) for band in monomial]


def expand(words: tuple[Word, ...], sector: Sector, target: Sector | None = None) -> list[Term]:
    """The monomials of all words, with the signs of fermions that stand in the order of sites.

    Each monomial changes the charges by a definite amount. The exception is a string such as the
    global spin flip, which leads from ``sector`` into ``target`` as a whole. It stays one monomial,
    whose bands wrap around.
    """
    place = {(mode.site, mode.spin): m for m, mode in enumerate(sector.modes)}
    fermions = [m for m, mode in enumerate(sector.modes) if mode.fermionic]
    fermions.sort(key=lambda m: sector.modes[m].site)
    order = {m: rank for rank, m in enumerate(fermions)}
    charged = [any(unit) for unit in sector.units]

    @functools.cache
    def steps_of(factor: Factor) -> list[tuple[complex, tuple[Step, ...]]]:
        return [
            (number, tuple((place[factor.site, spin], matrix) for spin, matrix in steps))
            for number, steps in site_matrices.steps(factor, sector.sites[factor.site])
        ]

    @functools.cache
    def bands(m: int, matrices: tuple[OnMode, ...], cyclic: bool) -> list[tuple[complex, Monomial]]:
        found = _bands(matrices, sector.modes[m].dimension, cyclic)
        return [(scale, (Band(m, shift, data),) if data else ()) for scale, shift, data in found]

    def whole(matrices: list[tuple[int, tuple[OnMode, ...]]], word: Word) -> list[tuple] | None:
        choices = [bands(m, own, True) for m, own in matrices]
        if target is None or any(len(choice) != 1 for choice in choices):
            return None
        own = moves((products := _products(choices, word))[0][1])
        is_whole = all(weights.all() for _, _, weights in own) and joins(own, sector, target)
        return products if is_whole else None

    terms: list[Term] = []
    plain = (site_matrices.written_out(word, sector.sites) for word in words)
    for index, word in ((k, word) for k, parts in enumerate(plain) for word in parts):
        for factor in word:
            site_matrices.check(factor, word, sector.sites)
        for number, steps in _products([steps_of(factor) for factor in word], word):
            matrices = [
                (m, tuple(x)) for m, x in sorted(_with_strings(steps, order, fermions).items())
            ]
            choices = [bands(m, own, not charged[m]) for m, own in matrices]
            is_many = math.prod(map(len, choices)) >= _MANY_MONOMIALS
            products = (is_many and whole(matrices, word)) or _products(choices, word)
            terms += [Term(index, number * x, y) for x, y in products]
        if len(terms) > max(_MOST_MONOMIALS, 2 * (index + 1)):  # judge the rest by these
            require_few_terms(len(terms) * len(words) // (index + 1), "in this space, the sum")
    return terms


def _products(
    choices: list[list[tuple[complex, tuple]]], word: Word
) -> list[tuple[complex, tuple]]:
    """Multiply out a product of sums."""
    if (count := math.prod(map(len, choices))) > _MOST_MONOMIALS:
        raise InputError(
            f"the term {spelled(word)} multiplies out to {count:,} products, and the limit is "
            f"{_MOST_MONOMIALS:,}. In a sector, each Sx or Sy counts as Sp and Sm: write it with "
            "these, or use no sector"
        )
    return [
        (math.prod(x for x, _ in chosen), tuple(y for _, part in chosen for y in part))
        for chosen in itertools.product(*choices)
    ]


def _with_strings(
    steps: tuple[Step, ...], order: dict[int, int], fermions: list[int]
) -> dict[int, list[OnMode]]:
    """The matrices on each mode. A c or cdag puts a parity on every fermion before its own."""
    matrices: dict[int, list[OnMode]] = {m: [] for m, _ in steps}
    ends = []
    for m, matrix in steps:
        matrices[m].append(matrix)
        if matrix in ("c", "cdag"):
            ends.append(order[m])
            for other in matrices:
                if order.get(other, math.inf) < order[m]:
                    matrices[other].append("parity")
    ends = sorted(ends + [0] * (len(ends) % 2))
    for start, stop in zip(ends[::2], ends[1::2], strict=True):
        for m in fermions[start:stop]:
            matrices.setdefault(m, ["parity"])
    return matrices


@functools.lru_cache(maxsize=1024)
def _bands(
    matrices: tuple[OnMode, ...], dimension: int, cyclic: bool
) -> list[tuple[complex, int, bytes]]:
    """A product as a sum of bands: the largest weight, the shift, and the weights over the largest.

    The identity has no weights. A band that does not wrap around changes the charges by a definite
    amount. Where the mode has no charge, bands do wrap around, so that a string of Pauli matrices
    is a single monomial.
    """
    matrix = site_matrices.product(matrices, dimension).tocoo()
    rows, columns, values = (x[matrix.data != 0] for x in (matrix.row, matrix.col, matrix.data))
    offsets = (columns - rows) % dimension if cyclic else columns - rows
    bands = []
    for shift in np.unique(offsets).tolist():
        weights, own = np.zeros(dimension, complex), offsets == shift
        weights[rows[own]] = values[own]
        scale = complex(weights[np.argmax(abs(weights))])
        weights = weights / scale + 0
        bands.append(
            (scale, shift, b"" if shift == 0 and (weights == 1).all() else weights.tobytes())
        )
    return bands
