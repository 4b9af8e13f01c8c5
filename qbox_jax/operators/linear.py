"""SciPy's ``LinearOperator``, in every form that ``eigsh`` takes."""

import functools
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..base.arrays import epsilon, floating
from ..base.errors import InputError
from .operator import HostOperator


def linear_operator(given: Any, size: int) -> HostOperator:
    linear = aslinearoperator(given)
    dtype = np.dtype(float if linear.dtype is None else linear.dtype).newbyteorder("=")
    product = functools.partial(_product, linear, _takes_blocks(linear))
    operator = HostOperator(product, size, None, floating(dtype))
    if dtype.name in ("float32", "complex64") and _rounds_to_single(operator):
        operator.dtype = dtype
    return operator


def _takes_blocks(linear: LinearOperator) -> bool:
    """Whether a product with a block was written. SciPy's default hands ``matvec`` columns (n, 1),
    on which one that was written for ``eigsh`` broadcasts to (n, n).
    """
    if getattr(linear, "_CustomLinearOperator__matmat_impl", True) is None:
        return False
    if type(linear)._matmat is LinearOperator._matmat:
        return False
    parts = getattr(linear, "args", ())
    parts = parts if isinstance(parts, tuple) else ()
    return all(_takes_blocks(part) for part in parts if isinstance(part, LinearOperator))


def _product(linear: LinearOperator, takes_blocks: bool, _: None, block: np.ndarray) -> np.ndarray:
    """Both ways go through copies: a product may overwrite its argument, or reuse its result."""
    parts = [slice(None)] if takes_blocks and block.size else range(block.shape[1])
    product = np.empty(block.shape, block.dtype)
    for part in parts:
        result = np.asarray(linear.dot(np.array(block[:, part], order="C")))
        if result.dtype.kind == "c" and block.dtype.kind != "c":
            if result.imag.any() and abs(result.imag).max() > 1e-12 * abs(result).max():
                raise InputError("this LinearOperator gives complex numbers: give it dtype=complex")
            result = result.real
        product[:, part] = result.reshape(product[:, part].shape)
    return product


def _rounds_to_single(operator: HostOperator) -> bool:
    """A matrix of single-precision elements may still be multiplied in double precision."""
    vector = np.random.default_rng(0).uniform(-1, 1, (operator.size, 1)).astype(operator.dtype)
    once, thrice = operator @ vector, operator @ (3 * vector)
    return bool(abs(thrice - 3 * once).max() > 1e5 * epsilon(float) * abs(thrice).max())
