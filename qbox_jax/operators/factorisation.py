"""Factorising H - shift on the host, by SuperLU or LAPACK: to solve, and to count levels.

A ``matrix`` may be a `Pencil`, of which H - shift S is factorised.
"""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # it loads a submodule on first use

from ..base.arrays import epsilon
from ..base.errors import InputError, MemoryLimitError
from ..base.sizes import CHEAP_FACTOR_ENTRIES, LARGEST_DENSE_ROWS, STORED_MODEL_ROWS, THIN_FACTORS
from .problem import Problem
from .resources import within_memory
from .roots import Pencil, PolynomialRoot, Root

_MOST_SHIFTS = 12
_SYMMETRIC: dict[str, Any] = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}


class Stored(NamedTuple):
    """H in the rows that it connects to the model space, or in all if ``rows`` is None."""

    matrix: Any
    rows: np.ndarray | None
    entries: float  # of its factors, roughly
    ample_entries: float = 0  # for which there must be memory

    @property
    def thin(self) -> bool:
        """Whether its factors are hardly larger than it is, as for a narrow band."""
        matrix = elements(self.matrix)
        return scipy.sparse.issparse(matrix) and self.entries <= THIN_FACTORS * matrix.nnz

    def levels_between(self, low: float, high: float) -> int | None:
        """None if rounding in a factorisation may have changed the count, or memory ran out."""
        bottom, top = gershgorin_bounds(self.matrix)

        def below(energy: float) -> int | None:
            if bottom <= energy <= top:
                return _levels_below(self.matrix, float(energy), self.entries)
            return self.matrix.shape[0] * bool(energy > top)

        try:
            if (upper := below(high)) is None or (lower := below(low)) is None:
                return None
        except MemoryError:
            return None
        return upper - lower


def stored(problem: Problem, most_entries: float | None) -> Stored | None:
    """None if H is not stored, or its factors would be too large: by default, if not cheap."""
    matrix, size = problem.source, problem.size
    if problem.memo.get("too large to factorise"):
        return None
    if "stored" not in problem.memo:
        if pencil := matrix is not None and problem.overlap and problem.overlap.pencil:
            matrix = elements(pencil)
        if hasattr(matrix, "to_sparse") and most_entries is not None:
            wanted = most_entries == np.inf or size <= STORED_MODEL_ROWS
            with within_memory(f"storing H with n = {size:,}"):
                matrix = matrix.to_sparse() if wanted else None
        if not (isinstance(matrix, np.ndarray) or scipy.sparse.issparse(matrix)):
            return None
        if most_entries is None and matrix.size > max(CHEAP_FACTOR_ENTRIES, 8 * size):
            return None  # even the estimate would take a while
        space = None if pencil else problem.space
        rows = None if space is None else _component(matrix, space.support())
        rows = None if rows is None or len(rows) == size else rows
        matrix = matrix if rows is None else matrix[rows][:, rows]
        problem.memo["stored"] = Stored(pencil or matrix, rows, *_factor_entries(matrix))
    found: Stored = problem.memo["stored"]
    if found.entries > (most_entries or CHEAP_FACTOR_ENTRIES) and not found.thin:
        return None
    try:
        problem.require_host_memory(1.5 * found.ample_entries, f"factorising H with n = {size:,}")
    except MemoryLimitError:
        if most_entries == np.inf:
            raise
        return None
    return found


def elements(matrix: Any) -> Any:
    """A matrix with the pattern, and about the sizes, of the elements that are factorised."""
    if not isinstance(matrix, Pencil):
        return matrix
    sizes = abs(matrix.H)
    return sizes + epsilon(float) * (sizes.max() or 1) * abs(matrix.S)


def _component(matrix: Any, support: np.ndarray) -> np.ndarray:
    graph = scipy.sparse.csr_array(matrix != 0)
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return np.flatnonzero(np.isin(labels, labels[support]))


def _levels_below(matrix: Any, energy: float, entries: float) -> int | None:
    """The negative pivots of L D L^H = H - E, by Sylvester's law of inertia.

    Those belong to a matrix M near H - E. The two have the same inertia if no matrix between them
    is singular, which holds if iterative refinement with M converges.
    """
    dtype = np.result_type(matrix.dtype, float)
    shifted, size = _shifted(matrix, energy, dtype), matrix.shape[0]
    small = size <= LARGEST_DENSE_ROWS or not scipy.sparse.issparse(shifted)
    # SuperLU does not pivot here, which can cost all digits where the diagonal is near E.
    methods = [_sparse_pivots] * bool(not small or 8 * entries < size**2) + [_dense_pivots] * small
    for negative, inverse in filter(None, (method(shifted) for method in methods)):
        error = np.random.default_rng(0).normal(size=size).astype(dtype)
        with np.errstate(all="ignore"):
            for _ in range(8):
                error = error - inverse(shifted @ error)
                if np.linalg.norm(error) < 1e-6:
                    return negative
    return None


def _superlu(shifted: Any, **options: Any) -> Any:
    """None if the matrix is singular. SuperLU has three ways to say that it lacks memory."""
    with within_memory(f"factorising H with n = {shifted.shape[0]:,} and {shifted.nnz:,} elements"):
        try:
            return scipy.sparse.linalg.splu(shifted, **options)
        except SystemError as error:  # the count of the bytes that it wanted has overflowed
            raise MemoryError from error
        except RuntimeError as error:
            if re.search("alloc|memory", str(error), re.IGNORECASE):
                raise MemoryError from error
            return None


def symmetric_factors(matrix: Any) -> Any:
    """SuperLU's L U = L D L^H, with all pivots on the diagonal. None if one is zero."""
    lu = _superlu(matrix, diag_pivot_thresh=0, **_SYMMETRIC)
    return lu if lu is not None and (lu.perm_r == lu.perm_c).all() else None


def _sparse_pivots(shifted: Any) -> tuple[int, Callable[[np.ndarray], np.ndarray]] | None:
    """How many are negative, and the solver. None if one is zero."""
    lu = symmetric_factors(shifted)
    return None if lu is None else (int((lu.U.diagonal().real < 0).sum()), lu.solve)


def _dense_pivots(shifted: Any) -> tuple[int, Callable[[np.ndarray], np.ndarray]] | None:
    """The same by Bunch and Kaufman, each of whose 2 x 2 pivots has one negative eigenvalue."""
    shifted = shifted.toarray() if scipy.sparse.issparse(shifted) else shifted
    names = [("he" if shifted.dtype.kind == "c" else "sy") + name for name in ("trf", "trs")]
    factorise, solve = scipy.linalg.get_lapack_funcs(names, [shifted])
    factors, swaps, singular = factorise(shifted, lwork=64 * len(shifted))
    negative = (factors.diagonal().real[swaps > 0] < 0).sum() + (swaps < 0).sum() // 2

    def inverse(block: np.ndarray) -> np.ndarray:
        return solve(factors, swaps, block.reshape(len(block), -1))[0].reshape(block.shape)

    return None if singular else (int(negative), inverse)


class Factorisation(NamedTuple):
    shift: float
    shifted: Any
    inverse: Callable[[np.ndarray], np.ndarray]
    root: Root | None = None  # of the S of a pencil

    @classmethod
    def of(cls, matrix: Any, shift: float, dtype: np.dtype) -> "Factorisation | None":
        """None if the shift is a level to the last bit."""
        shifted = _shifted(matrix, shift, dtype)
        if not scipy.sparse.issparse(shifted):
            with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
                factors = scipy.linalg.lu_factor(shifted)
            found = cls(shift, shifted, lambda block: scipy.linalg.lu_solve(factors, block))
            return found if factors[0].diagonal().all() else None
        # Pivots on the diagonal halve the fill. Partial pivoting is for when they lose digits.
        for options in ({**_SYMMETRIC, "diag_pivot_thresh": 1e-6}, {}):
            if (lu := _superlu(shifted, **options)) is None:
                return None
            found = cls(shift, shifted, lu.solve, getattr(matrix, "root", None))
            if found._backward_error() < epsilon(dtype) ** 0.7:
                break
        return found if np.isfinite(found._backward_error()) else None

    @classmethod
    def definite(cls, matrix: Any, shift: float, dtype: np.dtype) -> "Factorisation | None":
        """None unless every pivot is positive, which proves that no level lies below the shift."""
        shifted = _shifted(matrix, shift, dtype)
        pivots = (_sparse_pivots if scipy.sparse.issparse(shifted) else _dense_pivots)(shifted)
        root = getattr(matrix, "root", None)
        return cls(shift, shifted, pivots[1], root) if pivots and not pivots[0] else None

    def rounded(self, error: float) -> "Factorisation":
        """A cheaper one, which may move each level by this part of its distance from the shift."""
        if not isinstance(self.root, PolynomialRoot):
            return self
        return self._replace(root=self.root.shortened(min(error, 1e-8)))

    def nearest(self, steps: int) -> np.ndarray:
        """Estimates of the distances of the nearest levels from the shift, each too large."""
        size, dtype = self.shifted.shape[0], self.shifted.dtype
        basis = np.zeros((min(steps, size), size), dtype)
        image, vector = basis.copy(), np.random.default_rng(0).normal(size=size).astype(dtype)
        solve = self.rounded(np.inf).solve
        for step in range(len(basis)):
            vector = solve(vector[:, None])[:, 0] if step == 0 else image[step - 1]
            for _ in range(2):
                before = np.linalg.norm(vector)
                vector = vector - basis.T @ (basis @ vector.conj()).conj()
            if not np.linalg.norm(vector) > before / 2:
                break
            basis[step] = vector / np.linalg.norm(vector)
            image[step] = solve(basis[step, :, None])[:, 0]
        with np.errstate(divide="ignore"):
            return np.sort(1 / abs(np.linalg.eigvalsh(basis.conj() @ image.T)))

    def solve(self, block: np.ndarray, refined: bool = False) -> np.ndarray:
        """For a pencil, (F^-1 H F^-H - shift)^-1 is F^H (H - shift S)^-1 F."""
        block = self._by_root(block, adjoint=False)
        solution = self.inverse(block)
        if refined:
            solution = solution + self.inverse(block - self.shifted @ solution)
        return self._by_root(solution, adjoint=True)

    def _by_root(self, block: np.ndarray, adjoint: bool) -> np.ndarray:
        if self.root is None:
            return block
        return np.asarray(self.root.apply(block, False, adjoint), block.dtype)

    def _backward_error(self) -> float:
        source = (
            np.random.default_rng(0).normal(size=self.shifted.shape[0]).astype(self.shifted.dtype)
        )
        with np.errstate(all="ignore"):
            solution = self.inverse(source)
            terms = np.linalg.norm(abs(self.shifted) @ abs(solution))
            return float(np.linalg.norm(self.shifted @ solution - source) / terms)


def _shifted(matrix: Any, shift: float, dtype: np.dtype) -> Any:
    if isinstance(matrix, Pencil):
        return (matrix.H - shift * matrix.S).astype(dtype).tocsc()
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
        try:
            factors = next(filter(None, tries), factors)
        except MemoryError:  # there is no room for a second set of factors, and the first will do
            break
    return factors


def gershgorin_bounds(matrix: Any) -> tuple[float, float]:
    if isinstance(matrix, Pencil):
        # Any centre gives bounds. Zero suits a stiffness matrix, and the mean a shifted H.
        lows, highs = [], []
        for centre in 0.0, float(matrix.H.diagonal().real.mean()):
            ends = np.divide.outer(gershgorin_bounds(matrix.H - centre * matrix.S), matrix.bounds)
            lows.append(centre + float(ends.min()))
            highs.append(centre + float(ends.max()))
        return max(lows), min(highs)
    diagonal = matrix.diagonal().real
    if scipy.sparse.issparse(matrix):
        others = matrix - scipy.sparse.diags_array(matrix.diagonal())
    else:
        others = matrix - np.diag(matrix.diagonal())
    radii = abs(others).sum(axis=1)
    return float((diagonal - radii).min()), float((diagonal + radii).max())


def _factor_entries(matrix: Any) -> tuple[float, float]:
    """About how many entries the factors will have, and a number that is seldom too low.

    A breadth-first ordering leaves an envelope as wide as the graph's separators. Minimum degree
    does better on a thin lattice, where a few dense blocks of that width remain. In three
    dimensions, and in a many-body space, those hold about three times as much.
    """
    size = matrix.shape[0]
    if not scipy.sparse.issparse(matrix):
        return float(size) ** 2, float(size) ** 2
    place = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True))
    filled = np.flatnonzero(np.diff(matrix.indptr))
    if not filled.size:
        return float(size), float(size)
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[filled])
    width = np.maximum(place[filled] - first, 0).sum() / size
    fills = np.minimum(2 * size * width, 4 * size * np.log2(size) + np.array([12, 36]) * width**2)
    return matrix.nnz + fills[0], matrix.nnz + fills[1]
