"""A progress bar for long runs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE = 2.0
"""Seconds before a bar appears that nobody asked for."""


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[str, float], None]]:
    """Yield a function that shows a text and the fraction done."""
    started = time.monotonic()
    bars: list[Any] = []
    with ExitStack() as stack:

        def show(text: str, fraction: float) -> None:
            if not bars:
                late = time.monotonic() - started > _PATIENCE
                if not (wanted or (wanted is None and late and sys.stderr.isatty())):
                    return
                from rich import console, progress

                columns = "{task.description}", progress.BarColumn(), progress.TimeElapsedColumn()
                bars.append(progress.Progress(*columns, console=console.Console(stderr=True)))
                stack.enter_context(bars[0]).add_task(text, total=1)
            bars[0].update(bars[0].task_ids[0], description=text, completed=fraction)

        yield show
