"""Opening a user's file: gzip is undone, and every error gets the file's name."""

import gzip
import io
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..base import errors
from ..base.errors import InputError, InputWarning
from .limits import GZIP_ALLOWANCE, check_expansion

PathLike = str | os.PathLike[str]


@contextmanager
def open_source(path: PathLike) -> Iterator[BinaryIO]:
    """Yield the content of a file as a seekable stream, and put its name before any InputError."""
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise InputError("is a directory, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is a pipe or a device; save the data to a file first")
        with open(path, "rb") as file:
            stream = _gunzip(file) if peek(file, 2) == b"\x1f\x8b" else file
            if not peek(stream, 1):
                raise InputError("the file is empty")
            yield stream
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except MemoryError:
        raise InputError(f"{path}: its content does not fit in memory") from None


@contextmanager
def about(place: PathLike) -> Iterator[None]:
    """Put a file's name, or a place in it, before any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def warn(path: PathLike, notes: list[str]) -> None:
    """Give the notes on a file at the line of the user's own code."""
    for note in notes:
        errors.warn(f"{path}: {note}", InputWarning)


def plain_name(path: PathLike) -> Path:
    """The name of a file, without its folder or .gz."""
    path = Path(path)
    return Path(path.stem if path.suffix.lower() == ".gz" else path.name)


@contextmanager
def damage_in(what: str) -> Iterator[None]:
    """Turn the failure of a binary decoder into an InputError.

    On damaged bytes, zipfile, NumPy and SciPy raise a dozen unrelated types of exception.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{what} is damaged or truncated ({str(error)[:120]!r})") from None


def peek(stream: BinaryIO, count: int) -> bytes:
    """The first bytes of a stream, which is left at its start."""
    stream.seek(0)
    head = stream.read(count)
    stream.seek(0)
    return head


def size_of(stream: BinaryIO) -> int:
    """The length of a stream, which is left at its start."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


def _gunzip(file: BinaryIO) -> BinaryIO:
    content = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=file) as packed:
            while chunk := packed.read(1 << 20):
                content.write(chunk)
                check_expansion(file.tell(), content.tell(), GZIP_ALLOWANCE)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the gzip data are damaged or truncated ({error})") from None
    return content
