"""``qbox-jax solve``: the levels of a matrix."""

import click

import qbox_jax as qj

from . import options
from .command import NOT_CONVERGED, Command
from .output import check_destination, fields, print_json, print_table, working


@click.command(cls=Command)
@options.model_space(required=False)
@click.option("--lowest", type=click.IntRange(min=1), metavar="K", help="The lowest K levels.")
@options.window("The levels from A to B.")
@click.option(
    "--tol",
    default=1e-10,
    show_default=True,
    callback=options.positive,
    help="The residual to reach, relative to the width of the spectrum.",
)
@options.depth("The greatest depth to try.")
@click.option("--states", metavar="OUT.npy", help="Write the states, one a column.")
@options.matrix_file
@options.as_json
def solve(
    file: str,
    triangle: bool,
    key: str | None,
    model_space: str | None,
    lowest: int | None,
    window: tuple[float, float] | None,
    tol: float,
    depth: int | None,
    states: str | None,
    as_json: bool,
) -> None:
    """Find the levels of the Hermitian matrix in FILE.

    With a model space, the levels coupled to it are found; without one, the levels of H whatever
    its symmetries. With neither --lowest nor --window, all of them.

    \b
    Examples:
      qbox-jax solve H.mtx --lowest 6
      qbox-jax solve H.npy --model-space 0-3,7 --window -2 5 --states psi.npy
    """
    import numpy as np

    from ..io.atomic import atomic_write

    check_destination(states, (".npy",), [file, model_space])
    H = qj.load(file, triangle=triangle, key=key)
    space = options.read_model_space(model_space, H.shape[0])
    with working("Finding levels"):
        spectrum = qj.solve(H, space, lowest=lowest, window=window, tol=tol, depth=depth)
    if states is not None:
        with atomic_write(states) as stream:
            np.save(stream, np.asarray(spectrum.states))
    if as_json:
        print_json(fields(spectrum, omit=["states"]))
    else:
        print_table(spectrum._table())
    if not np.all(spectrum.converged):
        raise click.exceptions.Exit(NOT_CONVERGED)
