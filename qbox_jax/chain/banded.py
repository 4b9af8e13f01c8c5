"""Selected eigenpairs of a chain's banded matrix T.

LAPACK gives every eigenvalue, so none is missed or doubled. Vectors come from inverse iteration,
which solves the recurrence of Section IV with pivoting.
"""

import dataclasses
import functools

import numpy as np
import scipy

from ..base.arrays import adjoint, epsilon
from ..base.sizes import DENSE_CHAIN_STATES
from .block_chain import BlockChain, cached, dense_matrix, live_states, positions


class BandedChain:
    """T without its padding, in double precision."""

    def __init__(self, chain: BlockChain) -> None:
        # A copy, since the chain caches this object, and a cycle would keep its vectors alive.
        self.chain = dataclasses.replace(chain, _run=None)
        self.size = int(live_states(chain).sum())
        self.dtype = np.result_type(chain.diagonal.dtype, np.float64)
        self.scale = float(chain.scale)

    @functools.cached_property
    def bands(self) -> np.ndarray:
        """T / scale as ``scipy.linalg.solve_banded`` stores it."""
        rows = positions(self.chain, -1)
        reach = min(2 * self.chain.dimension, self.size) - 1
        bands = np.zeros((2 * reach + 1, self.size), self.dtype)
        for blocks, below, right in (
            (self.chain.diagonal, rows, rows),
            (self.chain.coupling, rows[1:], rows[:-1]),
            (adjoint(self.chain.coupling), rows[:-1], rows[1:]),
        ):
            i, j = np.broadcast_arrays(below[:, :, None], right[:, None, :])
            kept = (i >= 0) & (j >= 0)
            bands[reach + i[kept] - j[kept], j[kept]] = np.asarray(blocks)[kept] / self.scale
        return bands

    @functools.cached_property
    def values(self) -> np.ndarray:
        """Every eigenvalue, ascending."""
        lower = self.bands[len(self.bands) // 2 :]
        return self.scale * scipy.linalg.eigvals_banded(lower, lower=True)

    def solve(self, energy: complex, right_side: np.ndarray) -> np.ndarray:
        """scale (T - E)^-1 times a vector."""
        reach = len(self.bands) // 2
        shifted = self.bands.astype(np.result_type(self.dtype, energy))
        shifted[reach] -= energy / self.scale
        try:
            return scipy.linalg.solve_banded((reach, reach), shifted, right_side)
        except np.linalg.LinAlgError:  # E is an eigenvalue to the last bit
            return self.solve(energy + 8 * epsilon(float) * self.scale, right_side)

    def pairs(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues number start to stop - 1, and their vectors."""
        if self.size <= DENSE_CHAIN_STATES or stop - start > self.size / 10:
            matrix = dense_matrix(self.chain).astype(self.dtype)
            values, vectors = scipy.linalg.eigh(matrix, driver="evd")
            return values[start:stop], vectors[:, start:stop]
        values = self.values[start:stop]
        vectors = np.random.default_rng(0).normal(size=(self.size, stop - start)).astype(self.dtype)
        for _ in range(3):
            for k, value in enumerate(values):
                vectors[:, k] = self.solve(value, vectors[:, k])
            vectors = np.linalg.qr(vectors)[0]
        # Inverse iteration mixes levels that are closer than the error of its shifts.
        shifts, axes = np.linalg.eigh(adjoint(vectors) @ self._times(vectors))
        return self.scale * shifts, vectors @ axes

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        reach = len(self.bands) // 2
        layout = (self.bands, np.arange(reach, -reach - 1, -1))
        return scipy.sparse.dia_array(layout, shape=(self.size, self.size)) @ vectors


def banded(chain: BlockChain) -> BandedChain:
    return cached(chain, "banded", BandedChain)
