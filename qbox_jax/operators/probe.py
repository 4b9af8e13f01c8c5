"""What one product with random vectors tells of H, and the tolerances that follow from it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, adjoint, epsilon, kernel, magnitude
from ..base.blocks import combination, dots, gram
from ..base.errors import InputError
from .layout import Layout

_ROWS_PER_SUM = 64


class Scales(NamedTuple):
    """Estimates of the norm of H, and of the width (standard deviation) of its spectrum."""

    norm: Any
    width: Any

    def residual_limit(self, tol: float, dtype: Any) -> Any:
        """The residual that meets the tolerance."""
        return tol * self.width + 256 * epsilon(dtype) * self.norm

    def deflation_limit(self, tol: float, dtype: Any) -> Any:
        """Couplings below this are rounding noise. A constant added to H hardly widens it."""
        return min(1e-12, tol / 100) * self.width + 32 * epsilon(dtype) * self.norm


def of_sparse(matrix: Any, diagonal: Any) -> Scales | None:
    """The scales from the elements, with no product. None if their squares are not safe to sum."""
    size, limit = matrix.shape[0], float(np.finfo(diagonal.dtype).max) ** 0.2
    with np.errstate(all="ignore"):
        square = float(np.vdot(matrix.data, matrix.data).real) / size
        variance = square - float(diagonal.mean(dtype=float) ** 2)
    if not (matrix.has_canonical_format and limit**-2 < square < min(limit**2, 1e4 * variance)):
        return None
    return Scales(square**0.5, variance**0.5)


def probe(layout: Layout, columns: int) -> Scales:
    """The scales of H. A matrix-free H shows its faults here, unless it is traced."""
    vectors = layout.random(columns, seed=1)
    try:
        product = layout.multiply(vectors)
        with np.errstate(all="ignore"):
            figures = _measure(product, vectors)
        if layout.xp is not np:
            return Scales(*figures[1:3])
        largest, norm, width, defect = map(float, map(np.asarray, figures))
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            "this Operator's apply closes over a traced value: pass it through params"
        ) from error
    if not np.isfinite(largest):
        raise InputError("the product with H gave NaN or inf")
    limit = float(np.finfo(layout.dtype).max) ** 0.25
    if largest and not 1 / limit < largest < limit:
        raise InputError(
            f"the elements of H are of size {largest:.1e}, whose powers leave the range of "
            f"{layout.dtype}: rescale H to another unit"
        )
    suspect = not layout.operator._known_hermitian
    if suspect and defect > max(1e-10, 1e3 * epsilon(layout.dtype)) * norm:
        single = defect < 1e3 * epsilon(np.float32) * norm
        raise InputError(
            f"H is not Hermitian: <x|H|y> and <y|H|x>* differ by {defect / norm:.1e} "
            "(relative) for random vectors"
            + '; if its product rounds to single precision, give precision="single"'
            * single
        )
    return Scales(norm, width)


@kernel()
def _measure(product: Array, vectors: Array) -> tuple[Array, Array, Array, Array]:
    """From H times random vectors: largest element, norm, spectral width, Hermitian defect."""
    overlaps, square = gram(vectors, product), dots(vectors, vectors).sum()
    largest, mean = magnitude(product).max(), overlaps.trace().real / square
    centred = combination(
        [product, vectors], [None, -mean * np.eye(len(overlaps), dtype=mean.dtype)]
    )
    return (
        largest,
        (dots(product, product).sum() / square) ** 0.5,
        (dots(centred, centred).sum() / square) ** 0.5,
        magnitude(overlaps - adjoint(overlaps)).max() / square**0.5,
    )


def fingerprint(layout: Layout, columns: int) -> np.ndarray:
    """Short sums over H times a fixed vector, equal up to rounding however H is stored.

    One sum over all rows would drown the change of one element in rounding when n is large. No
    weight is near zero, so every element counts. ``columns`` is a width that is compiled already.
    """
    size = layout.operator.size
    # Files depend on these numbers, and only the legacy generator promises never to change them.
    weights = np.random.RandomState(0).uniform(-0.5, 0.5, size)
    weights += np.copysign(0.5, weights)
    block = np.repeat(weights.astype(layout.dtype)[:, None], columns, axis=1)
    product = layout.gather(layout._multiply(layout.place(block)))[:, 0]
    # These keep the changes of H_ij and H_ji from cancelling, be they real or imaginary.
    phases = np.resize(np.exp(1j * np.pi * np.arange(_ROWS_PER_SUM) / _ROWS_PER_SUM), size)
    return np.add.reduceat(phases * weights * product, np.arange(0, size, _ROWS_PER_SUM))


def fingerprint_length(size: int) -> int:
    return -(-size // _ROWS_PER_SUM)


def same_fingerprint(one: np.ndarray, other: np.ndarray, norm: float, dtype: np.dtype) -> bool:
    return bool(abs(one - other).max() <= 256 * epsilon(dtype) * abs(one).max(initial=norm))
