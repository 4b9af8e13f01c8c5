"""The product of a sparse matrix with a block of vectors.

Compressed rows (CSR) serve a CPU, where they need no conversion. Elsewhere JAX lowers their product
to a cumulative sum and a scatter, so code that may run on an accelerator uses padded rows.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from ..base import kernel
from ..base.arrays import Array, is_traced, on_device
from ..base.sizes import FUSED_SLOTS, OVERFLOW_COST, PADDING_FACTOR, SPARSE_LANES
from .operator import Operator


@jax.tree_util.register_pytree_node_class
class CompressedOperator(Operator):
    """Compressed rows. They stay in NumPy, where the kernel and SciPy read them."""

    @property
    def _any_width(self) -> bool:
        return _on_one_cpu(self)

    def _multiply(self, block: Array) -> Array:
        if is_traced(self, block) or not _on_one_cpu(self, block):
            return super()._multiply(block)
        product = host_product(*map(np.asarray, (*self.params, block)))
        if isinstance(block, np.ndarray):
            return product
        return jax.device_put(product, block.sharding if block.committed else None)


def compressed_operator(matrix: scipy.sparse.csr_array) -> Operator:
    """It shares the memory of the matrix."""
    params = tuple(map(np.ascontiguousarray, (matrix.data, matrix.indices, matrix.indptr)))
    return CompressedOperator(_traced_product, matrix.shape[0], params, matrix.dtype)


def _on_one_cpu(*trees: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return all([device.platform for device in x.devices()] == ["cpu"] for x in arrays)


def host_product(
    values: np.ndarray, columns: np.ndarray, starts: np.ndarray, block: np.ndarray
) -> np.ndarray:
    """A square CSR matrix times a block (n, k): in the kernel, or without one in SciPy."""
    if (library := kernel.library()) is None or values.dtype != block.dtype:
        product = scipy.sparse.csr_array((values, columns, starts), (len(block),) * 2) @ block
        return product.astype(block.dtype, copy=False)
    return library.call("sparse", block.shape, block.dtype, (block, values, columns, starts))


def finite_and_hermitian(matrix: scipy.sparse.csr_array) -> bool:
    """Whether one pass of the kernel shows that it is. If not, it may be so all the same."""
    library, arrays = kernel.library(), (matrix.data, matrix.indices, matrix.indptr)
    return library is not None and bool(library.call("hermitian", (), bool, arrays))


def _traced_product(params: Any, block: Array) -> Array:
    from jax.experimental import sparse  # it is slow to load

    values, columns, starts = params
    size, width = block.shape
    matrix = sparse.BCSR((values.astype(block.dtype), columns, starts), shape=(size, size))
    return (matrix @ jnp.pad(block, ((0, 0), (0, -width % SPARSE_LANES))))[:, :width]


class Overflow(NamedTuple):
    """The entries that do not fit in padded rows, sorted by row."""

    values: Array
    rows: Array
    columns: Array


class PaddedRows(NamedTuple):
    """A sparse matrix in the hybrid format: ELLPACK, and coordinates for unusually long rows.

    Attributes:
        values, columns: shape (width, rows), so that the threads of neighbouring rows read
            neighbouring memory. Short rows end in zeros, in column 0.
        overflow: None if every row fits.
    """

    values: Array
    columns: Array
    overflow: Overflow | None


def padded_shape(starts: np.ndarray, shards: int = 1) -> tuple[int, int]:
    """The width for a CSR matrix, and the most entries that overflow in any equal shard of rows."""
    lengths = np.diff(starts)
    width = int(lengths.max())
    if width * len(lengths) > PADDING_FACTOR * int(starts[-1]):
        width = int(np.quantile(lengths, 1 - 1 / OVERFLOW_COST, method="lower"))
    width = max(width, 1)
    return width, int(np.maximum(lengths - width, 0).reshape(shards, -1).sum(axis=1).max())


def pad_rows(
    matrix: scipy.sparse.csr_array, starts: np.ndarray, width: int, overflow: int
) -> PaddedRows:
    """Consecutive rows of a matrix, which begin at ``starts``, in arrays of the given sizes."""
    lengths = np.diff(starts)
    index = np.int32 if matrix.shape[1] < 2**31 else np.int64
    values, columns = (np.zeros((width, len(lengths)), dtype) for dtype in (matrix.dtype, index))
    for slot in range(width):
        filled = lengths > slot
        entries = starts[:-1][filled] + slot
        values[slot, filled], columns[slot, filled] = matrix.data[entries], matrix.indices[entries]
    if not overflow:
        return PaddedRows(values, columns, None)
    excess = np.maximum(lengths - width, 0)
    rows = np.repeat(np.arange(len(lengths), dtype=index), excess)
    entries = np.arange(len(rows)) + (starts[1:] - np.cumsum(excess))[rows]
    spare = (0, overflow - len(rows))  # zeros in the last row, which keep the rows sorted
    rest = Overflow(
        np.pad(matrix.data[entries], spare),
        np.pad(rows, spare, constant_values=len(lengths) - 1),
        np.pad(matrix.indices[entries].astype(index), spare),
    )
    return PaddedRows(values, columns, rest)


def padded_product(matrix: PaddedRows, block: Array) -> Array:
    """Each row gathers its terms. Only the overflow is scattered."""

    def terms(values: Array, columns: Array) -> Array:
        return values.astype(block.dtype)[:, None] * rows_of(block, columns)

    # Reverse mode gathers again, rather than keeping a copy of the block for every slot.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(total: Array, values: Array, columns: Array) -> Array:
        return sum(map(terms, values, columns), total)

    # A loop over groups of slots is several times faster on a CPU than an unrolled `lax.scan`.
    def add_group(group: Array, total: Array) -> Array:
        slots = (lax.dynamic_slice_in_dim(x, group * FUSED_SLOTS, FUSED_SLOTS) for x in padded)
        return add(total, *slots)

    padded, (width, size) = (matrix.values, matrix.columns), matrix.values.shape
    total = jnp.zeros((size, block.shape[1]), block.dtype)
    if groups := width // FUSED_SLOTS:
        total = lax.fori_loop(0, groups, add_group, total)
    total = add(total, *(x[groups * FUSED_SLOTS :] for x in padded))
    if (rest := matrix.overflow) is None:
        return total
    return total + _row_sums(terms(rest.values, rest.columns), rest.rows, size)


def rows_of(array: Array, index: Array) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _row_sums(terms: Array, rows: Array, size: int) -> Array:
    return jax.ops.segment_sum(terms, rows, size, indices_are_sorted=True)


@jax.tree_util.register_pytree_node_class
class PaddedOperator(Operator):
    """Its ``params`` are `PaddedRows`."""

    def diagonal(self) -> Array:
        values, columns, rest = self.params
        diagonal = jnp.where(columns == jnp.arange(self.size), values, 0).sum(axis=0)
        if rest is None:
            return diagonal
        on_diagonal = jnp.where(rest.rows == rest.columns, rest.values, 0)
        return diagonal + _row_sums(on_diagonal, rest.rows, self.size)


def padded_operator(matrix: scipy.sparse.csr_array) -> Operator:
    return PaddedOperator(padded_product, matrix.shape[0], padded_rows(matrix), matrix.dtype)


def padded_rows(matrix: scipy.sparse.csr_array) -> PaddedRows:
    return jax.tree.map(on_device, pad_rows(matrix, matrix.indptr, *padded_shape(matrix.indptr)))
