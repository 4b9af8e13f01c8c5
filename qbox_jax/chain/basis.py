"""The Lanczos vectors that are kept, for reorthogonalising and for rebuilding states."""

import numpy as np

from ..arrays import Array, kernel
from .steps import times, without

_HOST_PANEL_BYTES = 2**25


class Basis:
    """The blocks P, Q_1, ... side by side, in panels of one or more blocks."""

    def __init__(self) -> None:
        self.panels: list[Array] = []

    def append(self, block: Array) -> None:
        # In NumPy, equal panels merge, so that a projection is a few large products. On a device
        # each new shape would be compiled.
        while (
            isinstance(block, np.ndarray)
            and self.panels
            and self.panels[-1].shape == block.shape
            and block.nbytes < _HOST_PANEL_BYTES
        ):
            block = np.hstack([self.panels.pop(), block])
        self.panels.append(block)

    def project(self, block: Array) -> Array:
        """The part of a block that is orthogonal to every vector kept."""
        for panel in self.panels:
            block = without(block, panel)
        return block


@kernel
def accumulate(panel: Array, coefficients: Array, total: Array) -> Array:
    return total + times(panel, coefficients)
