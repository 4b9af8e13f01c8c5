"""Octave's text files, in which comments give the name, type and size of each variable."""

import functools
import math
import re

import numpy as np
import scipy.sparse as sp

from ..base.errors import InputError
from .catalogue import Stored, Wanted
from .cells import Cells, content_lines
from .limits import check_shape
from .market import read_market
from .sparse import Matrix

VARIABLE = re.compile(
    r"^[ \t]*[#%][ \t]*name:[ \t]*(?P<name>\S+)\s*\n[ \t]*[#%][ \t]*type:[ \t]*(?P<type>.*\S).*"
    r"(?P<sizes>(?:\s*\n[ \t]*[#%][ \t]*(?:nnz|rows|columns|ndims):.*)*)",
    re.M,
)
_NUMERIC = re.compile(r"(global )?(sparse |float |u?int\d+ )?(complex |bool )?(diagonal )?matrix")


def read_octave(text: str, wanted: Wanted, notes: list[str]) -> Matrix:
    """One matrix of the file. A field of a struct goes by its own name."""
    variables = list(VARIABLE.finditer(text))
    ends = [variable.start() for variable in variables[1:]] + [len(text)]
    arrays: dict[str, Stored] = {}
    line, place = 1, 0
    for variable, end in zip(variables, ends, strict=True):
        line, place = line + text.count("\n", place, variable.end()), variable.end()
        name, kind, body = variable["name"], " ".join(variable["type"].split()), text[place:end]
        name += f" (line {line})" * (name in arrays)
        sizes = {k: int(n) for k, n in re.findall(r"(\w+):\s*(\d{1,30})", variable["sizes"])}
        if re.fullmatch(r"(float |complex )*scalar", kind):
            arrays[name] = Stored((1, 1), functools.partial(_dense, body, line, (1, 1), "C"))
        elif _NUMERIC.fullmatch(kind):
            arrays[name] = _matrix(kind, sizes, body, line, notes)
    return wanted.read(arrays)


def _matrix(kind: str, sizes: dict[str, int], body: str, line: int, notes: list[str]) -> Stored:
    """``body`` starts at the end of the last line of the header, whose number is ``line``."""
    if "ndims" in sizes and (stated := re.match(r"\s*\n([ \t\d]{1,200})(?=\n)", body)):
        axes = tuple(map(int, stated[1].split()))
        rest = "\n" * stated[0].count("\n") + body[stated.end() :]
        return Stored(axes, functools.partial(_dense, rest, line, axes, "F"))
    if not {"rows", "columns", *["nnz"] * ("sparse" in kind)} <= sizes.keys():
        raise InputError(f"line {line}: the header of this {kind} lacks one of its sizes")
    shape = sizes["rows"], sizes["columns"]

    def read() -> Matrix:
        if "diagonal" in kind:
            check_shape(shape)
            return sp.diags_array(_dense(body, line, (min(shape),), "C"), shape=shape).tocsr()
        if "sparse" not in kind:
            return _dense(body, line, shape, "C")
        # Under another header these are the entries of a Matrix Market file, on the same lines.
        field = "complex" if "complex" in kind else "real"
        header = f"%%MatrixMarket matrix coordinate {field} general\n{shape[0]} {shape[1]} "
        entries = re.sub(r"\(([^,()\n]*),([^,()\n]*)\)", r"\1 \2", body)
        return read_market("\n" * (line - 2) + header + str(sizes["nnz"]) + entries, notes)

    return Stored(shape, read)


def _dense(body: str, first: int, shape: tuple[int, ...], order: str) -> np.ndarray:
    size = math.prod(shape)
    check_shape(shape, size)
    lines = content_lines(body, first)
    cells = Cells(lines)
    rows = [np.array(cells.numbers(cells.split(line), number)) for number, line in lines]
    cells.check_decimal_sign()
    if (count := sum(map(len, rows))) != size:
        raise InputError(f"line {first} announces {size:,} numbers, but {count:,} follow")
    values = np.concatenate(rows)
    return values.reshape(shape) if order == "C" else values.reshape(shape[::-1]).T
