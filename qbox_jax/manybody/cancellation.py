"""Whether a sum of monomials vanishes, which decides if a sector is kept and if H is Hermitian.

Monomials can cancel only if they shift the same modes by the same amounts. Among those, the weights
on each mode are contracted with a random vector, whose elements sum to 1 as the identity needs.
That gives one number for each class, linear in the coefficients, and zero only if the class is.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, epsilon, is_traced, magnitude
from .monomials import Band, Term


class Residue:
    """What is left of each class of some terms.

    Attributes:
        words, classes, probes: for each term, its word, its class, and its random projection.
    """

    def __init__(self, terms: Sequence[Term], sizes: np.ndarray) -> None:
        """``sizes`` has the largest element of each word, by which rounding is judged."""
        classes: dict[tuple[tuple[int, int], ...], int] = {}
        shifts = (tuple((x.mode, x.shift) for x in term.monomial if x.shift) for term in terms)
        self.classes = np.array([classes.setdefault(key, len(classes)) for key in shifts], int)
        self.count, self.sizes = len(classes), sizes
        self.words = np.array([term.word for term in terms], int)
        probe = functools.cache(_probe)
        probes = [term.number * math.prod(map(probe, term.monomial)) for term in terms]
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


def _probe(band: Band) -> complex:
    weights = band.weights
    return complex(_random_vector(band.mode, len(weights)) @ weights)


@functools.lru_cache(maxsize=1024)
def _random_vector(seed: int, size: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    # Spread around a circle, so that a long string of parities neither grows nor fades.
    turns = np.arange(size) / size + random.random() + 0.2 * random.random(size)
    vector = 0.5 * np.exp(2j * np.pi * turns)
    return vector - vector.mean() + 1 / size
