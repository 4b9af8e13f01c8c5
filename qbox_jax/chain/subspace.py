"""An orthonormal basis of fixed capacity, which the restarted solvers fill and compress.

The basis is one array (n, m). NumPy stores it by columns and works on those in use. On a device its
shape is fixed, and the others are zero. So is a deflated column, which is marked as not live.
"""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, adjoint, epsilon, hermitian_part
from ..base.blocks import gram
from ..base.control import put, while_loop
from ..operators.problem import Problem
from .ritz import norms

_ROWS_AT_ONCE = 2_048
_MOST_SWEEPS = 4


class Subspace(NamedTuple):
    """The basis, the projections of H and of P on it, and which columns are live and in use."""

    basis: Array
    projection: Array
    amplitudes: Array
    live: Array
    used: Any

    @classmethod
    def empty(cls, problem: Problem, capacity: int) -> "Subspace":
        xp, rows = problem.layout.xp, problem.space.dimension if problem.space else 1
        projection, amplitudes = (xp.zeros((k, capacity), problem.dtype) for k in (capacity, rows))
        basis, live = problem.layout.basis(capacity), xp.zeros(capacity, bool)
        return cls(basis, projection, amplitudes, live, xp.asarray(0))

    def extended(
        self, problem: Problem, basis: Array, block: Array, columns: Array, live: Array, used: Any
    ) -> "Subspace":
        """After a block was written behind those in use. ``columns`` is basis^H H block."""
        xp, first = problem.layout.xp, self.used
        projection = put(xp, self.projection, adjoint(columns), first, 0)
        projection = hermitian_part(put(xp, projection, columns, 0, first))
        amplitudes = put(xp, self.amplitudes, amplitudes_of(problem, block), 0, first)
        live = put(xp, self.live[None], live[None], 0, first)[0]
        return Subspace(basis, projection, amplitudes, live, used)


def amplitudes_of(problem: Problem, states: Array) -> Array:
    """P^H states. Without a model space there are none."""
    if problem.space is None:
        return problem.layout.xp.zeros((1, states.shape[1]), states.dtype)
    if isinstance(states, np.ndarray):
        return problem.space.amplitudes(states)
    return problem.layout.xp.asarray(gram(problem.model_vectors(), states))


def write(basis: Array, block: Array, first: Any) -> Array:
    """The basis with a block in the columns from ``first`` on. Its memory is used again."""
    if isinstance(basis, np.ndarray):
        basis[:, first : first + block.shape[1]] = block
        return basis
    return _write_on_device(basis, block, first)


@functools.partial(jax.jit, donate_argnums=0)
def _write_on_device(basis: Array, block: Array, first: Any) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(basis, block, first, 1)


def without_dead(block: Array, live: Array) -> Array:
    """In NumPy, only the live columns. On a device shapes are fixed, and the block stays whole."""
    return block[:, live] if isinstance(block, np.ndarray) and not live.all() else block


def extent(xp: ModuleType, live: Array) -> Any:
    """The number of columns up to the last live one."""
    return (live * (xp.arange(len(live)) + 1)).max(initial=0)


def overlaps(xp: ModuleType, basis: Array, used: Any, block: Array) -> Array:
    """basis^H block, of shape (m, k)."""
    if not isinstance(basis, np.ndarray):
        return xp.asarray(gram(basis, block))
    return np.pad(gram(basis[:, :used], block), ((0, basis.shape[1] - used), (0, 0)))


def combine(basis: Array, used: Any, coefficients: Array) -> Array:
    """basis @ coefficients. NumPy is fastest if the result is stored by columns too."""
    if isinstance(basis, np.ndarray):
        return (coefficients[:used].T @ basis[:, :used].T).T
    return jax.numpy.matmul(basis, coefficients)


def compress(basis: Array, used: Any, coefficients: Array) -> Array:
    """Replace the basis, in its own memory, by a few combinations of its columns."""
    kept = coefficients.shape[1]
    if not isinstance(basis, np.ndarray):
        return _compress_on_device(basis, coefficients)
    for first in range(0, len(basis), _ROWS_AT_ONCE):
        rows = basis[first : first + _ROWS_AT_ONCE]
        rows[:, :kept] = combine(rows, used, coefficients)
    return basis


@functools.partial(jax.jit, donate_argnums=0)
def _compress_on_device(basis: Array, coefficients: Array) -> Array:
    return jax.numpy.pad(
        basis @ coefficients, ((0, 0), (0, len(coefficients) - coefficients.shape[1]))
    )


def orthonormalise(
    xp: ModuleType, basis: Array, used: Any, block: Array, floor: Any
) -> tuple[Array, Array, Array]:
    """Q, C and B with block = basis C + Q B. Directions weaker than ``floor`` are deflated.

    A Gram matrix resolves only half the digits, so a sweep that cancels much is repeated.
    """
    width, eps = block.shape[1], epsilon(block.dtype)

    def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, block, total, factor, _ = state
        inside = overlaps(xp, basis, used, block)
        block = block - combine(basis, used, inside)
        squares, axes = xp.linalg.eigh(xp.asarray(gram(block, block)))
        squares, axes = squares[::-1], axes[:, ::-1]
        lengths = xp.maximum(squares, 64 * eps * squares[0]) ** 0.5
        turned = lengths[:, None] * (adjoint(axes) @ factor)
        keep = norms(turned.T) > floor
        block = combine(
            block, width, axes * (keep / xp.where(keep, lengths, 1)).astype(lengths.dtype)
        )
        again = (
            keep & (squares < xp.maximum(squares[0] / 1e3, norms(inside).max() ** 2 / 4))
        ).any()
        return count + 1, block, total + inside @ factor, turned * keep[:, None], again

    total, unit = xp.zeros((basis.shape[1], width), block.dtype), xp.eye(width, dtype=block.dtype)
    unit = unit * xp.asarray(block.any(axis=0))
    state = 0, block, total, unit, xp.asarray(True)
    return while_loop(xp, lambda x: x[4] & (x[0] < _MOST_SWEEPS), sweep, state)[1:4]


def eigenpairs(xp: ModuleType, projection: Array, live: Array) -> tuple[Array, Array, Array]:
    """Ritz values, ascending; their vectors; and which exist. The others come last."""
    size = len(live)
    exists, diagonal = xp.arange(size) < live.sum(), projection.diagonal().real
    shift = diagonal[xp.argmin(xp.where(live, abs(diagonal), np.inf))]
    matrix = (projection - shift * xp.eye(size, dtype=diagonal.dtype)) * (live[:, None] & live)
    bound = (
        2 * abs(matrix).sum(axis=0).max()
        + epsilon(shift.dtype) * abs(shift)
        + np.finfo(shift.dtype).tiny ** 0.25
    )
    if xp is not np:
        values, vectors = xp.linalg.eigh(matrix + xp.diag(bound * ~live))
        return values + shift, vectors * (live[:, None] & exists), exists
    values, vectors = np.full(size, bound), np.zeros_like(matrix)
    values[exists], vectors[np.ix_(live, exists)] = np.linalg.eigh(matrix[np.ix_(live, live)])
    return values + shift, vectors, exists
