"""Sparse matrices from stored index arrays, which SciPy's compiled code would use unchecked."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from ..base.errors import InputError
from .limits import check_shape

Matrix = np.ndarray | sp.csr_array


def build_sparse(layout: str, parts: Mapping[str, np.ndarray]) -> sp.csr_array:
    """The matrix whose arrays are `parts`, named as `scipy.sparse.save_npz` names them."""

    def integers(name: str) -> np.ndarray:
        if name not in parts or parts[name].dtype.kind not in "iu":
            raise InputError(f"the sparse matrix lacks the integer array {name!r}")
        return parts[name].astype(np.int64)

    def within(name: str, indices: np.ndarray, low: int, high: int) -> np.ndarray:
        if (outside := np.flatnonzero((indices < low) | (indices >= high))).size:
            raise InputError(
                f"the sparse matrix has {name}[{outside[0]}] = {indices.flat[outside[0]]}, "
                f"outside {low} to {high - 1}"
            )
        return indices.astype(np.int32)

    shape = tuple(integers("shape").tolist())
    check_shape(shape)
    if len(shape) != 2:
        raise InputError(f"the sparse array has shape {shape}; a matrix has two axes")
    data = as_double(parts["data"])
    if layout == "coo":
        rows, columns = integers("coords") if "coords" in parts else map(integers, ("row", "col"))
        places = within("row", rows, 0, shape[0]), within("col", columns, 0, shape[1])
        return sp.csr_array((data, places), shape=shape)
    if layout == "dia":
        offsets = within("offsets", integers("offsets"), -(2**30), 2**30)
        return sp.dia_array((data, offsets), shape=shape).tocsr()
    if layout not in ("csr", "csc", "bsr"):
        raise InputError(f"the sparse format {layout[:20]!r} is unknown")
    minor = shape[layout != "csc"]
    if layout == "bsr":
        if shape[0] % data.shape[1] or shape[1] % data.shape[2]:
            raise InputError(f"blocks of shape {data.shape[1:]} do not tile the shape {shape}")
        minor //= data.shape[2]
    indices, starts = within("indices", integers("indices"), 0, minor), integers("indptr")
    if starts[0] != 0 or starts[-1] != len(data) or (starts[1:] < starts[:-1]).any():
        raise InputError(f"the sparse matrix's indptr does not rise from 0 to {len(data)}")
    starts = starts.astype(sp.get_index_dtype(maxval=len(data)))
    matrix = getattr(sp, f"{layout}_array")((data, indices, starts), shape=shape).tocsr()
    matrix.sum_duplicates()
    return matrix


def as_double(values: np.ndarray) -> np.ndarray:
    """The values as float64 or complex128."""
    if values.dtype.kind not in "biufc":
        raise InputError(f"the array holds {str(values.dtype)[:60]}, not numbers")
    with np.errstate(all="ignore"):  # what overflows is reported later, with its place
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)
