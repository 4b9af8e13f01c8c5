"""A user's names, drawn as the text they are."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..base.text import printable_lines

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The properties of a text in which dollars and backslashes mean nothing."""


def name_curve(line: Line2D, name: str) -> None:
    """Enter a curve in the `legend` of its axes."""
    line.set_label(printable_lines(name))
    vars(line)["_qbox_named"] = True


def legend(ax: Axes) -> None:
    """Matplotlib's own would leave out a name with a leading underscore, and parse the others."""
    named = [line for line in ax.lines if hasattr(line, "_qbox_named")]
    others = [handle for handle in ax.get_legend_handles_labels()[0] if handle not in named]
    handles = [*others, *named]
    labels = [str(handle.get_label()) for handle in handles]
    box = ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text in box.get_texts()[len(others) :]:
        text.set(**LITERAL)
