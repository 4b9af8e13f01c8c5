"""The resonance graph and the approach of a level to its limit (Section VI)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..base.arrays import one_of
from ..base.errors import InputError

if TYPE_CHECKING:
    from ..spectrum.scan import EnergyScan

_SYMBOLS = {"f": "f", "g": "g", "F": "F", "dF": "F'"}
_DASHES = ("-", "--", "-.", ":")
_COLOURS = ("black", "#c8551b", "#1f5fa8", "#8a8a8a", "#2d7d46")
_MOST_NAMED = 8
_MOST_GUIDED = 30


def scan(
    result: EnergyScan,
    levels: Any = None,
    poles: ArrayLike | None = None,
    quantity: str = "f",
    ax: Axes | None = None,
) -> Axes:
    """Draw each branch of a scan, numbered from 1 as in the paper.

    Args:
        result: from `qbox_jax.scan`.
        levels: energies, or the result of `find_levels` or `solve`; marked along the top.
        poles: energies, marked by crosses along the bottom.
        quantity: ``"f"`` or ``"g"`` (on a logarithmic axis), ``"F"`` or ``"dF"``.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> scan = qj.scan(chain, np.linspace(0, 1, 101))
        >>> ax = qj.plot.scan(scan, qj.find_levels(chain, (0, 1)))
    """
    symbol = _SYMBOLS[one_of(quantity, tuple(_SYMBOLS), "quantity")]
    energies = np.ravel(result.energies)
    if not energies.size:
        raise InputError("the scan holds no energies, so there is nothing to plot")
    order = np.argsort(energies)
    energies = energies[order]
    branches = np.reshape(getattr(result, quantity), (energies.size, -1))[order].T
    ax = _axes(ax)
    for k, values in enumerate(branches):
        label = f"${symbol}_{{{k + 1}}}$" if len(branches) <= _MOST_NAMED else None
        style, colour = _DASHES[k % len(_DASHES)], _COLOURS[k % len(_COLOURS)]
        ax.plot(energies, values, linestyle=style, color=colour, linewidth=1.2, label=label)
    if quantity == "F":
        ax.plot(energies, energies, color="0.7", linewidth=0.8, zorder=1, label="$E$")
    elif quantity in ("f", "g") and (branches > 0).any():
        ax.set_yscale("log")
    ax.margins(x=0, y=0.1)
    if quantity == "f" and (heights := branches[branches > 0]).size:
        # Beside a narrow peak, f dips by tens of decades, which would flatten the rest.
        floor = min(np.quantile(heights, 0.1) / 1e3, heights.max() / 1e8)
        if heights.min() < floor:
            ax.set_ylim(floor, heights.max() * (heights.max() / floor) ** 0.1)
    span = energies[0], energies[-1]
    levels = getattr(levels, "energy", getattr(levels, "energies", levels))
    _mark(ax, levels, span, "levels", "v", 0.97, "-")
    _mark(ax, poles, span, "poles", "x", 0.03, ":")
    ax.set(xlabel="energy $E$", ylabel=f"${symbol}_k(E)$")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def convergence(
    depths: ArrayLike,
    energies: ArrayLike,
    exact: float | None = None,
    *,
    name: str = "$E$",
    error: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw one level against the depth K_max at which the chain is cut.

    Args:
        depths: the values of K_max.
        energies: the level at each of them.
        exact: its limit, drawn as a dashed line.
        name: the level's name on the axis, as Matplotlib text.
        error: draw the distance from `exact` instead, on a logarithmic axis.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> depths = [10, 20, 30]
        >>> poles = [qj.poles(chain.truncate(k))[0] for k in depths]
        >>> ax = qj.plot.convergence(depths, poles, exact=qj.poles(chain)[0], error=True)
    """
    cuts, values = np.asarray(depths), np.asarray(energies)
    if cuts.ndim != 1 or cuts.shape != values.shape:
        raise InputError(f"one energy a depth is needed, not shapes {cuts.shape}, {values.shape}")
    if error:
        if exact is None:
            raise InputError("error=True needs the exact energy")
        values = np.abs(values - exact)
    ax = _axes(ax)
    ax.plot(cuts, values, "o-", color="black", markersize=3.5, linewidth=1, label="truncated")
    if error and values.any():
        ax.set_yscale("log", nonpositive="mask")
    elif not error and exact is not None:
        ax.axhline(exact, color="0.4", linestyle="--", linewidth=1, label=f"exact: {exact:.10g}")
        ax.legend(frameon=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=r"$K_\mathrm{max}$", ylabel=f"error of {name}" if error else name)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # chooses a backend, which callers with axes do not need

    return plt.subplots(layout="constrained")[1]


def _mark(
    ax: Axes,
    energies: ArrayLike | None,
    span: tuple[float, float],
    label: str,
    marker: str,
    height: float,
    guide: str,
) -> None:
    """Markers at a fixed height of the axes, with guide lines while they are few."""
    points = np.ravel([] if energies is None else energies)
    points = points[(points >= span[0]) & (points <= span[1])]
    if not points.size:
        return
    few = points.size <= _MOST_GUIDED
    ax.plot(
        points,
        np.full(points.size, height),
        marker,
        color="black",
        markersize=6 if few else 3,
        transform=ax.get_xaxis_transform(),
        label=label,
    )
    for point in points if few else ():
        ax.axvline(point, color="0.7", linestyle=guide, linewidth=0.8, zorder=0)
