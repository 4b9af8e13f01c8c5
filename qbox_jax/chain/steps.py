"""The arithmetic of one block Lanczos step, on NumPy arrays or compiled.

Vectors of length n meet only in products and Gram matrices, so their rows may lie on many devices.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array, adjoint, epsilon, hermitian_part, is_traced, kernel

_UNROLLED_WIDTH = 8


@kernel()
def times(block: Array, small: Array) -> Array:
    """``block @ small``. Written out, XLA fuses a narrow product with its neighbours."""
    if isinstance(block, np.ndarray) or not 0 < len(small) <= _UNROLLED_WIDTH:
        return block @ small
    return sum(
        (block[:, k, None] * small[k] for k in range(1, len(small))), block[:, :1] * small[0]
    )


@kernel()
def gram(left: Array, right: Array) -> Array:
    """``left^H right``. Only the right block, which is the narrow one, is conjugated."""
    return (left.T @ right.conj()).conj()


@kernel()
def without(block: Array, basis: Array) -> Array:
    """The part of a block that is orthogonal to orthonormal columns."""
    return block - times(basis, gram(basis, block))


@kernel(reuse=0)
def rescale(block: Array, small: Array) -> Array:
    return times(block, small)


@kernel(reuse=0)
def recurrence(
    product: Array, current: Array, previous: Array, coupling: Array, sketch: Array, signs: Array
) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """From H Q_m: the residual block R, the sketch with Q_m added, and three small matrices.

    Those are Q_m H Q_m, the paper's Y = R^H R, and the overlap of R with the sketch.
    """
    diagonal = gram(current, product)
    residual = product - times(previous, adjoint(coupling)) - times(current, diagonal)
    if sketch is not None:
        sketch = sketch + times(current, signs)
    drift = 0 * signs if sketch is None else gram(sketch, residual)
    small = hermitian_part(diagonal), gram(residual, residual), drift
    return residual, sketch, small


@kernel()
def measure(product: Array, probe: Array) -> tuple[Array, Array, Array, Array]:
    """From H times random vectors: largest element, norm, spectral width, Hermitian defect."""
    xp = product.__array_namespace__()
    length = xp.linalg.norm(probe)
    overlaps = gram(probe, product)
    mean = xp.trace(overlaps).real / length**2
    return (
        abs(product).max(),
        xp.linalg.norm(product) / length,
        xp.linalg.norm(product - mean * probe) / length,
        abs(overlaps - adjoint(overlaps)).max() / length,
    )


def rank_floor(norm: Array, width: Array, tol: float, dtype: np.dtype) -> Array:
    """Couplings below this are rounding noise. A constant added to H does not widen it much."""
    return min(1e-12, tol / 100) * width + 32 * epsilon(dtype) * norm


def residual_limit(norm: Array, width: Array, tol: float, dtype: np.dtype) -> Array:
    """The residual that counts as converged."""
    return tol * width + 256 * epsilon(dtype) * norm


@kernel()
def _sweep(block: Array, factor: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Turn columns to their principal axes and scale them to 1, keeping ``block @ factor``."""
    xp = block.__array_namespace__()
    overlaps = gram(block, block)
    squares = xp.diagonal(overlaps).real
    # Dropped columns get a negative eigenvalue, so that they mix with no other and stay last.
    _, axes = xp.linalg.eigh(overlaps - xp.diag((squares == 0) * squares.max()))
    block, factor = times(block, axes[:, ::-1]), adjoint(axes[:, ::-1]) @ factor
    lengths = xp.linalg.norm(block, axis=0)
    keep = lengths * xp.linalg.norm(factor, axis=1) > floor
    lengths = xp.where(keep, lengths, 1)
    return block * (keep / lengths), factor * (keep * lengths)[:, None], abs(lengths - 1).max()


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
    its projection finds of earlier blocks. Directions weaker than ``floor`` become zero columns.
    """
    block, factor = residual, np.eye(residual.shape[1], dtype=residual.dtype)
    for sweep, project in enumerate(projections):
        block, factor, change = _sweep(project(block), factor, floor)
        if sweep and not is_traced(change) and change < 0.1:
            break
    return _singular_basis(block, factor, floor)
