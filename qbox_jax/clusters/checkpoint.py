"""The file in which an expansion keeps its solved clusters. See docs/stored.md."""

import dataclasses
import hashlib
import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..base.errors import InputError
from ..chain.checkpoint import Checkpoint
from ..io.numpy_files import open_npz, write_npz
from ..manybody.expression import Expression

VERSION = 1
_VERSION_MEMBER = "qbox_jax_clusters"

Arrays = dict[str, np.ndarray]


def digest(data: Any) -> str:
    """A name for plain data, the same in every process and on every machine."""
    hashed = hashlib.sha256()
    for piece in _pieces(data):
        hashed.update(len(piece).to_bytes(8, "little"))
        hashed.update(piece)
    return hashed.hexdigest()[:32]


def _pieces(data: Any) -> Iterator[bytes]:
    if isinstance(data, np.generic):
        data = data.item()
    if data is None or isinstance(data, str | bytes | numbers.Number):
        yield repr(data).encode()
    elif isinstance(data, np.ndarray | jax.Array) and data.dtype.kind != "O":
        array = np.asarray(data, data.dtype.newbyteorder("<"))
        yield from (f"array {array.dtype.str} {array.shape}".encode(), array.tobytes())
    elif isinstance(data, tuple | list | range):
        yield f"sequence {len(data)}".encode()
        for item in data:
            yield from _pieces(item)
    elif isinstance(data, Mapping):
        yield from _pieces(("mapping", list(data.items())))
    elif isinstance(data, set | frozenset):
        yield from _pieces(("set", sorted(map(digest, data))))
    elif isinstance(data, Expression):
        yield from _pieces(("expression", data.terms))
    elif scipy.sparse.issparse(data):
        rows = data.tocsr()
        yield from _pieces(("sparse", rows.shape, rows.indptr, rows.indices, rows.data))
    elif dataclasses.is_dataclass(data):
        fields = [getattr(data, field.name) for field in dataclasses.fields(data)]
        yield from _pieces((type(data).__name__, fields))
    else:
        raise TypeError(f"a checkpoint cannot identify a {type(data).__name__}")


class SolvedClusters:
    """The results of jobs, each under the digest of its function and arguments.

    So a result can only ever answer the question that it was computed for. The ``identity`` serves
    to tell a user who names the file of another run, rather than fill it with both.
    """

    def __init__(self, path: Any, identity: Mapping[str, Any]) -> None:
        self.results: dict[str, Arrays] = {}
        self._file, self._unsaved = Checkpoint(path), False
        self._identity = {} if path is None else {k: digest(x) for k, x in identity.items()}
        self._file.resume(self._read)

    def add(self, key: str, arrays: Arrays) -> None:
        self.results[key], self._unsaved = arrays, True

    @contextmanager
    def saving(self) -> Iterator[Callable[[], None]]:
        """Yield a function to call often. What is solved is also saved however the block ends."""
        failure = None
        with self._file.saving(self._write) as after_step:

            def save_if_due() -> None:
                if self._unsaved:
                    after_step()

            try:
                yield save_if_due
            except (Exception, KeyboardInterrupt) as error:
                failure = error
            save_if_due()
        if failure is not None:
            raise failure

    def _write(self, path: str) -> None:
        arrays = [
            (f"{key}/{name}", array)
            for key, result in self.results.items()
            for name, array in result.items()
        ]
        identity = np.array(list(self._identity.items()), str).reshape(-1, 2)
        head = {_VERSION_MEMBER: VERSION, "identity": identity, "arrays": len(arrays)}
        write_npz(path, [*head.items(), *arrays])
        self._unsaved = False

    def _read(self, path: str) -> None:
        with open_npz(path) as archive:
            if _VERSION_MEMBER not in archive.members:
                raise InputError("this is not a checkpoint of a linked-cluster expansion")
            if (version := archive.read(_VERSION_MEMBER).item()) > VERSION:
                raise InputError(
                    f"the checkpoint has format version {version}, and this qbox-jax reads up to "
                    f"{VERSION}: upgrade qbox-jax"
                )
            saved = dict(archive.read("identity").tolist())
            if saved.keys() != self._identity.keys():
                raise InputError("the checkpoint is of another kind of expansion")
            for name, value in self._identity.items():
                if saved[name] != value:
                    raise InputError(f"the checkpoint is of a run with another {name}")
            members = [member for member in archive.members if "/" in member]
            if len(members) != (count := archive.read("arrays").item()):
                raise InputError(
                    f"the checkpoint is damaged: it holds {len(members):,} of {count:,} arrays"
                )
            for member in members:
                key, _, name = member.partition("/")
                self.results.setdefault(key, {})[name] = archive.read(member)
