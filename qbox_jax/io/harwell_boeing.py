"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed fields.

SciPy's reader takes neither symmetric nor complex matrices, nor numbers that touch each other.
"""

import contextlib
import re

import numpy as np

from ..base.errors import InputError
from .cells import Line, content_lines
from .limits import check_shape
from .market import mirrored
from .source import about, damage_in
from .sparse import Matrix, build_sparse
from .text import parse_number, quote

# The lines of counts, of the type and sizes, and of the formats. A title stands above them.
_GAP = r"[ \t]*(?:[#%!].*)?\n(?:[ \t]*(?:[#%!].*)?\n)*[ \t]*"
HEADER = re.compile(
    rf"^[ \t]*(?P<counts>\d+(?:[ \t]+\d+){{3,4}}){_GAP}(?P<type>[rcpiq][suhzr][ae])"
    rf"(?P<sizes>(?:[ \t]+\d+){{3,4}}){_GAP}(?P<formats>\(.*)\n",
    re.I | re.M,
)
_FORMAT = re.compile(r"\((?:([+-]?\d+)P,?)?\d*\(?(?:I|F|D|G|E[SN]?)([1-9]\d*)[^()]*\)+", re.I)
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


def read_harwell_boeing(text: str, header: re.Match[str], notes: list[str]) -> Matrix:
    """The matrix that follows a match of `HEADER`. Right-hand sides are passed over."""
    field, symmetry, storage = list(header["type"].lower())
    if storage == "e" or field == "q":
        what = "holds finite elements, not their sum" if storage == "e" else "has no values"
        raise InputError(f"a Harwell-Boeing file of type {header['type']} {what}, and is not read")
    _, *counts = (int(count[:30]) for count in header["counts"].split())
    rows, columns, entries = (int(size[:30]) for size in header["sizes"].split()[:3])
    check_shape((rows, columns), entries)
    first = text.count("\n", 0, header.end()) + 1
    formats = _FORMAT.findall(header["formats"].replace(" ", ""))
    sections = {"column starts": columns + 1, "row indices": entries}
    if field != "p":
        sections["values"] = entries * (1 + (field == "c"))
    if len(formats) < len(sections):
        raise InputError(f"line {first - 1}: {quote(header['formats'])} lacks a Fortran format")

    lines = content_lines(text[header.end() :], first)[any(counts[3:]) :]
    arrays = []
    for (what, size), count, (scale, width) in zip(sections.items(), counts, formats, strict=False):
        if len(lines) < count:
            raise InputError(f"the file is truncated: it ends within the {what}")
        if scale.strip("+-0") and not all(re.search("[EeDd]", line) for _, line in lines[:count]):
            raise InputError("values that are scaled by P, and have no exponent, are not read")
        arrays.append(_numbers(lines[:count], size, int(width), what))
        lines = lines[count:]
    starts, indices, values = [*arrays, np.ones(entries)][:3]
    if any(((x < 1) | (x > 2**53) | (x % 1 != 0)).any() for x in (starts, indices)):
        raise InputError("the column starts and row indices must be whole numbers, from 1")
    parts = {
        "shape": np.array([rows, columns]),
        "indptr": starts.astype(np.int64) - 1,
        "indices": indices.astype(np.int64) - 1,
        "data": values.view(complex) if field == "c" else values,
    }
    with damage_in("the Harwell-Boeing file"):
        matrix = build_sparse("csc", parts)
        return mirrored(matrix, _SYMMETRIES[symmetry], notes) if symmetry in "shz" else matrix


def _numbers(lines: list[Line], size: int, width: int, what: str) -> np.ndarray:
    """Blanks separate them if they can, since not every program keeps to its stated width."""
    words = " ".join(line for _, line in lines).upper().replace("D", "E").split()
    with contextlib.suppress(ValueError):
        if len(words) == size and np.isfinite(values := np.array(words, float)).all():
            return values
    numbers: list[float] = []
    for number, line in lines:
        fields = line.split()
        if len(words) != size:
            line = line.rstrip()
            fields = [line[k : k + width].replace(" ", "") for k in range(0, len(line), width)]
        with about(f"line {number}"):
            numbers += map(parse_number, fields)
    if len(numbers) != size:
        place = f"lines {lines[0][0]} to {lines[-1][0]} hold" if lines else "there are"
        raise InputError(f"the header announces {size:,} {what}, but {place} {len(numbers):,}")
    return np.array(numbers)
