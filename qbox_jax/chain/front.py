"""One step of block Lanczos, as a pure function of the state so far.

Because it is pure, a second pass and a resumed run repeat the first to the last bit.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..arrays import Array, adjoint, epsilon
from ..errors import InputError
from .basis import Panels, appended, project
from .layout import Layout
from .steps import gram, next_block, rank_floor, recurrence, rescale, without

_CAREFUL_ROWS = 1024
"""Up to this size every block is orthogonalised against all others, which costs little."""


class Front(NamedTuple):
    """The blocks of P, Q_1, ..., Q_m, and the vectors of Q_m and Q_(m+1)."""

    diagonal: tuple[np.ndarray, ...]
    coupling: tuple[np.ndarray, ...]
    scale: float
    previous: Array
    current: Array
    panels: Panels
    # A random combination of the basis, whose overlap with a block measures the orthogonality
    # lost. None once orthogonality is no longer kept.
    sketch: Array | None
    # Once one block is reorthogonalised the next must be, or it inherits the older error.
    repeat: bool = False

    @property
    def rank(self) -> int:
        """The dimension of Q_(m+1)."""
        return int(self.coupling[-1].any(axis=1).sum()) if self.coupling else self.current.shape[1]


def step(front: Front, layout: Layout, width: float, tol: float, *, keep: bool) -> Front:
    """Add one subspace. ``width`` is that of the spectrum; ``keep`` stores the block."""
    dimension, dtype, rank = front.current.shape[1], layout.dtype, front.rank
    last = front.coupling[-1] if front.coupling else np.zeros((dimension, dimension), dtype)
    signs = np.random.default_rng(len(front.diagonal)).choice([-1, 1], (dimension, 1)).astype(dtype)
    product = layout.multiply(front.current)
    residual, sketch, small = recurrence(
        product, front.current, front.previous, last, front.sketch if keep else None, signs
    )
    diagonal, overlaps, drift = map(np.asarray, small)
    if not np.isfinite(overlaps).all():
        raise InputError(f"the product with H gave NaN or inf at step {len(front.diagonal)}")
    scale = max(front.scale, float(np.linalg.norm(np.vstack([diagonal, last]), 2)))
    panels = appended(front.panels, front.current) if keep else front.panels

    squares = np.linalg.eigvalsh(overlaps[:rank, :rank])
    weakest = np.sqrt(max(squares[0], 0))
    # One more step multiplies the loss by up to |H| over the coupling, as with a far level.
    allowed = weakest * min(tol / 10, epsilon(dtype) ** 0.5)
    lost = np.abs(drift).max() * max(scale / 4, weakest) > allowed * weakest
    careful = layout.operator.size <= _CAREFUL_ROWS
    fully = sketch is not None and (careful or lost or front.repeat or weakest <= 1e-3 * width)
    if careful or squares[-1] >= 64 * squares[0] or weakest <= 1e-3 * scale:

        def locally(block: Array) -> Array:
            return without(without(block, front.previous), front.current)

        projection = functools.partial(project, panels) if fully else locally
        floor = rank_floor(scale, width, tol, dtype)
        block, coupling = next_block(residual, [projection] * 3, floor)
    else:
        if fully:
            residual = project(panels, residual)
            overlaps = np.asarray(gram(residual, residual))
        block, coupling = _from_gram(residual, overlaps, rank)
    blocks = (*front.diagonal, diagonal), (*front.coupling, np.asarray(coupling))
    repeat = bool(lost and not front.repeat)
    return Front(*blocks, scale, front.current, block, panels, sketch, repeat)


def _from_gram(residual: Array, overlaps: np.ndarray, rank: int) -> tuple[Array, np.ndarray]:
    """The paper's diagonalisation of Y, which is accurate for a well-conditioned block."""
    squares, axes = np.linalg.eigh(overlaps[:rank, :rank])
    lengths, axes, padding = np.sqrt(squares[::-1]), axes[:, ::-1], (0, len(overlaps) - rank)
    coupling = np.pad(lengths[:, None] * adjoint(axes), padding)
    return rescale(residual, np.pad(axes / lengths, padding)), coupling
