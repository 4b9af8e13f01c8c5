"""When a run saves itself, and how it finds what it saved."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

from ..base.arrays import warn
from ..base.errors import InputError, MemoryLimitError, QBoxWarning
from ..io.atomic import check_output, remove_leftovers

_SHORTEST_WAIT = 1.0
_LONGEST_WAIT = 300.0
_WORK_PER_SAVE = 10

Writer = Callable[[str], None]


def require_one_process(what: str, advice: str) -> None:
    if jax.process_count() > 1:
        raise InputError(
            f"{what} is not supported across {jax.process_count()} processes, each of which holds "
            f"only its shard of the vectors: {advice}"
        )


class Checkpoint:
    """The file of a run, and its schedule. With no path it does nothing."""

    def __init__(self, path: Any) -> None:
        if path is not None:
            if not isinstance(path, str | os.PathLike):
                raise InputError(f"checkpoint must be the name of a file, not {path!r}")
            require_one_process("a checkpoint", "run without one")
            check_output(path)
        # A chain may be extended from another working directory.
        self.path = None if path is None else os.path.abspath(path)
        self._started = time.monotonic()
        self._due = self._started + _SHORTEST_WAIT
        self._unsaved = False

    def resume(self, restore: Callable[[str], None]) -> None:
        """Any file that is not a checkpoint of this very run is refused, and so never replaced."""
        if self.path is None:
            return
        if os.path.exists(self.path):
            try:
                restore(self.path)
            except MemoryLimitError:
                raise
            except InputError as error:
                raise InputError(f"{error}; to start afresh, name another checkpoint") from None
        remove_leftovers(self.path)

    @contextmanager
    def saving(self, write: Writer) -> Iterator[Callable[[], None]]:
        """Yield a function to call after each step. The run is saved at its end and on Ctrl-C too.

        A step must replace the state in one assignment, so that an interrupt finds it whole.
        """

        def after_step() -> None:
            self._unsaved = True
            if time.monotonic() >= self._due:
                self._save(write)

        try:
            yield after_step
        except KeyboardInterrupt:
            self._save(write)
            raise
        self._save(write)

    def _save(self, write: Writer) -> None:
        if self.path is None or not self._unsaved:
            return
        before = time.monotonic()
        try:
            write(self.path)
            self._unsaved = False
        except InputError as error:  # a full disk must not cost the run as well
            warn(f"the checkpoint was not saved: {error}", QBoxWarning)
        now = time.monotonic()
        # A crash costs a tenth of the run so far, and so at most does saving.
        at_risk = min((now - self._started) / _WORK_PER_SAVE, _LONGEST_WAIT)
        self._due = now + max(_SHORTEST_WAIT, at_risk, _WORK_PER_SAVE * (now - before))
