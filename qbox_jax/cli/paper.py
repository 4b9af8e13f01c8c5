"""``qbox-jax paper``: the model calculation of Section VI."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import click

import qbox_jax as qj

from ..base.errors import InputError
from ..base.text import printable
from . import options
from .command import NOT_CONVERGED, Command
from .output import (
    check_destination,
    figure_file,
    note,
    print_json,
    print_table,
    working,
)

if TYPE_CHECKING:
    from ..base.report import Table

# For each branch, the first interval and the digits printed for repeats 1 to 3.
TABLE_I = (
    ((0.0, 1.0), ("0.365", "0.365550", "0.365550151994574")),
    ((2.5, 3.5), ("2.999", "2.9994240", "2.99942408730107")),
)
ROUTES = (
    ("continued_fraction", "autodiff"),
    ("continued_fraction", "appendix"),
    ("vertex", "autodiff"),
    ("vertex", "appendix"),
    ("poles", "closed form"),
)
# The first level is at 0.37 and the first pole at 5.33, so the last three lie among the poles. Each
# recursion runs without its fallback, so all keep clear of the levels of shortened chains.
CHECK_ENERGIES = (-5.0, -1.0, 0.5, 1.7, 4.0, 9.0, 15.0, 20.0)
TOLERANCE = 1e-10
FIGURES = ("resonances.png", "kmax-E1.png", "kmax-E2.png")


@click.command(cls=Command)
@click.option(
    "-o",
    "--output",
    default="paper-figures",
    show_default=True,
    metavar="DIR",
    help="The folder for the figures. resonances.png has f_1 and f_2 from 0 to 10, on linear "
    "and logarithmic axes. kmax-E1.png and kmax-E2.png have a level and its error "
    "against K_max = 1 to 49.",
)
@options.as_json
def paper(output: str, as_json: bool) -> None:
    """Reproduce the paper's table and figures.

    Prints Table I of Suzuki, Kumagai, Matsuzaki and Okamoto, Phys. Rev. C 87, 024001 (2013), beside
    our values and dense eigvalsh. It then compares five routes to Q, Q1 and Q2 with the dense
    resolvent. Each recursion runs alone (fallback=False), also at energies among the poles. The
    exit status is 1 if a level or a route is off by more than 1e-10.

    \b
    Example:
      qbox-jax paper --output figures
    """
    import numpy as np

    paths = _figure_paths(output)
    H = np.asarray(qj.models.suzuki())
    chain = qj.tridiagonalize(H, [0, 1])
    exact = np.linalg.eigvalsh(H)
    with working("Table I"):
        roots = [_root(chain, branch, exact[branch]) for branch in range(len(TABLE_I))]
    with working("Cross-checks"):
        checks = _cross_checks(H, chain)
    with working("Figures"):
        depths = list(range(1, chain.depth + 1))
        truncated = _truncated_levels(chain, depths)
        _draw(paths, chain, depths, truncated, exact)
    converged = all(
        root["converged"] and abs(root["energy"] - root["dense"]) < TOLERANCE for root in roots
    ) and all(check[name] < TOLERANCE for check in checks for name in ("Q", "Q1", "Q2"))
    if as_json:
        k_max = {"depths": depths, "energies": truncated}
        results = {"table_1": roots, "cross_checks": checks, "k_max": k_max}
        print_json(results | {"figures": paths, "converged": converged})
    else:
        for table in _roots_table(roots), _checks_table(checks):
            print_table(table)
            click.echo()
        click.echo(f"Figures: {printable(', '.join(paths))}")
    if not converged:
        note(f"a result is further than {TOLERANCE} from the dense calculation")
        raise click.exceptions.Exit(NOT_CONVERGED)


def _figure_paths(folder: str) -> list[str]:
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    paths = [os.path.join(folder, name) for name in FIGURES]
    for path in paths:
        check_destination(path, (".png",))
    return paths


def _root(chain: qj.BlockChain, branch: int, dense: float) -> dict[str, Any]:
    interval, printed = TABLE_I[branch]
    root = qj.minimize_g(chain, interval, branch, method="parabolic")
    return {
        "branch": branch,
        "interval": interval,
        "paper": printed,
        "history": root.history.tolist()[: len(printed)],
        "energy": float(root.energy),
        "converged": bool(root.converged),
        "dense": float(dense),
    }


def _roots_table(roots: list[dict[str, Any]]) -> Table:
    from ..base.report import Table

    rows = []
    for root in roots:
        steps = [
            *zip(("1", "2", "3"), root["paper"], root["history"], strict=True),
            ("converged", "", root["energy"]),
            ("eigvalsh", "", root["dense"]),
        ]
        for step, printed, ours in steps:
            error = "" if step == "eigvalsh" else f"{abs(ours - root['dense']):.1e}"
            rows.append((f"E{root['branch'] + 1}", step, printed.ljust(17), f"{ours:.15f}", error))
    headings = "level", "repeats", "paper", "qbox-jax", "from eigvalsh"
    return Table(
        "Table I: the two lowest levels by parabolic interpolation",
        dict(zip(headings, map(list, zip(*rows, strict=True)), strict=True)),
        ("three repeats give the 10 decimals of the paper's text; its 15 digits are the limit",),
    )


def _cross_checks(H: Any, chain: qj.BlockChain) -> list[dict[str, Any]]:
    import numpy as np

    d, energies = chain.dimension, np.array(CHECK_ENERGIES)
    G = np.linalg.inv(energies[:, None, None] * np.eye(len(H) - d) - H[d:, d:])
    left, right = H[:d, d:] @ G, H[d:, :d]
    dense = {"Q": H[:d, :d] + left @ right, "Q1": -left @ G @ right, "Q2": left @ G @ G @ right}
    checks = []
    for method, via in ROUTES:
        ours = qj.qbox_derivatives(
            chain, energies, method, via if method != "poles" else "autodiff", fallback=False
        )
        check: dict[str, Any] = {"method": method, "via": via}
        for name, expected in dense.items():
            error = abs(np.asarray(getattr(ours, name)) - expected).max(axis=(1, 2))
            check[name] = float(np.max(error / abs(expected).max(axis=(1, 2))))
        checks.append(check)
    return checks


def _checks_table(checks: list[dict[str, Any]]) -> Table:
    from ..base.report import Table, cells

    columns = {name: cells([check[name] for check in checks]) for name in ("method", "via")}
    columns |= {name: cells([check[name] for check in checks], ".1e") for name in ("Q", "Q1", "Q2")}
    energies = ", ".join(f"{energy:g}" for energy in CHECK_ENERGIES)
    return Table(
        f"Relative error against the dense resolvent, at E = {energies}",
        columns,
        ("each recursion runs alone, with fallback=False",),
    )


def _truncated_levels(chain: qj.BlockChain, depths: list[int]) -> Any:
    import warnings

    import numpy as np

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qj.ConvergenceWarning)  # the figures show that very error
        return np.array([qj.solve(chain.truncate(k), lowest=2).energies for k in depths])


def _draw(
    paths: list[str], chain: qj.BlockChain, depths: list[int], truncated: Any, exact: Any
) -> None:
    import numpy as np

    levels = qj.find_levels(chain, (0, 10)).energy
    # The levels join the grid, so that the narrow peaks are drawn to their full height.
    result = qj.scan(chain, np.union1d(np.linspace(0, 10, 4001), levels))
    with figure_file(paths[0], "Resonances of the paper's model (Δ = 0.01, F₀ = 1)") as figure:
        figure.set_figheight(6.5)
        linear, logarithmic = figure.subplots(2)
        for ax in linear, logarithmic:
            qj.plot.scan(result, levels, qj.poles(chain), ax=ax)
        linear.set(yscale="linear", ylim=(-900, 11_000), xlabel="")
    for k, path in enumerate(paths[1:]):
        with figure_file(path, f"Level {k + 1} of the truncated chain") as figure:
            for ax, error in zip(figure.subplots(1, 2), (False, True), strict=True):
                name = f"$E_{k + 1}$"
                qj.plot.convergence(
                    depths, truncated[:, k], exact[k], name=name, error=error, ax=ax
                )
