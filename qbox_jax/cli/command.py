"""What surrounds every command: the compilation cache, warnings, errors and the exit status."""

import atexit
import gc
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from ..base.errors import ConvergenceWarning, InputError, QBoxWarning
from ..base.text import printable
from .output import note
from .streams import checked_streams

NOT_CONVERGED = 1
BAD_INPUT = 2
INTERRUPTED = 130


class BadInput(click.ClickException):
    exit_code = BAD_INPUT


class Group(click.Group):
    """Exits with 2 if its output cannot be written whole."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        with checked_streams():
            return super().main(*arguments, **options)


class Command(click.Command):
    """Exits with 2 after an `InputError`, and with 1 after a `ConvergenceWarning`."""

    def invoke(self, ctx: click.Context) -> None:
        categories: list[type[Warning]] = []

        def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            categories.append(category)
            note(str(message))

        use_compilation_cache()
        try:
            with _few_collections(), warnings.catch_warnings():
                warnings.simplefilter("always", QBoxWarning)
                # A full disk or a damaged entry only costs a compilation.
                warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
                warnings.showwarning = show
                super().invoke(ctx)
        except InputError as error:
            raise BadInput(printable(str(error))) from None
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise BadInput(printable(f"not enough memory. {error}")) from None
        except KeyboardInterrupt:
            ctx.exit(INTERRUPTED)  # click's own status for this would read as "not converged"
        if any(issubclass(category, ConvergenceWarning) for category in categories):
            ctx.exit(NOT_CONVERGED)


@contextmanager
def _few_collections() -> Iterator[None]:
    """Spare the garbage collector its walks over JAX and SciPy, while importing and at exit."""
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    usual = gc.get_threshold()
    gc.set_threshold(20_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def use_compilation_cache() -> None:
    """Keep compiled code between runs, if there is a folder that can hold it."""
    import jax

    folder = None
    with suppress(OSError, RuntimeError):  # RuntimeError: no home directory
        if wanted := _cache_folder():
            Path(wanted).mkdir(mode=0o700, parents=True, exist_ok=True)
            folder = wanted if os.access(wanted, os.W_OK) else None
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _cache_folder() -> str:
    if (chosen := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        return chosen
    return str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "qbox-jax"))
