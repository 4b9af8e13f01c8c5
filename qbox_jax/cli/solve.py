"""``qbox-jax solve``: the levels of a matrix."""

from typing import Any

import click

import qbox_jax as qj

from ..base.errors import InputError
from . import inputs, options
from .command import NOT_CONVERGED, Command
from .inputs import check_checkpoint, read_problem
from .output import check_destination, fields, print_json, print_table, unasked, working


@click.command(cls=Command, epilog=inputs.SAVED_CHAIN_HELP)
@options.model_space
@click.option(
    "--lowest",
    type=click.IntRange(min=1),
    metavar="K",
    help="The lowest K levels, of H or of the window.",
)
@options.window("The levels from A to B.")
@options.solver
@options.tol
@options.greatest_depth
@click.option(
    "--states",
    metavar="OUT.npy",
    help="Write the normalised states, one a column. It needs H, not a saved chain.",
)
@inputs.source
@options.resources
@options.as_json
def solve(
    source: inputs.Source,
    model_space: str | None,
    lowest: int | None,
    window: tuple[float, float] | None,
    solver: str | None,
    tol: float,
    depth: int | None,
    states: str | None,
    resources: Any,
    as_json: bool,
) -> None:
    """Find the levels of the Hermitian matrix, saved chain, molecule or nucleus of FILE.

    With a model space, the levels coupled to it are found; without one, the levels of H whatever
    its symmetries. With neither --lowest nor --window, all of them.

    The weights refer to the model space, which is seeded random vectors unless you give one. A
    FCIDUMP, under any name, adds a column of S^2.

    \b
    Examples:
      qbox-jax solve H.mtx --lowest 6
      qbox-jax solve H.npy --model-space 0-3,7 --window -2 5 --states psi.npy
      qbox-jax solve N2.FCIDUMP --lowest 4 --sz 1
      qbox-jax solve sdi-pf --nucleus 44Ca --model-space 0f7/2=4 --lowest 4
    """
    import numpy as np

    from ..base.report import cells
    from ..io.atomic import atomic_write

    check_destination(states, (".npy",), [*source.paths, model_space])
    check_checkpoint(resources, [*source.paths, model_space], [states])
    H, space = read_problem(source, model_space, depth, resources, optional=True)
    if states is not None and isinstance(H, qj.BlockChain):
        raise InputError(
            f"--states needs H, and {source.file} is a saved chain: give the matrix as FILE"
        )
    with working("Finding levels"):
        spectrum = qj.solve(
            H,
            space,
            lowest=lowest,
            window=window,
            tol=tol,
            depth=depth,
            solver=solver or "auto",
            **inputs.read_overlap(source),
            **resources,
        )
    if states is not None:
        with atomic_write(states) as stream:
            np.save(stream, np.asarray(spectrum.states))
    table, extra = spectrum._table(), {}
    if isinstance(H, qj.molecule.MolecularHamiltonian):
        spins = qj.molecule.spin_squared(H, spectrum)
        extra = {"s_squared": spins.tolist(), "particles": H.space.particles}
        title = f"{table.title}, with (up, down) = {H.space.particles} electrons"
        column = [cell.replace("nan", "mixed") for cell in cells(spins, ".4f")]
        table = table._replace(title=title, columns={**table.columns, "S^2": column})
    if as_json:
        print_json(fields(spectrum, omit=["states", *unasked(solver)]) | extra)
    else:
        print_table(table)
    if not np.all(spectrum.converged):
        raise click.exceptions.Exit(NOT_CONVERGED)
