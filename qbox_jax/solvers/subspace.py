"""An orthonormal basis of fixed capacity, which the restarted solvers fill and compress; and the
loop that drives them.

The basis is one array (n, m). NumPy stores it by columns and works on those in use. On a device its
shape is fixed, and the others are zero. So is a deflated column, which is marked as not live.
"""

import functools
import itertools
import math
from collections.abc import Callable
from contextlib import nullcontext
from types import ModuleType
from typing import Any

import jax
import numpy as np

from ..base.arrays import Array, adjoint, epsilon, hermitian_part
from ..base.blocks import gram
from ..base.control import State, while_loop
from ..base.errors import InputError
from ..base.progress import progress_bar
from ..base.threads import deferred_interrupt
from ..chain.chain_file import read_state_file, write_state_file
from ..chain.checkpoint import Checkpoint
from ..chain.ritz import norms
from ..chain.snapshot import difference, identity_members
from ..operators.layout import Layout
from ..operators.model_space import RandomSpace
from ..operators.problem import Problem

_ROWS_AT_ONCE = 2_048
_MOST_SWEEPS = 4


def allocate(layout: Layout, columns: int) -> Array:
    if layout.on_host:
        return np.zeros((layout.operator.size, columns), layout.dtype, order="F")
    return layout.zeros(columns)


def write(basis: Array, block: Array, first: Any) -> Array:
    """The basis with a block in the columns from ``first`` on. Its memory is used again."""
    if isinstance(basis, np.ndarray):
        basis[:, first : first + block.shape[1]] = block
        return basis
    return _write_on_device(basis, block, first)


@functools.partial(jax.jit, donate_argnums=0)
def _write_on_device(basis: Array, block: Array, first: Any) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(basis, block, first, 1)


def without_dead(xp: ModuleType, block: Array, live: Array) -> Array:
    """In NumPy, only the live columns. On a device shapes are fixed, and the block stays whole."""
    return (
        block[:, live] if xp is np and isinstance(block, np.ndarray) and not live.all() else block
    )


def extent(xp: ModuleType, live: Array) -> Any:
    """The number of columns up to the last live one."""
    return (live * (xp.arange(len(live)) + 1)).max(initial=0)


def multiply(layout: Layout, block: Array) -> Array:
    """H times a block of changing width. A compiled product is padded to one of a few widths."""
    width = block.shape[1]
    padded = 1 << (width - 1).bit_length() if width <= 8 else -(-width // 8) * 8
    if not isinstance(block, np.ndarray) or layout.operator._any_width:
        padded = width
    if padded == width:
        return layout.multiply(block)
    return layout.multiply(np.pad(block, ((0, 0), (0, padded - width))))[:, :width]


def put(xp: ModuleType, matrix: Array, part: Array, row: Any, column: Any) -> Array:
    """A copy of a small matrix with a part replaced."""
    if xp is not np:
        return jax.lax.dynamic_update_slice(
            matrix, part.astype(matrix.dtype), (row + 0 * column, column + 0 * row)
        )
    matrix = np.array(matrix)
    matrix[row : row + part.shape[0], column : column + part.shape[1]] = part
    return matrix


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


def extended(xp: ModuleType, projection: Array, columns: Array, first: Any) -> Array:
    """The projection of H with new columns, and with the rows that mirror them."""
    projection = put(xp, put(xp, projection, adjoint(columns), first, 0), columns, 0, first)
    return hermitian_part(projection)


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


def iterate(
    problem: Problem,
    label: str,
    go_on: Callable[[Any], Any],
    step: Callable[[State], State],
    state: State,
    long: tuple[str, ...],
) -> State:
    """Repeat a step: compiled under jit, and else with a progress bar and checkpoints.

    The state is a named tuple of arrays, with an ``excess`` that must reach 1.

    Args:
        label: names the solver and all that its state depends on, beside H, P and the tolerance.
        long: the fields that hold vectors of the full space.
    """
    layout = problem.layout
    if problem.traced:
        return layout.while_loop(go_on, step, state)
    checkpoint = Checkpoint(problem.resource("checkpoint"))
    space = problem.space or RandomSpace(problem.size, 1)
    current: list[Any] = [state]
    del state

    def write(path: str) -> None:
        about = {"size": problem.size, "label": label, "products": layout.products}
        arrays = (
            (f"state_{name}", layout.trim(value) if name in long else value)
            for name, value in current[0]._asdict().items()
        )
        write_state_file(
            path, itertools.chain((about | identity_members(problem, space)).items(), arrays)
        )

    def restore(path: str) -> None:
        saved = read_state_file(path, current[0]._fields)
        other = difference(problem, space, saved, saved["state_basis"].dtype)
        if other is None and str(saved["label"]) != label:
            other = f"with other settings: {saved['label']}, not {label}"
        if other is not None:
            raise InputError(f"{path}: this checkpoint was made {other}")
        values = {}
        for name, blank in current[0]._asdict().items():
            value, shape = saved.pop(f"state_{name}"), np.shape(blank)
            if value.shape != ((problem.size, shape[1]) if name in long else shape):
                raise InputError(f"{path}: the checkpoint is damaged: {name!r} has another shape")
            values[name] = layout.place(value) if name in long else value[()]
        current[0], layout.products = current[0]._replace(**values), int(saved["products"])

    checkpoint.resume(restore)
    # A step overwrites the basis, so Ctrl-C must wait for its end if the state is to be saved.
    whole_steps = nullcontext if checkpoint.path is None else deferred_interrupt
    with progress_bar(problem.resource("progress")) as show, checkpoint.saving(write) as after_step:
        done = 0.0
        while go_on(current[0]):
            with whole_steps():
                current[0] = jax.block_until_ready(step(current[0]))
                after_step()
            excess = min(max(float(current[0].excess), 1), 1 / problem.tol)
            done = max(done, 1 + math.log(excess) / math.log(min(problem.tol, 0.1)))
            show(f"{label.partition(',')[0]}: {layout.products:,} products", done)
    return current[0]
