"""Telling other packages' objects by the names of their classes, so that none is imported."""

import numbers
from typing import Any

import numpy as np
import scipy.sparse

from ..base.arrays import Array, numeric
from ..base.errors import InputError
from .resources import DeviceBytes, memory_limit
from .shards import gathered, is_remote


def classes_of(given: Any) -> list[str]:
    """Its class and then its bases, each with its package, as in ``"qutip.Qobj"``."""
    return [f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(given).__mro__]


def require_room(shape: tuple[int, ...], name: str) -> None:
    """Refuse to make a dense array that does not fit, beside the copies that checking it takes."""
    job = f"{name}, as a dense array of shape {tuple(shape)},"
    memory_limit(None, 24 * np.prod(shape, dtype=float), job, DeviceBytes.of_host())


def dense(given: Any, name: str, advice: str) -> Array:
    """`numeric` for anything large: the size of an object is checked before it is made dense."""
    if is_remote(given):
        return numeric(gathered(given), name)
    if not isinstance(given, Array) and isinstance(getattr(given, "shape", None), tuple):
        require_room(given.shape, name)
    return numeric(given.toarray() if scipy.sparse.issparse(given) else given, name, advice)


def as_vectors(given: Any, size: int, name: str, advice: str) -> Array:
    """Numbers as they are, except that kets and listed vectors of length ``size`` are columns."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()  # as QuTiP returns eigenstates
    if not isinstance(given, list | tuple):
        return dense(_column(given, name), name, advice)
    parts = [_column(part, name) for part in given]
    parts = [dense(part, name, advice) if scipy.sparse.issparse(part) else part for part in parts]
    shapes = {getattr(part, "shape", None) for part in parts}
    if shapes and shapes <= {(size,), (size, 1)}:
        return numeric([part.reshape(size) for part in parts], name, advice).T
    if len(shapes) == 1 and len(parts) != size and (shape := shapes.pop()):
        raise InputError(f"{name} lists vectors of shape {shape}, but H has {size} rows")
    array = numeric(parts, name, advice)
    # Nested lists of n rows are a matrix that is written out.
    return array.T if array.shape[1:] == (size,) and len(array) != size else array


def _column(given: Any, name: str) -> Any:
    """A ket of QuTiP or Qiskit as an (n, 1) array. Anything else stays as it is."""
    if isinstance(given, numbers.Number | np.generic | np.ndarray):
        return given
    classes = classes_of(given)
    if "qiskit.Statevector" in classes:
        return given.data[:, None]
    if "qutip.Qobj" not in classes:
        return given
    if given.shape[1] != 1 or given.isoperket:
        raise InputError(f"{name} must be kets, but has a Qobj of type {given.type!r}")
    return given.full()
