"""The part of the Krylov basis that is kept: the blocks P, Q_1, ... side by side, in panels."""

import numpy as np

from ..base.arrays import Array, kernel
from ..base.blocks import combination, gram, kernel_takes, without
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
    whole = len(panels) // PANELS_AT_ONCE * PANELS_AT_ONCE
    for start in range(0, whole, PANELS_AT_ONCE):
        block = _without_all(block, panels[start : start + PANELS_AT_ONCE])
    for panel in panels[whole:]:
        block = without(block, panel)
    return block


@kernel()
def _without_all(block: Array, panels: Panels) -> Array:
    """The block is written once for several panels."""
    return combination([block, *panels], [None, *(-gram(x, block) for x in panels)])


@kernel(reuse=0)
def accumulate(total: Array, panels: Panels, coefficients: Array) -> Array:
    ends = np.cumsum([panel.shape[1] for panel in panels])
    parts = (coefficients[end - x.shape[1] : end] for x, end in zip(panels, ends, strict=True))
    blocks, smalls = [total, *panels], [None, *parts]
    if not isinstance(total, np.ndarray) or kernel_takes(len(total), total.shape[1], total.dtype):
        return combination(blocks, smalls, in_place=True)
    for first in range(0, len(total), GRAM_ROWS):  # so that NumPy's temporaries stay in the cache
        rows = slice(first, first + GRAM_ROWS)
        total[rows] = combination([x[rows] for x in blocks], smalls)
    return total
