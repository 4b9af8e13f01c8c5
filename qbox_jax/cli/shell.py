"""``qbox-jax shell``: the levels of a nucleus."""

from pathlib import Path
from typing import Any

import click

import qbox_jax as qj

from . import nuclei, options
from .command import NOT_CONVERGED, Command
from .inputs import check_checkpoint
from .output import FIGURE_SUFFIXES, check_destination, fields, print_json, print_table, working


@click.command(cls=Command)
@click.argument("file", type=click.Path(readable=False))
@click.argument("nucleus")
@options.levels(10, "How many of the lowest levels, of every J and T.")
@nuclei.request
@click.option(
    "--tol",
    type=float,
    callback=options.positive,
    help="The residual to reach, relative to the width of the spectrum.  [default: 3e-5]",
)
@options.depth("The greatest depth to try.")
@click.option("--plot", metavar="OUT.png|.pdf|.svg", help="Draw the level scheme.")
@click.option("--states", metavar="OUT.npy", help="Write the states, one a column.")
@options.resources
@options.as_json
def shell(
    file: str,
    nucleus: str,
    levels: int,
    request: nuclei.Request,
    tol: float | None,
    depth: int | None,
    plot: str | None,
    states: str | None,
    resources: Any,
    as_json: bool,
) -> None:
    """Find the shell-model levels of NUCLEUS, with J, T and occupations.

    FILE is an interaction (.snt, or .int with --sp), or one that is built in: sdi-p, sdi-sd or
    sdi-pf. NUCLEUS is written 24Mg, Mg24 or mg-24.

    \b
    Examples:
      qbox-jax shell sdi-sd 20Ne --plot 20Ne.png
      qbox-jax shell usdb.snt 24Mg --levels 10
      qbox-jax shell gxpf1a.snt 56Ni --limit 0f7/2=12-16 --levels 3
    """
    import numpy as np

    from ..io.atomic import atomic_write

    inputs = [file, request.sp]
    check_destination(plot, FIGURE_SUFFIXES, inputs)
    check_destination(states, (".npy",), inputs)
    check_checkpoint(resources, inputs, [plot, states])
    interaction = nuclei.read_interaction(file, request)
    nuclei.announce(interaction, nucleus, request.basis, levels, resources)
    keywords = request.basis | resources | ({} if tol is None else {"tol": tol})
    with working("Finding levels"):
        result = qj.nuclear.levels(interaction, nucleus, levels, depth=depth, **keywords)
    if states is not None:
        with atomic_write(states) as stream:
            np.save(stream, np.asarray(result.states))
    if plot is not None:
        nuclei.draw_levels(plot, Path(file).name, {result.nucleus: result})
    if as_json:
        print_json(fields(result, omit=["states"]))
    else:
        print_table(result._table())
    if not np.all(result.converged):
        raise click.exceptions.Exit(NOT_CONVERGED)
