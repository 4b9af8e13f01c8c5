"""The sum over all embedded clusters: from their H_eff to the terms of the infinite lattice.

The part of H_eff on one support is cluster additive by itself. So its value in the lattice is a
sum, with the integer factors of the clusters, over the places where each cluster holds it.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .animals import distinct
from .embeddings import Embeddings
from .enumeration import Cluster
from .kept import Kept
from .lattice import Lattice
from .products import Support, along_axes, expanded, expanded_transpose, is_odd, rotation

_MOST_PRODUCTS = 6 * 10**5
"""Of a support that nobody named. More would take gigabytes to sum."""


class _Places(NamedTuple):
    """Where a cluster's embeddings hold a support, among those whose units are turned alike."""

    embeddings: np.ndarray
    coefficients: np.ndarray  # positions among those of the cluster, shape (places, products)
    signs: np.ndarray | int
    rotations: list[np.ndarray]

    def read(self, tensor: np.ndarray) -> np.ndarray:
        values = tensor.ravel()[self.coefficients] * self.signs
        if not self.rotations:
            return values
        return along_axes(values.T, self.rotations).reshape(values.shape)


class Sums(Embeddings):
    """Of the terms on each support."""

    def __init__(self, lattice: Lattice, kept: Sequence[Kept], clusters: Sequence[Cluster]) -> None:
        super().__init__(lattice, kept, clusters)
        self._rotation = functools.cache(self._rotation_between)

    def width(self, support: Support) -> int:
        """The number of its products."""
        return math.prod(self.kept[unit[-1]].keep ** 2 - 1 for unit in support)

    def totals(
        self, entries: Sequence[np.ndarray], supports: Iterable[Support]
    ) -> dict[Support, np.ndarray]:
        """The coefficients on each support, size by size: shape (sizes, products)."""
        totals = {support: np.zeros((self.size, self.width(support))) for support in supports}
        for c, own in enumerate(entries if totals else ()):
            tensor = expanded(self.units[c], own)
            for support in totals:
                for places in self._places(c, support):
                    factors = self.clusters[c].factors[places.embeddings].T.astype(float)
                    totals[support] = totals[support] + factors @ places.read(tensor)
        return totals

    def transpose(self, c: int, cotangents: Mapping[Support, np.ndarray]) -> np.ndarray:
        """The adjoint of `totals`, for the entries of one cluster."""
        kinds = {x.dtype for x in (*cotangents.values(), *(x.vectors for x in self.kept))}
        tensor = np.zeros(np.prod([x.keep**2 for x in self.units[c]]), np.result_type(*kinds))
        for support, cotangent in cotangents.items():
            for places in self._places(c, support):
                values = self.clusters[c].factors[places.embeddings] @ cotangent
                if places.rotations:
                    back = [x.conj().T for x in places.rotations]
                    values = along_axes(values.T, back).reshape(values.shape)
                np.add.at(tensor, places.coefficients.ravel(), (values * places.signs).ravel())
        return expanded_transpose(self.units[c], tensor)

    def holds(self, support: Support) -> bool:
        return any(True for c in range(len(self.clusters)) for _ in self._places(c, support))

    def leading(self, entries: Sequence[np.ndarray]) -> Iterator[Support]:
        """The supports, in descending order of their largest part in any one cluster."""
        norms = [_norms(expanded(x, own)) for x, own in zip(self.units, entries, strict=True)]
        starts, flat = np.cumsum([0, *map(len, norms)]), np.concatenate(norms)
        flat[starts[:-1]] = 0  # the constants
        seen = set()
        for place in np.argsort(-flat, kind="stable")[: (flat > 1e-12 * flat.max()).sum()]:
            c = np.searchsorted(starts, place, "right") - 1
            inside = np.flatnonzero(np.unravel_index(place - starts[c], [2] * len(self.units[c])))
            if math.prod(self.units[c][k].keep ** 2 - 1 for k in inside) > _MOST_PRODUCTS:
                continue
            for row in distinct(self._at_origin(self._codes[c][:, inside]))[0].tolist():
                if (key := tuple(row)) not in seen:
                    seen.add(key)
                    yield tuple(map(self._name, row))

    def shares(
        self, entries: Sequence[np.ndarray], functionals: Mapping[Support, np.ndarray]
    ) -> list[np.ndarray]:
        """What each class adds to some linear functions of the totals, less its subclusters.

        Args:
            functionals: for each support, shape (functions, products).
        """
        return self.subtracted(lambda c: self._plain(c, entries[c], functionals))

    def _plain(
        self, c: int, entries: np.ndarray, functionals: Mapping[Support, np.ndarray]
    ) -> np.ndarray:
        tensor = expanded(self.units[c], entries)
        values = np.zeros((len(self._codes[c]), len(next(iter(functionals.values())))), complex)
        for support, functional in functionals.items():
            for places in self._places(c, support):
                np.add.at(values, places.embeddings, places.read(tensor) @ functional.T)
        return values

    def _places(self, c: int, support: Support) -> Iterator[_Places]:
        codes, units, views = self._codes[c], self.units[c], self.views[c]
        if not support:
            yield _Places(np.arange(len(codes)), np.zeros((len(codes), 1), int), 1, [])
            return
        if len(support) > len(units) or (np.ptp(support, axis=0)[:-1] > self._extent).any():
            return
        wanted = np.array(support) @ self._strides
        embeddings, first = np.nonzero(self.clusters[c].cell_units == support[0][-1])
        offsets = codes[embeddings] - codes[embeddings, first, None]
        matches = offsets[:, None, :] == (wanted - wanted[0])[:, None]
        if not (whole := matches.any(axis=2).all(axis=1)).any():
            return
        embeddings, positions = embeddings[whole], matches[whole].argmax(axis=2)
        strides = np.cumprod([1, *(unit.keep**2 for unit in units[:0:-1])])[::-1]
        # Each place has its own units of the cluster, and so its own turn of their states.
        pairs = np.hstack([views[embeddings[:, None], positions], views[0][positions]])
        kinds, which = distinct(pairs)
        for kind, pair in enumerate(kinds.tolist()):
            own, (there, here) = positions[which == kind], np.reshape(pair, (2, -1)).tolist()
            odd = [is_odd(self.ordered[k]) for k in here]
            products = np.indices([len(x) - 1 for x in odd]).reshape(len(odd), -1) + 1
            signs: np.ndarray | int = 1
            for a, b in itertools.combinations([k for k, x in enumerate(odd) if x.any()], 2):
                both = odd[a][products[a]] & odd[b][products[b]]
                signs = signs * (1 - 2 * np.outer(own[:, a] > own[:, b], both))
            turns = list(map(self._rotation, there, here)) if there != here else []
            yield _Places(embeddings[which == kind], strides[own] @ products, signs, turns)

    def _rotation_between(self, there: int, here: int) -> np.ndarray:
        return rotation(self.ordered[there].vectors.conj().T @ self.ordered[here].vectors)


def _norms(tensor: np.ndarray) -> np.ndarray:
    """Of the part on each subset of the units, which a binary number names."""
    sorting = [np.array([np.arange(k) == 0, np.arange(k) > 0], float) for k in tensor.shape]
    return np.sqrt(along_axes(abs(tensor) ** 2, sorting))
