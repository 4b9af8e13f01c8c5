"""``qbox-jax solve``: the levels of a matrix."""

from typing import Any

import click

import qbox_jax as qj

from ..errors import InputError
from . import options
from .command import NOT_CONVERGED, Command
from .inputs import check_checkpoint, read_problem
from .output import check_destination, fields, print_json, print_table, working


@click.command(cls=Command)
@options.model_space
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
@options.resources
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
    resources: Any,
    as_json: bool,
) -> None:
    """Find the levels of the Hermitian matrix or saved chain in FILE.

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
    check_checkpoint(resources, [file, model_space], [states])
    H, space = read_problem(file, triangle, key, model_space, depth, optional=True)
    if states is not None and isinstance(H, qj.BlockChain):
        raise InputError(f"--states needs H, and {file} is a saved chain: give the matrix as FILE")
    with working("Finding levels"):
        spectrum = qj.solve(
            H, space, lowest=lowest, window=window, tol=tol, depth=depth, **resources
        )
    if states is not None:
        with atomic_write(states) as stream:
            np.save(stream, np.asarray(spectrum.states))
    if as_json:
        print_json(fields(spectrum, omit=["states"]))
    else:
        print_table(spectrum._table())
    if not np.all(spectrum.converged):
        raise click.exceptions.Exit(NOT_CONVERGED)
