"""Octave's text files, in which comments give the name, type and size of each variable."""

import functools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base.errors import InputError
from .catalogue import Wanted
from .cells import Cells, content_lines
from .limits import check_shape
from .market import read_market
from .sparse import Matrix
from .stored import Catalogue, Stored, distinct, element_name, unread

VARIABLE = re.compile(
    r"^[ \t]*[#%][ \t]*name:[ \t]*(?P<name>\S.*)\n\s*[#%][ \t]*type:[ \t]*(?P<type>.*\S).*"
    r"(?P<sizes>(?:\s*\n[ \t]*[#%][ \t]*(?:nnz|rows|columns|ndims):.*)*)",
    re.M,
)
_NUMERIC = re.compile(r"(sparse |float |u?int\d+ )?(complex |bool )?(diagonal )?matrix")
_SCALAR = re.compile(r"(float |complex |u?int\d+ )*scalar|bool")
_NO_MATRIX = re.compile(r".*(string|range|function( handle)?)|null_matrix|lazy_index")
_AXES = re.compile(r"\s*\n([ \t\d]{1,200})(?=\n|$)")
_LENGTH = re.compile(r"^[ \t]*[#%][ \t]*length:[ \t]*(\d{1,30})", re.M)


class _Variable(NamedTuple):
    """``body`` starts at the end of the last line of the header, whose number is ``line``."""

    name: str
    kind: str
    sizes: dict[str, int]
    body: str
    line: int
    members: list["_Variable"]


def read_octave(text: str, wanted: Wanted, notes: list[str]) -> Matrix:
    """One matrix of the file. It may lie in a struct or a cell."""
    flat = _variables(text)
    arrays: Catalogue = {}
    try:
        variables = [_with_members(variable, flat) for variable in flat]
        for name, variable in zip(distinct([v.name for v in variables]), variables, strict=True):
            arrays |= _contents(name, variable, notes)
    except RecursionError:
        raise InputError("its structs or cells are nested too deeply") from None
    return wanted.read(arrays)


def _variables(text: str) -> Iterator[_Variable]:
    """Every header with what follows it. The members of a struct or a cell come after it."""
    line, place, header = 1, 0, VARIABLE.search(text)
    while header:
        line, place = line + text.count("\n", place, header.end()), header.end()
        kind = " ".join(header["type"].split()).removeprefix("global ")
        sizes = {k: int(n) for k, n in re.findall(r"(\w+):\s*(\d{1,30})", header["sizes"])}
        following = VARIABLE.search(text, place)
        if following and "string" in kind:  # whose text may look like a header
            length = _LENGTH.search(text, place, following.start())
            end = length.end() + 1 + _characters(text, length) if length else place
            while following and following.end("type") <= end:
                following = VARIABLE.search(text, following.end())
        body = text[place : following.start() if following else None]
        yield _Variable(header["name"].strip(), kind, sizes, body, line, [])
        header = following


def _characters(text: str, length: re.Match[str]) -> int:
    """A string's length is stated in bytes."""
    start, count = length.end() + 1, int(length[1])
    return len(text[start : start + count].encode()[:count].decode(errors="ignore"))


def _with_members(variable: _Variable, rest: Iterator[_Variable]) -> _Variable:
    _, kind, sizes, body, line, members = variable
    count = int(kind == "lazy_index")
    if kind == "cell":
        axes = _AXES.match(body) if "ndims" in sizes else None
        count = math.prod(map(int, axes[1].split()) if axes else sizes.values())
    elif kind.endswith(("struct", "class", "function handle")) and (length := _LENGTH.search(body)):
        count = int(length[1])
    while len(members) < count:
        if (member := next(rest, None)) is None:
            raise InputError(
                f"the file is truncated: line {line} announces {count:,} members of a {kind}, "
                f"but {len(members):,} follow"
            )
        members.append(_with_members(member, rest))
    return variable


def _contents(name: str, variable: _Variable, notes: list[str]) -> Catalogue:
    """The entries for a variable, and for all that it holds."""
    _, kind, sizes, body, line, members = variable
    if _SCALAR.fullmatch(kind):
        return {name: Stored((1, 1), functools.partial(_dense, body, line, (1, 1), "C"))}
    if _NUMERIC.fullmatch(kind):
        return {name: _matrix(kind, sizes, body, line, notes)}
    if kind not in ("cell", "struct", "scalar struct"):
        return {name: unread(f"of type {kind[:40]!r}", aside=bool(_NO_MATRIX.fullmatch(kind)))}
    arrays: Catalogue = {}
    if kind == "cell":
        for place, member in enumerate(members):
            arrays |= _contents(element_name(name, place, len(members), cell=True), member, notes)
        return arrays
    for field in members:
        # In a struct array, each field is a cell with one value for each element.
        values = field.members if (kind, field.kind) == ("struct", "cell") else [field]
        for place, value in enumerate(values):
            path = f"{element_name(name, place, len(values), cell=False)}.{field.name}"
            arrays |= _contents(path, value, notes)
    return arrays


def _matrix(kind: str, sizes: dict[str, int], body: str, line: int, notes: list[str]) -> Stored:
    if "ndims" in sizes and (stated := _AXES.match(body)):
        axes = tuple(map(int, stated[1].split()))
        rest = "\n" * stated[0].count("\n") + body[stated.end() :]
        return Stored(axes, functools.partial(_dense, rest, line, axes, "F"))
    if not {"rows", "columns", *["nnz"] * ("sparse" in kind)} <= sizes.keys():
        raise InputError(f"line {line}: the header of this {kind} lacks one of its sizes")
    shape = sizes["rows"], sizes["columns"]

    def read() -> Matrix:
        if "diagonal" in kind:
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
    check_shape((1,), size)
    lines = content_lines(body, first)
    cells = Cells(lines)
    rows = [np.array(cells.numbers(cells.split(line), number)) for number, line in lines]
    cells.check_decimal_sign()
    if (count := sum(map(len, rows))) != size:
        raise InputError(f"line {first} announces {size:,} numbers, but {count:,} follow")
    values = np.concatenate(rows)
    return values.reshape(shape) if order == "C" else values.reshape(shape[::-1]).T
