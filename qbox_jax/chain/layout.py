"""Where the Lanczos vectors live: in NumPy, on one device, or spread over a mesh."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array
from ..operators.convert import HOST_ROWS
from ..operators.operator import HostOperator, Operator
from ..operators.rows import Rows, checked_mesh, gathered
from ..operators.split import SplitProduct, split_operator
from .resources import machine_memory

_GATHERED_COLUMNS = 4
"""A product on a mesh may need whole vectors on every device: so many at a time."""


class Layout:
    """Vectors in NumPy if they are short, where that beats compiling; otherwise on one device."""

    def __init__(self, operator: Operator, dtype: np.dtype) -> None:
        self.operator, self.dtype = operator, dtype
        self.on_host = isinstance(operator, HostOperator) or operator.size <= HOST_ROWS
        self.vector_bytes = operator.size * dtype.itemsize
        self.operator_bytes = sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(operator))
        self.device_bytes = machine_memory()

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

    def gather(self, block: Array) -> np.ndarray:
        """The inverse of `place`. Every process of a mesh must call it."""
        return gathered(block)[: self.operator.size]


class MeshLayout(Layout):
    """Each device holds a share of the rows of every vector. Sizes are those on one device."""

    def __init__(self, operator: Operator, dtype: np.dtype, mesh: jax.sharding.Mesh) -> None:
        self.operator, self.dtype, self.on_host = split_operator(operator, mesh), dtype, False
        self.rows = rows = Rows(mesh, operator.size)
        self.vector_bytes = rows.share * dtype.itemsize
        self.operator_bytes = _GATHERED_COLUMNS * rows.padded * dtype.itemsize + sum(
            leaf.addressable_data(0).nbytes
            for leaf in jax.tree.leaves(self.operator)
            if isinstance(leaf, jax.Array)
        )
        # The CPU devices of a process share its memory. All processes must keep the same blocks.
        local = mesh.local_devices
        megabytes = machine_memory() / 1e6 / (len(local) if local[0].platform == "cpu" else 1)
        each = rows.assemble(lambda _: np.array([megabytes], np.float32), (1,))
        self.device_bytes = 1e6 * float(gathered(each).min())

    def place(self, block: np.ndarray) -> Array:
        return self.rows.place(block)

    def zeros(self, columns: int) -> Array:
        shape = (self.rows.share, columns)
        return self.rows.assemble(lambda _: np.zeros(shape, self.dtype), shape)

    def multiply(self, block: Array) -> Array:
        return _multiply(self.operator.apply, self.operator.params, block)

    def trim(self, block: Array) -> Array:
        return self.rows.trim(block)


@functools.partial(jax.jit, static_argnums=0)
def _multiply(product: SplitProduct, params: Any, block: Array) -> Array:
    rows, columns = product.rows, block.shape[1]
    apply = functools.partial(product.padded, rows, params)
    if columns <= _GATHERED_COLUMNS:
        return rows.spread(apply(block) if columns else block)
    groups = jnp.pad(block, ((0, 0), (0, -columns % _GATHERED_COLUMNS)))
    groups = groups.reshape(rows.padded, -1, _GATHERED_COLUMNS).swapaxes(0, 1)
    products = jax.lax.map(apply, groups).swapaxes(0, 1)
    return rows.spread(products.reshape(rows.padded, -1)[:, :columns])


def layout_for(operator: Operator, dtype: np.dtype, mesh: jax.sharding.Mesh | None) -> Layout:
    if mesh is None:
        return Layout(operator, dtype)
    return MeshLayout(operator, dtype, checked_mesh(mesh))
