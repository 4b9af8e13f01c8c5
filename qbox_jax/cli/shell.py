"""``qbox-jax shell``: the levels of a nucleus, and its observables."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import qbox_jax as qj

from ..base.errors import InputError
from . import nuclei, observables, options
from .command import NOT_CONVERGED, Command
from .inputs import check_checkpoint, refuse_options
from .output import FIGURE_SUFFIXES, check_destination, fields, note, working

if TYPE_CHECKING:
    from ..base.report import Table
    from ..nuclear import Transitions


@click.command(cls=Command, epilog=nuclei.INTERACTION_HELP)
@click.argument("file", type=click.Path(readable=False))
@click.argument("nucleus")
@options.levels(10, "How many of the lowest levels, of each parity.")
@observables.two_j
@nuclei.request
@observables.beta_cm
@click.option("--moments", is_flag=True, help="Add the magnetic and quadrupole moments.")
@observables.kinds("Add B of each downward transition of these kinds, also in Weisskopf units.")
@click.option("--densities", is_flag=True, help="Add the one-body densities of --transitions.")
@observables.constants
@click.option(
    "--tol",
    type=float,
    callback=options.positive,
    help="The residual to reach, relative to the width of the spectrum. An energy errs by "
    "about its square.  [default: 1e-5]",
)
@options.greatest_depth
@click.option(
    "--plot",
    metavar="OUT.png|.pdf|.svg",
    help="Draw the level scheme, with arrows as wide as their B, down to 2% of the largest.",
)
@click.option(
    "--states",
    metavar="OUT.npy",
    help="Write the M-scheme states, one a column. Those of a further parity or J go to "
    "OUT.1.npy and so on.",
)
@observables.output
@options.resources
@options.as_json
def shell(
    file: str,
    nucleus: str,
    levels: int,
    two_j: tuple[int, ...],
    request: nuclei.Request,
    beta_cm: float,
    moments: bool,
    kinds: tuple[str, ...],
    densities: bool,
    constants: dict[str, Any],
    tol: float | None,
    depth: int | None,
    plot: str | None,
    states: str | None,
    output: str | None,
    resources: Any,
    as_json: bool,
) -> None:
    """Find the shell-model levels of NUCLEUS, with J, T, occupations, moments and transitions.

    Energies are in MeV. Without --parity, both parities are listed together. In the later tables,
    2+(1) is the first 2+. A J or T that is not sharp is shown as ?. The solver is always auto.

    \b
    Examples:
      qbox-jax shell sdi-sd 20Ne --transitions E2 --plot 20Ne.png
      qbox-jax shell usdb.snt 24Mg --moments --transitions E2,M1 -o 24Mg.json
      qbox-jax shell usdb.snt 24Mg --two-j 0,4,8,12 --levels 1 --transitions E2
      qbox-jax shell ysox.snt 11Be --limit '0d5/2,1s1/2,0d3/2<=1' --beta-cm 10 --transitions E1
      qbox-jax shell gxpf1a.snt 56Ni --limit 0f7/2=12-16 --levels 3
    """
    import numpy as np

    from ..io.atomic import atomic_write

    refuse_options(["quenching"], "here: it belongs to decay and strength")
    if not kinds:
        unused = ["densities", *([] if moments else observables.CONSTANTS)]
        refuse_options(unused, "without --transitions")
    inputs = [file, request.sp]
    check_destination(plot, FIGURE_SUFFIXES, inputs)
    check_destination(states, (".npy",), inputs)
    check_destination(output, observables.OUTPUT_SUFFIXES, inputs)
    check_checkpoint(resources, inputs, [plot, states, output])
    interaction = nuclei.read_interaction(file, request)
    wanted = observables.sectors(interaction, nucleus, request.basis, two_j)
    links = {kind: _links(kind, [sector["parity"] for sector in wanted]) for kind in kinds}
    state_files = [] if states is None else _numbered(states, len(wanted), inputs, resources)
    keywords = resources | {"beta_cm": beta_cm, "tol": tol, "depth": depth}
    found = observables.find_levels(interaction, nucleus, levels, wanted, keywords)
    objects = [observables.level_values(one) for one in found]
    tables = [observables.level_table(found)]
    strengths: list[Transitions] = []
    listed: list[dict[str, Any]] = []
    with working("Computing observables"):
        if moments:
            each = [qj.nuclear.moments(one, **constants) for one in found]
            objects = [x | {"mu": m.mu, "Q": m.Q} for x, m in zip(objects, each, strict=True)]
            tables.append(observables.merged([one._table() for one in each], by=[1]))
        for kind, pairs in links.items():
            own = [qj.nuclear.transitions(found[i], kind, found[f], **constants) for i, f in pairs]
            tables.append(observables.merged([x._table(downwards=True) for x in own], by=[1, 3]))
            entries = [_values(one, *pair, densities) for one, pair in zip(own, pairs, strict=True)]
            if densities:
                tables.append(_density_table(own, entries))
            strengths, listed = strengths + own, listed + entries
    for path, one in zip(state_files, found, strict=False):
        with atomic_write(path) as stream:
            np.save(stream, np.asarray(one.states))
    if plot is not None:
        columns = observables.column_titles(found, by_spin=bool(two_j))
        nuclei.draw_levels(plot, Path(file).name, columns, strengths)
    extras = {"others": objects[1:], "transitions": listed}
    values = objects[0] | {name: value for name, value in extras.items() if value}
    observables.deliver(values, tables, output, as_json)
    if not all(np.all(one.converged) for one in found):
        raise click.exceptions.Exit(NOT_CONVERGED)


def _links(kind: str, parities: Sequence[int]) -> list[tuple[int, int]]:
    """The initial and final sectors whose parities the operator joins."""
    from ..nuclear.observables.kinds import Kind

    pairs = itertools.product(range(len(parities)), repeat=2)
    if links := [(i, f) for i, f in pairs if parities[i] * parities[f] == Kind.of(kind).parity]:
        return links
    raise InputError(f"{kind} changes the parity, and only levels of one parity are computed")


def _numbered(path: str, count: int, inputs: list[str | None], resources: Any) -> list[str]:
    """A file for the states of each sector: psi.npy, then psi.1.npy and so on."""
    more = [str(Path(path).with_suffix(f".{k}{Path(path).suffix}")) for k in range(1, count)]
    for name in more:
        check_destination(name, (".npy",), inputs)
        check_checkpoint(resources, inputs, [name])
    if more:
        note(f"the states of the other parity or J go to {', '.join(more)}")
    return [path, *more]


def _values(one: Transitions, initial: int, final: int, densities: bool) -> dict[str, Any]:
    values = fields(one) | {"initial": initial, "final": final}
    if densities:
        values["densities"] = qj.nuclear.transition_densities(
            one.initial, int(one.kind[1]), one.final
        )
    return values


def _density_table(found: Sequence[Transitions], entries: Sequence[dict[str, Any]]) -> Table:
    """For the transitions that are printed."""
    import numpy as np

    from ..base.report import Table, cells
    from ..nuclear.observables.transitions import FAINT, level_columns

    tables = []
    for one, entry in zip(found, entries, strict=True):
        i, f = one._pairs(downwards=True)
        values, names = entry["densities"][f, i], np.array(one.initial.orbits)
        row, a, b = np.nonzero(abs(values) >= FAINT)
        columns = level_columns("from", one.initial, i[row]) | level_columns(
            "to", one.final, f[row]
        )
        columns |= {"a": cells(names[a]), "b": cells(names[b])}
        columns["density"] = cells(values[row, a, b], ".6f")
        tables.append(Table(f"One-body densities of {one.kind}, from orbit b to a", columns))
    return observables.merged(tables, by=[1, 3])
