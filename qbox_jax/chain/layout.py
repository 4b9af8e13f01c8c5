"""Where the Lanczos vectors live: in NumPy, on one device, or spread over a mesh."""

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array
from ..operators.convert import HOST_ROWS
from ..operators.operator import HostOperator, Operator


class Layout:
    """Vectors in NumPy if they are short, where that beats compiling; otherwise on one device."""

    def __init__(self, operator: Operator, dtype: np.dtype) -> None:
        self.operator, self.dtype = operator, dtype
        self.on_host = isinstance(operator, HostOperator) or operator.size <= HOST_ROWS
        self.vector_bytes = operator.size * dtype.itemsize
        self.operator_bytes = sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(operator))

    def place(self, block: np.ndarray) -> Array:
        return block if self.on_host else jax.device_put(block)

    def zeros(self, columns: int) -> Array:
        return (np if self.on_host else jnp).zeros((self.operator.size, columns), self.dtype)

    def multiply(self, block: Array) -> Array:
        product = self.operator @ block
        return np.asarray(product) if self.on_host else product

    def trim(self, block: Array) -> Array:
        """A block as the user gets it, with n rows."""
        return block


def layout_for(operator: Operator, dtype: np.dtype, mesh: jax.sharding.Mesh | None) -> Layout:
    return Layout(operator, dtype)
