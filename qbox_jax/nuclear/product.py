"""The product of a shell-model H with a block of vectors; `tables` explains the scheme."""

import functools
from typing import Any

import jax
import numpy as np
from jax import lax

from ..arrays import Array, namespace
from ..control import sums_by_index
from ..operators.sparse import compressed_rows
from .moves import Moves
from .tables import Pairs, Pattern, Tiles

_FUSED_WAYS = 32


def apply(params: Any, block: Array) -> Array:
    """It runs in NumPy if the block is a NumPy array."""
    constant, values, parts = params
    total = constant.astype(block.dtype) * block
    for mine, tiles in zip(values, parts, strict=True):
        add = _add_on_host if isinstance(block, np.ndarray) else _add_compiled
        total = add(total, block, mine.astype(block.dtype), tiles)
    return total


def diagonal(params: Any, size: int) -> Array:
    """Each line's own element, added to its row once for each spectator."""
    xp = namespace(params)
    constant, values, parts = jax.tree.map(xp.asarray, params)
    total = xp.zeros(size, constant.dtype) + constant
    for mine, (kinds, rows, action) in zip(values, parts, strict=True):
        if isinstance(action, Pattern):
            entries, count = xp.arange(action.columns.shape[1]), rows.sign.shape[1]
            lines = xp.stack([xp.searchsorted(x, entries, "right") - 1 for x in action.starts])
            own = mine * ((action.columns == lines) & (lines < count))
            places = xp.arange(len(own))[:, None] * count + xp.minimum(lines, count - 1)
            own = sums_by_index(xp, own, places, len(own) * count)
            own = own.reshape(-1, count)
        else:
            pairs = xp.diagonal(mine, axis1=1, axis2=2).ravel()
            slots = action.restore.source // action.remove.source.shape[-1]
            own = (pairs[slots] * abs(action.restore.sign)).sum(axis=1)
        terms = own[kinds][:, :, None] * abs(rows.sign)
        total += sums_by_index(xp, terms, rows.source, size)
    return total


def _add_on_host(total: Array, block: Array, values: Array, tiles: Tiles) -> Array:
    """All the tiles of a kind go at once."""
    for kind in range(tiles.kind[-1] + 1):
        mine = slice(*np.searchsorted(tiles.kind, [kind, kind + 1]))
        rows = Moves(*(np.hstack(list(x[mine])) for x in tiles.rows))
        terms = _terms(block, values, tiles.action, kind, rows)
        for column, part in zip(total.T, terms.T, strict=True):
            np.add.at(column, rows.source.ravel(), part)
    return total


def _add_compiled(total: Array, block: Array, values: Array, tiles: Tiles) -> Array:
    # Reverse mode makes each tile again, rather than keeping them all.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(total: jax.Array, tile: tuple[Array, Moves]) -> tuple[jax.Array, None]:
        terms = _terms(block, values, tiles.action, *tile)
        return total.at[tile[1].source.ravel()].add(terms, mode="promise_in_bounds"), None

    return lax.scan(add, total, (tiles.kind, tiles.rows))[0]


def _terms(
    block: Array, values: Array, action: Pattern | Pairs, kind: Array | int, rows: Moves
) -> Array:
    """What spectators of one kind add to their rows."""
    lines = _gather(block, rows).reshape(len(rows.source), -1)
    if isinstance(action, Pattern):
        lines = compressed_rows((values[kind], action.columns[kind], action.starts[kind]), lines)
    else:
        lines = _through_pairs(lines, values, *(Moves(x[kind], y[kind]) for x, y in action))
    return lines.reshape(rows.sign.size, -1) * rows.sign.reshape(-1, 1)


def _through_pairs(lines: Array, matrices: Array, remove: Moves, restore: Moves) -> Array:
    pairs = _gather(lines, remove).reshape(*matrices.shape[:2], -1)
    scattered = (matrices @ pairs).reshape(-1, lines.shape[1])
    if isinstance(lines, np.ndarray):
        return _gather(scattered, restore).sum(axis=0)

    def add(summed: jax.Array, way: Moves) -> tuple[jax.Array, None]:
        return summed + _gather(scattered, way), None

    return lax.scan(add, jax.numpy.zeros_like(lines), restore, unroll=_FUSED_WAYS)[0]


def _gather(array: Array, moves: Moves) -> Array:
    if isinstance(array, np.ndarray):
        return array.take(moves.source, axis=0) * moves.sign[..., None]
    layout = lax.GatherDimensionNumbers((moves.source.ndim,), (0,), (0,))
    window = 1, array.shape[1]
    taken = lax.gather(array, moves.source[..., None], layout, window, mode="promise_in_bounds")
    return taken * moves.sign[..., None]
