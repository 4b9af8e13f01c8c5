"""The rows of long arrays, sharded evenly over the devices of a mesh."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ..base.arrays import Array, is_traced
from ..base.errors import InputError


def checked_mesh(mesh: Any) -> Mesh:
    """The same devices with Auto axes, so that the compiler places whatever we do not."""
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise InputError(
            f"mesh must be a jax.sharding.Mesh with devices, not {mesh!r}: try "
            'jax.make_mesh((jax.device_count(),), ("rows",))'
        )
    if not mesh.local_devices:
        raise InputError("the mesh has no device of this process")
    auto, context = _auto(mesh.devices, mesh.axis_names), jax.sharding.get_abstract_mesh()
    if not context.empty and context != auto.abstract_mesh:
        raise InputError(
            "under jax.set_mesh, mesh= must be that mesh and have Auto axes: make it with "
            "axis_types=, or call this outside set_mesh"
        )
    return auto


def _auto(devices: np.ndarray, names: tuple[Any, ...]) -> Mesh:
    return Mesh(devices, names, axis_types=(AxisType.Auto,) * len(names))


@dataclasses.dataclass(frozen=True)
class RowShards:
    """n rows on a mesh. JAX wants equal shards, so rows of zeros follow the last."""

    mesh: Mesh
    size: int

    @property
    def length(self) -> int:
        return -(-self.size // self.mesh.size)

    @property
    def padded(self) -> int:
        return self.length * self.mesh.size

    @property
    def sharding(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))

    def assemble(self, part: Callable[[int], np.ndarray], shape: tuple[int, ...]) -> Array:
        """Stack ``part(k)``, of the given shape, on device k. A process makes only its own."""
        whole = (self.mesh.size * shape[0], *shape[1:])

        def at(index: Any) -> np.ndarray:
            return part((index[0].start or 0) // shape[0])

        with jax.core.eval_context():
            return jax.make_array_from_callback(whole, self.sharding, at)

    def place(self, array: np.ndarray) -> Array:
        """A padded copy of an array that every process holds."""
        shape = (self.length, *array.shape[1:])

        def part(device: int) -> np.ndarray:
            rows, shard = array[device * self.length :][: self.length], np.zeros(shape, array.dtype)
            shard[: len(rows)] = rows
            return shard

        return self.assemble(part, shape)

    def constrain(self, block: Array) -> Array:
        """Under jit, ask for a block to be sharded by rows."""
        return jax.lax.with_sharding_constraint(block, self.sharding)

    def pad(self, block: Array) -> Array:
        return self.constrain(jnp.pad(block, ((0, self.padded - self.size), (0, 0))))

    def trim(self, block: Array) -> Array:
        """The n rows, in as many equal shards as n and the number of devices allow."""
        if self.padded == self.size:
            return block
        devices = self.mesh.devices.reshape(math.gcd(self.size, self.mesh.size), -1)
        mesh = _auto(devices, ("rows", "copies"))
        return _first_rows(NamedSharding(mesh, PartitionSpec("rows")))(block, self.size)


@functools.lru_cache(maxsize=16)
def _first_rows(sharding: NamedSharding) -> Callable[[Array, int], Array]:
    return jax.jit(lambda block, size: block[:size], static_argnums=1, out_shardings=sharding)


def is_remote(array: Any) -> bool:
    """Whether part of an array lies in another process."""
    return isinstance(array, jax.Array) and not is_traced(array) and not array.is_fully_addressable


def gathered(array: Array) -> np.ndarray:
    """A whole array in NumPy. If it spans processes, all of them must call this together."""
    if isinstance(array, jax.Array) and is_remote(array) and not array.is_fully_replicated:
        mesh = cast(NamedSharding, array.sharding).mesh
        with jax.core.eval_context():
            array = jax.device_put(array, NamedSharding(mesh, PartitionSpec()))
    return np.asarray(array)
