"""Level schemes of nuclei."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.optimize
from matplotlib.axes import Axes

from ..base.errors import InputError
from ..base.text import printable_lines
from ..nuclear.labels import halved
from ..nuclear.levels import Levels
from ..nuclear.observables import Transitions
from .arrows import draw_arrows, placed
from .curves import _axes
from .lettering import LITERAL

_FONT = 9.0
_LINE = 1.45
"""The room for a label with a superscript, in units of the font's size."""


def level_scheme(
    results: Levels | Sequence[Levels] | Mapping[str, Levels],
    ax: Axes | None = None,
    *,
    absolute: bool = False,
    transitions: Transitions | Sequence[Transitions] = (),
) -> Axes:
    """Draw levels side by side, labelled with J and parity. Those of negative parity are dashed.

    Args:
        results: from `qbox_jax.nuclear.levels`: one, several, or several by their titles.
        ax: where to draw; by default a new figure.
        absolute: draw the energies themselves. By default each column starts from zero, and its
            lowest energy is written below it. Columns of one nucleus that transitions join
            share their zero.
        transitions: from `qbox_jax.nuclear.transitions`, between these levels. Each is an arrow
            whose width is its B, against the largest of its kind. Within a nucleus they point down.

    Returns:
        The axes.

    Examples:
        >>> ax = qj.plot.level_scheme(qj.nuclear.levels(qj.nuclear.built_in("sdi-sd"), "18O", 4))
    """
    columns = list(results.values()) if isinstance(results, Mapping) else results
    columns = columns if isinstance(columns, Sequence) else [columns]
    if not columns or not all(isinstance(one, Levels) for one in columns):
        raise InputError("a level scheme needs one or more results of qj.nuclear.levels")
    titles = list(results) if isinstance(results, Mapping) else [one.nucleus for one in columns]
    joined = placed(transitions, columns)
    heights = [np.asarray(one.energies if absolute else one.excitations) for one in columns]
    if not absolute:
        linked = {x for _, *ends in joined if ends[0] != ends[1] for x in ends}
        for x in linked:
            alike = [k for k in linked if columns[k].nucleus == columns[x].nucleus]
            zero = min(columns[k].energies[0] - columns[k].excitations[0] for k in alike)
            heights[x] = np.asarray(columns[x].energies - zero)
    low, high = min(map(min, heights)), max(map(max, heights))
    margin = 0.06 * (high - low if high - low > 1e-6 else 1.0)
    low, high = low - margin, high + margin
    ax = _axes(ax)
    # A layout engine may yet take some of the height for the titles.
    points = 0.9 * ax.bbox.height * 72 / ax.figure.dpi
    font = min(_FONT, points / _LINE / (max(map(len, heights)) + 1))
    gap = (high - low) * font * _LINE / points
    lettering: dict[str, Any] = {"fontsize": font, "va": "center"}
    if joined:  # arrows may pass behind the labels
        lettering["bbox"] = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
    for x, (one, levels) in enumerate(zip(columns, heights, strict=True)):
        sign, style = ("+", "-") if one.parity > 0 else ("-", "--")
        ax.hlines(levels, x - 0.3, x + 0.2, color="black", linewidth=1.3, linestyle=style)
        places = _spread(levels, gap, low + gap / 2, high - gap / 2)
        for level, place, two_j in zip(levels, places, one.two_j, strict=True):
            ax.plot([x + 0.21, x + 0.28], [level, place], color="0.5", linewidth=0.6)
            ax.text(x + 0.29, place, f"{halved(two_j)}$^{sign}$", **lettering)
        if not absolute:
            titles[x] = f"{titles[x]}\n{one.energies[0]:.3f} MeV"
    draw_arrows(ax, joined, heights)
    titles = [printable_lines(str(title)) for title in titles]
    ax.set_xticks(np.arange(len(columns)) - 0.05, titles, **LITERAL)
    ax.tick_params(axis="x", length=0)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    label = "energy, MeV" if absolute else "excitation energy, MeV"
    ax.set(xlim=(-0.45, len(columns) - 0.45), ylim=(low, high), ylabel=label)
    return ax


def _spread(levels: np.ndarray, gap: float, low: float, high: float) -> np.ndarray:
    """The places nearest to the levels, in least squares, that are a gap apart."""
    steps = gap * np.arange(len(levels))
    return scipy.optimize.isotonic_regression(levels - steps).x.clip(low, high - steps[-1]) + steps
