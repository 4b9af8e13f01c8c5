"""``qbox-jax chain``: tridiagonalise once, and save the chain."""

from __future__ import annotations

import math
import warnings
from typing import Any

import click

import qbox_jax as qj

from ..base.errors import ConvergenceWarning, InputError
from . import inputs, options
from .command import Command
from .inputs import check_checkpoint, read_hamiltonian, refuse_options
from .output import check_destination, print_json, print_table, working

_FEWEST_ENERGIES, _MOST_ENERGIES = 257, 8193


@click.command(cls=Command)
@options.model_space
@options.depth(
    "The depth to reach; with --window, the greatest to try.  [default: with --window, "
    "12,000/d but at least 50, if n > 16,384]"
)
@options.window(
    "Deepen until Q is accurate from A to B. It is checked at "
    f"{_FEWEST_ENERGIES} to {_MOST_ENERGIES:,} evenly spaced energies, at most eta/2 apart "
    "where that many suffice."
)
@click.option(
    "--eta",
    type=float,
    default=0.0,
    show_default=True,
    help="The imaginary part of the energies of --window. Inside a dense spectrum, Q "
    "converges only if it is positive.",
)
@click.option(
    "--tol",
    default=1e-10,
    show_default=True,
    callback=options.positive,
    help="The accuracy of Q, relative to the width of the spectrum.",
)
@click.option(
    "--extend",
    metavar="OLD.npz",
    help="Continue this chain of FILE to --depth, with its model space, tolerance and precision.",
)
@click.option("-o", "--output", required=True, metavar="OUT.npz", help="Write the chain here.")
@click.option(
    "--no-vectors",
    is_flag=True,
    help="Write only the d x d blocks: a small file, which cannot be extended.",
)
@inputs.source
@options.resources
@options.as_json
def chain(
    source: inputs.Source,
    model_space: str | None,
    depth: int | None,
    window: tuple[float, float] | None,
    eta: float,
    tol: float,
    extend: str | None,
    output: str,
    no_vectors: bool,
    resources: Any,
    as_json: bool,
) -> None:
    """Tridiagonalise the matrix or nucleus of FILE, and save the chain.

    It starts from --model-space, or continues with --extend. scan, solve and heff take the saved
    chain in place of the matrix.

    \b
    Examples:
      qbox-jax chain H.mtx --model-space 0,1 --depth 200 -o chain.npz
      qbox-jax chain H.mtx --model-space 0,1 --window -5 5 --eta 0.1 --tol 1e-8 -o chain.npz
      qbox-jax chain H.mtx --extend chain.npz --depth 400 -o longer.npz
    """
    _check_request(model_space, depth, window, extend)
    energies = None if window is None else _energies(window, eta)
    paths = [*source.paths, model_space, extend]
    check_destination(output, (".npz",), paths)
    check_checkpoint(resources, paths, [output])
    H = read_hamiltonian(source, resources)
    keywords = inputs.read_overlap(source) | resources
    with working("Tridiagonalising"), warnings.catch_warnings(record=True) as caught:
        if extend is None:
            space = options.read_model_space(model_space, H)
            result = qj.tridiagonalize(H, space, depth, energies=energies, tol=tol, **keywords)
        else:
            assert depth is not None
            result = _extended(qj.load_chain(extend, H, **keywords), depth, extend)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    with working("Writing"):
        result.save(output, vectors=not no_vectors)
    if as_json:
        names = "size", "dimension", "depth", "ranks", "exhausted"
        converged = not any(issubclass(each.category, ConvergenceWarning) for each in caught)
        print_json({name: getattr(result, name) for name in names} | {"converged": converged})
    else:
        print_table(result._table())


def _check_request(
    model_space: str | None, depth: int | None, window: Any, extend: str | None
) -> None:
    if extend is not None:
        refuse_options(("model_space", "tol"), f"with --extend, which takes it from {extend}")
        refuse_options(("window", "eta"), "with --extend: give --depth")
        if depth is None:
            raise InputError("--extend needs --depth, the depth to reach")
    elif model_space is None:
        raise InputError("--model-space is needed, or --extend to continue a saved chain")
    elif window is None:
        refuse_options(("eta",), "with --depth alone: it belongs to --window")
        if depth is None:
            raise InputError("say where the chain ends: give --depth K or --window A B")


def _energies(window: tuple[float, float], eta: float) -> Any:
    """Q varies on the scale of eta, so the points lie half of that apart."""
    import numpy as np

    width = window[1] - window[0]
    if not math.isfinite(width):
        raise InputError(f"a chain needs a window of finite width, not {window}")
    if not 0 <= eta < math.inf:
        raise InputError(f"--eta must be zero or a positive, finite number, not {eta}")
    if not eta:
        return np.linspace(*window, _MOST_ENERGIES)
    points = int(min(max(2 * width / eta + 2, _FEWEST_ENERGIES), _MOST_ENERGIES))
    return np.linspace(*window, points) + 1j * eta


def _extended(saved: qj.BlockChain, depth: int, path: str) -> qj.BlockChain:
    if depth < saved.depth:
        raise InputError(f"{path}: the chain has depth {saved.depth} already, more than {depth}")
    return saved.extend(depth)
