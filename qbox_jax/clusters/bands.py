"""The bare states of quasiparticles, and the sum of the clusters' hoppings over the lattice."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..base.arrays import adjoint
from ..base.errors import InputError
from .animals import distinct
from .conserved import Conserved, matrix_on
from .embeddings import Embeddings
from .kept import Kept, kept_states, multiplet_ends, own_terms
from .lattice import Lattice
from .parameters import Parameters


def bare_states(
    lattice: Lattice, parameters: Parameters, conserved: Conserved, bands: int
) -> list[Kept]:
    """For each unit of the cell, its ground state and then its share of the bands.

    The ``energy`` is that of the ground state, and ``slopes`` turn that state into the others too.
    """
    levels = [
        np.linalg.eigvalsh(matrix_on(sites, parameters.known(terms)).toarray())
        for sites, terms in own_terms(lattice)
    ]
    shares = _shares(lattice, levels, bands)
    grounds = kept_states(lattice, parameters, conserved, [(1, None)] * len(shares))
    wholes = kept_states(lattice, parameters, conserved, [(1 + x, None) for x in shares])
    return list(map(_ground_first, grounds, wholes))


def _shares(lattice: Lattice, levels: list[np.ndarray], bands: int) -> list[int]:
    """Equal if that cuts no multiplet; otherwise by the lowest excitations of the cell."""
    ends = list(map(multiplet_ends, levels))
    for indices, own in zip(lattice.units, ends, strict=True):
        if own[0] > 1:
            raise InputError(
                f"the unit {list(indices)} has {own[0]} ground states, but must have one. "
                "A unit sees only the terms within it: add a field or a chemical potential, or "
                "group the sites with units=, as in dimers"
            )
    gaps = [own[1:] - own[0] for own in levels]
    ascending = np.sort(np.concatenate([[0], *gaps]))
    choices = {
        end - 1: [int((own <= ascending[end - 1]).sum()) for own in gaps]
        for end in multiplet_ends(ascending)
    }
    common = set.intersection(*map(set, ends))
    choices |= {(end - 1) * len(ends): [end - 1] * len(ends) for end in common}
    if bands >= len(ascending):
        raise InputError(
            f"bands is {bands}, but a cell has only {len(ascending) - 1} excited states"
        )
    if bands not in choices:
        near = max(x for x in choices if x < bands), min(x for x in choices if x > bands)
        raise InputError(
            f"bands={bands} cuts a multiplet of the units' excited states, at the energy "
            f"{ascending[bands]:.8g}: choose {' or '.join(str(x) for x in near if x)}"
        )
    return choices[bands]


def _ground_first(ground: Kept, whole: Kept) -> Kept:
    """A reflection puts the ground state among the kept ones, and leaves other charges alone."""
    normal = adjoint(whole.vectors) @ ground.vectors[:, 0]
    first = abs(normal).argmax()
    normal[first] += np.sign(normal[first])
    order = [first, *np.delete(np.arange(whole.keep), first)]
    mirror = np.eye(whole.keep) - np.outer(normal, normal.conj()) / abs(normal[first])
    rest = mirror[:, order[1:]]
    vacuum, excited, slopes = ground.vectors, whole.vectors @ rest, {}
    for k in sorted({*ground.slopes, *whole.slopes}):
        turn = ground.slopes.get(k, 0 * vacuum)
        outward = whole.slopes.get(k, 0 * whole.vectors) @ rest
        slopes[k] = np.hstack([turn, outward - vacuum @ adjoint(turn) @ excited])
    vectors = np.hstack([vacuum, excited])
    change = whole.vectors.conj().T @ vectors
    return whole._replace(
        vectors=vectors,
        energy=ground.energy,
        charges=whole.charges[order],
        odd=whole.odd[order],
        lowering=change.conj().T @ whole.lowering @ change,
        flip=change.conj().T @ whole.flip @ change,
        slopes=slopes,
    )


class BandSums(Embeddings):
    """Lays the hopping matrices of the clusters on the lattice.

    Within it every unit has as many particles as the one with most, and the rest are zeros.
    """

    def hoppings(self, matrices: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The vectors R, and <m, 0|H|n, R> of shape (any, sizes, vectors, bands, bands).

        Args:
            matrices: for each cluster, shape (any, particles, particles).
        """
        vectors = distinct(np.concatenate([distinct(self._steps(c))[0] for c in self._classes]))[0]
        reach, units = abs(vectors).max(axis=0), len(self.kept)

        def coded(steps: np.ndarray) -> np.ndarray:
            return np.ravel_multi_index(tuple((steps + reach).T), 2 * reach + 1)

        vectors = vectors[np.argsort(coded(vectors))]
        slots, total = len(vectors) * units**2, np.zeros(())
        for c in self._classes:
            cluster, turns, matrix = self.clusters[c], self._turns(c), self._padded(c, matrices[c])
            e, i, j = np.indices((len(turns), cluster.size, cluster.size)).reshape(3, -1)
            slot = np.searchsorted(coded(vectors), coded(self._steps(c)))
            slot = (slot * units + cluster.cell_units[e, i]) * units + cluster.cell_units[e, j]
            # Pairs of units that differ only in where they lie share one block.
            pairs, pair = distinct(
                np.column_stack([i, j, self.views[c][e, i], self.views[c][e, j]])
            )
            one = np.unique(pair, return_index=True)[1]
            left, right = turns[e[one], i[one]], turns[e[one], j[one]]
            blocks = left[:, None] @ matrix[i[one], j[one]] @ adjoint(right)[:, None]
            counts = [
                scipy.sparse.coo_array((factors[e], (slot, pair)), (slots, len(pairs))).tocsr()
                for factors in cluster.factors.T
            ]
            total = total + scipy.sparse.vstack(counts) @ blocks.reshape(len(pairs), -1)
        total = total.reshape(self.size, len(vectors), units, units, *blocks.shape[1:])
        unit, state = np.nonzero(self._present(self.kept))
        total = np.moveaxis(total, 4, 0)[..., unit[:, None], unit, state[:, None], state]
        return vectors, total

    def expectations(
        self, c: int, matrix: np.ndarray, k: np.ndarray, state: np.ndarray
    ) -> np.ndarray:
        """A cluster's hopping matrix in one Bloch state, for each of its embeddings."""
        cluster, present = self.clusters[c], self._present(self.kept)
        wave = np.zeros(present.shape, complex)
        wave[present] = state
        wave = wave[cluster.cell_units] * np.exp(1j * cluster.cells @ k)[..., None]
        wave = np.einsum("eiab,eia->eib", self._turns(c).conj(), wave)
        padded = self._padded(c, matrix[None])[:, :, 0]
        return np.einsum("eia,ijab,ejb->e", wave.conj(), padded, wave).real

    @property
    def _classes(self) -> range:
        return range(len(self.clusters))

    def _steps(self, c: int) -> np.ndarray:
        """From each unit to each, in every embedding."""
        cells = self.clusters[c].cells
        return (cells[:, None] - cells[:, :, None]).reshape(-1, cells.shape[-1])

    def _present(self, units: Sequence[Kept]) -> np.ndarray:
        most = max(unit.keep for unit in self.kept)
        return np.array([np.arange(1, most) < unit.keep for unit in units])

    def _padded(self, c: int, matrices: np.ndarray) -> np.ndarray:
        """Shape (units, units, any, particles, particles), between the states a+ |0>.

        The solver's states are products in the order of the units. If a+ is odd, it has to pass
        the fermions of the units before it.
        """
        units = self.units[c]
        before = np.cumsum([0, *(unit.odd[0] for unit in units[:-1])])
        passed = [(x.odd[1:] != x.odd[0]) * count for x, count in zip(units, before, strict=True)]
        signs, present = (-1) ** np.concatenate(passed), self._present(units)
        unit, state = np.nonzero(present)
        count, most = present.shape
        padded = np.zeros((count, count, len(matrices), most, most), complex)
        signed = np.moveaxis(matrices * np.outer(signs, signs), 0, -1)
        padded[unit[:, None], unit, :, state[:, None], state] = signed
        return padded

    def _turns(self, c: int) -> np.ndarray:
        """For each embedding and unit, from the cluster's particles to those of the lattice.

        A dimer that lies the other way round changes the sign of its triplons, for one.
        """
        views, most = self.views[c], self._present(self.kept).shape[1]
        turns = np.zeros((*views.shape, most, most), complex)
        for k, here in enumerate(self.units[c]):
            for view in np.unique(views[:, k]):
                overlap, count = adjoint(self.ordered[view].vectors) @ here.vectors, here.keep - 1
                turns[views[:, k] == view, k, :count, :count] = overlap[1:, 1:] / overlap[0, 0]
        return turns
