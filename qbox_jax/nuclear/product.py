"""The product of a shell-model H with a block of vectors; `tables` explains the scheme."""

import functools
from typing import Any

import jax
import numpy as np
from jax import lax

from ..arrays import Array
from .tables import Moves, Tiles

_FUSED_WAYS = 32


def apply(params: Any, block: Array) -> Array:
    """It runs in NumPy if the block is a NumPy array."""
    constant, matrices, parts = params
    total = constant.astype(block.dtype) * block
    for matrix, groups in zip(matrices, parts, strict=True):
        for tiles in groups:
            add = functools.partial(_add_tile, block, matrix.astype(block.dtype), tiles)
            if isinstance(block, np.ndarray):
                for kind, *rows in zip(tiles.kind, *tiles.rows, strict=True):
                    total = add(total, (kind, Moves(*rows)))[0]
            else:
                # Reverse mode makes each tile again, rather than keeping them all.
                step = jax.checkpoint(add, prevent_cse=False)
                total = lax.scan(step, total, (tiles.kind, tiles.rows))[0]
    return total


def _add_tile(
    block: Array, matrix: Array, tiles: Tiles, total: Array, tile: tuple[Array, Moves]
) -> tuple[Array, None]:
    kind, rows = tile
    lines = _gather(block, rows).reshape(len(rows.index), -1)
    pairs = _gather(lines, Moves(*(x[kind] for x in tiles.remove)))
    scattered = (matrix @ pairs.reshape(*pairs.shape[:2], -1)).reshape(-1, lines.shape[1])
    restore = Moves(*(x[kind] for x in tiles.restore))
    if isinstance(block, np.ndarray):
        lines = _gather(scattered, restore).sum(axis=0)
    else:
        lines = lax.scan(
            lambda summed, way: (summed + _gather(scattered, way), None),
            jax.numpy.zeros_like(lines),
            restore,
            unroll=_FUSED_WAYS,
        )[0]
    values = lines.reshape(*rows.sign.shape, -1) * rows.sign[..., None]
    if not isinstance(block, np.ndarray):
        return total.at[rows.index].add(values, mode="promise_in_bounds"), None
    for column, part in zip(total.T, values.reshape(rows.sign.size, -1).T, strict=True):
        np.add.at(column, rows.index.ravel(), part)
    return total, None


def _gather(source: Array, moves: Moves) -> Array:
    if isinstance(source, np.ndarray):
        return source.take(moves.index, axis=0) * moves.sign[..., None]
    layout = lax.GatherDimensionNumbers((moves.index.ndim,), (0,), (0,))
    window = 1, source.shape[1]
    taken = lax.gather(source, moves.index[..., None], layout, window, mode="promise_in_bounds")
    return taken * moves.sign[..., None]
