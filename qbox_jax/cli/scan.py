"""``qbox-jax scan``: the Z box's branches on a grid of energies, and the levels there."""

from __future__ import annotations

import functools
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import qbox_jax as qj

from ..base.errors import ConvergenceWarning, InputError
from . import inputs, options
from .command import Command
from .inputs import check_checkpoint, read_problem
from .output import (
    FIGURE_SUFFIXES,
    check_destination,
    fields,
    figure_file,
    print_json,
    print_table,
    suffix,
    working,
)

if TYPE_CHECKING:
    from ..base.report import Table

MAX_VALUES = 20_000_000  # points times branches; the four fields then take 640 MB
DEFAULT_STATES = 2048


@click.command(cls=Command, epilog=inputs.SAVED_CHAIN_HELP)
@options.model_space
@options.window("Scan from A to B.  [default: the chain's spectrum, and 2% more at each end]")
@click.option(
    "--points",
    type=click.IntRange(min=2),
    default=2001,
    show_default=True,
    metavar="N",
    help=f"The number of energies. N times d may be at most {MAX_VALUES:,}.",
)
@options.depth(
    f"Cut the chain here.  [default: no cut for a saved chain or n <= {DEFAULT_STATES}, otherwise "
    f"{DEFAULT_STATES}/d]"
)
@click.option(
    "--f0",
    default=1.0,
    show_default=True,
    callback=options.positive,
    help="The energy in g = ((F - E)/f0)^2 + (dF/dE)^2, in the unit of H.",
)
@click.option(
    "--delta",
    default=1e-2,
    show_default=True,
    callback=options.positive,
    help="Caps the peaks of f = 1/(g^2 + delta^2).",
)
@click.option(
    "--method",
    type=click.Choice(["auto", "continued_fraction", "vertex", "poles"]),
    default="auto",
    show_default=True,
    help="How the Q box is computed.",
)
@click.option(
    "-o",
    "--output",
    metavar="OUT.csv|.npz",
    help="A .csv gets the columns energy, then F_k, dF_k, g_k and f_k, each for k = 1 to d. "
    "An .npz gets energies of shape (N,), and F, dF, g and f of shape (N, d).",
)
@click.option(
    "--plot",
    metavar="OUT.png|.pdf|.svg",
    help="Draw f, with triangles at levels and crosses at poles. The levels are added to the "
    "grid, so that each peak is whole.",
)
@inputs.source
@options.resources
@options.as_json
def scan(
    source: inputs.Source,
    model_space: str | None,
    window: tuple[float, float] | None,
    points: int,
    depth: int | None,
    f0: float,
    delta: float,
    method: str,
    output: str | None,
    plot: str | None,
    resources: Any,
    as_json: bool,
) -> None:
    """Compute F, dF/dE, g and f on a grid of energies, and list the levels there.

    FILE is a matrix or an interaction (with --nucleus), which need --model-space, or a saved chain.

    There is a branch F for each of the d states of the model space, and f peaks at the levels. They
    are found by minimising g, so that the list is whole also where a peak is too narrow for the
    grid. With each come its branch, and whether it is a level of H to ten digits. If the chain is
    not exhausted, a note says so: the levels and poles are then those of the truncated chain.

    Tables and arrays count the branches from 0. The plot and the CSV columns count them from 1, as
    the paper does.

    \b
    Example:
      qbox-jax scan H.mtx --model-space 0,1 --window -5 10 -o scan.csv --plot scan.png
    """
    import numpy as np

    from ..chain.banded import BandedChain
    from ..operators.model_space import ModelSpace

    _check_size(points, 1)
    if window is not None and not 0 < window[1] - window[0] < math.inf:
        raise InputError(f"a scan needs a window of finite, non-zero width, not {window}")
    check_destination(output, (".csv", ".npz"), [*source.paths, model_space])
    check_destination(plot, FIGURE_SUFFIXES, [*source.paths, model_space])
    check_checkpoint(resources, [*source.paths, model_space], [output, plot])
    H, space = read_problem(source, model_space, depth, resources)
    if isinstance(H, qj.BlockChain):
        _check_size(points, H.dimension)
        chain, cut_by_default = H if depth is None else H.truncate(depth), False
    else:
        dimension = ModelSpace(space, H.shape[0]).dimension
        _check_size(points, dimension)
        if cut_by_default := depth is None and H.shape[0] > DEFAULT_STATES:
            depth = max(DEFAULT_STATES // dimension, 1)
        with working("Tridiagonalising"):
            chain = qj.tridiagonalize(H, space, depth, **inputs.read_overlap(source), **resources)
    with working("Scanning"):
        energies = np.linspace(*(window or _span(BandedChain(chain).values)), points)
        evaluate = functools.partial(qj.scan, chain, f0=f0, delta=delta, method=method)
        result = evaluate(energies)
    if output is not None:
        with working("Writing"):
            _write(output, result)
    notes = _notes(chain, cut_by_default)
    with working("Finding levels"):
        levels = _levels(chain, (energies[0], energies[-1]), notes)
    if plot is not None:
        name = " ".join(filter(None, [Path(source.file).name, source.nucleus]))
        title = f"{name}: d = {chain.dimension}, depth {chain.depth}"
        title += "" if chain.exhausted else " (not exhausted)"
        with working("Drawing"), figure_file(plot, title) as figure:
            # The levels join the grid, so that narrow peaks are drawn to their full height.
            drawn = result if levels is None else evaluate(np.union1d(energies, levels.energy))
            qj.plot.scan(drawn, levels, qj.poles(chain), ax=figure.subplots())
    if as_json:
        listed = None if levels is None else fields(levels, omit=["history", "g", "notes"])
        facts = {"levels": listed, "depth": chain.depth, "exhausted": chain.exhausted}
        print_json(fields(result) | facts | {"notes": notes})
    else:
        print_table(result._table())
        click.echo()
        print_table(_levels_table(levels, notes))


def _levels(chain: qj.BlockChain, window: tuple[float, float], notes: list[str]) -> qj.Root | None:
    """What is amiss goes to ``notes``. It does not fail the scan, whose values are right."""
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            levels = qj.find_levels(chain, window)
    except InputError as error:
        notes.append(f"the levels are not listed: {error}")
        return None
    notes.extend(levels.notes)
    return levels


def _levels_table(levels: qj.Root | None, notes: list[str]) -> Table:
    import numpy as np

    from ..base.report import Table, cells

    if levels is None:
        return Table("Levels", {}, tuple(notes))
    count = len(levels.energy)
    columns = {
        "energy": cells(levels.energy, ".13g"),
        "branch": cells(np.asarray(levels.branch)),
        "converged": cells(levels.converged),
    }
    return Table(f"{count} level{'' if count == 1 else 's'} in this window", columns, tuple(notes))


def _check_size(points: int, branches: int) -> None:
    if points * branches > MAX_VALUES:
        raise InputError(
            f"--points {points:,} is too many: the limit is {MAX_VALUES:,} for the points times "
            "the dimension of the model space"
        )


def _span(levels: Any) -> tuple[float, float]:
    """The spectrum, with a margin that shows the peaks at its ends whole."""
    low, high = float(levels[0]), float(levels[-1])
    margin = 0.02 * (max(high - low, 1e-6 * abs(high)) or 1.0)
    return low - margin, high + margin


def _notes(chain: qj.BlockChain, cut_by_default: bool) -> list[str]:
    notes = []
    held = chain.dimension + int(chain.ranks.sum())
    if not chain.exhausted:
        if cut_by_default:
            notes.append(
                f"H has more than {DEFAULT_STATES} rows, so depth {chain.depth} was used; "
                "--depth sets another"
            )
        notes.append(
            f"the chain is not exhausted at depth {chain.depth}: levels and poles are those of "
            "the truncated chain, and approximate those of H"
        )
    elif held < chain.size:
        notes.append(
            f"{chain.size - held} of the {chain.size} states of H are decoupled from the model "
            "space, and their levels are left out"
        )
    return notes


def _write(path: str, result: qj.EnergyScan) -> None:
    import numpy as np

    from ..io.atomic import atomic_write

    arrays = fields(result)
    with atomic_write(path) as stream:
        if suffix(path) == ".npz":
            np.savez(stream, **arrays)
            return
        names, branches = ("F", "dF", "g", "f"), range(result.F.shape[1])
        header = ",".join(["energy", *(f"{name}_{k + 1}" for name in names for k in branches)])
        table = np.column_stack([result.energies, *(arrays[name] for name in names)])
        np.savetxt(stream, table, fmt="%.17g", delimiter=",", header=header, comments="")
