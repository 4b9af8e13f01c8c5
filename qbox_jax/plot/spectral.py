"""Spectral functions: of the model space, and resolved in momentum."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from numpy.typing import ArrayLike

from ..base.errors import InputError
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


def spectral_map(
    momenta: ArrayLike, energies: ArrayLike, values: ArrayLike, ax: Axes | None = None
) -> Axes:
    """Draw A(k, omega) or S(q, omega) in colour, with a column for each momentum.

    Args:
        momenta: real and distinct, of shape (k,), in any order.
        energies: real and distinct, of shape (m,).
        values: real, of shape (m, k), such as -Im G / pi. Of shape (m, k, k), as from
            `qbox_jax.resolvent` with a vector for each momentum, the diagonal is drawn.
        ax: where to draw; by default a new figure.

    Returns:
        The axes.

    Examples:
        >>> k, E = np.linspace(-np.pi, np.pi, 9), np.linspace(-3, 3, 61)
        >>> G = qj.resolvent(np.diag(-2 * np.cos(k)), np.eye(9), E + 0.1j)
        >>> ax = qj.plot.spectral_map(k, E, -G.imag / np.pi)
    """
    across, up, weights = np.asarray(momenta), np.asarray(energies), np.asarray(values)
    for name, grid in ("momenta", across), ("energies", up):
        if grid.ndim != 1 or grid.dtype.kind not in "iuf" or not 0 < len(grid) == len(set(grid)):
            raise InputError(f"the {name} to plot must be distinct real numbers, in one dimension")
    shape = len(up), len(across)
    if weights.shape not in (shape, (*shape, len(across))):
        raise InputError(
            f"the values must have shape {shape}, energies by momenta, not {weights.shape}"
        )
    weights = np.einsum("mkk->mk", weights) if weights.ndim == 3 else weights
    if np.any(abs(weights.imag) > 1e-6 * np.nanmax(abs(weights))):
        raise InputError("the values to plot are complex: of a Green's function, give -G.imag / pi")
    columns, rows = np.argsort(across), np.argsort(up)
    ax = _axes(ax)
    mesh = ax.pcolormesh(
        _edges(across[columns]),
        _edges(up[rows]),
        weights.real[np.ix_(rows, columns)],
        cmap="magma_r",
        norm=PowerNorm(0.5, vmin=0),  # faint satellites show beside sharp peaks
        rasterized=True,
    )
    ax.figure.colorbar(mesh, ax=ax, label="spectral weight")
    ax.set(xlabel="momentum $k$", ylabel=r"energy $\omega$")
    return ax


def _edges(centres: np.ndarray) -> np.ndarray:
    """Of the cells around ascending points. A single point gets a cell too."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
