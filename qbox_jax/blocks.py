"""Arithmetic on blocks of long vectors, shape (n, k), in NumPy or compiled.

Long vectors meet only in products and Gram matrices, so their rows may lie on many devices.
"""

import numpy as np

from .arrays import Array, kernel
from .sizes import GRAM_ROWS, UNROLLED_COLUMNS


@kernel()
def times(block: Array, small: Array) -> Array:
    """``block @ small``."""
    if isinstance(block, np.ndarray) or not 0 < len(small) <= UNROLLED_COLUMNS:
        return block @ small
    return sum(
        (block[:, k, None] * small[k] for k in range(1, len(small))), block[:, :1] * small[0]
    )


@kernel(reuse=0)
def times_in_place(block: Array, small: Array) -> Array:
    """`times`, which may overwrite the block."""
    return times(block, small)


@kernel()
def gram(left: Array, right: Array) -> Array:
    """``left^H right``. Only the right block, which is the narrow one, is conjugated."""
    right, whole = right.conj(), len(left) // GRAM_ROWS * GRAM_ROWS
    narrow = 1 < right.shape[-1] <= UNROLLED_COLUMNS and right.ndim == 2 and left.size
    if not (whole and narrow and isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return (left.T @ right).conj()
    one, other = (x[:whole].reshape(-1, GRAM_ROWS, x.shape[1]) for x in (left, right))
    return ((one.mT @ other).sum(axis=0) + left[whole:].T @ right[whole:]).conj()


@kernel()
def dots(left: Array, right: Array) -> Array:
    """The real part of the inner product of each column with its partner."""
    if all(isinstance(x, np.ndarray) and x.flags.f_contiguous for x in (left, right)):
        return np.vecdot(left.T, right.T).real
    if left.shape[1] <= UNROLLED_COLUMNS:  # a matrix product is faster than a sum over rows
        return gram(left, right).diagonal().real
    return left.__array_namespace__().einsum("nk,nk->k", left.conj(), right).real


def lengths(block: Array) -> Array:
    """The norm of each column."""
    return dots(block, block) ** 0.5


@kernel()
def without(block: Array, basis: Array) -> Array:
    """The part of a block that is orthogonal to orthonormal columns."""
    return block - times(basis, gram(basis, block))
