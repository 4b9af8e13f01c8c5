"""The options that make FILE an interaction, and name a nucleus and its basis."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import qbox_jax as qj

from ..base.errors import InputError
from .output import figure_file, note

if TYPE_CHECKING:
    from ..nuclear import Interaction, Levels, Transitions

_CORE = re.compile(r"\s*(-?[0-9]{1,3})\s*,\s*(-?[0-9]{1,3})\s*")

INTERACTION_HELP = (
    "FILE is an interaction (.snt, or .int with --sp), or one that is built in: sdi-p, "
    "sdi-sd or sdi-pf. A file of such a name comes first. A nucleus is written 24Mg, "
    "Mg24 or mg-24."
)


class Request(NamedTuple):
    """What the options of this file say."""

    sp: str | None
    core: str | None
    scaling: tuple[float, float] | None
    parity: str | None
    two_m: int | None
    limit: tuple[str, ...]

    @property
    def basis(self) -> dict[str, Any]:
        """The keywords of `qbox_jax.nuclear.hamiltonian`."""
        parity = self.parity and (-1 if self.parity[0] == "-" else 1)
        return {"parity": parity, "two_m": self.two_m, "limits": self.limit}


def two_numbers(
    _: click.Context, __: click.Parameter, text: str | None
) -> tuple[float, ...] | None:
    """A callback for values such as 1.5,0.5."""
    if text is None:
        return None
    with suppress(ValueError):
        values = tuple(map(float, text.replace(",", " ").split()))
        if len(values) == 2 and all(map(math.isfinite, values)):
            return values
    raise click.BadParameter(f"{text!r} is not two numbers with a comma between them")


nucleus = click.option(
    "--nucleus",
    metavar="44Ca",
    help="Take FILE as an interaction (.snt, .int, sdi-p, sdi-sd or sdi-pf), and H as this "
    "nucleus's.",
)


def request(command: Callable[..., None]) -> Callable[..., None]:
    """The options of `Request`, which the command gets as ``request``."""

    @click.option(
        "--parity",
        type=click.Choice(["+1", "-1", "1", "+", "-"]),
        metavar="+1|-1",
        help="Of the nucleus.  [default: both in shell, decay and strength; elsewhere +1, unless "
        "no state has it]",
    )
    @click.option(
        "--two-m",
        type=int,
        metavar="2M",
        help="Twice M. Only levels with J >= M are in the basis.  [default: 0 or 1]",
    )
    @click.option(
        "--limit",
        multiple=True,
        metavar="TEXT",
        help="Truncate by occupations, as 0f7/2=6-8 or '1p3/2,1p1/2<=2'. May be repeated.",
    )
    @click.option("--sp", metavar="FILE", help="The orbits of an .int file: an .sp or .sps file.")
    @click.option("--core", metavar="Z,N", help="The core, in place of what the files say.")
    @click.option(
        "--scaling",
        metavar="A0,P",
        callback=two_numbers,
        help="Multiply the two-body elements by (A/A0)^P, in place of what the file says. USDB "
        "has 18,-0.3.",
    )
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = Request(*(arguments.pop(name) for name in Request._fields))
        command(request=given, **arguments)

    return run


def is_built_in(file: str) -> bool:
    """A file of the same name comes first."""
    return not os.path.isfile(file) and file in _built_in_names()


def _built_in_names() -> list[str]:
    from ..nuclear.schematic import BUILT_IN

    return list(BUILT_IN)


def read_interaction(file: str, request: Request) -> Interaction:
    if is_built_in(file):
        if (request.sp, request.core, request.scaling) != (None, None, None):
            raise InputError(f"{file} is built in, so it takes no --sp, --core or --scaling")
        return qj.nuclear.built_in(file)
    if not os.path.exists(file):
        names = ", ".join(_built_in_names())
        raise InputError(
            f"{file}: there is no such file, and the built-in interactions are {names}"
        )
    core = None
    if request.core is not None:
        if (match := _CORE.fullmatch(request.core)) is None:
            raise InputError(f"--core must be protons and neutrons, as 8,8, not {request.core!r}")
        core = int(match[1]), int(match[2])
    return qj.nuclear.load_interaction(file, space=request.sp, core=core, scaling=request.scaling)


def announce(
    interaction: Interaction,
    nucleus: str,
    basis: Mapping[str, Any],
    count: int,
    resources: Mapping[str, Any],
) -> None:
    """State the dimension and the memory for so many levels, or refuse what cannot fit."""
    from ..nuclear.hamiltonian import census, require_memory
    from ..nuclear.nucleus import Nucleus
    from ..operators.resources import in_words

    counted, which = census(interaction, nucleus, **basis), Nucleus.of(nucleus)
    needed, limit = require_memory(counted, which, count, resources.get("memory"))
    note(
        f"{which.name} has dimension {counted.dimension:,}; H and the vectors need at least "
        f"{in_words(needed)} of memory, and may use {in_words(limit)}"
    )


def draw_levels(
    path: str,
    title: str,
    columns: Mapping[str, Levels],
    transitions: Sequence[Transitions] = (),
    absolute: bool = False,
) -> None:
    with figure_file(path, title) as figure:
        most = max(len(one.energies) for one in columns.values())
        each = 2 + min(most / 2, 5) * any(one.initial is one.final for one in transitions)
        figure.set_size_inches(2 + each * len(columns), min(max(5, 1.5 + most / 4), 30))
        qj.plot.level_scheme(columns, figure.subplots(), absolute=absolute, transitions=transitions)
