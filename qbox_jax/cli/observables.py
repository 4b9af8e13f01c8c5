"""The options for nuclear observables, and the tables and files that hold them."""

from __future__ import annotations

import csv
import dataclasses
import functools
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

import qbox_jax as qj

from ..base.errors import InputError
from . import nuclei, options
from .output import as_json_text, fields, print_json, print_table, suffix, working

if TYPE_CHECKING:
    from ..base.report import Table
    from ..nuclear import Interaction, Levels

CONSTANTS = ("charges", "gl", "gs", "hw", "quenching")
OUTPUT_SUFFIXES = (".json", ".csv")


def constants(command: Callable[..., None]) -> Callable[..., None]:
    """Those of the operators. The command gets the ones that were given as ``constants``."""
    pair = functools.partial(click.option, metavar="P,N", callback=nuclei.two_numbers)

    @pair("--charges", help="The effective charges.  [default: 1.5,0.5]")
    @pair("--gl", help="The orbital g factors.  [default: 1,0]")
    @pair("--gs", help="The spin g factors.  [default: 5.585,-3.826]")
    @click.option(
        "--hw",
        type=float,
        callback=options.positive,
        metavar="MEV",
        help="The oscillator energy.  [default: the file's, or 45 A^(-1/3) - 25 A^(-2/3)]",
    )
    @quenching
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in CONSTANTS}
        command(constants={k: v for k, v in given.items() if v is not None}, **arguments)

    return run


def kinds(text: str) -> options.Decorator:
    """--transitions, which the command gets as ``kinds``."""

    def listed(_: click.Context, __: click.Parameter, given: Sequence[str]) -> tuple[str, ...]:
        names = [name.strip().upper() for part in given for name in part.split(",")]
        for name in names:
            if len(name) != 2 or name[0] not in "EM" or name[1] not in "123456789":
                raise click.BadParameter(
                    f"{name!r} is not E1, E2, M1 or the like; for beta decay see qbox-jax decay"
                )
        return tuple(dict.fromkeys(names))

    return click.option(
        "--transitions", "kinds", multiple=True, callback=listed, metavar="E2,M1", help=text
    )


def _spins(_: click.Context, __: click.Parameter, given: Sequence[str]) -> tuple[int, ...]:
    parts = [part.strip() for text in given for part in text.split(",")]
    if wrong := [part for part in parts if not (part.isdecimal() and len(part) < 5)]:
        raise click.BadParameter(f"{wrong[0]!r} is not twice a J: write 8 for 4, and 7 for 7/2")
    return tuple(dict.fromkeys(map(int, parts)))


two_j = click.option(
    "--two-j",
    multiple=True,
    callback=_spins,
    metavar="2J,...",
    help="Only levels with these values of twice J, and K of each.  [default: every J]",
)
beta_cm = click.option(
    "--beta-cm",
    default=0.0,
    metavar="MEV",
    help="The Lawson term, as in KSHELL; 10 is usual.  [default: 0]",
)
quenching = click.option(
    "--quenching",
    type=float,
    callback=options.positive,
    metavar="Q",
    help="A factor on the Gamow-Teller operator.  [default: 1]",
)
output = click.option(
    "-o", "--output", metavar="OUT.json|.csv", help="Write the JSON object, or the printed tables."
)


def sectors(
    interaction: Interaction, nucleus: str, basis: Mapping[str, Any], spins: Sequence[int] = ()
) -> list[dict[str, Any]]:
    """The keywords of `levels` for each parity and J that is asked for and has a level."""
    from ..nuclear.hamiltonian import census
    from ..nuclear.labels import halved
    from ..nuclear.levels import level_count, projection, state_count

    found, limits = [], basis["limits"]
    for two_j in list[int | None](spins) or [None]:
        two_m = projection(two_j, basis["two_m"])
        census(interaction, nucleus, basis["parity"], two_m, limits)
        parities = [
            parity
            for parity in ([basis["parity"]] if basis["parity"] else [1, -1])
            if state_count(interaction, nucleus, parity, two_m, limits)
            and level_count(interaction, nucleus, parity, two_j, limits)
        ]
        if not parities:
            raise InputError(f"{nucleus} has no level with J = {halved(two_j)}")
        found += [{"parity": x, "two_m": two_m, "two_j": two_j, "limits": limits} for x in parities]
    return found


def find_levels(
    interaction: Interaction,
    nucleus: str,
    count: int,
    wanted: Sequence[Mapping[str, Any]],
    keywords: Mapping[str, Any],
) -> list[Levels]:
    """One result for each sector, with excitations from the lowest level of all."""
    for sector in wanted:
        basis = {name: sector[name] for name in ("parity", "two_m", "limits")}
        nuclei.announce(interaction, nucleus, basis, count, keywords)
    found = []
    for sector in wanted:
        with working(f"Finding levels of {nucleus}"):
            found.append(qj.nuclear.levels(interaction, nucleus, count, **sector, **keywords))
        keywords = {**keywords, "checkpoint": None}
    ground = min(one.energies[0] for one in found)
    return [dataclasses.replace(one, excitations=one.energies - ground) for one in found]


def level_values(levels: Levels) -> dict[str, Any]:
    """The JSON object of one result, whose excitations count from its own first level."""
    return fields(levels, omit=["states"]) | {"excitations": levels.energies - levels.energies[0]}


def merged(tables: Sequence[Table], by: Sequence[int]) -> Table:
    """The rows of tables of one kind, in the order of the numbers in some columns."""
    from ..base.report import Table

    if len(tables) == 1:
        return tables[0]
    headings = list(dict.fromkeys(name for table in tables for name in table.columns))
    rows = [dict(zip(t.columns, row, strict=True)) for t in tables for row in t.rows()]
    rows.sort(key=lambda row: [float(row[headings[k]]) for k in by])
    # Only the column "converged" can be missing, from a table in which all is well.
    columns = {name: [row.get(name, "yes") for row in rows] for name in headings}
    notes = dict.fromkeys(text for table in tables for text in table.notes)
    return Table(max(tables, key=lambda table: len(table.rows())).title, columns, tuple(notes))


def level_table(found: Sequence[Levels]) -> Table:
    from ..nuclear.labels import halved

    table = merged([one._table() for one in found], by=[0])
    if len(found) == 1:
        return table
    sizes = (f"{halved(x.two_m)}{'+' if x.parity > 0 else '-'}: {x.dimension:,}" for x in found)
    title = f"{found[0].nucleus}, the lowest levels at each M and parity; dimensions "
    return table._replace(title=title + ", ".join(sizes) + "".join(table.title.partition(";")[1:]))


def column_titles(found: Sequence[Levels], by_spin: bool = False) -> dict[str, Levels]:
    """For a level scheme."""
    if len(found) == 1:
        return {found[0].nucleus: found[0]}
    if by_spin:
        return {f"{one.nucleus}, {one._spins[0]}": one for one in found}
    return {f"{one.nucleus}, parity {one.parity:+d}": one for one in found}


def deliver(
    values: Mapping[str, Any], tables: Sequence[Table], path: str | None, as_json: bool
) -> None:
    """Write the file, if one is asked for, and print."""
    from ..io.atomic import atomic_write

    if path is not None:
        text = as_json_text(values) + "\n" if suffix(path) == ".json" else _as_csv(tables)
        with atomic_write(path) as stream:
            stream.write(text.encode(errors="backslashreplace"))
    if as_json:
        print_json(values)
        return
    for place, table in enumerate(tables):
        if place:
            click.echo()
        print_table(table)


def _as_csv(tables: Sequence[Table]) -> str:
    """The tables as they are printed, each under its title as a comment."""

    def rows(table: Table) -> Iterator[Sequence[str]]:
        yield from ([f"# {text}"] for text in (table.title, *table.notes))
        yield from (list(table.columns), *table.rows(), [])

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row for t in tables for row in rows(t))
    return text.getvalue()
