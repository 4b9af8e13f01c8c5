"""How the results of a linked-cluster expansion change with the size of its clusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..clusters.convergence import Convergence
from ..clusters.dispersion import Quasiparticles
from .curves import _COLOURS, _DASHES, _axes
from .lettering import legend, name_curve

_MARKERS = "os^Dv"


def sizes(
    result: Any, names: Sequence[str] | None = None, ax: Axes | None = None, *, change: bool = False
) -> Axes:
    """Draw the values of a linked-cluster expansion against the size of its largest clusters.

    Args:
        result: a `Convergence`, or a result that has one as ``.convergence``.
        names: the values to draw; by default all. Of an array, each element is a curve.
        ax: where to draw; by default a new figure.
        change: draw each value's step from the size before instead, on a logarithmic axis.

    Returns:
        The axes.

    Examples:
        >>> series = qj.Convergence((4, 6, 8), {"ring": np.array([0.039017, 0.041165, 0.041187])})
        >>> ax = qj.plot.sizes(series, change=True)
    """
    series = getattr(result, "convergence", result)
    if not isinstance(series, Convergence):
        raise InputError(
            f"a result with values size by size is needed, not {type(result).__name__}"
        )
    chosen = list(series.values) if names is None else [names] if isinstance(names, str) else names
    for name in chosen:
        if name not in series.values:
            raise InputError(
                f"there is no value {name!r}, only {', '.join(map(str, series.values))}"
            )
    ax, moves = _axes(ax), False
    for k, name in enumerate(chosen):
        grid = np.array(series.sizes)
        values = np.asarray(series.values[name]).reshape(len(grid), -1)
        modulus = abs(values.imag).max(initial=0) > 1e-10 * abs(values).max(initial=0)
        if change:
            steps = abs(np.diff(values, axis=0)).max(axis=1, initial=0)
            shown = steps > 1e-12 * steps.max(initial=0)
            grid, values, moves = grid[1:][shown], steps[shown], moves or shown.any()
        lines = ax.plot(
            grid,
            abs(values) if modulus else values.real,
            linestyle=_DASHES[k % len(_DASHES)],
            color=_COLOURS[k % len(_COLOURS)],
            marker=_MARKERS[k % len(_MARKERS)],
            markersize=3.5,
            linewidth=1,
        )
        for line in lines[:1]:
            name_curve(line, f"|{name}|" if modulus and not change else str(name))
    if moves:
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="units in the largest cluster", ylabel="change" if change else "value")
    if len(chosen):
        legend(ax)
    return ax


def dispersion(result: Quasiparticles, k: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw the bands along a path, as the last three sizes give them.

    Args:
        result: from `qbox_jax.quasiparticles`.
        k: the points of the path, of shape (m, dimension), or (m,) on a chain.
        ax: where to draw; by default a new figure.

    Returns:
        The axes. They show k on a chain, and otherwise the length of the path.

    Examples:
        >>> from qbox_jax.ops import Spin, Sx, Sz
        >>> ising = qj.Lattice([Spin()], 2 * Sz((0, 0)) - 3 * Sx((0, 0)) * Sx((1, 0)))
        >>> ax = qj.plot.dispersion(qj.quasiparticles(ising, 4), np.linspace(0, np.pi))
    """
    if not isinstance(result, Quasiparticles):
        raise InputError(f"a result of quasiparticles is needed, not {type(result).__name__}")
    series = result.convergence_at(k)
    bands = np.asarray(series.values["dispersion"])
    if bands.ndim != 3 or not bands.size:
        raise InputError(f"k must be a path of several points, but has shape {np.shape(k)}")
    path = np.reshape(k, (bands.shape[1], -1))
    is_chain, steps = path.shape[1] == 1, np.linalg.norm(np.diff(path, axis=0), axis=1)
    along, ax = path[:, 0] if is_chain else np.append(0, steps.cumsum()), _axes(ax)
    for back in reversed(range(min(3, len(bands)))):
        lines = ax.plot(along, bands[-1 - back], _DASHES[back], color=_COLOURS[back], linewidth=1.2)
        name_curve(lines[0], f"size {series.sizes[-1 - back]}")
    ax.margins(x=0)
    ax.set(xlabel="$k$" if is_chain else "length of the path in $k$", ylabel="energy")
    legend(ax)
    return ax
