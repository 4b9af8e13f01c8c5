"""Levels against a quantum number, such as momentum or spin."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..base.errors import InputError
from .curves import _COLOURS, _axes

_MARKERS = "os^Dv<>ph"
_DIGITS = 6
_MOST_TICKS = 12


def levels_against(
    spectra: Any,
    values: Any = None,
    ax: Axes | None = None,
    *,
    marks: Any = None,
    name: str | None = None,
    mark_name: str | None = None,
    absolute: bool = False,
) -> Axes:
    """Draw levels against a quantum number. A level whose number is NaN is a dotted line.

    Args:
        spectra: a result of `solve`; a list of them, such as one for each sector; or a dict of
            them whose keys are the ``values``.
        values: for each spectrum, one number or one for each level. Complex ones are the
            eigenvalues exp(-ik) of a translation, and are drawn as k from 0 to 2 pi.
        ax: where to draw; by default a new figure.
        marks: a second quantum number, given as ``values`` is. It chooses the markers.
        name, mark_name: of the two numbers, as Matplotlib text.
        absolute: draw the energies themselves, and not those above the lowest.

    Returns:
        The axes.

    Examples:
        >>> spectrum = qj.solve(qj.models.heisenberg(qj.models.ring(4)))
        >>> S2 = sum(qj.ops.dot(i, j) for i in range(4) for j in range(4))
        >>> spins = spectrum.quantum_numbers({"S2": S2})["S2"]
        >>> ax = qj.plot.levels_against(spectrum, spins, name="$S(S + 1)$")
    """
    if isinstance(spectra, Mapping):
        values = list(spectra) if values is None else _by_key(values, spectra, "values")
        spectra, marks = list(spectra.values()), _by_key(marks, spectra, "marks")
    elif not isinstance(spectra, Sequence):
        spectra, values, marks = [spectra], [values], None if marks is None else [marks]
    if not spectra or any(np.ndim(getattr(x, "energies", 0)) != 1 for x in spectra):
        raise InputError("the levels to plot must be one or more results of qj.solve")
    counts = [len(x.energies) for x in spectra]
    energies = np.concatenate([x.energies for x in spectra])
    energies = energies - (0 if absolute else np.nanmin(energies, initial=np.inf))
    across = _for_each_level(values, counts, "values")
    is_momentum = across.dtype.kind == "c"
    if is_momentum:
        across = 2 * np.pi * (np.round(-np.angle(across) / (2 * np.pi), _DIGITS + 3) % 1)
    kinds = np.zeros(len(energies)) if marks is None else _for_each_level(marks, counts, "marks")
    kinds = kinds.round(_DIGITS) + 0

    ax = _axes(ax)
    for k, kind in enumerate(np.unique(kinds)):
        own = np.isnan(kinds) if np.isnan(kind) else kinds == kind
        marker = "x" if np.isnan(kind) else _MARKERS[k % len(_MARKERS)]
        text = "?" if np.isnan(kind) else f"{kind:.4g}"
        (line,) = ax.plot(across[own], energies[own], marker, color=_COLOURS[k % len(_COLOURS)])
        line.set(label=text, markersize=6 if k else 4, fillstyle="none" if k else "full")
    for energy in energies[np.isnan(across)]:
        ax.axhline(energy, color="0.6", linestyle=":", linewidth=0.8)
    if is_momentum:
        ax.set_xticks(np.pi * np.arange(5) / 2, ["0", r"$\pi/2$", r"$\pi$", r"$3\pi/2$", r"$2\pi$"])
    elif len(ticks := np.unique(across[np.isfinite(across)].round(_DIGITS))) <= _MOST_TICKS:
        ax.set_xticks(ticks, [f"{x + 0:.3g}" for x in ticks])
    name = name or ("momentum $k$" if is_momentum else "quantum number")
    ax.set(xlabel=name, ylabel="energy $E$" if absolute else "$E - E_0$")
    if marks is not None and len(energies):
        ax.legend(title=mark_name, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _by_key(given: Any, spectra: Mapping[Any, Any], name: str) -> Any:
    if not isinstance(given, Mapping):
        return given
    if given.keys() != spectra.keys():
        raise InputError(f"{name} must have the same keys as the spectra")
    return [given[key] for key in spectra]


def _for_each_level(given: Any, counts: list[int], name: str) -> np.ndarray:
    parts = [np.asarray(x) for x in given] if np.iterable(given) else []
    if len(parts) != len(counts) or any(
        x.dtype.kind not in "biufc" or x.shape not in ((), (count,))
        for x, count in zip(parts, counts, strict=True)
    ):
        raise InputError(
            f"{name} must hold, for each spectrum, one number or one for each level, such as "
            f"spectrum.quantum_numbers(operators)[name]: the numbers of levels are {counts}"
        )
    return 1.0 * np.concatenate(list(map(np.broadcast_to, parts, counts)))
