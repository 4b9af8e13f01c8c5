"""The entries of a file's catalogue: arrays that can be read, and things that can only be named."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .sparse import Matrix

Shape = tuple[int, ...]


class Stored(NamedTuple):
    """An array that has not been read yet.

    Attributes:
        shape: None if it is not known, so that this may be a matrix.
        read: Gives the array.
        aside: Whether it is chosen only by its name, as text and the parts of a matrix are.
        obstacle: What it is, if it cannot be read.
        target: The same for all the names of one array, in a format that has links.
    """

    shape: Shape | None
    read: Callable[[], Matrix]
    aside: bool = False
    obstacle: str = ""
    target: Hashable = None


Catalogue = dict[str, Stored]


def unread(what: str, *, aside: bool = False) -> Stored:
    """Something that is not read. Unless set aside it may be H, so nothing is chosen over it."""

    def refuse() -> Matrix:
        raise InputError(f"{what} is not read")

    return Stored(None, refuse, aside, what)


def typed(
    name: str,
    shape: Shape,
    dtype: np.dtype,
    read: Callable[[], np.ndarray],
    target: Hashable = None,
) -> Catalogue:
    """The entries for an array of any NumPy type. Each field of a record is one of its own."""
    shape, dtype = shape + dtype.shape, dtype.base
    if dtype.names:
        kinds = "".join(dtype[field].kind for field in dtype.names).replace("u", "i")
        if len(shape) == 1 and len(kinds) > 2 and "ii" in kinds:
            return {name: unread("a table that may list the entries of a sparse matrix")}
        arrays: Catalogue = {}
        read = functools.cache(read)
        for place, field in enumerate(dtype.names):
            part = functools.partial(_field, read, place)
            path = f"{name}/{field}" if name else field
            arrays |= typed(path, shape, dtype[field], part, target and (target, place))
        return arrays
    if dtype.kind in "OV":
        return {name: unread("an array of objects, references or raw bytes")}
    return {name: Stored(shape, read, dtype.kind not in "biufc" and len(shape) < 2, target=target)}


def _field(read: Callable[[], np.ndarray], place: int) -> np.ndarray:
    records = read()
    return records[(records.dtype.names or ())[place]]


def distinct(names: Sequence[str]) -> list[str]:
    """Number the variables that a later one replaces when their own program loads the file."""
    last = {name: place for place, name in enumerate(names)}
    return [name + f"#{place + 1}" * (last[name] != place) for place, name in enumerate(names)]


def element_name(name: str, place: int, count: int, *, cell: bool) -> str:
    """MATLAB's name for one of the ``count`` elements of a cell or struct array."""
    return f"{name}{{{place + 1}}}" if cell else name + f"({place + 1})" * (count > 1)


def matlab_object(kind: str) -> Stored:
    """An instance of a MATLAB class. Some classes hold no matrix."""
    plain = "char", "string", "function_handle", "datetime", "duration", "categorical"
    return unread(f"of class {kind[:40]!r}", aside=kind in plain)
