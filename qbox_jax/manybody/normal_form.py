"""An expression in a form that does not depend on how it was written.

Each product is expanded in a fixed basis of matrices on every mode, and its fermions are sorted.
Only a product that would fall into hundreds of terms is kept whole. Two expressions with the same
form are always the same operator.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .charges import sector_of
from .expression import Word
from .monomials import Monomial, expand
from .sites import Site, modes_of
from .symmetric.symmetry import is_reversed

_ROUNDING = 128 * float(np.finfo(float).eps)
"""Of a coefficient, relative to the sum of the magnitudes that went into it."""
_MOST_TERMS = 256
_OTHER_SPIN = {"up": "down", "down": "up", "": ""}


class Label(NamedTuple):
    """A matrix on one mode of a site.

    Attributes:
        odd: whether it anticommutes with the other odd ones.
        shift, row: it has a 1 in this row, and ``shift`` columns further right. On the diagonal of
            a spin it also has -1 in row 0.
        weights: the whole band in place of that, for a product that is kept whole.
    """

    odd: bool
    spin: str
    shift: int
    row: int
    weights: tuple[tuple[float, float], ...] = ()


Product: TypeAlias = tuple[tuple[Label, int], ...]
"""Labels with their sites, in ascending order."""

Sums: TypeAlias = dict[Product, tuple[complex, float]]
"""For each product its coefficient, and the sum of the magnitudes that went into that."""

_Band: TypeAlias = tuple[int, str, bool, int, tuple[complex, ...]]
"""Its site, its spin, whether it is odd, its shift and its weights."""


def normal_form(
    sites: tuple[Site, ...], terms: Mapping[Word, complex], *, flipped: bool = False
) -> Sums:
    """Of a sum of words; or of the same sum with every spin ``flipped``."""
    words = tuple(word for word, number in terms.items() if number)
    numbers, sums = [complex(terms[word]) for word in words], Sums()
    for word, product, factor, size in _expanded(sites, words, flipped):
        total, magnitude = sums.get(product, (0, 0))
        sums[product] = total + numbers[word] * factor, magnitude + abs(numbers[word]) * size
    return sums


def sorted_product(factors: Sequence[tuple[Label, int]]) -> tuple[Product, int]:
    """The factors in ascending order, and the sign that sorting them gives."""
    odd = [factor for factor in factors if factor[0].odd]
    swaps = sum(first > second for first, second in itertools.combinations(odd, 2))
    return tuple(sorted(factors)), -1 if swaps % 2 else 1


def snapped(forms: Sequence[Sums]) -> list[dict[Product, complex]]:
    """With one value for coefficients that are equal to rounding, and without those that cancel."""
    entries = {entry for form in forms for entry in form.values()}
    anchor = _anchors((abs(x), size) for z, size in entries for x in (z.real, z.imag))

    @functools.cache
    def value(z: complex, size: float) -> complex:
        return complex(*(math.copysign(anchor[abs(x), size], x) + 0 for x in (z.real, z.imag)))

    return [{key: z for key, entry in form.items() if (z := value(*entry))} for form in forms]


def _anchors(numbers: Iterable[tuple[float, float]]) -> dict[tuple[float, float], float]:
    """The most exact numbers come first, so that one with a large error cannot join two others."""
    anchors, found = [0.0], {}
    for x, size in sorted(set(numbers), key=lambda pair: pair[::-1]):
        place = bisect.bisect(anchors, x)
        nearest = min(anchors[place - 1 : place + 1], key=lambda anchor: abs(anchor - x))
        if abs(nearest - x) > _ROUNDING * size:
            anchors.insert(place, nearest := x)
        found[x, size] = _rounded(nearest)
    return found


def _rounded(x: float) -> float:
    """Without its last bits, so that it is the same in another expression."""
    mantissa, exponent = math.frexp(x)
    return math.ldexp(round(mantissa * 2**47), exponent - 47)


@functools.lru_cache(maxsize=64)
def _expanded(
    sites: tuple[Site, ...], words: tuple[Word, ...], flipped: bool
) -> list[tuple[int, Product, complex, float]]:
    """For each term of each word: the word, the product, its factor, and the magnitude of that."""
    found, unstrung = [], _Unstrung(sites)
    for word, number, monomial in expand(words, sector_of(sites, None, None)):
        bands = [_flipped(band, sites) if flipped else band for band in unstrung(monomial)]
        choices = [_in_basis(*band[1:], is_reversed(sites[band[0]])) for band in bands]
        if len(bands) > 1 and math.prod(map(len, choices)) > _MOST_TERMS:
            choices = [_whole(*band[1:]) for band in bands]
        for chosen in itertools.product(*choices):
            factors = [(x[0], band[0]) for x, band in zip(chosen, bands, strict=True) if x[0]]
            product, sign = sorted_product(factors)
            factor = sign * number * math.prod(x[1] for x in chosen)
            found.append((word, product, factor, abs(number) * math.prod(x[2] for x in chosen)))
    return found


class _Unstrung:
    """Takes the Jordan-Wigner strings off a monomial: its odd bands then anticommute."""

    def __init__(self, sites: tuple[Site, ...]) -> None:
        self.modes = modes_of(sites)
        self.from_last = sorted(range(len(self.modes)), key=lambda m: self.modes[m].site)[::-1]

    def __call__(self, monomial: Monomial) -> Iterator[_Band]:
        given, bands, in_string = {band.mode: band for band in monomial}, [], False
        for m in self.from_last:
            mode, band = self.modes[m], given.get(m)
            if band is None and not (in_string and mode.fermionic):
                continue
            shift, weights = (band.shift, band.weights.tolist()) if band else (0, [1, 1])
            if in_string and mode.fermionic:
                weights[1 - shift] *= -1
            odd = mode.fermionic and shift == 1
            in_string ^= odd
            if shift or any(x != 1 for x in weights):
                bands.append((mode.site, mode.spin or "", odd, shift, tuple(weights)))
        return reversed(bands)


def _flipped(band: _Band, sites: tuple[Site, ...]) -> _Band:
    site, spin, odd, shift, weights = band
    if is_reversed(sites[site]):
        return site, spin, odd, -shift % len(weights), weights[::-1]
    return site, _OTHER_SPIN[spin], odd, shift, weights


_Choices: TypeAlias = list[tuple[Label | None, complex, float]]
"""A sum of matrices, with None for the identity: each with its factor and the size of that."""


@functools.lru_cache(maxsize=1024)
def _in_basis(
    spin: str, odd: bool, shift: int, weights: tuple[complex, ...], traceless: bool
) -> _Choices:
    """A string of Sz stays one term if the basis is ``traceless``, and else a string of n."""
    shared = () if shift else weights if traceless else weights[:1]
    constant, size = (sum(x) / max(len(shared), 1) for x in (shared, map(abs, shared)))
    choices: _Choices = [(None, constant, abs(size))]
    for row in range(0 if shift else 1, len(weights)):
        x = weights[row]
        choices.append((Label(odd, spin, shift, row), x - constant, abs(x) + abs(size)))
    return [choice for choice in choices if abs(choice[1]) > _ROUNDING / 32 * choice[2]]


def _whole(spin: str, odd: bool, shift: int, weights: tuple[complex, ...]) -> _Choices:
    scale = next(x for x in weights if abs(x) > 0.9)
    scaled = tuple((_rounded((x / scale).real), _rounded((x / scale).imag)) for x in weights)
    return [(Label(odd, spin, shift, -1, scaled), scale, 1.0)]
