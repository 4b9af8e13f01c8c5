"""The boxes in the compiled kernel, which holds one energy in each lane of a vector register.

Each function takes the poles of Q and energies of shape (m,) in the host's memory, and returns
NumPy arrays. Nothing is traced or compiled. The kernel computes in double precision, and the
results have the precision of the inputs.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..base import kernel
from ..base.arrays import Array
from .pole_sum import Poles

_ROW_STEP = 8
"""Outputs are rows of one array. Rows of a multiple of this length are all aligned as the first."""


def expansion(poles: Poles, energies: Array, order: int) -> tuple[np.ndarray, ...]:
    """The Taylor coefficients Q, Q1 and Q2 up to an order, each of shape (m, d, d)."""
    return _call("expansion", poles, energies, order + 1, 2, [poles.tiny])


def zbox(poles: Poles, energies: Array) -> np.ndarray:
    """Z, of shape (m, d, d)."""
    return _call("zbox", poles, energies, 1, 2)[0]


def zbox_derivative(poles: Poles, energies: Array) -> np.ndarray:
    """dZ/dE, of shape (m, d, d)."""
    return _call("zbox_derivative", poles, energies, 1, 2)[0]


def branches(poles: Poles, energies: Array) -> tuple[np.ndarray, ...]:
    """F, ascending, and F' at real energies, each of shape (m, d)."""
    return _call("branches", poles, energies, 2, 1)


def scan(
    poles: Poles, energies: Array, f0: float | Array, delta: float | Array
) -> tuple[np.ndarray, ...]:
    """F, F', g and f at real energies, each of shape (m, d)."""
    return _call("branches", poles, energies, 4, 1, [f0, delta])


def _call(
    name: str,
    poles: Poles,
    energies: Array,
    outputs: int,
    axes: int,
    settings: Sequence[float | Array] = (),
) -> tuple[np.ndarray, ...]:
    """Outputs with one axis of length d are real; with two, they are complex if any input is."""
    library = kernel.library()
    if library is None:
        raise RuntimeError("the compiled kernel is not in use")
    arrays = [np.asarray(x) for x in (poles.PHP, poles.energies, poles.vertices, energies)]
    dtype = np.result_type(*arrays)
    if axes == 1:
        dtype = np.finfo(dtype).dtype
    shape = (len(arrays[3]), *arrays[0].shape[:axes])
    size = math.prod(shape)
    inputs: list[np.ndarray] = [x.astype(_double(x.dtype), copy=False) for x in arrays]
    inputs.append(np.array([float(x) for x in settings]))
    rows = library.call(name, (outputs, size + -size % _ROW_STEP), _double(dtype), inputs)
    results = tuple(row[:size].reshape(shape) for row in rows)
    if dtype == rows.dtype:
        return results
    with np.errstate(over="ignore"):  # at a pole, Q2 may exceed single precision
        return tuple(x.astype(dtype) for x in results)


def _double(dtype: np.dtype) -> type:
    return np.complex128 if dtype.kind == "c" else np.float64
