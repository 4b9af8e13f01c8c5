"""The part of the Krylov basis that is kept: the blocks P, Q_1, ... side by side, in panels."""

import numpy as np

from ..base.arrays import Array, kernel
from ..base.blocks import combination, kernel_takes, stacked_gram, without
from ..base.sizes import GRAM_ROWS, HOST_PANEL_BYTES

Panels = tuple[Array, ...]

PANELS_AT_ONCE = 4


def appended(panels: Panels, block: Array) -> Panels:
    """In NumPy equal panels merge, so that a projection is a few large products.

    On a device each new shape would be compiled, and the kernel has no need of it, so there a
    panel stays one block.
    """
    while (
        isinstance(block, np.ndarray)
        and panels
        and panels[-1].shape == block.shape
        and block.nbytes < HOST_PANEL_BYTES
        and not kernel_takes(len(block), block.shape[1], block.dtype)
    ):
        panels, block = panels[:-1], np.hstack([panels[-1], block])
    return (*panels, block)


def project(panels: Panels, block: Array) -> Array:
    """The part of a block that is orthogonal to every vector kept."""
    in_numpy = isinstance(block, np.ndarray)
    at_once = 2 * PANELS_AT_ONCE if in_numpy else PANELS_AT_ONCE
    # On a device every size of a group would be compiled.
    grouped = len(panels) if in_numpy else len(panels) // at_once * at_once
    for start in range(0, grouped, at_once):
        block = _without_all(block, panels[start : start + at_once])
    for panel in panels[grouped:]:
        block = without(block, panel)
    return block


@kernel()
def _without_all(block: Array, panels: Panels) -> Array:
    """The block is written once for several panels."""
    return combination([block, *panels], [None, *_parts(-stacked_gram(panels, block), panels)])


def _parts(coefficients: Array, panels: Panels) -> list[Array]:
    """The rows that belong to each panel."""
    ends = np.cumsum([panel.shape[1] for panel in panels])
    return [coefficients[end - x.shape[1] : end] for x, end in zip(panels, ends, strict=True)]


@kernel(reuse=0)
def accumulate(total: Array, panels: Panels, coefficients: Array) -> Array:
    blocks, smalls = [total, *panels], [None, *_parts(coefficients, panels)]
    if not isinstance(total, np.ndarray) or kernel_takes(len(total), total.shape[1], total.dtype):
        return combination(blocks, smalls, in_place=True)
    for first in range(0, len(total), GRAM_ROWS):  # so that NumPy's temporaries stay in the cache
        rows = slice(first, first + GRAM_ROWS)
        total[rows] = combination([x[rows] for x in blocks], smalls)
    return total
