"""``qbox-jax decay``: from one nucleus to another, by beta decay or by one nucleon."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import qbox_jax as qj

from ..base.errors import InputError
from . import nuclei, observables, options
from .command import Command
from .inputs import check_checkpoint, refuse_options
from .output import FIGURE_SUFFIXES, check_destination, fields

if TYPE_CHECKING:
    from ..base.report import Table
    from ..nuclear import Levels, Transitions

_FT = 6144.0
"""In seconds: ft = _FT / (B(F) + g_A^2 B(GT))."""
_G_A = 1.2754


@click.command(cls=Command, epilog=nuclei.INTERACTION_HELP)
@click.argument("file", type=click.Path(readable=False))
@click.argument("parent")
@click.argument("daughter")
@options.levels(10, "How many of the lowest levels of DAUGHTER, of each parity.")
@click.option(
    "--parent-levels",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    metavar="K",
    help="How many of PARENT, in the parity of its lowest.",
)
@observables.two_j
@nuclei.request
@observables.beta_cm
@observables.quenching
@click.option("--plot", metavar="OUT.png|.pdf|.svg", help="Draw both nuclei, and a beta decay.")
@observables.output
@options.resources
@options.as_json
def decay(
    file: str,
    parent: str,
    daughter: str,
    levels: int,
    parent_levels: int,
    two_j: tuple[int, ...],
    request: nuclei.Request,
    beta_cm: float,
    quenching: float | None,
    plot: str | None,
    output: str | None,
    resources: Any,
    as_json: bool,
) -> None:
    """Find B(GT), B(F) and log ft from PARENT to DAUGHTER, or their spectroscopic factors.

    The first are for nuclei of one mass number, the second for nuclei that differ by a nucleon.
    --parity, --two-j and --two-m choose the levels of PARENT; by default, its lowest.

    ft = 6144 s / (B(F) + 1.2754^2 B(GT)). The Q value is not known, so levels that the decay cannot
    reach are listed too.

    \b
    Examples:
      qbox-jax decay sdi-sd 18O 18F --plot 18O.png
      qbox-jax decay usdb.snt 21Na 21Ne --quenching 0.76
      qbox-jax decay usdb.snt 21Ne 20Ne
    """
    from ..nuclear.nucleus import Nucleus

    start, end = Nucleus.of(parent), Nucleus.of(daughter)
    change = sorted(x - y for x, y in zip(end, start, strict=True))
    if change not in ([-1, 1], [0, 1], [-1, 0]):
        raise InputError(f"neither a beta decay nor one nucleon leads from {parent} to {daughter}")
    if not (is_beta := start.mass == end.mass):
        refuse_options(["quenching"], "for spectroscopic factors")
    inputs = [file, request.sp]
    check_destination(plot, FIGURE_SUFFIXES, inputs)
    check_destination(output, observables.OUTPUT_SUFFIXES, inputs)
    check_checkpoint(resources, inputs, [plot, output])
    interaction = nuclei.read_interaction(file, request)
    first = observables.sectors(interaction, parent, request.basis, two_j)
    last = observables.sectors(
        interaction, daughter, request.basis | {"parity": None, "two_m": None}
    )
    keywords = resources | {"beta_cm": beta_cm}
    # The daughter has more levels, so the checkpoint is kept for it.
    quick = keywords | {"checkpoint": None}
    candidates = observables.find_levels(interaction, parent, parent_levels, first, quick)
    initial = min(candidates, key=lambda one: one.energies[0])
    finals = observables.find_levels(interaction, daughter, levels, last, keywords)
    values: dict[str, Any] = {"parent": observables.level_values(initial)}
    values["daughter"] = [observables.level_values(one) for one in finals]
    arrows = []
    if is_beta:
        place = next((k for k, one in enumerate(finals) if one.parity == initial.parity), None)
        if place is None:
            raise InputError(f"{end.name} has no level with the parity of {start.name}")
        arrows = [
            qj.nuclear.transitions(initial, kind, finals[place], quenching=quenching or 1.0)
            for kind in ("GT", "F")
        ]
        strengths, table = _beta_decay(*arrows)
        values["daughter"][place] |= strengths
    else:
        tables = []
        for final, entry in zip(finals, values["daughter"], strict=True):
            factors = qj.nuclear.spectroscopic_factors(*sorted([initial, final], key=_mass))
            entry |= fields(factors, omit=["light", "heavy"])
            tables.append(factors._table())
        table = observables.merged(tables, by=[1, 3])
    if plot is not None:
        columns = {initial.nucleus: initial} | observables.column_titles(finals)
        nuclei.draw_levels(plot, Path(file).name, columns, arrows, absolute=True)
    shown = [initial._table(), observables.level_table(finals), table]
    observables.deliver(values, shown, output, as_json)


def _mass(levels: Levels) -> int:
    return levels._nucleus.mass


def _beta_decay(gamow_teller: Transitions, fermi: Transitions) -> tuple[dict[str, Any], Table]:
    """The JSON keys and the table."""
    import numpy as np

    from ..base.report import Table, cells
    from ..nuclear.observables.transitions import FAINT, doubts, level_columns

    initial, final = fermi.initial, fermi.final
    rate = np.asarray(fermi.B + _G_A**2 * gamow_teller.B)
    log_ft = np.log10(_FT / np.where(rate < FAINT, np.nan, rate))
    values = {"B_GT": gamow_teller.B, "B_F": fermi.B, "log_ft": log_ft}
    i, f = np.nonzero(~(rate.T < FAINT))
    columns = level_columns("from", initial, i) | level_columns("to", final, f)
    columns |= {f"B({one.kind})": cells(one.B[f, i], ".6f") for one in (gamow_teller, fermi)}
    columns["log ft"] = cells(log_ft[f, i], ".3f")
    title = f"Beta decay of {initial.nucleus} to {final.nucleus}"
    title += "" if len(i) else ": none to these levels; try more with --levels"
    return values, Table(title, columns, doubts(initial, final))
