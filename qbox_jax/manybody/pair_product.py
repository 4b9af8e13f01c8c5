"""A two-body Hamiltonian on the tables of `pair_tables`: its operator, and its product in JAX."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base import kernel
from ..base.arrays import Array, namespace, on_device
from ..base.devices import current_device
from ..operators.operator import Operator
from .dispatch import Product
from .pair_tables import Part, Side


@jax.tree_util.register_pytree_node_class
class PairOperator(Operator):
    """Its ``params`` begin with the values and the parts.

    The values are a constant, then the blocks of elements of each part, flat.
    """

    @property
    def _any_width(self) -> bool:
        return kernel.library() is not None

    def diagonal(self) -> Array:
        """The diagonal of H."""
        values, parts, *rest = self.params
        values = values.real
        units = [np.broadcast_to(np.eye(x.pairs.shape[1]), _shape(x)).ravel() for x in parts]
        # Only the elements that put back the pair that they took leave a state as it is.
        xp, kept = namespace(self), np.concatenate([[1], *units]).astype(values.dtype)
        ones = xp.ones((self.size, 1), values.dtype)
        return self.apply((xp.asarray(values) * kept, parts, *rest), ones)[:, 0]

    def _multiply(self, block: Array) -> Array:
        return self.apply(self.params, block)


def apply(params: Any, block: Array) -> Array:
    values, parts = params
    if values.dtype.kind == "c":  # the kernel takes real elements, which need not be symmetric
        return apply((values.real, parts), block) + 1j * apply((values.imag, parts), block)
    block = block.astype(jax.dtypes.canonicalize_dtype(block.dtype), copy=False)
    real = np.finfo(block.dtype).dtype
    if values.dtype != real:
        values = namespace(values).asarray(values).astype(real)
    return _product(block, values, parts)


def placed(tree: Any) -> Any:
    """On an accelerator, arrays are moved there once. On a CPU they stay in NumPy."""
    return tree if current_device().platform == "cpu" else jax.tree.map(on_device, tree)


def _shape(part: Part) -> tuple[int, int, int]:
    blocks, size, _ = part.pairs.shape
    return blocks, size, size


def _elements(values: Array, parts: tuple[Part, ...]) -> Iterator[Array]:
    first = 1
    for part in parts:
        size = int(np.prod(_shape(part)))
        yield values[first : first + size].reshape(_shape(part))
        first += size


def _transposed(values: Array, parts: tuple[Part, ...]) -> tuple[Array, tuple[Part, ...]]:
    turned = [blocks.swapaxes(1, 2).ravel() for blocks in _elements(values, parts)]
    return jnp.concatenate([values[:1], *turned]), parts


def _in_jax(block: Array, values: Array, parts: tuple[Part, ...]) -> Array:
    if block.dtype.kind == "c":
        real, imaginary = jnp.hsplit(
            _in_jax(jnp.hstack([block.real, block.imag]), values, parts), 2
        )
        return lax.complex(real, imaginary)
    total = values[0] * block
    for part, elements in zip(parts, _elements(values, parts), strict=True):
        # Reverse mode makes each tile again, rather than keeping them all.
        step = jax.checkpoint(
            functools.partial(_add_tile, block, elements, part), prevent_cse=False
        )
        total = lax.scan(step, total, part.tiles)[0]
    return total


def _add_tile(
    block: Array, elements: Array, part: Part, total: jax.Array, tile: Array
) -> tuple[Array, None]:
    group, first = tile
    rows, signs, first_lines = _lines(part, group, first)
    lines = (_take(block, rows) * signs[..., None]).reshape(len(rows), -1)

    groups, firsts = _take(part.visits, group).T
    blocks = _take(part.blocks, group, groups.clip(0))
    outer_moves, inner_moves = jnp.moveaxis(_take(part.pairs, blocks.clip(0)), 2, 0)
    kinds, ranks, phases = _moved(
        part.inner, groups.clip(0)[:, None], inner_moves.clip(0), firsts[:, None], part.sizes[1]
    )
    starts = _take(first_lines, outer_moves.clip(0), kinds)
    phases *= ((groups >= 0)[:, None] & (outer_moves >= 0) & (starts >= 0))[..., None]
    places = (starts[..., None] + ranks) * (phases != 0)
    amplitudes = _take(lines, places) * phases[..., None]
    terms = jnp.einsum("bij,bjml->biml", _take(elements, blocks.clip(0)), amplitudes)

    lines = _add(jnp.zeros_like(lines), places, terms * phases[..., None])
    return _add(total, rows, lines.reshape(*rows.shape, -1) * signs[..., None]), None


def _lines(part: Part, group: Array, first: Array) -> tuple[Array, Array, Array]:
    """A tile's rows and signs, (lines, members); the first line of each move and kind, or -1."""
    outer, inner = part.outer, part.inner
    moves = jnp.arange(outer.made.shape[1])
    made, ranks, signs = _moved(outer, group, moves, first, part.sizes[0])
    bases = _take(outer.base, _take(outer.starts, made)[:, None] + ranks)
    offsets = _take(part.offset, made)
    exists = (offsets >= 0) & (_take(outer.made, group) >= 0)[:, None]
    sizes = (exists * jnp.diff(inner.starts)).ravel()
    ends, line = sizes.cumsum(), jnp.arange(part.sizes[2])
    segment = jnp.searchsorted(ends, line, side="right").clip(max=len(ends) - 1)
    move, kind = jnp.divmod(segment, exists.shape[1])
    used = line < ends[-1]
    determinant = (_take(inner.starts, kind) + line - _take(ends - sizes, segment)) * used
    start = _take(offsets, move, kind) + _take(inner.base, determinant)
    rows, signs = (_take(bases, move) + start[:, None], _take(signs, move))
    first_lines = jnp.where(exists, (ends - sizes).reshape(exists.shape), -1)
    return rows * used[:, None], signs * used[:, None], first_lines


def _moved(
    side: Side, groups: Array, moves: Array, first: Array, length: int
) -> tuple[Array, Array, Array]:
    """The kinds that moves make; on one more axis, the ranks and signs for a run of members."""
    made, members = _take(side.made, groups, moves), first[..., None] + jnp.arange(length)
    valid = (
        (made >= 0)[..., None] & (members >= 0) & (members < _take(side.counts, groups)[..., None])
    )
    places = _take(side.place, groups, moves)[..., None] + members
    targets = _take(side.target, places * valid) * valid
    return made.clip(0), (abs(targets) - 1).clip(0), jnp.sign(targets).astype(jnp.int8)


def _take(array: Array, *index: Array) -> jax.Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(array: jax.Array, index: Array, terms: Array) -> jax.Array:
    return array.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


_product = Product(
    "two_body", _in_jax, _transposed, ("float64", "complex128", "float32", "complex64")
)
