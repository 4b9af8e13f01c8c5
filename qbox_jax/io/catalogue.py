"""The choice of one array in a file that may hold several. Only that one is read."""

import contextlib
import itertools
import math
import re
from typing import NamedTuple

from ..base.errors import InputError
from .limits import check_shape
from .parts import joined
from .source import about
from .sparse import Matrix
from .stored import Catalogue, Shape, Stored


class Wanted(NamedTuple):
    """What the caller asks of a file: the array named ``key``, and whether it is to be square."""

    key: str | None
    square: bool

    def fits(self, shape: Shape | None) -> bool:
        """Whether an array could be meant, or hold what is, unlike a parameter or a vector."""
        if shape is None:
            return True
        square = any(a == b > 1 for a, b in itertools.combinations(shape, 2))
        return math.prod(shape) > 1 and (square or not self.square)

    def leads_through(self, name: str) -> bool:
        """Whether the key is this name, or goes on from it."""
        return self.key is not None and _path(self.key).startswith(_path(name))

    def read(self, arrays: Catalogue) -> Matrix:
        """The array that the key names, or else the only one that fits, under the key if given."""
        arrays = joined(arrays)
        names = self._named(arrays)
        names = [name for name in names if self.fits(arrays[name].shape)] or names
        if "Problem.A" in names and all(name.startswith("Problem.") for name in names):
            names = ["Problem.A"]  # the SuiteSparse collection, whose other fields are auxiliary
        if len({arrays[name].target or name for name in names}) > 1:
            listing = _listing(names, arrays)
            raise InputError(
                f"the file holds several arrays ({listing}); choose one with key= (--key)"
            )
        array = arrays[names[0]]
        if array.obstacle:
            raise InputError(
                f"{_quoted(names[0])} is not read: it is {array.obstacle}; "
                "save the matrix as an array of its own"
            )
        if (shape := array.shape) is not None:
            in_planes = self.square and shape == (*shape[:1] * 2, 2) and len(shape) == 3
            with about(_quoted(names[0])) if names[0] else contextlib.nullcontext():
                check_shape(shape[:2] if in_planes else shape)
        return array.read()

    def _named(self, arrays: Catalogue) -> list[str]:
        """The names that the key admits. A whole path counts for more than a piece of one."""
        offered = [name for name, array in arrays.items() if not array.aside]
        if self.key is not None:
            if self.key in arrays:
                return [self.key]
            key, paths = _path(self.key), {name: _path(name) for name in arrays}
            inner = {} if self.key.startswith("/") else paths
            closed = [name for name in offered if arrays[name].obstacle and paths[name] != "/"]
            for names in (
                [name for name in arrays if paths[name] == key],
                [name for name in offered if paths[name].startswith(key)],
                [name for name in closed if key.startswith(paths[name])],
                [name for name in offered if key in inner.get(name, "")],
                [name for name in inner if inner[name].endswith(key)],
            ):
                if names:
                    return names
            if offered:
                listing = _listing(offered, arrays)
                raise InputError(f"the file holds no numeric array {self.key!r}, only {listing}")
        if not offered:
            raise InputError("the file holds no numeric array")
        return offered


def _path(name: str) -> str:
    """One spelling for ``a/H``, ``a.H``, ``a{2}.H`` and ``a(2).H``. ``U=1.5`` is one step."""
    return "/" + "".join(f"{step}/" for step in re.findall(r"(?:[^/.{}()]|\.(?=\d))+", name))


def _quoted(name: str) -> str:
    return repr(name if len(name) <= 200 else name[:197] + "...")


def _listing(names: list[str], arrays: Catalogue) -> str:
    """What cannot be read comes first, so that a long list does not hide it."""

    def entry(name: str, array: Stored) -> str:
        return _quoted(name) + f" [not read: {array.obstacle}]" * bool(array.obstacle)

    shown = sorted(names, key=lambda name: not arrays[name].obstacle)[:12]
    more = f", and {len(names) - 12:,} more" * (len(names) > 12)
    return ", ".join(entry(name, arrays[name]) for name in shown) + more
