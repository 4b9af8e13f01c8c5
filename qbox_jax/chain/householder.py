"""Block tridiagonalisation of a dense H by Householder reflections.

It builds the subspaces of block Lanczos, but has no basis to keep orthogonal, and works on what is
left of H, which shrinks. As in LAPACK's ``sytrd``, the updates of H wait until a panel is full.
Large products go through SciPy's BLAS alone: NumPy's has its own threads, and the two would fight.
"""

from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ..base.arrays import adjoint, epsilon
from ..operators.probe import Scales

_PANEL_COLUMNS = 32
_VECTOR_PRODUCTS = 4
"""For up to so many columns, one product with each is faster than one with the block."""


class Reduction:
    """H in the basis P, Q_1, ..., Q_m, and any basis of the rest.

    Attributes:
        diagonal, coupling, scale: as in a `KrylovState`.
        rank: the dimension of Q_(m+1).
    """

    def __init__(self, matrix: np.ndarray, start: np.ndarray, scales: Scales, tol: float) -> None:
        self.dimension, dtype = start.shape[1], start.dtype
        self._find_routines(dtype)
        self.diagonal: list[np.ndarray] = []
        self.coupling: list[np.ndarray] = []
        self.scale, self._width, self._tol = float(scales.norm), float(scales.width), tol
        # From row `_corner` on, H is now rest - V W^H - W V^H. Only the lower triangle counts.
        self._rest = np.conjugate(matrix.T, dtype=dtype, order="F")
        self._corner = self._done = 0
        self._V, self._W = self._empty_panel(), self._empty_panel()
        self._reflectors: list[np.ndarray] = []
        self._factors: list[np.ndarray] = []
        self._swaps: list[np.ndarray | None] = []
        self._lower = np.tri(self.dimension, k=-1, dtype=bool)
        self._unit = np.eye(self.dimension, dtype=dtype)
        # From the columns that the reflections give each subspace to the paper's basis of it.
        self._reflect(*(factors := self._factorised(start)))
        self._turns = [self._triangle(factors[0])]

    @property
    def rank(self) -> int:
        return len(self._turns[-1])

    def step(self) -> None:
        """Add one subspace."""
        rank, turn, filled = self.rank, self._turns[-1], self._done - self._corner
        rows = slice(filled - rank, filled)
        V, W = self._V[:, :filled], self._W[:, :filled]
        columns = self._gemm(-1, V, W[rows], 1, self._rest[:, rows], trans_b=2)
        columns = self._gemm(-1, W, V[rows], 1, columns, trans_b=2, overwrite_c=True)
        inner = columns[rows]
        inner = np.where(self._lower[:rank, :rank], inner, inner.conj().T)
        inner = turn.conj().T @ inner @ turn
        diagonal, coupling = np.zeros((2, *self._unit.shape), inner.dtype)
        diagonal[:rank, :rank] = (inner + adjoint(inner)) / 2
        self.scale = max(self.scale, self._norm(np.concatenate([diagonal, *self.coupling[-1:]])))
        if filled >= _PANEL_COLUMNS:
            self._update()
        following, link = self._next_subspace(columns[filled:], turn)
        coupling[: len(link), :rank] = link
        self.diagonal.append(diagonal)
        self.coupling.append(coupling)
        self._turns.append(following)

    def basis(self) -> np.ndarray:
        """P, Q_1, ..., Q_(m+1) side by side, each padded to d columns."""
        size, dtype = len(self._reflectors[0]), self._unit.dtype
        packed, order = np.zeros((size, self._done), dtype, order="F"), np.arange(size)
        for vectors, swaps in zip(self._reflectors, self._swaps, strict=True):
            first = size - len(vectors)
            if swaps is not None:
                for array in (packed, order):
                    _swap_rows(array[first:], swaps)
            packed[first:, first : first + vectors.shape[1]] = vectors
        columns = self._orgqr(packed, np.concatenate(self._factors), 64 * size, True)[0]
        basis, first = np.zeros((size, len(self._turns), self.dimension), dtype), 0
        for block, turn in zip(basis.swapaxes(0, 1), self._turns, strict=True):
            block[order, : len(turn)] = columns[:, first : first + len(turn)] @ turn
            first += len(turn)
        return basis.reshape(size, -1)

    def _next_subspace(self, below: np.ndarray, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its turn and its coupling, from the coupling ``below`` to all the rest."""
        nothing = turn[:0, :0], turn[:0]
        if not len(below):
            return nothing
        factors = self._factorised(below)
        left, values, right, _ = self._gesvd(self._triangle(factors[0]), full_matrices=False)
        floor = Scales(self.scale, self._width).deflation_limit(self._tol, turn.dtype)
        if not (rank := np.count_nonzero(values > floor)):
            return nothing
        if rank < len(values):
            values, right = values[:rank], right[:rank]
            factors = self._factorised(below @ adjoint(right))
            left = np.diag(np.sign(factors[0].diagonal()))  # those columns were orthogonal already
        self._reflect(*factors)
        link = values[:, None] * (right @ turn)
        phases = np.sign(link[np.arange(rank), abs(link).argmax(axis=1)])
        return left * phases, link * phases.conj()[:, None]

    def _find_routines(self, dtype: np.dtype) -> None:
        kind = "he" if dtype.kind == "c" else "sy"
        self._gemm, self._hemv, self._hemm, self._her2k = get_blas_funcs(
            ("gemm", f"{kind}mv", f"{kind}mm", f"{kind}r2k"), dtype=dtype
        )
        self._geqrt, self._getrf, self._gesvd, self._orgqr = get_lapack_funcs(
            ("geqrt", "getrf", "gesvd", "orgqr"), dtype=dtype
        )

    def __getstate__(self) -> tuple[dict[str, Any], np.dtype]:
        """Fortran routines do not pickle."""
        return {name: x for name, x in vars(self).items() if not callable(x)}, self._gemm.dtype

    def __setstate__(self, state: tuple[dict[str, Any], np.dtype]) -> None:
        vars(self).update(state[0])
        self._find_routines(state[1])

    def _factorised(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """LAPACK's QR decomposition of a block, and the rows that were swapped for it.

        A reflection onto a row in which the column is zero would mix sectors that H keeps apart.
        Rounding would then couple them, and the chain would miss the end of each.
        """
        count = min(block.shape)
        packed, T, _ = self._geqrt(count, block)
        if abs(T.diagonal() - 1).min() > epsilon(block.dtype) ** 0.4:
            return packed, T, None
        swaps, block = self._getrf(block)[1], block.copy()
        _swap_rows(block, swaps)
        return *self._geqrt(count, block)[:2], swaps

    def _triangle(self, packed: np.ndarray) -> np.ndarray:
        rows, columns = min(packed.shape), packed.shape[1]
        return np.where(self._lower[:rows, :columns], 0, packed[:rows])

    def _reflect(self, packed: np.ndarray, T: np.ndarray, swaps: np.ndarray | None) -> None:
        """Apply the Q of a QR decomposition to both sides of H."""
        gemm, count, filled = self._gemm, len(T), self._done - self._corner
        if swaps is not None:
            for panel in (self._V, self._W):
                _swap_rows(panel[filled:], swaps)
            for row, other in enumerate(swaps):
                _swap_states(self._rest[filled:, filled:], row, other)
        V, W = self._V[:, :filled], self._W[:, :filled]
        new, top = self._V[:, filled : filled + count], np.s_[:count, :count]
        new[filled:] = packed[:, :count]
        new[filled:][top] = np.where(self._lower[top], packed[top], self._unit[top])
        product = self._W[:, filled : filled + count]
        if count <= _VECTOR_PRODUCTS:
            for column, vector in zip(product.T, new.T, strict=True):
                column[:] = self._hemv(1, self._rest, vector, lower=True)
        else:
            product[:] = self._hemm(1, self._rest, new, lower=True)
        X = product
        for one, other in ((V, W), (W, V)) if filled else ():
            X = gemm(-1, one, gemm(1, other, new, trans_a=2), 1, X, overwrite_c=True)
        X = gemm(1, X, T)
        product[:] = gemm(-0.5, new, adjoint(T) @ gemm(1, new, X, trans_a=2), 1, X)
        self._reflectors.append(packed[:, :count])
        self._factors.append(T.diagonal())
        self._swaps.append(swaps)
        self._done += count

    def _update(self) -> None:
        """Apply the panel to H, and drop the rows that are done."""
        filled = self._done - self._corner
        old, size = self._rest, len(self._rest) - filled
        # BLAS wants it contiguous. It moves forward in its own memory, since new pages are slow.
        self._rest = old.reshape(-1, order="F")[: size**2].reshape(size, size, order="F")
        for first in range(0, size, _PANEL_COLUMNS):
            last = first + _PANEL_COLUMNS
            self._rest[first:, first:last] = old[filled + first :, filled + first : filled + last]
        if size:
            V, W = self._V[filled:, :filled], self._W[filled:, :filled]
            self._rest = self._her2k(-1, V, W, 1, self._rest, lower=True, overwrite_c=True)
        self._corner, self._V, self._W = self._done, self._empty_panel(), self._empty_panel()

    def _empty_panel(self) -> np.ndarray:
        return np.zeros((len(self._rest), _PANEL_COLUMNS + self.dimension), self._rest.dtype, "F")

    def _norm(self, matrix: np.ndarray) -> float:
        return float(self._gesvd(matrix, compute_uv=False)[1][0])


def _swap_rows(array: np.ndarray, swaps: np.ndarray) -> None:
    for row, other in enumerate(swaps):
        array[[row, other]] = array[[other, row]]


def _swap_states(lower: np.ndarray, i: int, j: int) -> None:
    """Swap two rows and their columns, i <= j, in the lower triangle of a Hermitian matrix."""
    if i == j:
        return
    lower[[i, j], :i] = lower[[j, i], :i]
    lower[j + 1 :, [i, j]] = lower[j + 1 :, [j, i]]
    lower[i, i], lower[j, j], lower[j, i] = lower[j, j], lower[i, i], lower[j, i].conj()
    between = slice(i + 1, j)
    lower[between, i], lower[j, between] = np.conj(lower[j, between]), np.conj(lower[between, i])
