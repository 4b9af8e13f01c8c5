"""Energies that are sharded over a mesh: each device computes its own shard."""

import functools
import inspect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..base.arrays import Array, is_traced
from ..base.devices import enable_x64

F = TypeVar("F", bound=Callable[..., Any])


def over_shards(function: F) -> F:
    """Let ``function(chain, energies, ...)`` take sharded energies, and shard its results alike.

    The shape of every array in the result must begin with that of the energies.
    """
    signature = inspect.signature(function)
    name = list(signature.parameters)[1]

    @functools.wraps(function)
    def sharded(*args: Any, **keywords: Any) -> Any:
        sharding = _sharding(args[1] if len(args) > 1 else keywords.get(name))
        if sharding is None:
            return function(*args, **keywords)
        chain, energies, *rest = (bound := signature.bind(*args, **keywords)).args
        traced = is_traced(args, keywords)
        chain = chain if traced else _unplaced(chain)

        def compute(shard: Array) -> Any:
            return function(chain, shard, *rest, **bound.kwargs)

        return (_compiled if traced else _device_by_device)(compute, energies, sharding)

    return cast(F, sharded)


def _sharding(energies: Any) -> NamedSharding | None:
    """How the energies are split, if they are."""
    if not isinstance(energies, jax.Array):
        return None
    if not is_traced(energies):
        given = energies.sharding
        return given if isinstance(given, NamedSharding) and not given.is_fully_replicated else None
    given = jax.typeof(energies).sharding
    mesh = given.mesh
    if mesh.empty or mesh.manual_axes:
        return None
    if any(given.spec):
        return given
    # A tracer does not tell how Auto axes of the mesh are used. Let each split the first axis of
    # the energies whose length it divides.
    lengths = list(energies.shape)
    names: list[tuple[str, ...]] = [() for _ in lengths]
    for name in mesh.auto_axes:
        for axis, length in enumerate(lengths):
            if length and mesh.shape[name] > 1 and length % mesh.shape[name] == 0:
                lengths[axis], names[axis] = length // mesh.shape[name], (*names[axis], name)
                break
    return NamedSharding(mesh, PartitionSpec(*names)) if any(names) else None


def _unplaced(chain: Any) -> Any:
    """The chain, tied to no device. If it already is not, it keeps its cached poles."""
    placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(chain))
    return jax.tree.map(np.asarray, chain) if placed else chain


def _compiled(compute: Callable[[Array], Any], energies: Array, sharding: NamedSharding) -> Any:
    spec = sharding.spec
    mapped = jax.shard_map(
        compute, mesh=sharding.mesh, in_specs=spec, out_specs=spec, check_vma=False
    )
    return jax.jit(mapped)(energies)


def _device_by_device(
    compute: Callable[[Array], Any], energies: jax.Array, sharding: NamedSharding
) -> Any:
    """One call for each shard, which can use the kernel or reuse a padded program."""
    double = jax.config.values["jax_enable_x64"]

    def on_device(shard: jax.Shard) -> Any:
        with jax.default_device(shard.device), enable_x64(double):  # settings belong to a thread
            part = jax.device_put(compute(np.asarray(shard.data)), shard.device)
            return jax.block_until_ready(part)

    def joined(*parts: jax.Array) -> Array:
        shape = energies.shape + parts[0].shape[energies.ndim :]
        return jax.make_array_from_single_device_arrays(shape, sharding, parts)

    # CPU devices take turns: they use the same cores, and overlapping LAPACK batches can deadlock.
    shards = energies.addressable_shards
    if shards[0].device.platform == "cpu":
        return jax.tree.map(joined, *map(on_device, shards))
    with ThreadPoolExecutor(len(shards)) as pool:
        return jax.tree.map(joined, *pool.map(on_device, shards))
