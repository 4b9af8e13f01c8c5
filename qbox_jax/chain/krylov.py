"""One step of block Lanczos as a pure function of the state so far, and its replay."""

import functools
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, adjoint, epsilon
from ..base.blocks import gram, lengths, times_in_place, without
from ..base.errors import InputError
from ..base.sizes import REORTHOGONALISED_ROWS
from ..operators.layout import Layout
from ..operators.probe import Scales
from .basis import Panels, appended, project
from .steps import next_block, recurrence, three_term


class KrylovState(NamedTuple):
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


def step(
    state: KrylovState, layout: Layout, width: float, tol: float, *, keep: bool
) -> KrylovState:
    """Add one subspace. ``width`` is that of the spectrum; ``keep`` stores the block."""
    dimension, dtype, rank = state.current.shape[1], layout.dtype, state.rank
    last = state.coupling[-1] if state.coupling else np.zeros((dimension, dimension), dtype)
    signs = np.random.default_rng(len(state.diagonal)).choice([-1, 1], (dimension, 1)).astype(dtype)
    product = layout.multiply(state.current, writable=False)
    residual, sketch, small = recurrence(
        product, state.current, state.previous, last, state.sketch if keep else None, signs
    )
    diagonal, overlaps, drift = map(np.asarray, small)
    if not np.isfinite(overlaps).all():
        raise InputError(f"the product with H gave NaN or inf at step {len(state.diagonal)}")
    scale = max(state.scale, float(np.linalg.norm(np.vstack([diagonal, last]), 2)))
    panels = appended(state.panels, state.current) if keep else state.panels

    squares = np.linalg.eigvalsh(overlaps[:rank, :rank])
    weakest = np.sqrt(max(squares[0], 0))
    # The next step can multiply the loss of orthogonality by |H| over the weakest coupling.
    allowed = weakest * min(tol / 10, epsilon(dtype) ** 0.5)
    lost = np.abs(drift).max() * max(scale / 4, weakest) > allowed * weakest
    small_space = layout.operator.size <= REORTHOGONALISED_ROWS
    against_all = sketch is not None and (
        small_space or lost or state.repeat or weakest <= 1e-3 * width
    )
    if small_space or squares[-1] >= 64 * squares[0] or weakest <= 1e-3 * scale:

        def locally(block: Array) -> Array:
            return without(without(block, state.previous), state.current)

        projection = functools.partial(project, panels) if against_all else locally
        floor = Scales(scale, width).deflation_limit(tol, dtype)
        block, coupling = next_block(residual, [projection] * 3, floor)
    else:
        if against_all:
            residual = project(panels, residual)
            overlaps = np.asarray(gram(residual, residual))
        block, coupling = _from_gram(residual, overlaps, rank)
    blocks = (*state.diagonal, diagonal), (*state.coupling, np.ascontiguousarray(coupling))
    repeat = bool(lost and not state.repeat)
    return KrylovState(*blocks, scale, state.current, block, panels, sketch, repeat)


class Unstable(ArithmeticError):
    """A replay has grown so far that its rounding errors would spoil the states."""


def replay(state: KrylovState, end: KrylovState, layout: Layout, *, keep: bool) -> KrylovState:
    """Repeat the step after ``state`` with the coefficients that the run to ``end`` found.

    Computed anew, they would drift from the first pass as soon as one product rounds otherwise.
    With the stored ones H V = V T holds to rounding, which is all that a Ritz vector needs. For
    d > 1 a difference still grows along the converged states, so a long replay can be `Unstable`.
    """
    done = len(state.diagonal)
    diagonal, coupling = end.diagonal[done], end.coupling[done]
    last = end.coupling[done - 1] if done else 0 * coupling
    product = layout.multiply(state.current, writable=False)
    residual = three_term(product, state.current, state.previous, diagonal, last)
    panels = appended(state.panels, state.current) if keep else state.panels
    if keep:
        residual = project(panels, residual)
    block = _divided(residual, coupling)
    if done % 8 == 0 and not np.asarray(lengths(block)).max() < epsilon(layout.dtype) ** -0.3:
        raise Unstable
    blocks = end.diagonal[: done + 1], end.coupling[: done + 1]
    return KrylovState(*blocks, end.scale, state.current, block, panels, None)


def _from_gram(residual: Array, overlaps: np.ndarray, rank: int) -> tuple[Array, np.ndarray]:
    """The paper's diagonalisation of Y, which is accurate for a well-conditioned block."""
    squares, axes = np.linalg.eigh(overlaps[:rank, :rank])
    values, padding = np.sqrt(squares[::-1]), (0, len(overlaps) - rank)
    coupling = np.pad(values[:, None] * adjoint(axes[:, ::-1]), padding)
    coupling = np.ascontiguousarray(coupling)  # as a replay reads it, so that both round alike
    return _divided(residual, coupling), coupling


def _divided(residual: Array, coupling: np.ndarray) -> Array:
    """Q_(m+1) from R = Q_(m+1) coupling, whose rows are orthogonal."""
    squares = (abs(coupling) ** 2).sum(axis=1)
    return times_in_place(residual, adjoint(coupling) / np.where(squares > 0, squares, 1))
