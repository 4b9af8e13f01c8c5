"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed fields.

SciPy's reader takes neither symmetric nor complex matrices, nor numbers that touch each other.
"""

import re

import numpy as np

from ..base.errors import InputError
from .cells import content_lines
from .fortran import FORMAT, parse_format, read_fields
from .limits import check_shape
from .market import mirrored
from .source import about, damage_in
from .sparse import Matrix, build_sparse
from .text import quote

# The lines of counts, of the type and sizes, and of the formats. A title stands above them.
_GAP = r"[ \t]*(?:[#%!].*)?\n(?:[ \t]*(?:[#%!].*)?\n)*[ \t]*"
HEADER = re.compile(
    rf"^[ \t]*(?P<counts>\d+(?:[ \t]+\d+){{3,4}}){_GAP}(?P<type>[rcpiq][suhzr][ae])"
    rf"(?P<sizes>(?:[ \t]+\d+){{3,4}}){_GAP}(?P<formats>\(.*)\n",
    re.I | re.M,
)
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
    formats = FORMAT.findall(header["formats"])
    sections = {"column starts": columns + 1, "row indices": entries}
    if field != "p":
        sections["values"] = entries * (1 + (field == "c"))
    if len(formats) < len(sections):
        raise InputError(f"line {first - 1}: {quote(header['formats'])} lacks a Fortran format")

    lines = content_lines(text[header.end() :], first)[any(counts[3:]) :]
    arrays = []
    for (what, size), count, written in zip(sections.items(), counts, formats, strict=False):
        if len(lines) < count:
            raise InputError(f"the file is truncated: it ends within the {what}")
        with about(f"line {first - 1}"):
            form = parse_format(written)
        arrays.append(read_fields(lines[:count], form, size, notes))
        if (found := len(arrays[-1])) != size:
            place = f"lines {lines[0][0]} to {lines[count - 1][0]} hold" if count else "there are"
            raise InputError(f"the header announces {size:,} {what}, but {place} {found:,}")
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
