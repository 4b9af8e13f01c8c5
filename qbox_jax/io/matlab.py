"""MATLAB's .mat files, up to version 7.

Versions 5 to 7 are parsed here: SciPy's compiled reader trusts the type codes and sizes in a file,
and expands compressed variables without a bound.
"""

import functools
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..base.errors import InputError
from .catalogue import Wanted
from .limits import check_expansion
from .source import damage_in
from .sparse import Matrix, build_sparse
from .stored import Catalogue, Stored, distinct, element_name, matlab_object, unread

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_CELL_CLASS, _STRUCT_CLASS, _OBJECT_CLASS, _CHAR_CLASS, _SPARSE_CLASS = 1, 2, 3, 4, 5
_LAST_NUMERIC_CLASS, _FUNCTION_CLASS, _OPAQUE_CLASS = 15, 16, 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEAD = 1024  # holds the flags, shape and name of a variable


class _Element(NamedTuple):
    kind: int
    size: int
    data: memoryview


class _Head(NamedTuple):
    kind: int
    class_name: str
    shape: tuple[int, ...]
    name: str
    size: int


def is_mat(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a binary .mat file."""
    return head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or _is_version_4(head)


def read_mat(content: bytes, wanted: Wanted) -> Matrix:
    """One numeric variable of a .mat file. It may lie in a struct or a cell."""
    with damage_in("the .mat file"):
        if _is_version_4(content):
            return _read_version_4(content, wanted)
        if b"\2" in content[124:126]:
            raise InputError("this MATLAB 7.3 file is damaged: no HDF5 data follow its header")
        order = "<" if content[126:128] == b"IM" else ">"
        variables = list(_elements(memoryview(content)[128:], order))
        if any(len(variable.data) < variable.size for variable in variables):
            raise InputError("the .mat file is truncated")
        heads = [_head(variable, order) for variable in variables]
        # The variable with no name holds the insides of objects and function handles.
        named = [(head, v) for head, v in zip(heads, variables, strict=True) if head and head.name]
        listed = dict(zip(distinct([head.name for head, _ in named]), named, strict=True))
        on_key = any(map(wanted.leads_through, listed))
        arrays: Catalogue = {}
        unpacked = 0
        for name, (head, variable) in listed.items():
            if head.kind in (_CELL_CLASS, _STRUCT_CLASS):
                if on_key and not wanted.leads_through(name):
                    arrays[name] = unread("a struct or a cell that the key does not name")
                    continue
                unpacked += head.size * (variable.kind == _COMPRESSED)
                check_expansion(len(content), unpacked)
            arrays |= _contents(name, head, variable, order)
        return wanted.read(arrays)


def _head(variable: _Element, order: str) -> _Head | None:
    """None for an element with nothing in it, such as a field that was never set."""
    start = _variable(variable, order, _HEAD)
    if start.kind != _MATRIX:
        raise InputError("the .mat file is damaged: a variable has a wrong type code or size")
    if not start.size:
        return None
    parts = _elements(start.data, order)
    kind = int(_numbers(next(parts), order)[0]) & 0xFF
    shape = () if kind == _OPAQUE_CLASS else tuple(_numbers(next(parts), order).tolist())
    name = _text(next(parts).data)
    if kind == _OPAQUE_CLASS:
        next(parts)  # the system of classes, such as MCOS or Java
    class_name = {_CHAR_CLASS: "char", _FUNCTION_CLASS: "function_handle"}.get(kind, str(kind))
    if kind in (_OBJECT_CLASS, _OPAQUE_CLASS):
        class_name = _text(next(parts).data)
    return _Head(kind, class_name, shape, name, start.size)


def _contents(name: str, head: _Head, variable: _Element, order: str) -> Catalogue:
    """The entries for a variable, and for all that it holds."""
    if _SPARSE_CLASS <= head.kind <= _LAST_NUMERIC_CLASS:
        read = functools.partial(_read, variable, head.size, head.shape, order)
        return {name: Stored(head.shape, read)}
    if head.kind not in (_CELL_CLASS, _STRUCT_CLASS):
        return {name: matlab_object(head.class_name)}
    _, _, _, *members = _elements(_variable(variable, order, head.size + 8, True).data, order)
    fields, count, cell = [""], math.prod(head.shape), head.kind == _CELL_CLASS
    if not cell:
        width, packed, *members = members
        step = max(int(_numbers(width, order)[0]), 1)
        starts = range(0, len(packed.data), step)
        fields = distinct([f".{_text(packed.data[start : start + step])}" for start in starts])
    if len(members) != count * len(fields):
        raise InputError(f"the .mat file is damaged: {name!r} lacks some of its elements")
    arrays: Catalogue = {}
    for number, member in enumerate(members):
        if member.kind == _COMPRESSED:
            raise InputError("the .mat file is damaged: only whole variables can be compressed")
        place, field = divmod(number, len(fields))
        path = element_name(name, place, count, cell=cell) + fields[field]
        inner = _head(member, order)
        arrays |= _contents(path, inner, member, order) if inner else {}
    return arrays


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("utf-8", "replace")


def _read(element: _Element, size: int, shape: tuple[int, ...], order: str) -> Matrix:
    check_expansion(element.size, size)
    return _read_variable(_variable(element, order, size + 8, whole=True).data, shape, order)


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:  # up to four bytes share the eight of their tag
            yield _Element(kind & 0xFFFF, kind >> 16, data[place + 4 : place + 8][: kind >> 16])
            place += 8
        else:
            yield _Element(kind, size, data[place + 8 : place + 8 + size])
            place += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _variable(element: _Element, order: str, limit: int, whole: bool = False) -> _Element:
    """A top-level element, of which at most `limit` bytes are unpacked if it is compressed."""
    if element.kind != _COMPRESSED:
        return element
    inflater = zlib.decompressobj()
    data = inflater.decompress(element.data, limit + 8)
    if whole and not inflater.eof:  # the checksum comes last
        raise InputError("a compressed variable does not have the size that it states")
    return next(_elements(memoryview(data), order))


def _numbers(element: _Element, order: str) -> np.ndarray:
    if element.kind not in _TYPES or len(element.data) != element.size:
        raise InputError("the .mat file is damaged: a variable has a wrong type code or size")
    return np.frombuffer(element.data, order + _TYPES[element.kind])


def _read_variable(data: memoryview, shape: tuple[int, ...], order: str) -> Matrix:
    description, _, _, *parts = _elements(data, order)
    flags = int(_numbers(description, order)[0])
    # Octave gives a sparse logical matrix the class of a dense one.
    sparse = flags & 0xFF == _SPARSE_CLASS or bool(flags & _LOGICAL_FLAG and len(parts) == 3)
    if len(parts) != 1 + 2 * sparse + bool(flags & _COMPLEX_FLAG):
        raise InputError("the .mat file is damaged: a variable's parts do not match its flags")
    arrays = parts[2 * sparse :]
    # MATLAB tags the single bytes of a sparse logical matrix as doubles.
    suspect = sparse and flags & _LOGICAL_FLAG and arrays[0].kind == 9
    if suspect and arrays[0].size < 8 * int(_numbers(parts[1], order)[-1]):
        arrays = [arrays[0]._replace(kind=2)]
    # Each part is stored in the smallest type that holds it, so neither type need hold the other.
    real, *imaginary = (_numbers(part, order) for part in arrays)
    values = real.astype(complex) if imaginary else real.copy()
    if imaginary:
        values.imag = imaginary[0].reshape(values.shape)
    if not sparse:
        return values.reshape(shape, order="F")
    indices, starts = (_numbers(part, order) for part in parts[:2])
    stored = {"data": values[: starts[-1]], "indices": indices[: starts[-1]], "indptr": starts}
    return build_sparse("csc", {"shape": np.array(shape), **stored})


def _is_version_4(head: bytes) -> bool:
    for order, machine in (("<", 0), (">", 1000)):
        kind, _, _, imaginary, name = struct.unpack_from(f"{order}5I", head[:20].ljust(20, b"\xff"))
        if 0 <= kind - machine <= 52 and imaginary <= 1 and 0 < name < 256:
            return True
    return False


def _read_version_4(content: bytes, wanted: Wanted) -> Matrix:
    with warnings.catch_warnings(action="error"):  # SciPy only warns of data that it garbles
        variables = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
    numeric = {name: value for name, value in variables.items() if value.dtype.kind in "biufc"}
    matrix = wanted.read({name: Stored(value.shape, value.copy) for name, value in numeric.items()})
    return matrix.tocsr() if sp.issparse(matrix) else matrix
