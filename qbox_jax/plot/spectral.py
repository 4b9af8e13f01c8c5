"""The spectral function of the model space."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..errors import InputError
from .curves import _COLOURS, _DASHES, _axes, _mark

_MOST_PARTS = 6


def spectral_function(
    energies: ArrayLike, values: ArrayLike, levels: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the trace of a spectral function and, for d from 2 to 6, its diagonal elements.

    Args:
        energies: real, of shape (m,).
        values: from `qbox_jax.spectral_function` at these energies, of shape (m, d, d).
        levels: energies, or a `Spectrum`, marked by triangles along the top.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> E = np.linspace(0, 10, 201)
        >>> ax = qj.plot.spectral_function(E, qj.spectral_function(chain, E, eta=0.1))
    """
    grid, matrices = np.asarray(energies), np.asarray(values)
    if grid.ndim != 1 or not grid.size or grid.dtype.kind not in "iuf":
        raise InputError("the energies to plot must be a real, one-dimensional array, not empty")
    if matrices.shape != (len(grid), *matrices.shape[-1:] * 2):
        raise InputError(
            f"the values must have shape ({len(grid)}, d, d), as from "
            f"qj.spectral_function(chain, energies, eta), not {matrices.shape}"
        )
    order = np.argsort(grid)
    grid, parts = grid[order], np.einsum("mkk->km", matrices[order]).real
    ax = _axes(ax)
    ax.plot(grid, parts.sum(axis=0), color="black", linewidth=1.4, label=r"$\mathrm{tr}\,A$")
    for k, part in enumerate(parts if 1 < len(parts) <= _MOST_PARTS else ()):
        style, colour = _DASHES[1 + k % 3], _COLOURS[1 + k % 4]
        label = f"$A_{{{k + 1}{k + 1}}}$"
        ax.plot(grid, part, linestyle=style, color=colour, linewidth=1.1 + k // 3, label=label)
    ax.margins(x=0, y=0.1)
    ax.set_ylim(bottom=0)
    _mark(ax, getattr(levels, "energies", levels), (grid[0], grid[-1]), "levels", "v", 0.97, "-")
    ax.set(xlabel="energy $E$", ylabel="spectral function $A(E)$")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
