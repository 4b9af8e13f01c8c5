"""Chain files and checkpoints: their arrays, and their checks. See docs/stored.md."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..io.numpy_files import CHAIN_MEMBER, Archive, open_npz, write_npz
from ..io.source import PathLike
from ..operators.probe import fingerprint_length

VERSION = 1
_STATE_MEMBER, _STATE_VERSION = "qbox_jax_checkpoint", 1

Members = dict[str, np.ndarray]

_BLOCK_TYPES = ("float64", "complex128", "float32", "complex64")


def write_chain_file(path: PathLike, members: Iterable[tuple[str, Any]]) -> None:
    write_npz(path, itertools.chain([(CHAIN_MEMBER, VERSION)], members))


def write_state_file(path: PathLike, members: Iterable[tuple[str, Any]]) -> None:
    """The checkpoint of a restarted solver."""
    write_npz(path, itertools.chain([(_STATE_MEMBER, _STATE_VERSION)], members))


def read_state_file(path: PathLike, fields: Iterable[str]) -> Members:
    with open_npz(path) as archive:
        if _STATE_MEMBER not in archive.members:
            kind = (
                'is a chain, for solver="lanczos"'
                if CHAIN_MEMBER in archive.members
                else "is not one"
            )
            raise InputError(f"a checkpoint of this solver was expected, and this {kind}")
        if (version := _Reader(archive, True).number(_STATE_MEMBER, "int64", 1)) > _STATE_VERSION:
            raise InputError(f"the checkpoint has format version {version}: upgrade qbox-jax")
        names = ["size", "label", "products", "tol", "fingerprint", "model_space"]
        names += [f"state_{field}" for field in fields]
        if missing := set(names) - set(archive.members):
            raise InputError(
                f"the checkpoint is of another solver, or damaged: it has no {min(missing)!r}"
            )
        names += {"overlap"} & set(archive.members)
        return {name: archive.read(name) for name in names}


def read_chain_file(path: PathLike, *, vectors: bool) -> Members:
    """The checked arrays. Without ``vectors``, those of length n are checked and let go."""
    with open_npz(path) as archive:
        if CHAIN_MEMBER not in archive.members:
            raise InputError(f"this is not a saved chain: it has no array {CHAIN_MEMBER!r}")
        reader = _Reader(archive, vectors)
        version = reader.number(CHAIN_MEMBER, "int64", 1)
        if version > VERSION:
            raise InputError(
                f"the chain has format version {version}, and this qbox-jax reads up to "
                f"{VERSION}: upgrade qbox-jax"
            )
        _read_blocks(reader)
        if reader.number("vectors", "bool"):
            _read_vectors(reader)
        return reader.members


def _damaged(cause: str) -> InputError:
    return InputError(f"the saved chain is damaged: {cause}")


class _Reader:
    def __init__(self, archive: Archive, vectors: bool) -> None:
        self.archive, self.vectors = archive, vectors
        self.members: Members = {}

    def array(
        self, name: str, shape: tuple[int | None, ...] | None, *types: str, long: bool = False
    ) -> np.ndarray:
        """None stands for any length, or any shape."""
        if name not in self.archive.members:
            raise _damaged(f"the array {name!r} is missing")
        array = self.archive.read(name)
        if array.dtype.name not in types:
            raise _damaged(f"{name!r} has type {array.dtype}, not {' or '.join(types)}")
        if shape is not None and (
            array.ndim != len(shape)
            or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True))
        ):
            wanted = str(shape).replace("None", "any")
            raise _damaged(f"{name!r} has shape {array.shape}, not {wanted}")
        if not np.isfinite(array).all():
            raise _damaged(f"{name!r} holds NaN or inf")
        array = array.astype(array.dtype.name, copy=False)  # in this machine's byte order
        if self.vectors or not long:
            self.members[name] = array
        return array

    def number(self, name: str, dtype: str, least: float = 0, most: float = np.inf) -> Any:
        value = self.array(name, (), dtype).item()
        if not least <= value <= most:
            raise _damaged(f"{name!r} is {value}, which is out of range")
        return value


def _read_blocks(reader: _Reader) -> None:
    diagonal = reader.array("diagonal", (None, None, None), *_BLOCK_TYPES)
    blocks, dimension, columns = diagonal.shape
    if not diagonal.size or dimension != columns:
        raise _damaged(f"'diagonal' has shape {diagonal.shape}, which is no stack of d x d blocks")
    reader.array("coupling", diagonal.shape, diagonal.dtype.name)
    reader.number("depth", "int64", 0, blocks - 1)
    reader.number("size", "int64", dimension)
    scale = reader.number("scale", "float64", np.finfo(diagonal.dtype).tiny.item())
    reader.number("width", "float64")
    if "remote_levels" in reader.archive.members:
        reader.array("remote_levels", (None,), "float64")
    defect = abs(diagonal - diagonal.conj().swapaxes(1, 2)).max()
    if defect > 1e3 * np.finfo(diagonal.dtype).eps.item() * scale:
        raise _damaged("the blocks of 'diagonal' are not Hermitian")


def _read_vectors(reader: _Reader) -> None:
    diagonal, size = reader.members["diagonal"], int(reader.members["size"])
    (blocks, dimension, _), dtype = diagonal.shape, diagonal.dtype.name
    for name in "tol", "first_scale", "last_scale":
        reader.number(name, "float64")
    reader.number("repeat", "bool")
    if "overlap" in reader.archive.members:
        reader.number("overlap", "bool")
    reader.array("fingerprint", (fingerprint_length(size),), "complex128")
    space = reader.array("model_space", None, "int64", dtype, long=True)
    indices = space.dtype.kind == "i"
    if space.shape != ((dimension,) if indices else (size, dimension)) or (
        indices and not (space.min() >= 0 and space.max() < size and len(set(space)) == dimension)
    ):
        raise _damaged(f"'model_space' is not {dimension} of {size} states")
    for name in "previous", "current":
        reader.array(name, (size, dimension), dtype, long=True)
    if reader.array("sketch", (size, None), dtype, long=True).shape[1] > 1:
        raise _damaged("'sketch' has more than one column")
    kept = reader.number("kept", "int64", 0, blocks)
    panels = reader.number("panels", "int64", 0, kept)
    if not panels:
        return
    columns = sum(
        reader.array(f"basis_{k}", (size, None), dtype, long=True).shape[1] for k in range(panels)
    )
    if columns != kept * dimension:
        raise _damaged(f"the basis has {columns} vectors, not {kept * dimension}")
    if kept < blocks:
        reader.number("fork_scale", "float64")
        for name in "fork_previous", "fork_current":
            reader.array(name, (size, dimension), dtype, long=True)
