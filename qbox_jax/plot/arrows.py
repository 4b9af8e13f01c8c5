"""The arrows of a level scheme."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import ArrowStyle, FancyArrowPatch

from ..base.errors import InputError
from ..nuclear import Levels, Transitions

_WIDEST = 7.0
"""In points."""
_FAINTEST = 0.02
"""Of the largest B of a kind. A thinner arrow could not be told from a hairline."""

Placed = tuple[Transitions, int, int]
"""With the columns of its initial and its final levels."""


class _Arrow(NamedTuple):
    start: float
    end: float
    kind: str
    strength: float


def placed(given: Any, columns: Sequence[Levels]) -> list[Placed]:
    """Check the transitions, and find their levels among the columns."""
    listed = given if isinstance(given, Sequence) else [given]
    if not all(isinstance(one, Transitions) for one in listed):
        raise InputError("transitions must be results of qj.nuclear.transitions")

    def column(levels: Levels) -> int:
        for x, one in sorted(enumerate(columns), key=lambda item: item[1] is not levels):
            if one._sector == levels._sector and np.array_equal(one.energies, levels.energies):
                return x
        raise InputError(f"the transitions join levels of {levels.nucleus} that are not drawn")

    return [(one, column(one.initial), column(one.final)) for one in listed]


def draw_arrows(ax: Axes, joined: Sequence[Placed], heights: Sequence[np.ndarray]) -> None:
    """With a legend that gives the B of the widest arrow of each kind."""
    routes: dict[tuple[int, int], list[_Arrow]] = defaultdict(list)
    largest: dict[str, float] = {}
    for one, first, last in joined:
        strengths = np.nan_to_num(one.B if one.weisskopf is None else one.weisskopf)
        for i, f in zip(*one._pairs(downwards=one.weisskopf is not None), strict=True):
            if strength := float(strengths[f, i]):
                arrow = _Arrow(heights[first][i], heights[last][f], one.kind, strength)
                routes[first, last].append(arrow)
                largest[one.kind] = max(largest.get(one.kind, 0), strength)
    colours = {kind: f"C{k}" for k, kind in enumerate(largest)}
    for (first, last), arrows in routes.items():
        shown = sorted(one for one in arrows if one.strength >= _FAINTEST * largest[one.kind])
        for k, arrow in enumerate(shown):
            tail = head = first - 0.3 + 0.5 * (k + 0.5) / len(shown)
            if first != last:  # near the ends that face each other, with a place for each kind
                shift = 0.07 * (list(largest).index(arrow.kind) % 4)
                right, left = min(first, last) + 0.18 - shift, max(first, last) - 0.28 + shift
                tail, head = (right, left) if first < last else (left, right)
            width = _WIDEST * arrow.strength / largest[arrow.kind]
            style = ArrowStyle("simple", tail_width=width, head_width=width + 4, head_length=6)
            looks: dict[str, Any] = {"color": colours[arrow.kind], "linewidth": 0.2, "alpha": 0.8}
            ends = (tail, arrow.start), (head, arrow.end)
            ax.add_patch(FancyArrowPatch(*ends, arrowstyle=style, shrinkA=0, shrinkB=0, **looks))
    if largest:
        units = {one.kind: "" if one.weisskopf is None else " W.u." for one, _, _ in joined}
        ax.legend(
            [Line2D([], [], color=c, linewidth=_WIDEST, alpha=0.8) for c in colours.values()],
            [f"B({kind}) = {value:.3g}{units[kind]}" for kind, value in largest.items()],
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            frameon=False,
        )
