"""What one product with random vectors tells of H."""

from typing import NamedTuple

import jax
import numpy as np

from ..arrays import Array, epsilon
from ..errors import InputError
from .layout import Layout
from .steps import measure

_ROWS_PER_SUM = 64


class Probe(NamedTuple):
    norm: float
    width: float  # the standard deviation of the spectrum


def probe(layout: Layout, start: Array) -> Probe:
    """A matrix-free H shows its faults here."""
    shape = (layout.operator.size, max(start.shape[1], 2))
    vectors = layout.place(np.random.default_rng(1).uniform(-1, 1, shape).astype(layout.dtype))
    try:
        product = layout.multiply(vectors)
        with np.errstate(all="ignore"):
            largest, norm, width, defect = map(float, map(np.asarray, measure(product, vectors)))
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
    if defect > max(1e-10, 1e3 * epsilon(layout.dtype)) * norm:
        raise InputError(
            f"H is not Hermitian: <x|H|y> and <y|H|x>* differ by {defect / norm:.1e} "
            "(relative) for random vectors"
        )
    return Probe(norm, width)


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
    product = layout.gather(layout.multiply(layout.place(block)))[:, 0]
    # These keep the changes of H_ij and H_ji from cancelling, be they real or imaginary.
    phases = np.resize(np.exp(1j * np.pi * np.arange(_ROWS_PER_SUM) / _ROWS_PER_SUM), size)
    return np.add.reduceat(phases * weights * product, np.arange(0, size, _ROWS_PER_SUM))


def fingerprint_length(size: int) -> int:
    return -(-size // _ROWS_PER_SUM)


def same_fingerprint(one: np.ndarray, other: np.ndarray, norm: float, dtype: np.dtype) -> bool:
    return bool(abs(one - other).max() <= 256 * epsilon(dtype) * abs(one).max(initial=norm))
