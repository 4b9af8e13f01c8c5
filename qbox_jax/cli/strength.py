"""``qbox-jax strength``: a strength function of a nucleus."""

from pathlib import Path
from typing import Any

import click

import qbox_jax as qj

from ..base.errors import InputError
from . import nuclei, observables, options
from .command import Command
from .inputs import check_checkpoint
from .output import FIGURE_SUFFIXES, check_destination, fields, figure_file, working


@click.command(cls=Command, epilog=nuclei.INTERACTION_HELP)
@click.argument("file", type=click.Path(readable=False))
@click.argument("nucleus")
@click.argument("kind")
@options.window("The final energies, in MeV above the initial level.  [default: -15 25]")
@click.option(
    "--points", type=click.IntRange(2, 10**6), default=161, show_default=True, help="In the window."
)
@click.option(
    "--width",
    default=0.5,
    show_default=True,
    callback=options.positive,
    metavar="MEV",
    help="The full width of each level's Lorentzian at half its height.",
)
@observables.two_j
@nuclei.request
@observables.beta_cm
@observables.constants
@click.option("--plot", metavar="OUT.png|.pdf|.svg", help="Draw the strength.")
@observables.output
@options.resources
@options.as_json
def strength(
    file: str,
    nucleus: str,
    kind: str,
    window: tuple[float, float] | None,
    points: int,
    width: float,
    two_j: tuple[int, ...],
    request: nuclei.Request,
    beta_cm: float,
    constants: dict[str, Any],
    plot: str | None,
    output: str | None,
    resources: Any,
    as_json: bool,
) -> None:
    """Find the strength function from the lowest level of NUCLEUS, without the final levels.

    KIND is GT- or F- (a neutron becomes a proton), GT+, F+, or E1, E2, M1 and so on.

    --parity, --two-j and --two-m choose the initial level.

    \b
    Examples:
      qbox-jax strength sdi-sd 22Ne GT- --plot 22Ne.png
      qbox-jax strength kb3g.snt 48Ca GT- --quenching 0.74 -o 48Ca.csv
    """
    import numpy as np

    from ..nuclear.observables.kinds import Kind

    Kind.of(kind)
    if not np.isfinite(window := window or (-15.0, 25.0)).all():
        raise InputError("the window must be finite")
    inputs = [file, request.sp]
    check_destination(plot, FIGURE_SUFFIXES, inputs)
    check_destination(output, observables.OUTPUT_SUFFIXES, inputs)
    check_checkpoint(resources, inputs, [plot, output])
    interaction = nuclei.read_interaction(file, request)
    wanted = observables.sectors(interaction, nucleus, request.basis, two_j)
    keywords = resources | {"beta_cm": beta_cm}
    found = observables.find_levels(
        interaction, nucleus, 1, wanted, keywords | {"checkpoint": None}
    )
    initial, grid = min(found, key=lambda one: one.energies[0]), np.linspace(*window, points)
    with working("Computing the strength"):
        result = qj.nuclear.strength_function(
            interaction, initial, kind, grid, width=width, **constants, **keywords
        )
    table = result._table()
    if plot is not None:
        with figure_file(plot, f"{table.title}; {Path(file).name}") as figure:
            ax = figure.subplots()
            ax.plot(grid, result.strength)
            ax.set(xlabel=f"energy above {initial.nucleus}, MeV", xlim=window, ylim=(0, None))
            ax.set_ylabel(f"dB/dE, {result.unit or 1} / MeV")
    values = fields(result) | {"level": observables.level_values(initial)}
    observables.deliver(values, [initial._table(), table], output, as_json)
