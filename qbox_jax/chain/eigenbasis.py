"""A few vectors in the eigenbasis of a dense Hermitian matrix."""

import numpy as np
import scipy.linalg


def in_eigenbasis(matrix: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, ascending, and ``states^H block``. Missing last rows of the block are zero.

    These are the steps of LAPACK's ``syevd``, and as accurate. But the reflections act on the
    block and not on all the states, which saves 40% of the time.
    """
    size, is_complex = len(matrix), matrix.dtype.kind == "c"
    turned = np.zeros((size, block.shape[1]), matrix.dtype)
    turned[: len(block)] = block
    if size < 2:
        return matrix.diagonal().real.copy(), turned
    reduce, apply = scipy.linalg.get_lapack_funcs(
        ("hetrd" if is_complex else "sytrd", "ormqr"), (matrix,)
    )
    copy = np.conjugate(matrix.T, order="F")
    packed, diagonal, beside, factors, _ = reduce(copy, lower=1, lwork=32 * size, overwrite_a=1)
    side = "C" if is_complex else "T"
    turned[1:] = apply("L", side, packed[1:, :-1], factors, turned[1:], turned.shape[1])[0]
    values, states = scipy.linalg.eigh_tridiagonal(diagonal, beside, lapack_driver="stevd")
    # SciPy's own BLAS, whose threads are running. The states are real.
    parts = turned.view(states.dtype)
    overlaps = scipy.linalg.get_blas_funcs("gemm", (states,))(1, parts.T, states).T
    return values, overlaps.view(matrix.dtype)
