"""The product of a sparse matrix with a block of vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from ..arrays import Array, is_traced
from ..sizes import SPARSE_LANES
from .operator import Operator


@jax.tree_util.register_pytree_node_class
class SparseOperator(Operator):
    """Compressed rows. On a CPU, SciPy and XLA read the same memory."""

    def _multiply(self, block: Array) -> Array:
        if block.shape[1] >= SPARSE_LANES or is_traced(self, block) or not _on_one_cpu(self, block):
            return super()._multiply(block)
        product = compressed_rows(tuple(map(np.asarray, self.params)), np.asarray(block))
        return product if isinstance(block, np.ndarray) else jax.device_put(product)


def sparse_operator(matrix: scipy.sparse.csr_array) -> Operator:
    params = (jnp.array(matrix.data), jnp.array(matrix.indices), jnp.array(matrix.indptr))
    return SparseOperator(compressed_rows, matrix.shape[0], params, matrix.dtype)


def _on_one_cpu(*trees: Any) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    return all([device.platform for device in x.devices()] == ["cpu"] for x in arrays)


def compressed_rows(params: Any, block: Array) -> Array:
    """The product with a square CSR matrix. Entries after the last row are padding."""
    values, columns, starts = params
    size, width = block.shape
    if isinstance(block, np.ndarray):
        product = scipy.sparse.csr_array(params, (size, size)) @ block
        return product.astype(block.dtype, copy=False)
    matrix = sparse.BCSR((values.astype(block.dtype), columns, starts), shape=(size, size))
    return (matrix @ jnp.pad(block, ((0, 0), (0, -width % SPARSE_LANES))))[:, :width]
