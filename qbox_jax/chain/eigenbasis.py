"""A few vectors in the eigenbasis of a Hermitian band matrix."""

import numpy as np
import scipy.linalg

from ..base import kernel

_NARROW_BAND = 20
"""A matrix of so many rows for each subdiagonal is faster to reduce as a band."""

_Tridiagonal = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The real diagonal, the real elements beside it, and the vectors in that basis."""


def in_eigenbasis(matrix: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, ascending, and ``states^H block``. Missing last rows of the block are zero.

    The steps are those of LAPACK's ``syevd``, but the reflections act on the block and not on all
    the states. In the kernel a narrow band stays one, and no state is formed.
    """
    size = len(matrix)
    vectors = np.zeros((size, block.shape[1]), matrix.dtype)
    vectors[: len(block)] = block
    if size < 2:
        return matrix.diagonal().real.copy(), vectors
    reach = max(*scipy.linalg.bandwidth(matrix), 1)
    library = kernel.library()
    if library and size >= _NARROW_BAND * reach:
        tridiagonal = _from_band(library, matrix, vectors, reach)
        values, overlaps = _by_rotations(library, *tridiagonal)
    else:
        values, overlaps = _by_states(*_from_full(matrix, vectors))
    return values.astype(matrix.real.dtype, copy=False), overlaps.astype(matrix.dtype, copy=False)


def _by_states(
    diagonal: np.ndarray, beside: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, states = scipy.linalg.eigh_tridiagonal(diagonal, beside, lapack_driver="stevd")
    # SciPy's own BLAS, whose threads are running. The states are real.
    parts = np.ascontiguousarray(vectors).view(states.dtype)
    overlaps = scipy.linalg.get_blas_funcs("gemm", (states,))(1, parts.T, states).T
    return values, overlaps.view(vectors.dtype)


def _by_rotations(
    library: kernel.Library, diagonal: np.ndarray, beside: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size, parts = len(diagonal), np.ascontiguousarray(vectors).view(float)
    unit = _unit_of(np.append(diagonal, beside))
    inputs = diagonal / unit, beside / unit, parts
    result = library.call("tridiagonal", (size + parts.size,), float, inputs)
    order = np.argsort(result[:size], kind="stable")
    return unit * result[order], result[size:].reshape(parts.shape)[order].view(vectors.dtype)


def _unit_of(elements: np.ndarray) -> float:
    """A power of two near the largest, by which they are divided exactly."""
    return np.ldexp(1.0, np.frexp(abs(elements).max())[1])


def _from_full(matrix: np.ndarray, vectors: np.ndarray) -> _Tridiagonal:
    name, side = ("hetrd", "C") if matrix.dtype.kind == "c" else ("sytrd", "T")
    reduce, apply = scipy.linalg.get_lapack_funcs((name, "ormqr"), (matrix,))
    copy, room = np.conjugate(matrix.T, order="F"), 32 * len(matrix)
    packed, diagonal, beside, factors, _ = reduce(copy, lower=1, lwork=room, overwrite_a=1)
    vectors[1:] = apply("L", side, packed[1:, :-1], factors, vectors[1:], vectors.shape[1])[0]
    return diagonal, beside, vectors


def _from_band(
    library: kernel.Library, matrix: np.ndarray, vectors: np.ndarray, reach: int
) -> _Tridiagonal:
    size, dtype = len(matrix), np.result_type(matrix.dtype, float)
    band = np.zeros((size, reach + 1), dtype)
    for distance in range(reach + 1):
        band[: size - distance, distance] = matrix.diagonal(-distance)
    unit = _unit_of(band)
    shape = 2 + vectors.shape[1], size
    rows = library.call("band", shape, dtype, (band / unit, vectors.T.astype(dtype)))
    below = rows[1, :-1]
    # A phase for each state makes the matrix real.
    phases = np.sign(np.cumprod(np.append(1, np.where(below == 0, 1, np.sign(below)))))
    return unit * rows[0].real, unit * abs(below), (rows[2:] * phases.conj()).T
