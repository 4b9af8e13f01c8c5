"""The product by gathers, in JAX, for any device or mesh; and the elements of single rows."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from ..base.arrays import Array
from ..base.sizes import FUSED_SLOTS, HOST_ROWS
from .sector import Cut
from .tables import Tables

_ELEMENTS_AT_ONCE = 2**17


class Slots(NamedTuple):
    """A `Part` as a sum of products of two monomials, with their columns as offsets.

    Attributes:
        entries, offsets: (slots, rows); padding has the number after the last entry.
        groups: one for each slot.
        partners, factors: (groups, rows of the other half).
    """

    entries: Array
    offsets: Array
    groups: Array
    partners: Array
    factors: Array


_SLOTS: "weakref.WeakKeyDictionary[Tables, list[Slots]]" = weakref.WeakKeyDictionary()


def _slots(tables: Tables) -> list[Slots]:
    if tables in _SLOTS:
        return _SLOTS[tables]
    found, index, halves = [], _index_type(tables), (tables.source.left, tables.source.right)
    for part, own, other in zip(tables.parts, halves, halves[::-1], strict=True):
        count, size = len(part.columns), len(part.starts) - 1
        rows = np.repeat(np.arange(size), np.diff(part.starts))
        keys = rows * len(part.factors) + part.groups
        places = np.arange(count) - np.searchsorted(keys, keys)
        widths = np.zeros(len(part.factors), int)
        np.maximum.at(widths, part.groups, places + 1)
        entries = np.full((widths.sum(), size), count, np.int32)
        entries[(np.cumsum(widths) - widths)[part.groups] + places, rows] = np.arange(count)
        offsets: np.ndarray = np.append(own.offsets[part.columns], 0).astype(index)[entries]
        groups = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        partners: np.ndarray = other.offsets.astype(index)[part.partners]
        found.append(Slots(entries, offsets, groups, partners, part.factors))
    return _SLOTS.setdefault(tables, found)


def _index_type(tables: Tables) -> type:
    return np.int32 if max(tables.shape) < 2**30 else np.int64


def product(
    tables: Tables,
    coefficients: Array,
    block: Array,
    shards: int = 1,
    constrain: Callable[[Array], Array] = lambda x: x,
) -> Array:
    """From shape (columns of the operator, k) to (its rows, k). Both have one dtype.

    The result is worked out in tiles: some rows of one class, times some right configurations.
    On a mesh, ``constrain`` spreads the first axis of an array over so many ``shards``.
    """
    cut, index, width = tables.target, _index_type(tables), block.shape[1]
    starts: list[np.ndarray] = [
        np.array(np.append(x.offsets, cut.size), index) for x in (cut.left, cut.right)
    ]
    # Without the barriers the compiler would work out tables as long as a vector.
    left, right, *offsets = lax.optimization_barrier((*_tiles(cut, shards), *starts))
    places = constrain(left)[:, :, None], constrain(right)[:, None, :]
    total = constrain(jnp.zeros((*left.shape, right.shape[1], width), block.dtype))
    for part, slots, (own, other) in zip(
        tables.parts, _slots(tables), (places, places[::-1]), strict=True
    ):
        if len(slots.groups):
            mixing = part.mixing.tocoo()
            slots = slots._replace(factors=slots.factors.astype(block.dtype))
            slots, entries, words, weights = lax.optimization_barrier(
                (slots, mixing.row, mixing.col, mixing.data.astype(block.dtype))
            )
            values = jax.ops.segment_sum(
                weights * _at(coefficients, words), entries, len(part.columns) + 1, True
            )
            slots = slots._replace(entries=_at(values, slots.entries))
            total = constrain(_add_slots(total, block, slots, own, other))
    if total.shape[:3] == (1, cut.left.size, cut.right.size) and len(cut.bounds) == 2:
        return total.reshape(cut.size, width)
    rows = _at(offsets[0], places[0]) + _at(offsets[1], places[1])  # padding lands beyond the end
    return jnp.zeros((cut.size, width), block.dtype).at[rows].add(total, mode="drop")


def _add_slots(total: Array, block: Array, slots: Slots, own: Array, other: Array) -> Array:
    def add(total: Array, slot: tuple[Array, Array, Array]) -> tuple[Array, None]:
        values, offsets, group = slot
        columns = _at(offsets, own) + _at(slots.partners[group], other)
        elements = _at(values, own) * _at(slots.factors[group], other)
        return total + elements[..., None] * _at(block, columns), None

    # Reverse mode gathers again, rather than keeping a copy of the block for every slot.
    step = jax.checkpoint(add, prevent_cse=False)
    return lax.scan(step, total, slots[:3], unroll=FUSED_SLOTS if len(block) > HOST_ROWS else 1)[0]


def _at(table: Array, index: Array) -> jax.Array:
    """An index may lie beyond the end, where the element is zero or the result is padding."""
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def _tiles(cut: Cut, shards: int) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right configurations of each. Padding is the number after the last."""
    heights, lengths = np.bincount(cut.left.blocks), np.diff(cut.bounds)

    def cost(shape: tuple[int, ...]) -> int:
        count = int(-(-heights // shape[0]) @ -(-lengths // shape[1]))
        return (count + -count % shards) * (shape[0] * shape[1] + 4 * sum(shape))

    sides = ({max(1, -(-int(x.max()) // 2**k)) for k in range(32)} for x in (heights, lengths))
    height, length = min(itertools.product(*map(sorted, sides)), key=cost)

    def strips(members: np.ndarray, side: int, padding: int) -> np.ndarray:
        return np.append(members, np.full(-len(members) % side, padding)).reshape(-1, side)

    by_class = np.split(np.argsort(cut.left.blocks, kind="stable"), np.cumsum(heights)[:-1])
    lefts, rights = [], []
    for members, bounds in zip(by_class, itertools.pairwise(cut.bounds), strict=True):
        left = strips(members, height, cut.left.size)
        right = strips(np.arange(*bounds), length, cut.right.size)
        lefts.append(np.repeat(left, len(right), axis=0))
        rights.append(np.tile(right, (len(left), 1)))
    spare = -sum(map(len, lefts)) % shards
    return (
        np.vstack([*lefts, np.full((spare, height), cut.left.size)], dtype=np.int32),
        np.vstack([*rights, np.full((spare, length), cut.right.size)], dtype=np.int32),
    )


def sparse_rows(tables: Tables, coefficients: np.ndarray, rows: np.ndarray) -> Any:
    """These rows of the operator, as a CSR array."""
    offsets: tuple[list[Any], list[Any]] = [], []
    values: tuple[list[Any], list[Any]] = [], []
    for side, (part, slots) in enumerate(zip(tables.parts, _slots(tables), strict=True)):
        offsets[side].append(slots.offsets)
        values[side].append(np.append(part.mixing @ coefficients, 0)[slots.entries])
        offsets[1 - side].append(slots.partners[slots.groups])
        values[1 - side].append(slots.factors[slots.groups])
    starts, places, left_values, right_values = (np.vstack(x).T.copy() for x in (*offsets, *values))
    strips, step = [], 1 + _ELEMENTS_AT_ONCE // max(1, starts.shape[1])
    for first in range(0, max(1, len(rows)), step):
        left, right = tables.target.locate(rows[first : first + step])
        elements = left_values[left] * right_values[right]
        kept = np.flatnonzero(elements != 0)
        columns = (starts[left] + places[right]).ravel()[kept]
        bounds = np.searchsorted(kept, np.arange(len(left) + 1) * starts.shape[1])
        strip = elements.ravel()[kept], columns, bounds.astype(columns.dtype)
        strips.append(scipy.sparse.csr_array(strip, shape=(len(left), tables.shape[1])))
    matrix = scipy.sparse.vstack(strips, format="csr", dtype=coefficients.dtype)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
