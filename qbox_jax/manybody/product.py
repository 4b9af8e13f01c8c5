"""The product of an operator's tables and coefficients with a block of vectors."""

import jax

from ..arrays import Array
from . import gathers
from .tables import Tables

_product = jax.jit(gathers.product, static_argnums=0)


def multiply(tables: Tables, coefficients: Array, block: Array) -> Array:
    """From shape (columns of the operator, k) to (its rows, k), in the dtype of the block."""
    return _product(tables, coefficients.astype(block.dtype), block)
