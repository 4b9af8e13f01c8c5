"""The product of a sparse matrix with a block of vectors."""

from typing import Any

import jax.numpy as jnp
import scipy.sparse
from jax.experimental import sparse

from ..arrays import Array
from .operator import Operator


def sparse_operator(matrix: scipy.sparse.csr_array) -> Operator:
    params = (jnp.asarray(matrix.data), jnp.asarray(matrix.indices), jnp.asarray(matrix.indptr))
    return Operator(_compressed_rows, matrix.shape[0], params, matrix.dtype)


def _compressed_rows(params: Any, block: Array) -> Array:
    values, columns, starts = params
    shape = (len(block), len(block))
    return sparse.BCSR((values.astype(block.dtype), columns, starts), shape=shape) @ block
