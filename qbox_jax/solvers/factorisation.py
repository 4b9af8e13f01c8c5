"""Factorising H - shift on the host, by SuperLU or LAPACK, and foreseeing what that costs."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from ..arrays import epsilon

_SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}


class Factorisation(NamedTuple):
    shift: float
    shifted: Any
    inverse: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, matrix: Any, shift: float, dtype: np.dtype) -> "Factorisation | None":
        """None if the shift is a level to the last bit."""
        size = matrix.shape[0]
        if not scipy.sparse.issparse(matrix):
            shifted = (matrix - shift * np.eye(size)).astype(dtype)
            with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
                factors = scipy.linalg.lu_factor(shifted)
            found = cls(shift, shifted, lambda block: scipy.linalg.lu_solve(factors, block))
            return found if factors[0].diagonal().all() else None
        shifted = (matrix - shift * scipy.sparse.eye_array(size)).astype(dtype).tocsc()
        # Pivots on the diagonal halve the fill. Partial pivoting is for when they lose digits.
        for options in ({**_SYMMETRIC, "diag_pivot_thresh": 1e-6}, {}):
            try:
                found = cls(shift, shifted, scipy.sparse.linalg.splu(shifted, **options).solve)
            except RuntimeError:
                return None
            if found._backward_error() < epsilon(dtype) ** 0.7:
                break
        return found if np.isfinite(found._backward_error()) else None

    def solve(self, block: np.ndarray, refined: bool = False) -> np.ndarray:
        solution = self.inverse(block)
        return solution + self.inverse(block - self.shifted @ solution) if refined else solution

    def _backward_error(self) -> float:
        source = (
            np.random.default_rng(0).normal(size=self.shifted.shape[0]).astype(self.shifted.dtype)
        )
        with np.errstate(all="ignore"):
            solution = self.inverse(source)
            terms = np.linalg.norm(abs(self.shifted) @ abs(solution))
            return float(np.linalg.norm(self.shifted @ solution - source) / terms)


def gershgorin_bounds(matrix: Any) -> tuple[float, float]:
    diagonal = matrix.diagonal().real
    if scipy.sparse.issparse(matrix):
        others = matrix - scipy.sparse.diags_array(matrix.diagonal())
    else:
        others = matrix - np.diag(matrix.diagonal())
    radii = abs(others).sum(axis=1)
    return float((diagonal - radii).min()), float((diagonal + radii).max())


def factor_entries(matrix: Any) -> float:
    """About how many entries the factors will have.

    A breadth-first ordering leaves an envelope as wide as the graph's separators. Minimum degree
    does better on a thin lattice, where a few dense blocks of that width remain.
    """
    size = matrix.shape[0]
    if not scipy.sparse.issparse(matrix):
        return float(size) ** 2
    place = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True))
    filled = np.flatnonzero(np.diff(matrix.indptr))
    if not filled.size:
        return float(size)
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[filled])
    width = np.maximum(place[filled] - first, 0).sum() / size
    return matrix.nnz + min(2 * size * width, 4 * size * np.log2(size) + 12 * width**2)
