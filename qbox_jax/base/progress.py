"""A progress bar for long runs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

_PATIENCE = 2.0
"""Seconds before a bar appears that nobody asked for."""

Show = Callable[[str, float], None]

_outer: ContextVar[Show | None] = ContextVar("outer progress bar", default=None)


@contextmanager
def reporting_to(show: Show) -> Iterator[None]:
    """Send progress to a bar that is on the terminal already: two would draw over each other."""
    token = _outer.set(show)
    try:
        yield
    finally:
        _outer.reset(token)


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Show]:
    """Yield a function that shows a text and the fraction done."""
    if (outer := _outer.get()) is not None:
        yield outer
        return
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
