"""The values of a linked-cluster expansion against the size of its clusters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..base.errors import InputError
from ..clusters.convergence import Convergence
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
