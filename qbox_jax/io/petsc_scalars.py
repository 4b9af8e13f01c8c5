"""Which scalars a PETSc file holds, where two kinds are equally long.

A double is as long as a complex number in single precision, and a complex double as long as a real
number in quadruple precision. Only the values can tell them apart. Doubles have the benefit of
the doubt.
"""

from collections.abc import Callable

import numpy as np

from .sparse import Matrix

_SAMPLE = 256
_SHORT = 2**16
_ROUNDING = 1e-5
"""Single precision's error after some arithmetic."""
_ADVICE = "the file does not say which. To be sure, save the matrix as Matrix Market"


def scalars(
    data: memoryview, width: int, build: Callable[[np.ndarray], Matrix], notes: list[str]
) -> Matrix:
    """What `build` makes of big-endian scalars that are `width` bytes long."""
    values = np.frombuffer(data, {4: ">f4", 8: ">f8", 16: ">c16"}[width])
    with np.errstate(all="ignore"):  # a wrong reading gives any bits
        if width == 8 and _is_single_complex(values, build, notes):
            values = values.view(">c8")
        elif width == 16 and _may_be_quadruple(values):
            notes.append(
                "the values were read as complex doubles, but look like real numbers in quadruple "
                "precision, which is not read; write those with -binary_write_double"
            )
    return build(values)


def _is_single_complex(
    doubles: np.ndarray, build: Callable[[np.ndarray], Matrix], notes: list[str]
) -> bool:
    singles = doubles.view(">c8")
    if not singles.size or not np.isfinite(singles).all():
        return False
    sample = np.unique(abs(_spread(doubles)))
    sample = sample[sample != 0].astype(">f8")
    pairs = sample.view(">c8")
    digits = _digits(pairs.real) + _digits(pairs.imag)
    saving = _digits_in_any_unit(sample) - digits
    if not singles.imag.any():
        # Round numbers fit both: 2 and 3 in single precision are, bit for bit, 2 and 32 in double.
        kinds = ["doubles", "complex numbers in single precision"]
        if saving > 0:
            taken, other = kinds[::-1] if saving > 1 else kinds
            notes.append(f"the values were read as {taken}, but may be {other}; {_ADVICE}")
        return saving > 1
    # Doubles a rounding error from a round number give short imaginary parts too, but minute ones.
    sizable = (abs(pairs.imag) > _ROUNDING * abs(pairs.real)).any()
    return bool(
        (sizable and saving > 1.5 * digits)
        or ((singles.real == 0) & (singles.imag != 0)).any()  # as a double, it is under 1e-313
        or _chance_of_sizes(pairs) < 1e-5
        or _is_complex_hermitian(build(singles))
    )


def _spread(values: np.ndarray) -> np.ndarray:
    """Some of the values that are not zero, from all over."""
    values = values[values != 0]
    return values[:: len(values) // _SAMPLE + 1]


def _digits(values: np.ndarray) -> int:
    """How many digits it takes to write them, each as a decimal, a fraction or m 2^e."""
    total = 0
    for value in abs(values[np.isfinite(values) & (values != 0)]):
        decimal = np.format_float_scientific(value).partition("e")[0].replace(".", "")
        above, below = float(value).as_integer_ratio()
        twos = above & -above
        binary = f"{above // twos}p{(twos * below).bit_length() - 1}"
        fractions = [f"{above}{below}", binary] if above // twos < _SHORT else []
        total += min(map(len, [decimal, *fractions]))
    return total


def _digits_in_any_unit(doubles: np.ndarray) -> int:
    """As `_digits`, or as small whole numbers and their common factor, if that is shorter."""
    if not doubles.size:
        return 0
    whole = np.ldexp(doubles, _SHORT.bit_length() - 1 - np.frexp(doubles.max())[1])
    if (whole % 1 != 0).any():
        return _digits(doubles)
    return min(_digits(doubles), 2 + _digits(whole / (np.gcd.reduce(whole.astype(int)) or 1)))


def _chance_of_sizes(pairs: np.ndarray) -> float:
    """That the last bits of doubles, with 256 exponents to fall on, would come so near in size."""
    parts = np.unique(abs(pairs.imag[pairs.imag != 0]))
    if not parts.size:
        return 1.0
    sizes = np.log2([*parts, abs(pairs.real).max()], dtype=float)
    octaves = sizes.max() - np.quantile(sizes, 0.1, method="lower") + 4
    return (octaves / 256) ** len(parts) if octaves < 64 else 1.0


def _is_complex_hermitian(matrix: Matrix) -> bool:
    """Symmetric doubles never pass: their last bits do not change sign across the diagonal."""
    if matrix.shape != matrix.shape[:1] * 2:
        return False
    return bool(abs(matrix - matrix.conj().T).max() < _ROUNDING * abs(matrix.imag).max())


def _may_be_quadruple(values: np.ndarray) -> bool:
    """Only round numbers need asking: any others give imaginary parts that no H has."""
    if values.imag.any():
        return False
    sample = np.unique(abs(_spread(values.real))).astype(float)
    bits = sample.view(np.int64)
    quadruples = np.ldexp(1 + bits % 2**48 / 2**48, (bits >> 48) - 16383)
    in_range = ((quadruples > 1e-30) & (quadruples < 1e30)).all()
    return bool(in_range and _digits(sample) > 1.5 * _digits(quadruples) + 1)
