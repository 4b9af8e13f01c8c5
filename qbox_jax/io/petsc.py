"""PETSc's binary files: matrices and vectors one after another, with no names.

PETSc's own Python reader comes only with PETSc. A file does not say how wide its integers and
scalars are: the first shows in the class number, and the second in where the object ends.
"""

import functools

import numpy as np

from ..base.errors import InputError
from .catalogue import Wanted
from .limits import check_shape
from .petsc_scalars import scalars
from .source import damage_in
from .sparse import Matrix, build_sparse
from .stored import Stored

_CLASSES = _MATRIX, _VECTOR, _INDEX_SET, _REAL = 1211216, 1211214, 1211218, 1211213
_DENSE = -1


def is_petsc(head: bytes) -> bool:
    """Whether a file that starts with these bytes is PETSc's."""
    return bool(_integer_width(head, 0))


def read_petsc(content: bytes, wanted: Wanted, notes: list[str]) -> Matrix:
    """One object of the file. Their names are "1", "2", ..."""
    arrays: dict[str, Stored] = {}
    place = 0
    with damage_in("the PETSc file"):
        while place < len(content):
            arrays[str(len(arrays) + 1)], place = _object(content, place, notes)
        return wanted.read(arrays)


def _integer_width(content: bytes, place: int) -> int:
    """4 or 8 bytes if an object starts here, and otherwise 0."""
    for width in 4, 8:
        if content.startswith(tuple(kind.to_bytes(width) for kind in _CLASSES), place):
            return width
    return 0


def _object(content: bytes, place: int, notes: list[str]) -> tuple[Stored, int]:
    """The object that starts at a place, and where the next one does."""
    if not (width := _integer_width(content, place)):
        raise InputError(f"the PETSc file is damaged at byte {place:,}")

    def integers(count: int) -> np.ndarray:
        nonlocal place
        start, place = place, place + count * width
        if count < 0 or place > len(content):
            raise InputError("the PETSc file is damaged or truncated")
        return np.frombuffer(content, f">i{width}", count, start)

    if (kind := integers(1)[0]) == _MATRIX:
        shape, entries = tuple(integers(2).tolist()), int(integers(1)[0])
    else:
        shape, entries = (1,) if kind == _REAL else tuple(integers(1).tolist()), _DENSE
    count = int(np.prod(shape, dtype=object)) if entries == _DENSE else entries
    check_shape(shape, count)
    if kind == _INDEX_SET:
        return Stored(shape, integers(count).copy), place
    if entries != _DENSE:
        starts = np.append(0, np.cumsum(integers(shape[0]), dtype=np.int64))
        parts = {"shape": np.array(shape), "indptr": starts, "indices": integers(entries)}

    def build(values: np.ndarray) -> Matrix:
        if entries == _DENSE:
            return values.reshape(shape)
        return build_sparse("csr", parts | {"data": values})

    # The shortest first: a longer scalar could swallow the next object and end with the file.
    for size in 4, 8, 16:
        end = place + count * size
        if end == len(content) or _integer_width(content, end):
            data = memoryview(content)[place:end]
            return Stored(shape, functools.partial(scalars, data, size, build, notes)), end
    raise InputError(
        f"the PETSc file is truncated, or its {count:,} values are in neither single nor double "
        "precision"
    )
