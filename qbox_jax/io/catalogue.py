"""The arrays of a file that may hold several, and the choice of one. Only that one is read."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .sparse import Matrix, build_sparse
from .text import quote

_VALUES = re.compile(r"(|.*[/_.])(data|values|vals?|nzval)")
# The names that programs give to the parts of a sparse matrix, and those of SciPy for them.
_PARTS = {
    **{name: name for name in ("format", "shape", "indices", "indptr", "offsets", "coords")},
    **dict.fromkeys(("row", "rows"), "row"),
    **dict.fromkeys(("col", "cols"), "col"),
}


class Stored(NamedTuple):
    """An array that has not been read yet. A part of a sparse matrix is chosen only by its name."""

    shape: tuple[int, ...]
    read: Callable[[], Matrix]
    is_part: bool = False


class Wanted(NamedTuple):
    """What the caller asks of a file: the array named ``key``, and whether it is to be square."""

    key: str | None
    square: bool

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array could be meant, unlike a parameter or a vector that lies beside H."""
        return math.prod(shape) > 1 and (not self.square or shape == (shape[0],) * 2)

    def read(self, arrays: Mapping[str, Stored]) -> Matrix:
        """The array that the key names, or else the only one that fits, under the key if given."""
        if not arrays:
            raise InputError("the file holds no numeric array")
        if self.key is not None and self.key in arrays:
            return arrays[self.key].read()
        names = [name for name, array in arrays.items() if not array.is_part]
        if self.key is not None:
            within = [name for name in names if _path(self.key) in _path(name)]
            if not within:
                raise InputError(
                    f"the file holds no numeric array {self.key!r}, only {_listing(names)}"
                )
            names = [name for name in within if _path(self.key) == _path(name)] or within
        names = [name for name in names if self.fits(arrays[name].shape)] or names
        if len(names) > 1 and "Problem.A" in names and all("Problem." in x for x in names):
            names = ["Problem.A"]  # the SuiteSparse collection, whose other fields are auxiliary
        if len(names) > 1:
            raise InputError(
                f"the file holds several arrays ({_listing(names)}); choose one with key= (--key)"
            )
        return arrays[names[0]].read()


def _path(name: str) -> str:
    return f"/{name.replace('.', '/').strip('/')}/"


def _listing(names: list[str]) -> str:
    return ", ".join(map(quote, names[:12])) + (", ..." if len(names) > 12 else "")


def with_sparse_matrices(
    arrays: dict[str, Stored], read: Callable[[str], np.ndarray]
) -> dict[str, Stored]:
    """Add the matrices that are stored in parts, such as ``H_data``, ``H_indices``, ``H_indptr``.

    ``read`` gives a part by its name, whatever its shape and type.
    """
    found = dict(arrays)
    for match in filter(None, map(_VALUES.fullmatch, arrays)):
        prefix = match[1]
        parts = {part: prefix + name for name, part in _PARTS.items() if prefix + name in arrays}
        kinds = {"indices", "indptr"}, {"row", "col"}, {"format", "shape"}
        if any(kind <= parts.keys() for kind in kinds):
            parts["data"] = match[0]
            found |= {name: arrays[name]._replace(is_part=True) for name in parts.values()}
            # The shape is not known before its array is read. Any square one gets it considered.
            found[prefix[:-1] or "/"] = Stored((2, 2), functools.partial(_assembled, parts, read))
    return found


def _assembled(names: Mapping[str, str], read: Callable[[str], np.ndarray]) -> Matrix:
    parts = {part: read(name) for part, name in names.items()}
    layout = "csr" if "indptr" in parts else "coo"
    if "format" in parts:
        layout = re.sub("_(matrix|array)$", "", parts["format"].astype(str).item().lower())
    if "shape" not in parts:
        if "indptr" not in parts:
            raise InputError("the file holds bare triplets: add their matrix's size, as 'shape'")
        parts["shape"] = np.full(2, parts["indptr"].size - 1)
    return build_sparse(layout, parts)
