"""What one product with random vectors tells of H."""

from typing import NamedTuple

import jax
import numpy as np

from ..arrays import Array, epsilon
from ..errors import InputError
from .layout import Layout
from .steps import gram, measure


class Probe(NamedTuple):
    norm: float
    width: float  # the standard deviation of the spectrum
    # Overlaps of the random vectors, equal up to rounding for the same H, and for the same P.
    of_H: np.ndarray
    of_model_space: np.ndarray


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
    return Probe(norm, width, np.asarray(gram(vectors, product)), np.asarray(gram(vectors, start)))
