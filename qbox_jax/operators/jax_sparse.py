"""JAX's own sparse matrices. Their module is slow to load, so this one is imported on demand."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from ..base.arrays import Array, floating, is_traced
from .operator import Operator
from .sparse import PaddedOperator, PaddedRows, padded_product, padded_rows, rows_of


@jax.tree_util.register_pytree_node_class
class JaxSparseOperator(Operator):
    """A matrix whose indices are traced, which only JAX's own product can multiply."""

    def diagonal(self) -> Array | None:
        matrix = self.params.to_bcoo() if isinstance(self.params, sparse.BCSR) else self.params
        if not isinstance(matrix, sparse.BCOO) or matrix.n_sparse != 2:
            return None
        rows, columns = matrix.indices.T
        return jax.ops.segment_sum(matrix.data * (rows == columns), rows, self.size)


def traced_operator(matrix: Any) -> Operator:
    padded = _with_known_pattern(matrix)
    return padded or JaxSparseOperator(_matmul, matrix.shape[0], matrix, floating(matrix.dtype))


def _matmul(matrix: Any, block: Array) -> Array:
    return matrix @ block


def to_scipy(matrix: Any) -> scipy.sparse.sparray:
    if getattr(matrix, "n_batch", 0) or getattr(matrix, "n_dense", 0):
        with jax.core.eval_context():
            matrix = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
    values = np.asarray(matrix.data)
    if isinstance(matrix, sparse.BCOO | sparse.COO):
        if isinstance(matrix, sparse.BCOO):
            rows, columns = np.asarray(matrix.indices).T
        else:
            rows, columns = np.asarray((matrix.row, matrix.col))
        stored = np.maximum(rows, columns) < matrix.shape[0]  # JAX pads with indices out of range
        entries = (values[stored], (rows[stored], columns[stored]))
        return scipy.sparse.coo_array(entries, shape=matrix.shape)
    layout = scipy.sparse.csc_array if isinstance(matrix, sparse.CSC) else scipy.sparse.csr_array
    return layout((values, np.asarray(matrix.indices), np.asarray(matrix.indptr)), matrix.shape)


def _with_known_pattern(matrix: Any) -> Operator | None:
    """Padded rows for a BCOO or BCSR matrix of which only the values are traced; else None."""
    if not isinstance(matrix, sparse.BCOO | sparse.BCSR) or matrix.n_batch or matrix.n_dense:
        return None
    size = matrix.shape[0]
    if is_traced(matrix.indices, getattr(matrix, "indptr", None)):
        return None
    columns = np.asarray(matrix.indices)
    if isinstance(matrix, sparse.BCSR):
        starts, order = np.asarray(matrix.indptr), np.arange(len(columns))
    else:
        rows, columns = columns.T
        order = np.flatnonzero(np.maximum(rows, columns) < size)  # JAX pads with larger indices
        order = order[np.argsort(rows[order], kind="stable")]
        starts = np.searchsorted(rows[order], np.arange(size + 1))
    # Lay out the numbers of the entries, from 1, so that the padding picks a leading zero.
    numbers = padded_rows(scipy.sparse.csr_array((order + 1, columns[order], starts), matrix.shape))
    dtype = floating(matrix.dtype)
    values, rest = jnp.pad(matrix.data.astype(dtype), (1, 0)), numbers.overflow
    rest = None if rest is None else rest._replace(values=rows_of(values, rest.values))
    params = PaddedRows(rows_of(values, numbers.values), numbers.columns, rest)
    return PaddedOperator(padded_product, size, params, dtype)
