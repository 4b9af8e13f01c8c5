"""Whether a sum of monomials vanishes, which decides if a sector is kept and if H is Hermitian.

Monomials can cancel only if they shift the same modes by the same amounts. Among those, the weights
on each mode are contracted with a random vector, whose elements sum to 1 as the identity needs.
That gives one number for each class, linear in the coefficients, and zero only if the class is.

A long string of projectors adds very little to that number, and would be lost in the rounding of
other terms. Its class is then contracted again, with vectors that favour the levels it keeps.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, epsilon, is_traced, magnitude
from .monomials import Band, Monomial, Term, shifts

_FADED = 1e-4
_MOST_VIEWS = 64
"""Aimed ones, of one class. Each costs a pass over its terms."""


class Residue:
    """What is left of each class of some terms.

    Attributes:
        words, classes, probes: for each term in each view of its class, its word, the number of
            that view, and its projection.
    """

    def __init__(self, terms: Sequence[Term], sizes: np.ndarray) -> None:
        """``sizes`` has the largest element of each word, by which rounding is judged."""
        groups: dict[tuple[tuple[int, int], ...], list[Term]] = {}
        for term in terms:
            groups.setdefault(shifts(term.monomial), []).append(term)
        probe = functools.cache(_probe)
        views = [(group, view) for group in groups.values() for view in _views(group, probe)]
        self.count, self.sizes = len(views), sizes
        self.classes = np.repeat(np.arange(len(views)), [len(group) for group, _ in views])
        self.words = np.array([term.word for group, _ in views for term in group], int)
        probes = [x.number * y for group, view in views for x, y in zip(group, view, strict=True)]
        self.probes = np.array(probes, complex)

    def remains(self, coefficients: Array) -> Array:
        """For each class, whether more than rounding is left."""
        parts = coefficients[self.words] * self.probes
        scale = self._sums(magnitude(parts)) + (magnitude(coefficients) * self.sizes).max(initial=0)
        return magnitude(self._sums(parts)) > max(1e-12, 32 * epsilon(coefficients.dtype)) * scale

    def culprit(
        self, coefficients: np.ndarray, period: int | None = None, among: np.ndarray | bool = True
    ) -> int | None:
        """The word that adds most to the first class that remains. Words repeat with the period."""
        remains = self.remains(coefficients) & among
        if not remains.any():
            return None
        own = self.classes == np.argmax(remains)
        parts = np.zeros(period or len(coefficients), complex)
        np.add.at(
            parts, self.words[own] % len(parts), (coefficients[self.words] * self.probes)[own]
        )
        return int(np.argmax(abs(parts)))

    def _sums(self, parts: Array) -> Array:
        if is_traced(parts):
            return jnp.zeros(self.count, parts.dtype).at[self.classes].add(parts)
        sums = np.zeros(self.count, parts.dtype)
        np.add.at(sums, self.classes, parts)
        return sums


def _views(terms: list[Term], probe: Callable[[Band], complex]) -> Iterator[list[complex]]:
    """Projections of the monomials of one class, such that each stands out in some."""
    faded = list(range(len(terms)))
    for _ in range(1 + _MOST_VIEWS):
        yield (view := [math.prod(map(probe, term.monomial)) for term in terms])
        least = _FADED * max(1, *map(abs, view))
        if not (faded := [k for k in faded if abs(view[k]) < least]):
            return
        probe = _aimed_at(terms[faded.pop()].monomial)


def _aimed_at(monomial: Monomial) -> Callable[[Band], complex]:
    """On the modes of this monomial, a probe looks mostly at the level of its largest weight."""
    levels = {band.mode: np.argmax(abs(band.weights)) for band in monomial}
    share = 1 / (1 + len(monomial))

    @functools.cache
    def probe(band: Band) -> complex:
        if band.mode not in levels:
            return _probe(band)
        return share * _probe(band) + (1 - share) * complex(band.weights[levels[band.mode]])

    return probe


def _probe(band: Band) -> complex:
    weights = band.weights
    return complex(_random_vector(band.mode, len(weights)) @ weights)


@functools.lru_cache(maxsize=1024)
def _random_vector(seed: int, size: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    # Spread around a circle, so that a long string of parities neither grows nor fades.
    turns = np.arange(size) / size + random.random() + 0.2 * (size > 2) * random.random(size)
    vector = np.exp(2j * np.pi * turns) / size
    return vector - vector.mean() + 1 / size
