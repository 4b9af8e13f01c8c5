"""The product by gathers, in JAX, for any device or mesh; and the elements of single rows."""

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from ..arrays import Array
from ..sizes import FUSED_SLOTS
from .tables import Tables

_ELEMENTS_AT_ONCE = 2**18


class Slots(NamedTuple):
    """Entries of a `Part`, padded to the same number in each row. All have shape (slots, rows)."""

    entries: Array  # padding has the number after the last entry
    offsets: Array
    groups: Array | None  # None if all are of group 0


class Padded(NamedTuple):
    """A `Part` with its columns as offsets. Group 0 is apart, since it needs fewer gathers."""

    slots: list[Slots]
    offsets: Array
    factors: Array


_PADDED: "weakref.WeakKeyDictionary[Tables, list[Padded]]" = weakref.WeakKeyDictionary()


def _padded(tables: Tables) -> list[Padded]:
    if tables in _PADDED:
        return _PADDED[tables]
    padded, halves = [], (tables.source.left, tables.source.right)
    for part, own, other in zip(tables.parts, halves, halves[::-1], strict=True):
        count, slots = len(part.columns), []
        rows = np.repeat(np.arange(len(part.starts) - 1), np.diff(part.starts))
        offsets: np.ndarray = np.append(own.offsets[part.columns], 0).astype(_index_type(tables))
        groups = np.append(part.groups, 0).astype(np.int32)
        for plain in True, False:
            chosen = np.flatnonzero((part.groups == 0) == plain)
            if len(chosen):
                place = np.arange(len(chosen)) - np.searchsorted(rows[chosen], rows[chosen])
                entries = np.full((place.max() + 1, len(part.starts) - 1), count, np.int32)
                entries[place, rows[chosen]] = chosen
                slots.append(Slots(entries, offsets[entries], None if plain else groups[entries]))
        padded.append(
            Padded(slots, other.offsets[part.partners].astype(offsets.dtype), part.factors)
        )
    return _PADDED.setdefault(tables, padded)


def _index_type(tables: Tables) -> type:
    return np.int32 if max(tables.shape) < 2**30 else np.int64


def _at(table: Array, *index: Any) -> Array:
    if isinstance(table, np.ndarray):
        return table[index]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _elements(part: Padded, slot: Slots, own: Array, other: Array) -> tuple[Array, Array]:
    """The columns and values in the rows of these configurations. The slot's entries are values."""
    columns, values = _at(slot.offsets, own), _at(slot.entries, own)
    if slot.groups is None:
        return columns + _at(part.offsets[0], other), values
    group = _at(slot.groups, own)
    return columns + _at(part.offsets, group, other), values * _at(part.factors, group, other)


def product(tables: Tables, coefficients: Array, block: Array) -> Array:
    """From shape (columns of the operator, k) to (its rows, k). Both have one dtype."""
    places = _configurations(tables)
    shape = (*jnp.broadcast_shapes(*(x.shape for x in places)), block.shape[1])
    total: Array = jnp.zeros(shape, block.dtype)
    block = jnp.asarray(block)
    for part, padded, (own, other) in zip(
        tables.parts, _padded(tables), (places, places[::-1]), strict=True
    ):
        mixing = part.mixing.tocoo()
        padded = padded._replace(factors=padded.factors.astype(block.dtype))
        # Without the barrier the compiler would work out tables as long as a vector.
        padded, entries, words, weights = lax.optimization_barrier(
            (padded, mixing.row, mixing.col, mixing.data.astype(block.dtype))
        )
        parts = weights * jnp.asarray(coefficients)[words]
        values = jax.ops.segment_sum(parts, entries, len(part.columns) + 1, indices_are_sorted=True)
        for slots in padded.slots:
            slots = slots._replace(entries=_at(values, slots.entries))
            total = _add_slots(total, block, padded, slots, own, other)
    return total.reshape(tables.shape[0], block.shape[1])


def _add_slots(
    total: Array, block: Array, part: Padded, slots: Slots, own: Array, other: Array
) -> Array:
    def add(total: Array, slot: Slots) -> tuple[Array, None]:
        columns, values = _elements(part, slot, own, other)
        # Where the value is zero, the column may lie beyond the end.
        moved = _at(block, jnp.minimum(columns, len(block) - 1))
        return total + values[..., None] * moved, None

    # Reverse mode gathers again, rather than keeping a copy of the block for every slot.
    return lax.scan(jax.checkpoint(add, prevent_cse=False), total, slots, unroll=FUSED_SLOTS)[0]


def _configurations(tables: Tables) -> tuple[Array, Array]:
    """The left and the right one of every state, in shapes that broadcast."""
    cut, index = tables.target, _index_type(tables)
    if len(cut.bounds) == 2:
        return jnp.arange(cut.left.size, dtype=index)[:, None], jnp.arange(
            cut.right.size, dtype=index
        )
    shifts = cut.bounds[cut.left.blocks] - cut.left.offsets
    starts, shifts = lax.optimization_barrier(
        (cut.left.offsets.astype(index), shifts.astype(index))
    )
    rows = jnp.arange(cut.size, dtype=index)
    left = jnp.searchsorted(starts, rows, side="right") - 1
    return left, rows + _at(shifts, left)


def sparse_rows(tables: Tables, coefficients: np.ndarray, rows: np.ndarray) -> Any:
    """These rows of the operator, as a CSR array."""
    filled = []
    for side, (part, padded) in enumerate(zip(tables.parts, _padded(tables), strict=True)):
        values = np.append(part.mixing @ coefficients, 0)
        for slots in padded.slots:
            slots = slots._replace(entries=values[slots.entries])
            filled.append((side, padded, jax.tree.map(lambda x: x.T.copy(), slots)))
    width = sum(slots.entries.shape[1] for _, _, slots in filled)
    if not width or not len(rows):
        return scipy.sparse.csr_array((len(rows), tables.shape[1]), dtype=coefficients.dtype)
    strips = []
    for some in np.array_split(rows, min(len(rows), 1 + len(rows) * width // _ELEMENTS_AT_ONCE)):
        places = tables.target.locate(some)
        found = [_elements(p, x, places[side], places[1 - side][:, None]) for side, p, x in filled]
        columns, elements = map(np.hstack, zip(*found, strict=True))
        kept = elements != 0
        starts = np.r_[0, np.cumsum(kept.sum(axis=1))].astype(columns.dtype)
        strip = elements[kept].astype(coefficients.dtype, copy=False), columns[kept], starts
        strips.append(scipy.sparse.csr_array(strip, shape=(len(some), tables.shape[1])))
    matrix = scipy.sparse.vstack(strips, format="csr")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
