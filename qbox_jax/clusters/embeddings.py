"""Where the clusters lie in the lattice, how their units are turned there, and what each adds."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from .animals import distinct
from .enumeration import Cluster
from .kept import Kept
from .lattice import Lattice
from .sifting import mixed


class Embeddings:
    """Of the clusters of a lattice whose units keep these states.

    Attributes:
        ordered: the kept states of each unit of the cell, in each order of its sites that occurs.
        views: for each cluster, which of those each unit is: shape (embeddings, units).
        units: for each cluster, the kept states of its units in its first embedding.
    """

    def __init__(self, lattice: Lattice, kept: Sequence[Kept], clusters: Sequence[Cluster]) -> None:
        self.kept, self.clusters, self.size = kept, clusters, clusters[0].factors.shape[1]
        self._extent = np.max([np.ptp(x.cells, axis=1).max(axis=0) for x in clusters], axis=0)
        widths = [*(2 * self._extent + 1), len(kept)]
        self._strides = np.cumprod([1, *widths[:0:-1]])[::-1]
        self._codes = [x.cells @ self._strides[:-1] + x.cell_units for x in clusters]
        numbers: dict[tuple[int, ...], int] = {}
        self.views = [_views(cluster, numbers) for cluster in clusters]
        self.ordered = [
            kept[u].reordered([lattice.units[u].index(k) for k in indices])
            for u, *indices in numbers
        ]
        self.units = [tuple(self.ordered[k] for k in views[0]) for views in self.views]

    def subtracted(self, plain: Callable[[int], np.ndarray]) -> list[np.ndarray]:
        """What each class adds to some values, less its subclusters.

        Args:
            plain: for the number of a cluster, its own values: shape (embeddings, values).
        """
        count = plain(0).shape[1]
        keys, weights, shares = np.zeros(1, np.uint64), np.zeros((1, count), complex), []
        for n, group in itertools.groupby(range(len(self.clusters)), lambda c: len(self.units[c])):
            members = list(group)
            own = np.concatenate([plain(c) for c in members])
            codes = np.sort(np.concatenate([self._codes[c] for c in members]), axis=1)
            for inside in list(itertools.product((False, True), repeat=n))[1:-1]:
                wanted = self._keys(codes[:, inside])
                found = np.searchsorted(keys, wanted) % len(keys)
                own -= weights[found] * (keys[found] == wanted)[:, None]
            ends = np.cumsum([len(self._codes[c]) for c in members])
            shares += [part.sum(axis=0) for part in np.split(own, ends[:-1])]
            order = np.argsort(keys := np.append(keys, self._keys(codes)))
            keys, weights = keys[order], np.concatenate([weights, own])[order]
        return shares

    def _at_origin(self, codes: np.ndarray) -> np.ndarray:
        codes = np.sort(codes, axis=1)
        return codes - codes[:, :1] // len(self.kept) * len(self.kept)

    def _keys(self, codes: np.ndarray) -> np.ndarray:
        """A hash of each set of units, the same for its translations."""
        return mixed(self._at_origin(codes).astype(np.uint64) + np.uint64(1)).sum(axis=1)

    def _name(self, code: int) -> tuple[int, ...]:
        centre = [*self._extent, 0]
        digits = np.unravel_index(
            code + centre @ self._strides, [*2 * self._extent + 1, len(self.kept)]
        )
        return tuple(np.subtract(digits, centre).tolist())


def _views(cluster: Cluster, numbers: dict[tuple[int, ...], int]) -> np.ndarray:
    """A number for each unit of each embedding: which of the cell it is, and its order of sites."""
    columns = []
    for k, sites in enumerate(cluster.units):
        kinds, which = distinct(
            np.column_stack([cluster.cell_units[:, k], cluster.indices[:, sites]])
        )
        columns.append(
            np.array([numbers.setdefault(tuple(x), len(numbers)) for x in kinds.tolist()])[which]
        )
    return np.column_stack(columns)
