"""NumPy's .npy and .npz files. Headers are checked against sizes, and nothing is unpickled."""

import functools
import io
import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from ..base.errors import InputError
from .atomic import atomic_write
from .catalogue import Wanted
from .limits import check_expansion, check_shape
from .source import PathLike, damage_in, open_source, size_of
from .sparse import Matrix
from .stored import Catalogue, Stored, typed, unread
from .text import quote

CHAIN_MEMBER = "qbox_jax_chain"
_LITTER = re.compile(r"^__MACOSX/|(^|/)\.DS_Store$")
_PICKLED = "pickled Python objects, which are never loaded"


def read_npz(path: PathLike) -> dict[str, np.ndarray]:
    """Every array of an .npz file, by name."""
    with open_npz(path) as archive:
        return {name: archive.read(name) for name in archive.members}


@contextmanager
def open_npz(path: PathLike) -> Iterator["Archive"]:
    """Yield an .npz file whose arrays are read one at a time. Errors get the file's name."""
    with open_source(path) as stream, damage_in("the .npz file"):
        yield Archive(stream)


def write_npz(path: PathLike, members: Iterable[tuple[str, Any]]) -> None:
    """Members are taken one at a time, so that a basis on a device is never on the host whole."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in members:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(value), allow_pickle=False)


def is_chain_file(path: PathLike) -> bool:
    """Whether the file is a saved chain. A file that cannot be read is not one."""
    try:
        with open_source(path) as stream, damage_in("the .npz file"):
            return f"{CHAIN_MEMBER}.npy" in zipfile.ZipFile(stream).namelist()
    except InputError:
        return False


def read_npy_matrix(stream: BinaryIO, wanted: Wanted) -> Matrix:
    """The matrix or vector of an .npy file. Only the fields of records have names."""
    with damage_in("the .npy file"):
        shape, dtype, _ = _header(stream)
        if wanted.key is not None and not dtype.names:
            raise InputError("key= (--key) chooses among named arrays, and this file has none")
        read = functools.partial(_read_npy, stream, size_of(stream))
        plain = not dtype.names or dtype.hasobject
        return wanted.read({"": Stored(shape, read)} if plain else typed("", shape, dtype, read))


def read_npz_matrix(stream: BinaryIO, wanted: Wanted) -> Matrix:
    """One array of an .npz file, or a sparse matrix from its parts."""
    with damage_in("the .npz file"):
        archive = Archive(stream)
        if CHAIN_MEMBER in archive.members:
            raise InputError("this is a saved chain, not a matrix; qj.load_chain reads it")
        arrays: Catalogue = dict.fromkeys(archive.others, unread("a file of another format"))
        for name in archive.members:
            shape, dtype = archive.header(name)
            if dtype.hasobject:
                arrays[name] = unread(f"made of {_PICKLED}")
            else:
                arrays |= typed(name, shape, dtype, functools.partial(archive.read, name))
        return wanted.read(arrays)


class Archive:
    def __init__(self, stream: BinaryIO) -> None:
        self._size, self._unpacked = size_of(stream), 0
        self._zip = zipfile.ZipFile(stream)
        files = {
            member.filename: member
            for member in self._zip.infolist()
            if not member.is_dir() and not _LITTER.search(member.filename)
        }
        self.members = {name[:-4]: files[name] for name in files if name.endswith(".npy")}
        self.others = [name for name in files if not name.endswith(".npy")]
        if self._zip.filelist and not self.members:
            raise InputError(
                "this zip archive holds no NumPy array; unpack it, or save a spreadsheet as CSV"
            )

    def header(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        with self._open(name) as stream:
            return _header(stream)[:2]

    def read(self, name: str) -> np.ndarray:
        size = self.members[name].file_size
        self._unpacked += size
        check_expansion(self._size, self._unpacked)
        with self._open(name) as stream:
            return _read_npy(stream, size)

    def _open(self, name: str) -> IO[bytes]:
        member = self.members[name]
        # zipfile unpacks the other methods without any bound on memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{quote(name)} is compressed by a method that NumPy does not write")
        return self._zip.open(member)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, int]:
    """The shape and type of an array, and where its data begin."""
    head = io.BytesIO(stream.read(1 << 14))
    first_version = npy.read_magic(head) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(head)
    return shape, dtype, head.tell()


def _read_npy(stream: IO[bytes], size: int) -> np.ndarray:
    stream.seek(0)
    shape, dtype, start = _header(stream)
    if dtype.hasobject:
        raise InputError(
            f"the array holds {_PICKLED}; save numbers with numpy.save, or a sparse matrix with "
            "scipy.sparse.save_npz"
        )
    check_shape((1,), math.prod(shape))
    needed, present = math.prod(shape) * dtype.itemsize, size - start
    if needed != present:
        cause = "the file is truncated" if present < needed else "more data follow the array"
        raise InputError(f"{cause}: shape {shape} takes {needed:,} bytes, not {present:,}")
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
