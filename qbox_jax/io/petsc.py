"""PETSc's binary files: matrices and vectors one after another, with no names.

PETSc's own Python reader comes only with PETSc. A file does not say how wide its integers and
scalars are: the first shows in the class number, and the second in where the object ends.
"""

import functools

import numpy as np

from ..base.errors import InputError
from .catalogue import Wanted
from .limits import check_shape
from .source import damage_in
from .sparse import Matrix, build_sparse
from .stored import Stored

_MATRIX, _VECTOR, _DENSE = 1211216, 1211214, -1


def is_petsc(head: bytes) -> bool:
    """Whether a file that starts with these bytes is PETSc's."""
    return bool(_integer_width(head, 0))


def read_petsc(content: bytes, wanted: Wanted) -> Matrix:
    """One object of the file. Their names are "1", "2", ..."""
    arrays: dict[str, Stored] = {}
    place = 0
    with damage_in("the PETSc file"):
        while place < len(content):
            arrays[str(len(arrays) + 1)], place = _object(content, place)
        return wanted.read(arrays)


def _integer_width(content: bytes, place: int) -> int:
    """4 or 8 bytes if an object starts here, and otherwise 0."""
    for width in 4, 8:
        if content.startswith(tuple(kind.to_bytes(width) for kind in (_MATRIX, _VECTOR)), place):
            return width
    return 0


def _object(content: bytes, place: int) -> tuple[Stored, int]:
    """The object that starts at a place, and where the next one does."""
    width = _integer_width(content, place)

    def integers(count: int) -> np.ndarray:
        nonlocal place
        start, place = place, place + count * width
        if count < 0 or place > len(content):
            raise InputError("the PETSc file is damaged or truncated")
        return np.frombuffer(content, f">i{width}", count, start)

    if integers(1)[0] == _VECTOR:
        shape, entries = tuple(integers(1).tolist()), _DENSE
    else:
        shape, entries = tuple(integers(2).tolist()), int(integers(1)[0])
    count = int(np.prod(shape, dtype=object)) if entries == _DENSE else entries
    check_shape(shape, count)
    if entries != _DENSE:
        lengths, indices = integers(shape[0]), integers(entries)
    for scalar in map(np.dtype, (">f8", ">c16", ">f4")):
        end = place + count * scalar.itemsize
        if end == len(content) or _integer_width(content, end):
            values = np.frombuffer(content, scalar, count, place)
            break
    else:
        raise InputError(
            f"the PETSc file is truncated, or its {count:,} values are not in double precision"
        )
    if entries == _DENSE:
        return Stored(shape, functools.partial(values.reshape, shape)), end
    starts = np.append(0, np.cumsum(lengths, dtype=np.int64))
    parts = {"shape": np.array(shape), "data": values, "indices": indices, "indptr": starts}
    return Stored(shape, functools.partial(build_sparse, "csr", parts)), end
