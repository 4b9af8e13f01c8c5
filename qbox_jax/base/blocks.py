"""Arithmetic on blocks of long vectors, shape (n, k), in NumPy or compiled.

Long vectors meet only in products and Gram matrices, so their rows may lie on many devices.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import kernel as compiled
from .arrays import Array, kernel, magnitude
from .sizes import GRAM_ROWS, HOST_ROWS, KERNEL_COLUMNS, KERNEL_INPUT_COLUMNS, UNROLLED_COLUMNS

_KERNEL_TYPES = np.float64, np.complex128


def kernel_takes(rows: int, columns: int, dtype: Any) -> bool:
    """Whether the compiled kernel does the arithmetic on such blocks, if NumPy holds them."""
    suits = rows > HOST_ROWS and 0 < columns <= KERNEL_COLUMNS and dtype in _KERNEL_TYPES
    return suits and compiled.library() is not None


def _library_for(blocks: Sequence[Array], columns: int) -> compiled.Library | None:
    first = blocks[0]
    if not all(isinstance(x, np.ndarray) and x.flags.c_contiguous for x in blocks):
        return None
    alike = all(x.ndim == 2 and x.dtype == first.dtype for x in blocks)
    alike = alike and all(x.shape[1] <= KERNEL_INPUT_COLUMNS for x in blocks)
    return compiled.library() if alike and kernel_takes(len(first), columns, first.dtype) else None


def combination(blocks: Sequence[Array], smalls: Sequence[Any], *, in_place: bool = False) -> Array:
    """The sum of ``block @ small`` over the pairs, in one pass. A small matrix may be None, for 1.

    With ``in_place`` the first block may be overwritten.
    """
    first, given = blocks[0], [x for x in smalls if x is not None]
    shape = len(first), given[0].shape[-1]
    library = _library_for(blocks, shape[1])
    if library and all(x.ndim == 2 and np.can_cast(x.dtype, first.dtype) for x in given):
        assert isinstance(first, np.ndarray)
        into = first if in_place and first.shape == shape and first.flags.writeable else None
        return library.call(
            "combination", shape, first.dtype, _pairs(blocks, smalls, shape[1]), into
        )
    return functools.reduce(operator.add, map(_term, blocks, smalls))


def _pairs(blocks: Sequence[Array], smalls: Sequence[Any], width: int) -> list[Array]:
    """Each block followed by its small matrix, as the kernel reads them."""
    matrices = (np.asarray(np.eye(width) if x is None else x, blocks[0].dtype) for x in smalls)
    return [x for pair in zip(blocks, matrices, strict=True) for x in pair]


Terms = tuple[Sequence[Array], Sequence[Any]]
"""The arguments of `combination`."""


def combination_with_overlaps(
    terms: Terms, vector_terms: Terms | None
) -> tuple[Array, Array | None, Array]:
    """A block R of three terms, a vector s of two, and [R s]^H R. The kernel takes one pass.

    R may overwrite its first block. Without ``vector_terms`` s is None, and is left out.
    """
    first, (others, smalls) = terms[0][0], vector_terms or ((), ())
    width, library = first.shape[1], _library_for([*terms[0], *others], first.shape[1])
    if library is None:
        block = combination(*terms, in_place=True)
        if vector_terms is None:
            return block, None, gram(block, block)
        vector = combination(*vector_terms)
        return block, vector, stacked_gram([block, vector], block)
    block = np.require(first, requirements=["W", "A"])
    arrays, written = _pairs([block, *terms[0][1:]], terms[1], width), None
    if others:
        written = np.empty((len(block), 1), block.dtype)
        arrays += *_pairs(others, smalls, 1), written
    shape = width + bool(others), width
    return block, written, library.call("residual", shape, block.dtype, arrays)


def minus_scaled(block: Array, other: Array, factors: Array) -> Array:
    """``block - other * factors``, with a factor for each column. It may overwrite the block."""
    if _library_for((block, other), block.shape[1]) and np.isfinite(factors).all():
        return combination([block, other], [None, -np.diag(factors)], in_place=True)
    block -= other * factors
    return block


def _term(block: Array, small: Array | None) -> Array:
    if small is None:
        return block
    if isinstance(block, np.ndarray) or not 0 < len(small) <= UNROLLED_COLUMNS:
        return block @ small
    return sum(
        (block[:, k, None] * small[k] for k in range(1, len(small))), block[:, :1] * small[0]
    )


@kernel()
def times(block: Array, small: Array) -> Array:
    """``block @ small``."""
    return combination([block], [small])


@kernel(reuse=0)
def times_in_place(block: Array, small: Array) -> Array:
    """`times`, which may overwrite the block."""
    return combination([block], [small], in_place=True)


@kernel()
def gram(left: Array, right: Array) -> Array:
    """``left^H right``. Only the right block, which is the narrow one, is conjugated."""
    if library := _library_for((left, right), right.shape[-1]):
        return library.call("gram", (left.shape[1], right.shape[1]), left.dtype, (left, right))
    right, whole = right.conj(), len(left) // GRAM_ROWS * GRAM_ROWS
    narrow = 1 < right.shape[-1] <= UNROLLED_COLUMNS and right.ndim == 2 and left.size
    if not (whole and narrow and isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return (left.T @ right).conj()
    one, other = (x[:whole].reshape(-1, GRAM_ROWS, x.shape[1]) for x in (left, right))
    return ((one.mT @ other).sum(axis=0) + left[whole:].T @ right[whole:]).conj()


def stacked_gram(lefts: Sequence[Array], right: Array) -> Array:
    """`gram` of several blocks side by side. The kernel reads the right one once."""
    if library := _library_for((*lefts, right), right.shape[1]):
        shape = sum(x.shape[1] for x in lefts), right.shape[1]
        return library.call("gram", shape, right.dtype, (*lefts, right))
    grams = [gram(x, right) for x in lefts]
    return grams[0].__array_namespace__().concat(grams)


@kernel()
def dots(left: Array, right: Array) -> Array:
    """The real part of the inner product of each column with its partner."""
    if all(isinstance(x, np.ndarray) and x.flags.f_contiguous for x in (left, right)):
        return np.vecdot(left.T, right.T).real
    if left.shape[1] <= UNROLLED_COLUMNS:  # a matrix product is faster than a sum over rows
        return gram(left, right).diagonal().real
    return left.__array_namespace__().einsum("nk,nk->k", left.conj(), right).real


def absolute_dots(left: Array, right: Array) -> Array:
    """`dots` of the magnitudes. NumPy takes some rows at a time, which stay in the cache."""
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return dots(magnitude(left), magnitude(right))
    parts = [slice(k, k + HOST_ROWS) for k in range(0, len(left), HOST_ROWS)]
    return functools.reduce(operator.add, (dots(abs(left[x]), abs(right[x])) for x in parts))


def lengths(block: Array) -> Array:
    """The norm of each column."""
    return dots(block, block) ** 0.5


@kernel()
def without(block: Array, basis: Array) -> Array:
    """The part of a block that is orthogonal to orthonormal columns."""
    return combination([block, basis], [None, -gram(basis, block)])
