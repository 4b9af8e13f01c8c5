"""Writing a file whole or not at all, and never over an input."""

import io
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from ..base.errors import InputError
from .source import PathLike


class _Watched(io.FileIO):
    """A file that remembers a failed write."""

    failure: OSError | None = None

    def fileno(self) -> int:
        # Given a descriptor, numpy.save writes through C's stdio, and misses a failure on closing.
        raise io.UnsupportedOperation("fileno")

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            raise


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that is one of the inputs, under any name, or that cannot be written."""
    for source in inputs:
        with suppress(OSError):  # one of the two does not exist
            if os.path.samefile(path, source):
                raise InputError(f"{path}: writing there would overwrite the input {source}")
    with _beside(path):
        pass


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` if the block ends without an error.

    A symbolic link is followed, and a file that is replaced keeps its permissions.
    """
    with _beside(path) as (file, target):
        with io.BufferedWriter(file) as buffered:
            try:
                yield buffered
                buffered.flush()
            finally:
                if file.failure is not None:  # a writer may have hidden it, or raised another
                    raise file.failure
            os.fsync(io.FileIO.fileno(file))
        with suppress(OSError):  # a new file, or a file system without permissions
            shutil.copymode(target, file.name)
        os.replace(file.name, target)


def remove_leftovers(path: PathLike) -> None:
    """Delete what a process that was killed while it wrote `path` left behind."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for leftover in target.parent.glob(f"{_prefix(target)}*.part"):
            leftover.unlink()


def _prefix(target: Path) -> str:
    """Stands for the name, which may itself be as long as a name can be."""
    return f".{zlib.crc32(os.fsencode(target.name)):08x}-"


@contextmanager
def _beside(path: PathLike) -> Iterator[tuple[_Watched, Path]]:
    """A temporary file in the folder of `path`, and where `path` leads."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"{path}: names a directory, not a file")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the folder {target.parent} does not exist")
        if os.path.exists(path) and not target.is_file():
            raise InputError(f"{path}: is a pipe or a device, not a file")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: cannot be written: the file is read-only")
        temporary = target.with_name(f"{_prefix(target)}{secrets.token_hex(8)}.part")
        try:
            with _Watched(temporary, "x") as file:
                yield file, target
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
