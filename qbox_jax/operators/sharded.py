"""A Hamiltonian whose product is computed by rows, each shard on its own device."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..base.arrays import Array, is_traced
from ..base.errors import InputError
from .operator import HostOperator, Operator
from .shards import RowShards
from .sparse import PaddedRows, pad_rows, padded_product, padded_shape


@dataclasses.dataclass(frozen=True)
class ShardedProduct:
    """The ``apply`` of such an operator. ``padded`` maps padded blocks, and keeps their zeros."""

    rows: RowShards
    padded: Callable[[RowShards, Any, Array], Array]

    def __call__(self, params: Any, block: Array) -> Array:
        return self.padded(self.rows, params, self.rows.pad(block))[: self.rows.size]


def shard_matrix(matrix: np.ndarray | scipy.sparse.csr_array, mesh: Mesh) -> Operator:
    """Each device gets its rows of a stored matrix, and none sees the whole."""
    rows = RowShards(mesh, matrix.shape[0])
    if isinstance(matrix, np.ndarray):
        return Operator(ShardedProduct(rows, _dense), rows.size, rows.place(matrix), matrix.dtype)
    return Operator(
        ShardedProduct(rows, _sparse), rows.size, _sparse_shards(matrix, rows), matrix.dtype
    )


def shard_operator(operator: Operator, mesh: Mesh) -> Operator:
    """A matrix-free product, which the compiler partitions."""
    if isinstance(operator.apply, ShardedProduct) and operator.apply.rows.mesh == mesh:
        return operator
    if isinstance(operator, HostOperator):
        raise InputError(
            "a SciPy LinearOperator runs on the host, so it cannot be sharded over a mesh: give "
            "a sparse matrix or a qj.Operator, or leave out mesh="
        )
    rows = RowShards(mesh, operator.size)
    placed = jax.tree.map(lambda leaf: _placed(leaf, rows), operator)
    return Operator(ShardedProduct(rows, _matrix_free), rows.size, placed, operator.dtype)


def _placed(leaf: Any, rows: RowShards) -> Any:
    """A parameter keeps the user's sharding. Otherwise an axis of length n is sharded."""
    if is_traced(leaf) or not isinstance(leaf, np.ndarray | jax.Array):
        return leaf
    given = getattr(leaf, "sharding", None)
    with jax.core.eval_context():
        if isinstance(given, NamedSharding) and given.mesh.shape == rows.mesh.shape:
            return jax.device_put(leaf, NamedSharding(rows.mesh, given.spec))
        spec = PartitionSpec()
        if rows.size in leaf.shape and rows.size == rows.padded:
            spec = PartitionSpec(*[None] * leaf.shape.index(rows.size), rows.mesh.axis_names)
        sharding = NamedSharding(rows.mesh, spec)
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return jax.device_put(leaf, sharding)
        return jax.make_array_from_callback(leaf.shape, sharding, np.array(leaf).__getitem__)


def _sparse_shards(matrix: scipy.sparse.csr_array, rows: RowShards) -> PaddedRows:
    """Padded rows for each device, all of one shape, stacked along their first axis."""
    starts = np.pad(matrix.indptr, (0, rows.padded - rows.size), "edge")
    shape = padded_shape(starts, rows.mesh.size)

    @functools.cache
    def shard(device: int) -> PaddedRows:
        return pad_rows(matrix, starts[device * rows.length :][: rows.length + 1], *shape)

    def stacked(k: int) -> Array:
        return rows.assemble(lambda device: jax.tree.leaves(shard(device))[k], arrays[k].shape)

    arrays, structure = jax.tree.flatten(shard(0))
    return jax.tree.unflatten(structure, map(stacked, range(len(arrays))))


def _by_rows(
    product: Callable[[Any, Array], Array], rows: RowShards, params: Any, block: Array
) -> Any:
    """Multiply each device's rows by the whole block, which it holds only for that long."""
    own, whole = rows.sharding.spec, PartitionSpec()
    return jax.shard_map(
        product, mesh=rows.mesh, in_specs=(own, whole), out_specs=own, check_vma=False
    )(params, block)


def _dense(rows: RowShards, matrix: Array, block: Array) -> Array:
    return _by_rows(lambda own, whole: own @ whole[: rows.size], rows, matrix, block)


def _sparse(rows: RowShards, matrix: PaddedRows, block: Array) -> Array:
    return _by_rows(padded_product, rows, matrix, block)


def _matrix_free(rows: RowShards, operator: Operator, block: Array) -> Array:
    return rows.pad(operator._multiply_on_mesh(rows, block[: rows.size]))
