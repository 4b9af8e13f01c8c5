"""The integrals of a FCIDUMP file, which follow its header, one a line."""

import io
import re
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .fcidump_header import UNRESTRICTED, Header, divided, unsupported
from .fcidump_symmetry import (
    EIGHTFOLD,
    FOURFOLD,
    HERMITIAN,
    ROUNDING,
    Symmetry,
    places,
    symmetry_of,
)
from .source import PathLike, about, warn
from .text import parse_number, parse_scalar, quote, read_text

_AGREEMENT = 1e-5
"""How closely two lines for one integral must agree, relative to the largest integral. Fitted
integrals of solids differ by nearly this much. More than `ROUNDING` is noted."""
_WORD = re.compile(r"\([^()]*\)|[^\s,]+")
_REPEAT = re.compile(r"\b([1-5])\*([0-9]+)\b")


class Integrals(NamedTuple):
    """The arguments of `molecule.hamiltonian`, in hartree.

    Attributes:
        one_body: h_pq, of shape (m, m) for m orbitals.
        two_body: (pq|rs) in chemists' order, of shape (m, m, m, m).
        particles: the electrons, (up, down).
        constant: the energy of the nuclei and of any frozen core.
    """

    one_body: np.ndarray
    two_body: np.ndarray
    particles: tuple[int, int]
    constant: float


def read_integrals(path: PathLike, header: Header, particles: tuple[int, int]) -> Integrals:
    notes: list[str] = []
    text = read_text(path)
    with about(path):
        one_body, two_body, constant = _integrals(_Body(*divided(text)[1:]), header, notes)
    warn(path, notes)
    return Integrals(one_body, two_body, particles, constant)


class _Body:
    """The lines of integrals: their ``values``, real or complex, and their ``indices``."""

    def __init__(self, text: str, first_line: int) -> None:
        self._text, self._first_line = text, first_line
        if not re.search(r"[^\s,]", text):
            raise InputError("the FCIDUMP holds no integrals; is the file truncated?")
        plain, widths = text.replace("D", "E"), {5, 6}
        if "(" in text:
            plain, widths = plain.translate(str.maketrans("(,)", "   ")), {6}
        try:
            table = np.loadtxt(io.StringIO(plain), ndmin=2)
        except ValueError:
            table = np.zeros((0, 0))
        if table.shape[1] in widths and np.isfinite(table).all():
            self.values = table[:, 0] if table.shape[1] == 5 else table[:, :2] @ np.array([1, 1j])
        else:
            table = np.array([self._parsed(*line) for line in self._lines()])
            self.values = table[:, 0]
        self.indices = table[:, -4:].real

    def line(self, row: int | np.integer) -> str:
        return f"line {self._lines()[row][0]}"

    def _lines(self) -> list[tuple[int, str]]:
        lines = enumerate(self._text.split("\n"), self._first_line)
        return [line for line in lines if _WORD.search(line[1])]

    @staticmethod
    def _parsed(number: int, line: str) -> list[complex]:
        words = _WORD.findall(_REPEAT.sub(lambda x: f"{x[2]} " * int(x[1]), line))
        # Two points tell a real and an imaginary part from a decimal comma or a stray index.
        if len(words) == 6 and "." in words[0] and "." in words[1]:
            words[:2] = [f"({words[0]},{words[1]})"]
        with about(f"line {number}"):
            if len(words) != 5:
                raise InputError(
                    f"expected an integral and four orbitals, but found {quote(line.strip())}"
                )
            return [parse_scalar(words[0]), *map(parse_number, words[1:])]


def _integrals(
    body: _Body, header: Header, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, float]:
    values, indices, size = body.values, body.indices, header.orbitals
    pattern = (indices != 0) @ [8, 4, 2, 1]
    two, one, energy, zeros = (pattern == bits for bits in (0b1111, 0b1100, 0b1000, 0))
    wrong = ((indices % 1 != 0) | (indices < 0)).any(axis=1) | ~(two | one | energy | zeros)
    if wrong.any():
        raise InputError(
            f"{body.line(wrong.argmax())}: the orbitals must be whole numbers counted from 1, as "
            "'p q r s', 'p q 0 0' or '0 0 0 0'"
        )
    if (largest := indices.max()) > size:
        place = body.line((indices > size).any(axis=1).argmax())
        if largest == 2 * size:
            raise unsupported(UNRESTRICTED, f"from {place} on it counts {2 * size} spin orbitals")
        raise InputError(f"{place} names an orbital beyond NORB={size}")
    constant = _constant(body, zeros)
    if not zeros.any():
        if not one.any():
            raise InputError("has no one-electron integrals and no constant; is it truncated?")
        notes.append("no line '0 0 0 0' gives a constant, so it is 0; is the file truncated?")

    symmetry = FOURFOLD
    if not header.fourfold:
        suggested = header.suggests_complex or values.dtype.kind == "c"
        symmetry = symmetry_of(values[two], indices[two].astype(int) - 1, size, suggested, notes)
    one_body = _filled(body, one, size, HERMITIAN, notes)
    return one_body, _filled(body, two, size, symmetry, notes), constant


def _constant(body: _Body, zeros: np.ndarray) -> float:
    if zeros.sum() > 3:
        raise unsupported(UNRESTRICTED, "lines of zeros divide it into blocks")
    if (rows := np.flatnonzero(zeros & (body.values != 0))).size > 1:
        raise InputError(f"{body.line(rows[0])} and {body.line(rows[1])} both give the constant")
    constant = body.values[zeros].sum()
    if abs(constant.imag) > ROUNDING * abs(body.values[~zeros]).max(initial=0):
        raise InputError(f"{body.line(rows[0])}: the constant must be real")
    return float(constant.real)


def _filled(
    body: _Body, chosen: np.ndarray, size: int, symmetry: Symmetry, notes: list[str]
) -> np.ndarray:
    """The whole array. Symmetry lets several lines give one integral, and they must agree."""
    rows, rank = np.flatnonzero(chosen), len(symmetry[0][0])
    values = body.values[rows]
    if symmetry is EIGHTFOLD or not values.imag.any():
        values = values.real
    images = places(body.indices[rows, :rank].astype(int) - 1, size, symmetry)
    first, conjugates = images.min(axis=0), np.array([flag for _, flag in symmetry])
    # Each line, as a value of the first of its images. One that is its own conjugate is real.
    turned = conjugates[images.argmin(axis=0)]
    values = np.where(turned, values.conj(), values)
    array = np.zeros(size**rank, values.dtype)
    array[first] = np.where((images[conjugates] == images[0]).any(axis=0), values.real, values)
    kept, largest = array[first], abs(values).max(initial=0)

    errors = abs(kept - values)
    if errors.max(initial=0) > ROUNDING * largest:
        worst = errors.argmax()
        last = np.flatnonzero(first == first[worst])[-1]
        fault = f"{body.line(rows[worst])} and {body.line(rows[last])} differ"
        if last == worst:
            fault = f"the integral of {body.line(rows[worst])} differs from its conjugate"
        fault += f" by {errors[worst]:.2g}"
        if errors[worst] > _AGREEMENT * largest:
            mirrored = images[0, last] not in images[:4, worst]
            raise InputError(
                f"the integrals lack the symmetry of real orbitals: {fault}. If the orbitals are "
                "complex, add KSYM to the header"
                if mirrored
                else f"{fault}, which no Hermitian H with the same orbitals for both spins allows"
            )
        notes.append(f"{fault}; that is taken as rounding")
    for image, conjugate in zip(images, conjugates, strict=True):
        array[image] = np.where(turned != conjugate, kept.conj(), kept)
    return array.reshape((size,) * rank)
