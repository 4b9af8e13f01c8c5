"""The arithmetic of one block Lanczos step (Section III A), in NumPy or compiled."""

from collections.abc import Callable, Sequence

import numpy as np

from ..base.arrays import Array, adjoint, hermitian_part, is_traced, kernel
from ..base.blocks import Terms, combination, combination_with_overlaps, gram, lengths, times


@kernel(reuse=0)
def three_term(
    product: Array, current: Array, previous: Array, diagonal: Array, coupling: Array
) -> Array:
    """The residual block R = H Q_m - Q_m (Q_m H Q_m) - Q_(m-1) (Q_(m-1) H Q_m)."""
    return combination(*_terms(product, current, previous, diagonal, coupling), in_place=True)


def _terms(
    product: Array, current: Array, previous: Array, diagonal: Array, coupling: Array
) -> Terms:
    return (product, previous, current), (None, -adjoint(coupling), -diagonal)


@kernel(reuse=0)
def recurrence(
    product: Array,
    current: Array,
    previous: Array,
    coupling: Array,
    sketch: Array | None,
    signs: Array,
) -> tuple[Array, Array | None, tuple[Array, Array, Array]]:
    """From H Q_m: the residual block R, the sketch with Q_m added, and three small matrices.

    Those are Q_m H Q_m, the paper's Y = R^H R, and the overlap of R with the sketch.
    """
    diagonal = hermitian_part(gram(current, product))
    residual, sketch, overlaps = combination_with_overlaps(
        _terms(product, current, previous, diagonal, coupling),
        None if sketch is None else ((sketch, current), (None, signs)),
    )
    drift = 0 * signs if sketch is None else overlaps[-1:]
    return residual, sketch, (diagonal, overlaps[: len(diagonal)], drift)


@kernel()
def _sweep(block: Array, factor: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Turn columns to their principal axes and scale them to 1, keeping ``block @ factor``."""
    xp = block.__array_namespace__()
    overlaps = gram(block, block)
    squares = xp.diagonal(overlaps).real
    # Deflated columns get a negative eigenvalue, so that they mix with no other and stay last.
    _, axes = xp.linalg.eigh(overlaps - xp.diag((squares == 0) * squares.max()))
    block, factor = times(block, axes[:, ::-1]), adjoint(axes[:, ::-1]) @ factor
    norms = lengths(block)
    keep = norms * xp.linalg.norm(factor, axis=1) > floor
    norms = xp.where(keep, norms, 1)
    return block * (keep / norms), factor * (keep * norms)[:, None], abs(norms - 1).max()


@kernel()
def _singular_basis(block: Array, factor: Array, floor: Array) -> tuple[Array, Array]:
    left, values, right = block.__array_namespace__().linalg.svd(factor)
    keep = values > floor
    return times(block, left * keep), (values * keep)[:, None] * right


def next_block(
    residual: Array, projections: Sequence[Callable[[Array], Array]], floor: Array
) -> tuple[Array, Array]:
    """The SVD of a residual block: the paper's basis of Q_(m+1), and its coupling sqrt(y_k) <q'_k|.

    One Gram matrix resolves singular values only down to the root of the rounding error, so the
    columns are rescaled and the sweep repeated, up to three times. Each sweep first removes what
    its projection finds of earlier blocks. Directions weaker than ``floor`` are deflated to zero.
    """
    block = residual
    factor: Array = np.eye(residual.shape[1], dtype=residual.dtype)
    for sweep, project in enumerate(projections):
        block, factor, change = _sweep(project(block), factor, floor)
        if sweep and not is_traced(change) and change < 0.1:
            break
    return _singular_basis(block, factor, floor)
