"""``qbox-jax reduce``: the effective interaction for fewer orbits."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import qbox_jax as qj

from ..base.errors import InputError
from . import nuclei, observables, options
from .command import Command
from .inputs import refuse_options
from .output import (
    FIGURE_SUFFIXES,
    check_destination,
    fields,
    note,
    print_json,
    print_table,
    printable,
    working,
)

if TYPE_CHECKING:
    from ..base.report import Table
    from ..nuclear import Interaction, Levels, Reduction, Transitions


@click.command(cls=Command, epilog=nuclei.INTERACTION_HELP)
@click.argument("file", type=click.Path(readable=False))
@click.option(
    "--keep",
    required=True,
    metavar="ORBITS",
    help="As 0d5/2,1s1/2; n0d5/2 keeps it for neutrons alone.",
)
@click.option(
    "--mass",
    type=click.IntRange(1, 999),
    metavar="A",
    help="The mass number at which the elements are taken.  [default: the core's plus 2]",
)
@click.option(
    "--states",
    type=click.Choice(["overlap", "lowest"]),
    default="overlap",
    show_default=True,
    help="In each channel, the states that best span the kept orbits, or the lowest.",
)
@click.option(
    "-o",
    "--output",
    metavar="OUT.snt",
    help="Write the effective interaction, which no longer scales with the mass.",
)
@click.option(
    "--compare",
    metavar="NUCLEUS",
    help="Show it in the full, the reduced and the merely truncated space.",
)
@options.levels(6, "How many levels --compare shows.")
@observables.kinds("With --compare: B in the full space, and with the effective and bare operator.")
@observables.constants
@click.option(
    "--plot", metavar="OUT.png|.pdf|.svg", help="Draw the levels of --compare side by side."
)
@nuclei.request
@options.as_json
def reduce(
    file: str,
    keep: str,
    mass: int | None,
    states: str,
    output: str | None,
    compare: str | None,
    levels: int,
    kinds: tuple[str, ...],
    constants: dict[str, Any],
    plot: str | None,
    request: nuclei.Request,
    as_json: bool,
) -> None:
    """Derive the effective interaction of FILE for fewer orbits.

    It has exact levels of one and two valence nucleons. Induced three-body terms are left out:
    --compare shows what that costs in a heavier nucleus. --limit acts on the full space only.

    The table has each channel's lowest level, and its least weight in the kept orbits.

    \b
    Examples:
      qbox-jax reduce usdb.snt --keep 0d5/2,1s1/2 --mass 20 -o small.snt
      qbox-jax reduce sdi-sd --keep 0d5/2,1s1/2 --compare 20Ne --plot 20Ne.png
      qbox-jax reduce sdi-sd --keep 0d5/2,1s1/2 --compare 20Ne --transitions E2
    """
    if compare is None:
        refuse_options(("plot", "levels", "parity", "two_m", "limit"), "without --compare")
    if kinds and compare is None:
        raise InputError("--transitions cannot be used without --compare")
    if not kinds:
        refuse_options(observables.CONSTANTS, "without --transitions")
    check_destination(output, (".snt",), [file, request.sp])
    check_destination(plot, FIGURE_SUFFIXES, [file, request.sp])
    full = nuclei.read_interaction(file, request)
    with working("Reducing"):
        result = qj.nuclear.reduce(full, keep, mass=mass, states=states)
    found = {}
    if compare is not None:
        truncated = qj.nuclear.truncate(full, keep)
        spaces = {"full": full, "reduced": result.interaction, "truncated": truncated}
        found = _compare(spaces, compare, levels, request.basis, result.mass)
    operators = [_compare_operators(result, kind, found, constants) for kind in kinds]
    if output is not None:
        comment = f'{Path(file).name} reduced to {keep} at A = {result.mass}, states "{states}"'
        qj.nuclear.write_interaction(output, result.interaction, comment=printable(comment))
    if plot is not None:
        nuclei.draw_levels(plot, f"{found['full'].nucleus}, {Path(file).name} in {keep}", found)
    if as_json:
        values = fields(result, omit=["interaction"])
        values["orbits"] = [orbit.name for orbit in result.interaction.orbits]
        values["channels"] = [channel._asdict() for channel in result.channels]
        compared = {name: fields(one, omit=["states"]) for name, one in found.items()}
        if operators:
            values["transitions"] = [one.values() for one in operators]
        print_json(values | {"compare": compared or None})
    else:
        print_table(result._table())
        if found:
            _print_comparison(found)
        for one in operators:
            click.echo()
            print_table(one.table())


def _compare(
    spaces: Mapping[str, Interaction], nucleus: str, count: int, basis: dict[str, Any], mass: int
) -> dict[str, Levels]:
    from ..nuclear.hamiltonian import census
    from ..nuclear.nucleus import Nucleus

    full, own_mass = spaces["full"], Nucleus.of(nucleus).mass
    census(full, nucleus, **basis)
    small = basis | {"limits": None}
    try:
        # The kept orbits may allow only one parity, and all three columns must show the same.
        basis["parity"] = small["parity"] = census(
            spaces["reduced"], nucleus, **small
        ).sector.parity
    except InputError as error:
        raise InputError(f"in the kept orbits, {error}") from None
    if own_mass != mass and (full.scaling or full.kinetic or full.one_body_hw):
        note(f"the reduced elements are those of A = {mass}; --mass {own_mass} is a fairer match")
    nuclei.announce(full, nucleus, basis, count, {})
    with working("Finding levels"):
        return {
            name: qj.nuclear.levels(one, nucleus, count, **(basis if one is full else small))
            for name, one in spaces.items()
        }


class _Operators(NamedTuple):
    """One kind of transition in the full space, and with two operators in the reduced one."""

    found: dict[str, Transitions]
    implied: dict[str, Any]

    def values(self) -> dict[str, Any]:
        full = self.found["full"]
        strengths = {name: one.B for name, one in self.found.items()}
        return {"kind": full.kind, "unit": full.unit, **strengths, "implied": self.implied}

    def table(self) -> Table:
        """Levels are paired by their J and their place among those of that J."""
        import numpy as np

        from ..base.report import Table

        tables = {name: one._table() for name, one in self.found.items()}
        strengths = {
            name: {(row[0], row[2]): row[4] for row in table.rows()}
            for name, table in tables.items()
        }
        columns = {name: tables["full"].columns[name] for name in ("from", "to")}
        for name, known in strengths.items():
            columns[name] = [known.get(ends, "") for ends in strengths["full"]]
        full = self.found["full"]
        implied = ", ".join(f"{k} {np.round(v, 3).tolist()}" for k, v in self.implied.items())
        notes = (f"the effective operator is best matched by {implied}",) if implied else ()
        return Table(f"B({full.kind}) of {full.initial.nucleus}, {full.unit}", columns, notes)


def _compare_operators(
    result: Reduction, kind: str, found: Mapping[str, Levels], constants: dict[str, Any]
) -> _Operators:
    full, small = found["full"], found["reduced"]
    constants = {"hw": full.hw, **constants}
    operator = result.operator(kind, **constants)
    strengths = {
        "full": qj.nuclear.transitions(full, kind, **constants),
        "effective": qj.nuclear.transitions(small, operator),
        "bare": qj.nuclear.transitions(small, kind, **constants),
    }
    implied, linear = {}, {name: value for name, value in constants.items() if name != "hw"}
    with suppress(InputError):  # the operator joins none of these levels
        implied = result.effective_charges(kind, small, **linear)
    return _Operators(strengths, implied)


def _print_comparison(found: Mapping[str, Levels]) -> None:
    from ..base.report import Table

    columns, rows = {}, max(len(one.energies) for one in found.values())
    for name, one in found.items():
        own, blank = one._table().columns, [""] * (rows - len(one.energies))
        shown = zip(own["E, MeV"], own["J"], strict=True)
        width = max(map(len, own["J"]))
        columns[name] = [f"{energy} {spin:>{width}}" for energy, spin in shown] + blank
    sizes = " and ".join(f"{found[name].dimension:,}" for name in ("full", "reduced"))
    click.echo()
    print_table(Table(f"{found['full'].nucleus}, E in MeV and J; dimensions {sizes}", columns))
