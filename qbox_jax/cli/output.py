"""Tables, JSON, notes and files. No text passes through rich's markup."""

from __future__ import annotations

import dataclasses
import functools
import json
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import InputError
from ..base.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..base.report import Table

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def note(text: str) -> None:
    """Say something on standard error, once."""
    if text not in _noted():
        _noted().add(text)
        print(f"Note: {printable(text)}", file=sys.stderr)


def _noted() -> set[str]:
    context = click.get_current_context(silent=True)
    return set() if context is None else context.meta.setdefault("qbox_jax.noted", set())


@contextmanager
def working(text: str) -> Iterator[None]:
    """Show a bar and the time taken, on a terminal only. A Lanczos run inside reports to it."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from ..base.progress import reporting_to

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task(printable(text), total=None)

        def show(stage: str, fraction: float) -> None:
            # Short of 1, at which rich would stop the clock before the next stage.
            description, done = f"{printable(text)}: {stage}", min(fraction, 0.999)
            progress.update(task, description=description, total=1, completed=done)

        with reporting_to(show):
            yield


def print_table(table: Table) -> None:
    import rich.box
    import rich.console
    import rich.table

    # Wider than any terminal, so that rich never cuts digits off to make a table fit.
    console = rich.console.Console(markup=False, emoji=False, highlight=False, width=100_000)
    shown = functools.partial(printable, encoding=console.encoding)
    console.print(shown(table.title), style="bold")
    if rows := table.rows():
        grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False)
        for heading in table.columns:
            grid.add_column(shown(heading), justify="right")
        for row in rows:
            grid.add_row(*map(shown, row))
        console.print(grid)
    for text in table.notes:
        if text not in _noted():
            console.print(f"Note: {shown(text)}")


def fields(result: Any, omit: Iterable[str] = ()) -> dict[str, Any]:
    """The public fields of a result, by name."""
    names = (field.name for field in dataclasses.fields(result))
    return {name: getattr(result, name) for name in names if name not in omit and name[0] != "_"}


def unasked(solver: str | None) -> list[str]:
    """Fields that the JSON leaves out: the sectors, as no command has symmetries; and those that
    only --solver adds, so that a script which lacks it gets a fixed set."""
    return ["sectors", "symmetries", *([] if solver else ["solver", "products"])]


def print_json(values: Mapping[str, Any]) -> None:
    click.echo(as_json_text(values))


def as_json_text(values: Mapping[str, Any]) -> str:
    return json.dumps(_plain(values), allow_nan=False)


def _plain(value: Any) -> Any:
    """Complex arrays are split in two. JSON has no NaN or infinity, so they become null."""
    import numpy as np

    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return {"real": _plain(array.real), "imag": _plain(array.imag)}
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        return _plain(array.tolist())
    return array.tolist()


def check_destination(
    path: str | None, suffixes: tuple[str, ...], inputs: Iterable[str | None] = ()
) -> None:
    """Refuse an output before any work is done. None stands for an option that was not given."""
    from ..io.atomic import check_output

    if path is None:
        return
    check_output(path, [source for source in inputs if source is not None])
    if suffix(path) not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")


def suffix(path: str) -> str:
    return Path(path).suffix.lower()


@contextmanager
def figure_file(path: str, title: str) -> Iterator[Figure]:
    """A figure that is saved when the block ends. It bypasses pyplot, so it needs no display."""
    import matplotlib
    from matplotlib.figure import Figure

    from ..io.atomic import atomic_write

    with matplotlib.rc_context({"text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        figure.suptitle(printable(title), parse_math=False)
        yield figure
        with atomic_write(path) as file:
            figure.savefig(file, format=suffix(path)[1:], dpi=150)
