"""From the matrix in a file to an exactly Hermitian one, or to the reason why it is not."""

from decimal import Decimal

import numpy as np
import scipy.sparse as sp

from ..base.errors import InputError
from .sparse import Matrix

# Differences between H and its adjoint, relative to the largest element.
_ROUNDING = 64 * np.finfo(float).eps
_NOISE = 1e-10
_SINGLE_ROUNDING = 8 * float(np.finfo(np.float32).eps)
# Relative to the largest off-diagonal element: more than this is never blamed on printing.
_COARSEST_PRINT = 1e-2


def place(row: int, column: int) -> str:
    """The name of an element in a message, from 0-based indices."""
    return f"row {row + 1}, column {column + 1}"


def make_hermitian(matrix: Matrix, notes: list[str], *, triangle: bool) -> Matrix:
    """Complete a triangle if asked to, and average away what rounding or printing explains."""
    if surely_hermitian(matrix):
        return matrix
    lower, upper = _triangles(matrix)
    one_sided = (_largest(lower) == 0) != (_largest(upper) == 0)
    if one_sided and triangle:
        return make_hermitian(matrix + _adjoint(lower + upper), notes, triangle=False)

    half, mirrored = matrix / 2, _adjoint(matrix) / 2  # halved first, so that nothing overflows
    gaps = _parts(half - mirrored)
    scale = _largest(matrix)
    if (worst := 2 * float(gaps.max())) > _ROUNDING * scale:
        if one_sided:
            raise InputError(
                f"only the {'lower' if _largest(lower) else 'upper'} triangle is filled; "
                "complete it with triangle=True (--triangle)"
            )
        rows, columns = (gaps > _ROUNDING * scale / 2).nonzero()
        here, there = matrix[rows, columns], matrix[columns, rows]
        gap = gaps[rows, columns]
        allowed = _explained(here, there, matrix, max(_largest(lower), _largest(upper)))
        unexplained = gap > np.maximum(allowed, _NOISE * scale) / 2
        k = np.argmax(gap * unexplained if unexplained.any() else gap)
        if unexplained.any():
            cause = f"{place(rows[k], columns[k])} (counting from 1) holds {here[k]}"
            if rows[k] == columns[k]:
                raise InputError(f"not Hermitian: {cause}, but the diagonal must be real")
            raise InputError(
                f"not Hermitian: {cause}, but {place(columns[k], rows[k])} holds {there[k]}"
            )
        notes.append(
            f"Hermitian only to the digits stored: off by up to {worst:.1e} ({worst / scale:.1e} "
            f"of the largest element) at {place(rows[k], columns[k])}; using (H + H^H)/2"
        )
    return half + mirrored


def _adjoint(matrix: Matrix) -> Matrix:
    flipped = matrix.T if isinstance(matrix, np.ndarray) else matrix.T.tocsr()
    return flipped.conj() if matrix.dtype.kind == "c" else flipped


def surely_hermitian(matrix: Matrix) -> bool:
    """Whether it is stored exactly as its adjoint. If not, it may be Hermitian all the same.

    Transposing a sparse matrix can take as long as parsing it. So its bits, as integers, multiply a
    random vector from both sides, modulo 2^64: a typical difference escapes less than once in 1e9.
    """
    if isinstance(matrix, np.ndarray):
        return np.array_equal(matrix, _adjoint(matrix))
    if matrix.dtype != np.float64 or not matrix.has_canonical_format:
        adjoint = _adjoint(matrix)
        names = "indptr", "indices", "data"
        return all(np.array_equal(getattr(matrix, n), getattr(adjoint, n)) for n in names)
    bits = matrix.data.view(np.uint64)
    # A difference in the high bits alone would overflow, so they are added to the lowest. Data from
    # single precision leave those empty, and cannot cancel it.
    folded = bits >> 44
    folded += bits
    integers = sp.csr_array((folded, matrix.indices, matrix.indptr), shape=matrix.shape)
    vector = np.random.default_rng(0).integers(2**64, size=matrix.shape[0], dtype=np.uint64)
    return np.array_equal(integers @ vector, vector @ integers)


def _triangles(matrix: Matrix) -> tuple[Matrix, Matrix]:
    if isinstance(matrix, np.ndarray):
        return np.tril(matrix, -1), np.triu(matrix, 1)
    return sp.tril(matrix, -1, format="csr"), sp.triu(matrix, 1, format="csr")


def _parts(matrix: Matrix) -> Matrix:
    """The larger of |real part| and |imaginary part|: each is rounded on its own."""
    if isinstance(matrix, np.ndarray):
        return np.maximum(abs(matrix.real), abs(matrix.imag))
    return sp.csr_array((_parts(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)


def _values(matrix: Matrix) -> np.ndarray:
    return matrix.ravel("K") if isinstance(matrix, np.ndarray) else matrix.data


def _largest(matrix: Matrix) -> float:
    return float(_parts(_values(matrix)).max(initial=0))


def _explained(here: np.ndarray, there: np.ndarray, matrix: Matrix, coupling: float) -> np.ndarray:
    """How far each pair of elements can differ through single precision or through printing.

    The print format is inferred from the values, as the most significant digits and the most
    decimals that any of a sample needs. Rounding can part a pair by one unit of the last digit.
    """
    stored = _values(matrix)
    stored = stored[stored != 0]
    sample = np.concatenate([here[:500], there[:500], stored[:: len(stored) // 1000 + 1]])
    sample = np.concatenate([sample.real, sample.imag])
    printed = [Decimal(repr(x)).normalize().as_tuple() for x in sample.tolist() if x]
    digits = max(len(number.digits) for number in printed)
    last = min(int(number.exponent) for number in printed)
    if last >= 0 and digits < 6:  # short whole numbers are exact
        return np.zeros(len(here))
    with np.errstate(over="ignore"):
        if digits > 9 and np.array_equal(sample, sample.astype(np.float32)):
            return np.full(len(here), _SINGLE_ROUNDING * _largest(matrix))
    leading = np.floor(np.log10(np.maximum(_parts(here), _parts(there))))
    unit = 10.0 ** np.maximum(leading - digits + 1, last)
    if digits <= 9:  # what a program in single precision prints
        unit = np.maximum(unit, _SINGLE_ROUNDING * coupling)
    return np.minimum(1.01 * unit, _COARSEST_PRINT * coupling)
