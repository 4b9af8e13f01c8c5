"""When a run saves itself, and how it resumes."""

from __future__ import annotations

import os
import time
from typing import TYPE_CHECKING, Any

from ..arrays import warn
from ..errors import InputError, MemoryLimitError, QBoxWarning
from ..io.atomic import check_output, remove_leftovers
from .chain_file import read_chain_file
from .snapshot import require_one_process, restore, save_run

if TYPE_CHECKING:
    from .lanczos import Lanczos

_SHORTEST_WAIT = 1.0
_LONGEST_WAIT = 300.0
_WORK_PER_SAVE = 10


class Checkpoint:
    """A chain file that also holds the kept basis, so that a resumed run repeats no step."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the name of a file, not {path!r}")
        require_one_process("a checkpoint", "run without one")
        check_output(path)
        self.path = os.path.abspath(path)  # a chain may be extended from another working directory
        self._started = time.monotonic()
        self._due = self._started + _SHORTEST_WAIT
        self._depth = -1

    def resume(self, lanczos: Lanczos) -> None:
        """Any file that is not a checkpoint of this very run is refused, and so never replaced."""
        if os.path.exists(self.path):
            try:
                saved = read_chain_file(self.path, vectors=True)
                if not saved["vectors"]:
                    raise InputError(f"{self.path}: this chain was saved without its vectors")
                restore(lanczos, saved, self.path, "checkpoint")
            except MemoryLimitError:
                raise
            except InputError as error:
                raise InputError(f"{error}; to start afresh, name another checkpoint") from None
            self._depth = lanczos.depth
        remove_leftovers(self.path)

    def save_if_due(self, lanczos: Lanczos) -> None:
        if time.monotonic() >= self._due:
            self.save(lanczos)

    def save(self, lanczos: Lanczos) -> None:
        if lanczos.depth <= self._depth:
            return
        before = time.monotonic()
        try:
            save_run(self.path, lanczos, lanczos.depth, basis=True)
            self._depth = lanczos.depth
        except InputError as error:  # a full disk must not cost the run as well
            warn(f"the checkpoint was not saved: {error}", QBoxWarning)
        now = time.monotonic()
        # A crash costs a tenth of the run so far, and so at most does saving.
        at_risk = min((now - self._started) / _WORK_PER_SAVE, _LONGEST_WAIT)
        self._due = now + max(_SHORTEST_WAIT, at_risk, _WORK_PER_SAVE * (now - before))
