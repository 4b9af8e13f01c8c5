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
from ..errors import InputError

_MOST_SHIFTS = 12
_SYMMETRIC: dict[str, Any] = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}


class Factorisation(NamedTuple):
    shift: float
    shifted: Any
    inverse: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, matrix: Any, shift: float, dtype: np.dtype) -> "Factorisation | None":
        """None if the shift is a level to the last bit."""
        shifted = _shifted(matrix, shift, dtype)
        if not scipy.sparse.issparse(matrix):
            with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
                factors = scipy.linalg.lu_factor(shifted)
            found = cls(shift, shifted, lambda block: scipy.linalg.lu_solve(factors, block))
            return found if factors[0].diagonal().all() else None
        # Pivots on the diagonal halve the fill. Partial pivoting is for when they lose digits.
        for options in ({**_SYMMETRIC, "diag_pivot_thresh": 1e-6}, {}):
            try:
                found = cls(shift, shifted, scipy.sparse.linalg.splu(shifted, **options).solve)
            except RuntimeError:
                return None
            if found._backward_error() < epsilon(dtype) ** 0.7:
                break
        return found if np.isfinite(found._backward_error()) else None

    @classmethod
    def definite(cls, matrix: Any, shift: float, dtype: np.dtype) -> "Factorisation | None":
        """None unless every pivot is positive, which proves that no level lies below the shift."""
        shifted = _shifted(matrix, shift, dtype)
        try:
            if not scipy.sparse.issparse(matrix):
                factors = scipy.linalg.cho_factor(shifted)
                return cls(shift, shifted, lambda block: scipy.linalg.cho_solve(factors, block))
            lu = scipy.sparse.linalg.splu(shifted, diag_pivot_thresh=0, **_SYMMETRIC)
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        positive = (lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all()
        return cls(shift, shifted, lu.solve) if positive else None

    def nearest(self, steps: int) -> np.ndarray:
        """Estimates of the distances of the nearest levels from the shift, each too large."""
        size, dtype = self.shifted.shape[0], self.shifted.dtype
        basis = np.zeros((min(steps, size), size), dtype)
        image, vector = basis.copy(), np.random.default_rng(0).normal(size=size).astype(dtype)
        for step in range(len(basis)):
            vector = self.inverse(vector) if step == 0 else image[step - 1]
            for _ in range(2):
                before = np.linalg.norm(vector)
                vector = vector - basis.T @ (basis @ vector.conj()).conj()
            if not np.linalg.norm(vector) > before / 2:
                break
            basis[step] = vector / np.linalg.norm(vector)
            image[step] = self.inverse(basis[step])
        with np.errstate(divide="ignore"):
            return np.sort(1 / abs(np.linalg.eigvalsh(basis.conj() @ image.T)))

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


def _shifted(matrix: Any, shift: float, dtype: np.dtype) -> Any:
    if not scipy.sparse.issparse(matrix):
        return (matrix - shift * np.eye(len(matrix))).astype(dtype)
    return (matrix - shift * scipy.sparse.eye_array(matrix.shape[0])).astype(dtype).tocsc()


def near(matrix: Any, energy: float, step: float, dtype: np.dtype) -> Factorisation:
    """At an energy; or a little below, since on a level the others would keep few digits."""
    step = max(step, 1e3 * epsilon(dtype) * abs(energy))
    for distance in (0, *(step * 8.0 ** np.arange(6))):
        factors = Factorisation.of(matrix, energy - distance, dtype)
        if factors is not None and factors.nearest(1)[0] > step / 128:
            return factors
    raise InputError(f"H - E could not be factorised at or near E = {energy:.8g}")


def below_spectrum(matrix: Any, bound: float, step: float, dtype: np.dtype) -> Factorisation:
    """At a shift that is about as far below the lowest level as the next ones are above it."""
    shift = bound - max(step, 1e3 * epsilon(dtype) * abs(bound))
    factors = Factorisation.definite(matrix, shift, dtype) or near(matrix, shift, step, dtype)
    for _ in range(_MOST_SHIFTS):
        distances = factors.nearest(16)
        closest = 1e4 * epsilon(dtype) * abs(factors.shift)
        if distances[:3][-1] > 1.3 * distances[0] or distances[0] < closest:
            break
        shifts = factors.shift + distances[0] * np.array([0.98, 0.8, 0.4])
        tries = (Factorisation.definite(matrix, shift, dtype) for shift in shifts)
        factors = next(filter(None, tries), factors)
    return factors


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
