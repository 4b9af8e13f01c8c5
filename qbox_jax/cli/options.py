"""Options that several commands share, and how their values are read."""

import functools
import math
import os
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import click

from ..base.errors import InputError
from .output import note

_INDEX = re.compile(r"\s*(-?[0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?")
_MOST_POSITIONS = 10**6
_DEVICE = re.compile(r"(cpu|gpu|tpu)(?::([0-9]{1,9}))?")

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def positive(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    """A callback for numbers above zero; `click.FloatRange` lets NaN through."""
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter(f"{value} is not a positive, finite number")
    return value


def _ordered(
    _: click.Context, __: click.Parameter, ends: tuple[float, float] | None
) -> tuple[float, float] | None:
    if ends is not None and any(map(math.isnan, ends)):
        raise click.BadParameter("an end of the window is NaN")
    if ends is not None and ends[0] > ends[1]:
        raise click.BadParameter(f"the window {ends} is reversed: its lower end comes first")
    return ends


def matrix_file(command: Callable[..., None]) -> Callable[..., None]:
    """FILE, --triangle and --key, which are the arguments of `qbox_jax.load`."""
    command = click.option("--key", metavar="NAME", help="The array, if FILE holds several.")(
        command
    )
    command = click.option(
        "--triangle", is_flag=True, help="Complete a matrix of which one triangle is stored."
    )(command)
    return click.argument("file", type=click.Path(readable=False))(command)


model_space = click.option(
    "--model-space",
    metavar="INDICES|FILE",
    help="Rows of H counted from 0, as 0,1 or 0-3,7; with --nucleus, occupations such as "
    "0f7/2=4; or a file (./7 if its name reads as an index). For an H of n rows, a file "
    "holds n x d independent column vectors, which are orthonormalised symmetrically; "
    "or a row or column: one vector if it has n numbers, and indices if it is shorter.",
)


device = click.option(
    "--device",
    metavar="cpu|gpu|tpu[:N]",
    help="Where JAX computes; gpu:1 is one of several. An NVIDIA GPU needs the cuda extra. A "
    "small matrix is tridiagonalised in NumPy on any device.  [default: JAX's choice]",
)


def resources(command: Callable[..., None]) -> Callable[..., None]:
    """--memory, --precision, --device and --checkpoint.

    The command runs on the device, and gets those of the others that were given as ``resources``,
    a dict of keywords for the library. It should pass that to `inputs.check_checkpoint`.
    """

    @click.option(
        "--memory",
        metavar="SIZE",
        help="The limit for H and the vectors, as 2GB or 512MiB.  [default: 80% of an "
        "accelerator's; on a host 2.5GB, or what the job needs]",
    )
    @click.option(
        "--precision",
        type=click.Choice(["double", "single"]),
        help="Of H and the vectors.  [default: double]",
    )
    @device
    @click.option(
        "--checkpoint",
        metavar="FILE",
        help="The run saves itself here, and the same command resumes from here. It may be "
        "neither an input nor an output.",
    )
    @functools.wraps(command)
    def run(device: str | None, **arguments: Any) -> None:
        from ..operators.resources import to_bytes

        values = {name: arguments.pop(name) for name in ("memory", "precision", "checkpoint")}
        given = {name: value for name, value in values.items() if value is not None}
        if "memory" in given:
            to_bytes(given["memory"])  # before a large matrix is read
        with on_device(device):
            command(resources=given, **arguments)

    return run


def on_device(name: str | None) -> AbstractContextManager[Any]:
    """Make the device that --device names JAX's default."""
    import jax

    if name is None:
        return nullcontext()
    if (match := _DEVICE.fullmatch(name.lower())) is None:
        raise InputError(f"--device must be cpu, gpu or tpu, or one of them as gpu:1, not {name!r}")
    kind, number = match[1], int(match[2] or 0)
    try:
        devices = jax.local_devices(backend=kind)
    except RuntimeError:
        advice = {
            "gpu": "; for NVIDIA's, install the cuda extra: pip install 'qbox-jax[cuda]'",
            "tpu": "; it needs pip install 'jax[tpu]'",
        }
        raise InputError(
            f"--device {name}: JAX finds no {kind.upper()}{advice.get(kind, '')}"
        ) from None
    if number >= len(devices):
        raise InputError(f"--device {name}: the last such device is {kind}:{len(devices) - 1}")
    return jax.default_device(devices[number])


def window(text: str) -> Decorator:
    return click.option(
        "--window", type=float, nargs=2, metavar="A B", callback=_ordered, help=text
    )


def depth(text: str) -> Decorator:
    return click.option("--depth", type=click.IntRange(min=0), metavar="K", help=text)


greatest_depth = depth(
    "The greatest depth to try: the solvers auto and lanczos then try only one chain, "
    "and the other iterative ones stop after K steps.  [default: no limit; if a chain "
    "is not enough, another solver goes on]"
)


def levels(default: int, text: str) -> Decorator:
    count = click.IntRange(min=1)
    return click.option(
        "--levels", type=count, default=default, show_default=True, metavar="K", help=text
    )


tol = click.option(
    "--tol",
    default=1e-10,
    show_default=True,
    callback=positive,
    help="The residual to reach, relative to the width of the spectrum.",
)
solver = click.option(
    "--solver",
    type=click.Choice(["auto", "davidson", "lanczos", "shift_invert", "dense"]),
    help="How the states are found; by default auto, which alone changes over if one stalls. "
    "With this option the JSON names the solver and counts its products.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, no table.")


def read_model_space(text: str | None, H: Any) -> Any:
    """The indices or vectors that --model-space names."""
    if text is None:
        return None
    if not text.strip():
        raise InputError("the model space is empty: it needs at least one state")
    parts, size = text.split(","), H.shape[0]
    matches = [match for part in parts if (match := _INDEX.fullmatch(part))]
    if len(matches) == len(parts):
        return [index for match in matches for index in _expand(match, size)]
    if os.path.exists(text):
        return _read_file(text, size)
    if hasattr(H, "select") and ("=" in text or "/2" in text):
        return H.select(text)
    wrong = next(part for part in parts if not _INDEX.fullmatch(part))
    raise InputError(
        f"--model-space {text}: there is no such file, and {wrong!r} is not an index or a range "
        "(as in 0-3,7)"
    )


def read_blocks(text: str | None) -> list[list[int]] | list[str] | None:
    """The positions, as in 0-2/3,4, or the labels, as in a,b,a, that --blocks names."""
    if text is None:
        return None
    groups = [[part.strip() for part in group.split(",")] for group in re.split("[/;:]", text)]
    labels = [label.strip() for label in text.split(",")]
    if not all(map(all, groups)):
        raise InputError(f"--blocks {text} has an empty entry: write 0,1/2,3 or a,a,b,b")
    matches = [[_INDEX.fullmatch(part) for part in group] for group in groups]
    if len(groups) == 1 or not all(map(all, matches)):
        return labels
    return [[k for x in group if x for k in _expand(x, _MOST_POSITIONS)] for group in matches]


def _expand(match: re.Match[str], size: int) -> range:
    first, last = int(match[1]), int(match[2] or match[1])
    if first > last:
        raise InputError(f"the model-space range {first}-{last} is reversed")
    if match[2] and (first < 0 or last >= size):
        raise InputError(
            f"model-space indices {first}-{last} are out of range: H has rows 0 to {size - 1}"
        )
    return range(first, last + 1)


def _read_file(path: str, size: int) -> Any:
    """A table holds vectors. One row or column holds indices, unless it is as long as H."""
    import numpy as np

    from ..io.matrices import read_array

    array: Any = read_array(path)
    if array.ndim == 2 and min(array.shape) > 1:
        return array
    values = np.ravel(array if isinstance(array, np.ndarray) else array.toarray())
    whole = (values == np.round(values.real)) & (abs(values) < 2**53)
    if len(values) == size:
        if whole.all() and values.real.min() >= 0:
            note(f"{path} holds {size} numbers, so it is read as one vector, not indices or a mask")
        return values[:, None]
    if not whole.all():
        raise InputError(
            f"{path}: entry {whole.argmin() + 1}, {values[whole.argmin()]}, is not an index, "
            f"and a vector would have {size} entries, not {len(values)}"
        )
    return values.real.astype(int)
