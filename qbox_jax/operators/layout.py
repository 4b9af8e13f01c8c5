"""Where the long vectors of a run live: in NumPy, on one device, or sharded over a mesh."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array
from ..base.blocks import kernel_takes
from ..base.control import State, update_if, while_loop
from ..base.devices import committed_device, current_device
from ..base.sizes import GATHERED_COLUMNS, HOST_ROWS
from .operator import HostOperator, Operator
from .resources import DeviceBytes
from .sharded import ShardedProduct, shard_operator
from .shards import RowShards, gathered


class Layout:
    """Vectors in NumPy if they are short or the kernel takes them; otherwise on one device.

    Attributes:
        xp: the module for small arrays and for loops: NumPy, unless the values are traced.
        products: how many vectors H has multiplied.
    """

    xp: ModuleType = np
    products: Any = 0
    _committed: jax.Device | None = None

    def __init__(self, operator: Operator, dtype: np.dtype, width: int = 0) -> None:
        """``width`` is that of the blocks of a Lanczos run."""
        self.operator, self.dtype = operator, dtype
        self._committed = committed_device(operator)
        self.on_host = isinstance(operator, HostOperator) or operator.size <= HOST_ROWS
        self.on_host |= kernel_takes(operator.size, width, dtype) and self.device.platform == "cpu"
        self.vector_bytes = operator.size * dtype.itemsize
        self.operator_bytes = sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(operator))

    @property
    def device(self) -> jax.Device:
        """Where products run: the device to which H is committed, or else JAX's default one."""
        return self._committed or current_device()

    @property
    def runs_programs(self) -> bool:
        """Whether loops are compiled whole, since the host would wait for an accelerator."""
        return type(self) is Layout and not self.on_host and self.device.platform != "cpu"

    @property
    def device_bytes(self) -> DeviceBytes:
        return self._host_bytes if self.on_host else DeviceBytes.of(self.device)

    @functools.cached_property
    def _host_bytes(self) -> DeviceBytes:
        return DeviceBytes.of_host()

    @contextmanager
    def in_numpy(self) -> Iterator[None]:
        """On a CPU, keep vectors in NumPy for a while, whatever their length.

        Only NumPy can work on the part of a basis that is filled, and it compiles nothing.
        """
        before = self.on_host
        self.on_host |= type(self) is Layout and self.device.platform == "cpu"
        try:
            yield
        finally:
            self.on_host = before

    def place(self, block: Any) -> Any:
        return block if self.on_host else jax.device_put(block, self._committed)

    def adopt(self, block: Array) -> Array:
        """A block of this run, which may have been made on the other side of `in_numpy`."""
        return np.asarray(block) if self.on_host else jnp.asarray(block)

    def basis(self, columns: int) -> Array:
        """Zeros, which NumPy stores by columns, so that it can work on the first few."""
        if self.on_host:
            return np.zeros((self.operator.size, columns), self.dtype, order="F")
        return self.zeros(columns)

    def zeros(self, columns: int) -> Array:
        shape = (self.operator.size, columns)
        if self.on_host:
            return np.zeros(shape, self.dtype)
        return jnp.zeros(shape, self.dtype, device=self._committed)

    def random(self, columns: int, seed: int) -> Array:
        """Seeded real numbers between -1 and 1."""
        shape = (self.operator.size, columns)
        return self.place(np.random.default_rng(seed).uniform(-1, 1, shape).astype(self.dtype))

    def multiply(self, block: Array, *, writable: bool = True) -> Array:
        """A product from JAX is read-only in NumPy, so making it ``writable`` costs a copy."""
        self.products += block.shape[1]
        product = self._multiply(block)
        return np.require(product, requirements="W") if writable and self.on_host else product

    def multiply_padded(self, block: Array) -> Array:
        """For a block of changing width. A compiled product is padded to one of a few widths."""
        width = block.shape[1]
        padded = 1 << (width - 1).bit_length() if width <= 8 else -(-width // 8) * 8
        if padded == width or not isinstance(block, np.ndarray) or self.operator._any_width:
            return self.multiply(block)
        return self.multiply(np.pad(block, ((0, 0), (0, padded - width))))[:, :width]

    def while_loop(
        self, go_on: Callable[[State], Any], step: Callable[[State], State], state: State
    ) -> State:
        """A loop whose products are counted, also when it is compiled."""

        carry = self.products, state
        self.products, state = while_loop(
            self.xp, lambda x: go_on(x[1]), self._counted(step), carry
        )
        return state

    def update_if(self, needed: Any, update: Callable[[State], State], state: State) -> State:
        """The same for a branch."""
        carry = self.products, state
        self.products, state = update_if(self.xp, needed, self._counted(update), carry)
        return state

    def _counted(
        self, step: Callable[[State], State]
    ) -> Callable[[tuple[Any, State]], tuple[Any, State]]:
        def counted(carry: tuple[Any, State]) -> tuple[Any, State]:
            self.products = carry[0]
            state = step(carry[1])
            return self.products, state

        return counted

    def _multiply(self, block: Array) -> Array:
        product = self.operator @ block
        # NumPy is fastest if all blocks are stored alike.
        if not self.on_host:
            return product
        return np.asarray(product, order="F" if np.isfortran(np.asarray(block)) else "C")

    def trim(self, block: Array) -> Array:
        """A block as the user gets it, with n rows."""
        return block

    def gather(self, block: Array) -> np.ndarray:
        """The inverse of `place`. Every process of a mesh must call it."""
        return gathered(block)[: self.operator.size]


class TracedLayout(Layout):
    """Under ``jit`` or ``vmap``, where the compiler places the vectors."""

    xp = jnp

    def __init__(self, operator: Operator, dtype: np.dtype) -> None:
        super().__init__(operator, dtype)
        self.on_host, self._committed = False, None

    def place(self, block: Array) -> Array:
        return jnp.asarray(block)

    def random(self, columns: int, seed: int) -> Array:
        """A hash of the position, which compiles faster than a generator."""
        count = jnp.arange(self.operator.size * columns, dtype=jnp.uint32) + np.uint32(seed << 24)
        for _ in range(3):
            count = (count ^ (count >> 15)) * np.uint32(0x2C1B3C6D) + np.uint32(1)
        return (count.astype(self.dtype) / 2**31 - 1).reshape(-1, columns)


class MeshLayout(Layout):
    """Each device holds a shard of the rows of every vector. Sizes are those on one device."""

    def __init__(self, operator: Operator, dtype: np.dtype, mesh: jax.sharding.Mesh) -> None:
        self.operator, self.dtype, self.on_host = shard_operator(operator, mesh), dtype, False
        self.rows = rows = RowShards(mesh, operator.size)
        self.vector_bytes = rows.length * dtype.itemsize
        self.operator_bytes = GATHERED_COLUMNS * rows.padded * dtype.itemsize + sum(
            leaf.addressable_data(0).nbytes
            for leaf in jax.tree.leaves(self.operator)
            if isinstance(leaf, jax.Array)
        )

    @property
    def device(self) -> jax.Device:
        return self.rows.mesh.local_devices[0]

    @functools.cached_property
    def device_bytes(self) -> DeviceBytes:
        """The least of any device, since all processes must keep the same vectors."""
        local = self.rows.mesh.local_devices
        total, on_accelerator = min(map(DeviceBytes.of, local))
        sharing = 1 if on_accelerator else len(local)  # CPU devices share the memory of a process
        megabytes = np.array([total / 1e6 / sharing], np.float32)
        least = gathered(self.rows.assemble(lambda _: megabytes, (1,))).min()
        return DeviceBytes(1e6 * float(least), on_accelerator)

    def place(self, block: Array) -> Array:
        return self.rows.place(np.asarray(block))

    def zeros(self, columns: int) -> Array:
        shape = (self.rows.length, columns)
        return self.rows.assemble(lambda _: np.zeros(shape, self.dtype), shape)

    def _multiply(self, block: Array) -> Array:
        return _sharded_product(self.operator.apply, self.operator.params, block)

    def trim(self, block: Array) -> Array:
        return self.rows.trim(block)


@functools.partial(jax.jit, static_argnums=0)
def _sharded_product(product: ShardedProduct, params: Any, block: Array) -> Array:
    rows, columns = product.rows, block.shape[1]
    apply = functools.partial(product.padded, rows, params)
    if columns <= GATHERED_COLUMNS:
        return rows.constrain(apply(block) if columns else block)
    groups = jnp.pad(block, ((0, 0), (0, -columns % GATHERED_COLUMNS)))
    groups = groups.reshape(rows.padded, -1, GATHERED_COLUMNS).swapaxes(0, 1)
    products = jax.lax.map(apply, groups).swapaxes(0, 1)
    return rows.constrain(products.reshape(rows.padded, -1)[:, :columns])
