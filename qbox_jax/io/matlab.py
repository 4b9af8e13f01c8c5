"""MATLAB's .mat files, up to version 7.

Versions 5 to 7 are parsed here: SciPy's compiled reader trusts the type codes and sizes in a file,
and expands compressed variables without a bound.
"""

import functools
import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..base.errors import InputError
from .catalogue import Stored, Wanted
from .limits import check_expansion, check_shape
from .source import damage_in
from .sparse import Matrix, build_sparse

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
_STRUCT_CLASS, _SPARSE_CLASS, _LAST_NUMERIC_CLASS = 2, 5, 15
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEAD = 1024  # holds the flags, shape and name of a variable


class _Element(NamedTuple):
    kind: int
    size: int
    data: memoryview


def is_mat(head: bytes) -> bool:
    """Whether a file that starts with these bytes is a binary .mat file."""
    return head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or _is_version_4(head)


def read_mat(content: bytes, wanted: Wanted) -> Matrix:
    """One numeric variable of a .mat file. Structs are opened if no variable will do."""
    with damage_in("the .mat file"):
        if _is_version_4(content):
            return _read_version_4(content, wanted)
        if b"\2" in content[124:126]:
            raise InputError("this MATLAB 7.3 file is damaged: no HDF5 data follow its header")
        order = "<" if content[126:128] == b"IM" else ">"
        variables = list(_elements(memoryview(content)[128:], order))
        arrays, structs = _contents(variables, order)
        fitting = any(wanted.fits(array.shape) for array in arrays.values())
        if not (fitting if wanted.key is None else wanted.key in arrays):
            unpacked = 0
            while structs:
                name, element, size = structs.pop(0)
                unpacked += size * (element.kind == _COMPRESSED)
                check_expansion(len(content), unpacked)
                fields, inner = _fields(name, _variable(element, order, size + 8, True), order)
                arrays, structs = arrays | fields, structs + inner
        return wanted.read(arrays)


_Contents = tuple[dict[str, Stored], list[tuple[str, _Element, int]]]


def _contents(variables: list[_Element], order: str, names: list[str] | None = None) -> _Contents:
    """The numeric arrays among some variables; and each single struct, with its name and size."""
    arrays, structs = {}, []
    for number, element in enumerate(variables):
        if len(element.data) < element.size:
            raise InputError("the .mat file is truncated")
        head = _variable(element, order, _HEAD)
        if head.kind != _MATRIX or not head.size:
            continue
        parts = _elements(head.data, order)
        kind = int(_numbers(next(parts), order)[0]) & 0xFF
        if kind != _STRUCT_CLASS and not _SPARSE_CLASS <= kind <= _LAST_NUMERIC_CLASS:
            continue
        shape = tuple(_numbers(next(parts), order).tolist())
        name = names[number] if names else bytes(next(parts).data).decode("latin-1")
        if kind == _STRUCT_CLASS:
            structs += [(name, element, head.size)] * (shape == (1, 1))
        elif name:  # the workspace of function handles has none
            arrays[name] = Stored(shape, functools.partial(_read, element, head.size, shape, order))
    return arrays, structs


def _fields(name: str, struct: _Element, order: str) -> _Contents:
    _, _, _, width, packed, *fields = _elements(struct.data, order)
    names = np.frombuffer(packed.data, f"S{max(_numbers(width, order)[0], 1)}")
    return _contents(fields, order, [f"{name}.{field.decode('latin-1')}" for field in names])


def _read(element: _Element, size: int, shape: tuple[int, ...], order: str) -> Matrix:
    check_shape(shape)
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
    sparse = flags & 0xFF == _SPARSE_CLASS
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
    check_shape(matrix.shape)
    return matrix.tocsr() if sp.issparse(matrix) else matrix
