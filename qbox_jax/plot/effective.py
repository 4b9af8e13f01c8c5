"""The matrix of an effective Hamiltonian, and its couplings along a sweep."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..base.text import printable_lines
from .curves import _COLOURS, _DASHES, _axes
from .lettering import LITERAL, legend, name_curve

_MOST_LABELLED = 32
_MOST_WRITTEN = 8
_MOST_CURVES = 8


def matrix(heff: Any, ax: Axes | None = None, *, diagonal: bool = True) -> Axes:
    """Draw the elements of H_eff as shades, with the states of P on the axes.

    Args:
        heff: an `EffectiveHamiltonian`, or a square matrix. Of a complex one, the moduli are drawn.
        ax: where to draw; by default a new figure.
        diagonal: False leaves it blank, so that large energies do not hide small couplings.

    Returns:
        The axes.

    Examples:
        >>> H = qj.models.hubbard(qj.models.ring(4), U=12.0)
        >>> ax = qj.plot.matrix(qj.effective_hamiltonian(H, H.model_space))
    """
    values = np.asarray(getattr(heff, "matrix", heff))
    if values.ndim != 2 or len(values) != values.shape[1] or values.dtype.kind not in "iufc":
        raise InputError(f"one H_eff or square matrix can be drawn, not shape {values.shape}")
    size, is_complex = len(values), bool(values.imag.any())
    values = abs(values) if is_complex else values.real
    shown = np.ma.masked_invalid(np.where(np.eye(size) * (not diagonal), np.nan, values))
    largest = abs(shown.filled(0)).max(initial=0) or 1
    ax = _axes(ax)
    image = ax.imshow(
        shown, "Greys" if is_complex else "RdBu_r", vmin=0 if is_complex else -largest, vmax=largest
    )
    symbol = r"H_\mathrm{eff}"
    ax.figure.colorbar(image, ax=ax, label=f"$|{symbol}|$" if is_complex else f"${symbol}$")
    if size <= _MOST_LABELLED and (labels := getattr(heff, "labels", None)):
        labels = list(map(printable_lines, labels))
        ax.set_xticks(range(size), labels, rotation=90 * (size * len(labels[0]) > 32), **LITERAL)
        ax.set_yticks(range(size), labels, **LITERAL)
    else:
        for axis in ax.xaxis, ax.yaxis:
            axis.set_major_locator(MaxNLocator(integer=True))
    for i, j in (
        np.argwhere(abs(shown.filled(0)) > 1e-12 * largest) if size <= _MOST_WRITTEN else ()
    ):
        colour = "white" if abs(values[i, j]) > 0.6 * largest else "black"
        ax.text(j, i, f"{values[i, j]:.3g}", ha="center", va="center", color=colour, size="x-small")
    return ax


def couplings(
    parameter: ArrayLike,
    results: Any,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    log: bool = False,
) -> Axes:
    """Draw couplings against the parameter of a sweep. Their names are drawn as plain text.

    Args:
        parameter: its values, of shape (m,).
        results: from ``heff.couplings`` or ``heff.pauli``: a list of m, or one made by `jax.vmap`.
        names: those to draw. By default all; of Pauli strings, the eight largest but the identity.
        ax: where to draw; by default a new figure.
        log: whether to draw their moduli, on a logarithmic axis. A complex one is always a modulus.

    Returns:
        The axes.

    Examples:
        >>> def fitted(U):
        ...     H = qj.models.hubbard(qj.models.chain(2), U=U)
        ...     return qj.effective_hamiltonian(H, H.model_space).pauli()
        >>> ax = qj.plot.couplings([4.0, 8.0, 12.0], [fitted(U) for U in (4.0, 8.0, 12.0)], ["X"])
    """
    grid, curves = np.asarray(parameter), _curves(results)
    if grid.ndim != 1 or not grid.size or grid.dtype.kind not in "iuf":
        raise InputError("the parameter must be a real, one-dimensional array, not empty")
    chosen = _default(curves) if names is None else [names] if isinstance(names, str) else names
    for name in chosen:
        if name not in curves:
            raise InputError(f"there is no coupling {name!r}, only {', '.join(map(str, curves))}")
        if curves[name].shape != grid.shape:
            raise InputError(
                f"the parameter has {len(grid)} values, but {name!r} has shape {curves[name].shape}"
            )
    ax, order = _axes(ax), np.argsort(grid)
    for k, name in enumerate(chosen):
        values = curves[name][order]
        modulus = log or abs(values.imag).max() > 1e-10 * abs(values).max()
        (line,) = ax.plot(
            grid[order],
            abs(values) if modulus else values.real,
            linestyle=_DASHES[k % len(_DASHES)],
            color=_COLOURS[k % len(_COLOURS)],
        )
        name_curve(line, f"|{name}|" if modulus else str(name))
    if log:
        ax.set_yscale("log")
    else:
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=1)
    ax.margins(x=0)
    ax.set(xlabel="parameter", ylabel="coupling")
    if len(chosen):
        legend(ax)
    return ax


def _curves(results: Any) -> dict[Any, np.ndarray]:
    def named(result: Any) -> Mapping[Any, Any]:
        values = result if isinstance(result, Mapping) else getattr(result, "values", None)
        if not isinstance(values, Mapping):
            raise InputError(
                f"results must come from heff.couplings or heff.pauli, not {type(result).__name__}"
            )
        return values

    if not isinstance(results, list | tuple) or not results:
        return {name: np.asarray(values) for name, values in named(results).items()}
    points = list(map(named, results))
    return {name: np.array([x.get(name, np.nan) for x in points]) for name in points[0]}


def _default(curves: dict[Any, np.ndarray]) -> list[Any]:
    first = str(next(iter(curves), ""))
    if set(first) != {"I"} or len(curves) != 4 ** len(first):
        return list(curves)
    sizes = {name: abs(np.nan_to_num(values)).max() for name, values in curves.items()}
    floor = 1e-14 * max(sizes.values())
    names = [name for name in curves if name != first and sizes[name] > floor]
    return sorted(names, key=lambda name: -sizes[name])[:_MOST_CURVES]
