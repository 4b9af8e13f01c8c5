"""``qbox-jax heff``: the effective Hamiltonian of a matrix."""

import math
import re
from typing import Any

import click

import qbox_jax as qj

from ..base.errors import InputError
from . import inputs, options
from .command import NOT_CONVERGED, Command
from .inputs import check_checkpoint, read_problem
from .output import (
    as_json_text,
    check_destination,
    fields,
    print_json,
    print_table,
    suffix,
    unasked,
    working,
)

_LEVELS = re.compile(r"\s*[0-9]{1,18}\s*(,\s*[0-9]{1,18}\s*)*")
_ENERGY = re.compile(r"\s*[-+]?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")


@click.command(cls=Command, epilog=inputs.SAVED_CHAIN_HELP)
@options.model_space
@click.option(
    "--states",
    metavar="overlap|lowest|0,3",
    help="The d states that best span the model space, the lowest d, or d level numbers from "
    "0. A number with a decimal point means the same as --near.  [default: overlap]",
)
@click.option("--near", type=float, metavar="ENERGY", help="The d states nearest to this energy.")
@click.option(
    "--blocks",
    metavar="0,1/2,3|a,a,b,b",
    help="Decouple these blocks from each other too: positions in the model space, as "
    "0,1/2-4, or a label for each of its states, as a,a,b,b,b.  [default: one block]",
)
@click.option("--non-hermitian", is_flag=True, help="The paper's form, not the Hermitian one.")
@options.solver
@options.tol
@options.greatest_depth
@click.option("-o", "--output", metavar="OUT", help="Write the matrix (.npy, .mtx) or all (.json).")
@inputs.source
@options.resources
@options.as_json
def heff(
    source: inputs.Source,
    model_space: str | None,
    states: str | None,
    near: float | None,
    blocks: str | None,
    non_hermitian: bool,
    solver: str | None,
    tol: float,
    depth: int | None,
    output: str | None,
    resources: Any,
    as_json: bool,
) -> None:
    """Find the effective Hamiltonian of FILE in a model space.

    FILE is a matrix or an interaction (with --nucleus), which need --model-space, or a saved chain.

    H_eff is a d x d matrix that has d true levels, in the order of the model space as given. Its
    levels and diagnostics are printed after it; the JSON adds the dressed level of each state.

    \b
    Examples:
      qbox-jax heff H.mtx --model-space 0,1
      qbox-jax heff H.npy --model-space 0-3 --near -2.5 -o heff.npy
      qbox-jax heff H.mtx --model-space 0-4 --blocks 0,1/2-4 --json
      qbox-jax heff F.npy --overlap S.npy --model-space 0,1
      qbox-jax heff sdi-pf --nucleus 44Ca --model-space 0f7/2=4
    """
    choice, parts = _read_states(states, near), options.read_blocks(blocks)
    check_destination(output, (".npy", ".mtx", ".json"), [*source.paths, model_space])
    check_checkpoint(resources, [*source.paths, model_space], [output])
    H, space = read_problem(source, model_space, depth, resources)
    with working("Finding the effective Hamiltonian"):
        result = qj.effective_hamiltonian(
            H,
            space,
            states=choice,
            hermitian=not non_hermitian,
            blocks=parts,
            tol=tol,
            depth=depth,
            solver=solver or "auto",
            **inputs.read_overlap(source),
            **resources,
        )
    if output is not None:
        _write(output, result, solver)
    if as_json:
        print_json(_as_json(result, solver))
    else:
        _print_matrix(result.matrix)
        print_table(result._table())
    if not result.converged:
        raise click.exceptions.Exit(NOT_CONVERGED)


def _read_states(text: str | None, near: float | None) -> Any:
    if near is not None:
        if text is not None:
            raise InputError("--states and --near each choose the states: give only one")
        if not math.isfinite(near):
            raise InputError(f"--near must be a finite energy, not {near}")
        return near
    if text is None or text in ("overlap", "lowest"):
        return text or "overlap"
    if _LEVELS.fullmatch(text):
        return [int(part) for part in text.split(",")]
    if _ENERGY.fullmatch(text):
        return float(text)
    raise InputError(
        f"--states must be overlap, lowest, level numbers from 0 (as in 0,3) or an energy with a "
        f"decimal point, not {text!r}; --near takes any energy"
    )


def _print_matrix(matrix: Any) -> None:
    from ..base.report import Table, cells

    columns = {str(k): cells(column, ".12g") for k, column in enumerate(matrix.T)}
    rows = {"": cells(range(len(matrix)))}
    print_table(Table("H_eff, in the order of the model space", rows | columns))
    click.echo()


def _as_json(result: Any, solver: str | None) -> dict[str, Any]:
    dressed = result._dressed()  # the flags stand beside the levels, in place of a warning
    return fields(result, omit=unasked(solver)) | {
        "dressed": dressed.energies,
        "dressed_weights": dressed.weights,
        "dressed_ambiguous": dressed.ambiguous,
    }


def _write(path: str, result: Any, solver: str | None) -> None:
    from ..io.atomic import atomic_write
    from ..io.matrices import write_matrix

    if suffix(path) != ".json":
        write_matrix(path, result.matrix)
        return
    text = as_json_text(_as_json(result, solver)) + "\n"
    with atomic_write(path) as stream:
        stream.write(text.encode())
