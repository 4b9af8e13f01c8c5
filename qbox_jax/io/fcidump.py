"""FCIDUMP files: a Fortran namelist, and then one integral a line."""

import io
import os
import re
import zlib
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .source import PathLike, about
from .text import parse_number, quote

MOST_ORBITALS = 64

_START = re.compile(r"^[ \t]*[&$]FCI\b", re.I | re.M)
_END = re.compile(r"[&$]END\b|/|^[ \t]*[&$][ \t]*$", re.I | re.M)
_COMMENT = re.compile(r"[!#].*")
_SETTING = re.compile(r"([A-Z]\w*)\s*=\s*([^\s,=]*)", re.I)

_UNRESTRICTED = "unrestricted integrals, with other orbitals for each spin"
_COMPLEX = "complex integrals"
_DIALECTS = {
    "TREL": "relativistic integrals, over spinors",
    **dict.fromkeys(["UHF", "IUHF"], _UNRESTRICTED),
    **dict.fromkeys(["COMPLEX", "ICMPLX", "TCOMPLEX"], _COMPLEX),
    "PROPBITLEN": "integrals over the complex orbitals of k-points",
    "ST": "similarity-transformed integrals, which are not Hermitian",
    **dict.fromkeys(["IGENERAL", "ITGENERAL"], "general integrals, without eightfold symmetry"),
}
_AGREEMENT = 1e-7
"""How closely two lines for one integral must agree, relative to the largest integral."""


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


def is_fcidump(path: PathLike) -> bool:
    """From its first bytes. Any fault is left for the reader of matrices to name."""
    try:
        if not os.path.isfile(path):
            return False
        with open(path, "rb") as file:
            head = file.read(4096)
        if head.startswith(b"\x1f\x8b"):
            head = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, 4096)
    except (OSError, zlib.error):
        return False
    text = head.replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    return _START.search(text) is not None


def read_fcidump(text: str, notes: list[str]) -> Integrals:
    text = _COMMENT.sub("", text)
    if not (start := _START.search(text)):
        raise InputError("is not a FCIDUMP file: it has no header that starts with &FCI")
    if not (end := _END.search(text, start.end())):
        raise InputError("the FCIDUMP header has no end, &END or /")
    settings = {k.upper(): v for k, v in _SETTING.findall(text[start.end() : end.start()])}
    for name, dialect in _DIALECTS.items():
        if not re.fullmatch(r"0+|\.?F.*", settings.get(name, "0"), re.I):
            raise _unsupported(dialect, f"{name}={settings[name]}")
    size = _whole(settings, "NORB")
    if not 1 <= size <= MOST_ORBITALS:
        raise InputError(
            f"NORB={size}, but 1 to {MOST_ORBITALS} orbitals are supported: choose an active space"
        )
    body = _Body(text[end.end() :], text.count("\n", 0, end.end()) + 1)
    one_body, two_body, constant = _integrals(body, size, notes)
    return Integrals(one_body, two_body, _particles(settings, size), constant)


def _unsupported(dialect: str, sign: str) -> InputError:
    return InputError(
        f"this FCIDUMP holds {dialect} ({sign}). Only real, restricted ones are supported: write "
        "it from RHF or ROHF orbitals"
    )


def _whole(settings: dict[str, str], name: str) -> int:
    if name not in settings:
        raise InputError(f"the FCIDUMP header does not give {name}")
    if not re.fullmatch(r"[+-]?[0-9]{1,9}", settings[name]):
        raise InputError(f"{name} in the header must be an integer, not {quote(settings[name])}")
    return int(settings[name])


def _particles(settings: dict[str, str], size: int) -> tuple[int, int]:
    total = _whole(settings, "NELEC")
    excess = _whole(settings, "MS2") if "MS2" in settings else total % 2
    up, down = (total + excess) // 2, (total - excess) // 2
    if (total + excess) % 2 or not 0 <= min(up, down) <= max(up, down) <= size:
        raise InputError(f"no state of NORB={size} orbitals has NELEC={total} and MS2={excess}")
    return up, down


class _Body:
    """The lines of integrals, as a table of five columns."""

    def __init__(self, text: str, first_line: int) -> None:
        self._text, self._first_line = text, first_line
        if not re.search(r"[^\s,]", text):
            raise InputError("the FCIDUMP holds no integrals; is the file truncated?")
        try:
            table = np.loadtxt(io.StringIO(text.replace("D", "E")), ndmin=2)
        except ValueError:
            table = np.zeros((0, 0))
        if table.shape[1] != 5 or not np.isfinite(table).all():
            table = np.array([self._parsed(*line) for line in self._lines()])
        self.values, self.indices = table[:, 0], table[:, 1:]

    def line(self, row: int | np.integer) -> str:
        return f"line {self._lines()[row][0]}"

    def _lines(self) -> list[tuple[int, list[str]]]:
        words = (line.replace(",", " ").split() for line in self._text.split("\n"))
        return [line for line in enumerate(words, self._first_line) if line[1]]

    @staticmethod
    def _parsed(number: int, words: list[str]) -> list[float]:
        if words[0].startswith("(") or (len(words) == 6 and "." in words[0] and "." in words[1]):
            raise _unsupported(_COMPLEX, f"line {number}")
        with about(f"line {number}"):
            if len(words) != 5:
                raise InputError(
                    f"expected an integral and four orbitals, but found {quote(' '.join(words))}"
                )
            return list(map(parse_number, words))


def _integrals(body: _Body, size: int, notes: list[str]) -> tuple[np.ndarray, np.ndarray, float]:
    values, indices = body.values, body.indices
    pattern = (indices != 0) @ [8, 4, 2, 1]
    two, one, energy, constant = (pattern == bits for bits in (0b1111, 0b1100, 0b1000, 0))
    wrong = ((indices % 1 != 0) | (indices < 0)).any(axis=1) | ~(two | one | energy | constant)
    if wrong.any():
        raise InputError(
            f"{body.line(wrong.argmax())}: the orbitals must be whole numbers counted from 1, as "
            "'p q r s', 'p q 0 0' or '0 0 0 0'"
        )
    if (largest := indices.max()) > size:
        place = body.line((indices > size).any(axis=1).argmax())
        if largest == 2 * size:
            raise _unsupported(_UNRESTRICTED, f"from {place} on it counts {2 * size} spin orbitals")
        raise InputError(f"{place} names an orbital beyond NORB={size}")
    if constant.sum() > 3:
        raise _unsupported(_UNRESTRICTED, "lines of zeros divide it into blocks")
    if (rows := np.flatnonzero(constant & (values != 0))).size > 1:
        raise InputError(f"{body.line(rows[0])} and {body.line(rows[1])} both give the constant")
    if not constant.any():
        if not one.any():
            raise InputError("has no one-electron integrals and no constant; is it truncated?")
        notes.append("no line '0 0 0 0' gives a constant, so it is 0; is the file truncated?")

    p, q, r, s = indices.astype(int).T - 1
    pairs, count = packed_index(size), size * (size + 1) // 2
    quartets = packed_index(count)
    one_body = _filled(body, one, pairs[p, q], count)[pairs]
    two_body = _filled(body, two, quartets[pairs[p, q], pairs[r, s]], count * (count + 1) // 2)
    return one_body, two_body[quartets][pairs][..., pairs], float(values[constant].sum())


def packed_index(size: int) -> np.ndarray:
    """The place of each element of a symmetric matrix in its lower triangle, stored by rows."""
    larger, smaller = (f.outer(*[np.arange(size)] * 2) for f in (np.maximum, np.minimum))
    return larger * (larger + 1) // 2 + smaller


def _filled(body: _Body, chosen: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """Symmetry lets several lines give one integral. They must agree."""
    rows, integrals = np.flatnonzero(chosen), np.zeros(size)
    values, places = body.values[rows], places[rows]
    integrals[places] = values
    differs = abs(integrals[places] - values) > _AGREEMENT * abs(values).max(initial=0)
    if differs.any():
        first, last = rows[differs.argmax()], rows[places == places[differs.argmax()]][-1]
        raise _unsupported(
            "integrals that lack the symmetry of real orbitals, or are unrestricted",
            f"{body.line(first)} and {body.line(last)} differ",
        )
    return integrals
