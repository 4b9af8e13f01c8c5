"""Standard output and error that take all they are given, or end the command with the cause."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import click


class WriteFailed(click.ClickException):
    """Not an OSError, since click and rich answer a closed pipe with status 1 and no word."""

    exit_code = 2


@contextmanager
def checked_streams() -> Iterator[None]:
    """Python's own lose the rest of a short write when unbuffered, and otherwise fail at exit."""
    errors = _checked(sys.stderr, "standard error") if sys.stderr else io.StringIO()
    with redirect_stdout(_checked(sys.stdout, "standard output")), redirect_stderr(errors):
        try:
            yield
        except WriteFailed as failure:  # of the message on an earlier error
            sys.exit(failure.exit_code)


def _checked(stream: Any, name: str) -> Any:
    if stream is None:  # closed before the start
        return io.TextIOWrapper(_Sink(None, name), "utf-8", write_through=True)
    if not hasattr(stream, "buffer"):  # text in memory
        return stream
    stream.flush()
    sink = _Sink(getattr(stream.buffer, "raw", stream.buffer), name)
    return io.TextIOWrapper(sink, stream.encoding, "backslashreplace", write_through=True)


class _Sink(io.RawIOBase):
    def __init__(self, raw: Any, name: str) -> None:
        self._raw, self.name = raw, name

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._raw is not None and self._raw.isatty()

    def fileno(self) -> int:
        return super().fileno() if self._raw is None else self._raw.fileno()

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest:
                if self._raw is None:
                    raise OSError(errno.EBADF, os.strerror(errno.EBADF))
                rest = rest[self._raw.write(rest) or 0 :]
        except OSError as error:
            raise WriteFailed(f"{self.name} cannot be written: {error.strerror or error}") from None
        return len(data)
