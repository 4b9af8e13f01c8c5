"""The part of H near the model space, in which Davidson finds its first digits cheaply.

Where the diagonal dominates, a state falls off by a factor with each element of H that leads away
from P. A small share of the rows then holds it to several digits.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..base.sizes import HOST_ROWS, NEARBY_SHARE
from .convert import on_host
from .model_space import ModelSpace
from .problem import Problem

Strip = Callable[[np.ndarray], scipy.sparse.csr_array | None]
"""From some indices to those rows of H; or to None, if H cannot tell them."""

_MOST_LAYERS = 32


class Part(NamedTuple):
    """The same problem in some of the rows, with a tolerance as coarse as the truncation."""

    problem: Problem
    rows: np.ndarray


def nearby_part(problem: Problem) -> Part | None:
    """None if H is small, if its rows are not at hand, or if P already touches most of them."""
    space, source = problem.space, problem.source
    plain = not problem.traced and problem.start is None and problem.resource("mesh") is None
    if not plain or space is None or space.data.ndim == 2 or problem.size <= HOST_ROWS:
        return None
    strip = source.__getitem__ if scipy.sparse.issparse(source) else getattr(source, "_rows", None)
    if strip is None or problem.diagonal is None:
        return None
    model, width = np.asarray(space.data), problem.scales.width
    rows, missed = _largest_rows(strip, np.asarray(problem.diagonal), model, problem.tol * width)
    if missed > 1e-2 * width or (whole := strip(rows)) is None:
        return None
    matrix = whole[:, rows].astype(problem.dtype, copy=False)
    part = dataclasses.replace(
        problem,
        operator=on_host(matrix),
        space=ModelSpace.unchecked(np.searchsorted(rows, model), len(rows)),
        tol=max(problem.tol / 2, missed / width / 4) if width else problem.tol,
        keywords=(("progress", False),),
        source=None,
        given_diagonal=problem.diagonal[rows],
    )
    vars(part)["scales"] = problem.scales
    return Part(part, rows)


def _largest_rows(
    strip: Strip, diagonal: np.ndarray, model: np.ndarray, residual: float
) -> tuple[np.ndarray, float]:
    """The rows that first-order amplitudes pick, layer by layer; and the residual in the others."""
    energies = np.pad(np.sort(diagonal[model]), 1, mode="edge")
    taken, pull = np.zeros(len(diagonal), bool), np.zeros(len(diagonal))
    layer, weights, room = model, np.ones(len(model)), int(NEARBY_SHARE * len(diagonal))
    for _ in range(_MOST_LAYERS):
        if (elements := strip(layer)) is None:
            return model, np.inf
        taken[layer], room = True, room - len(layer)
        elements.data = abs(elements.data) ** 2
        pull += weights @ elements
        pull[taken] = 0
        if pull.sum() <= (residual / 4) ** 2 or room <= 0:
            break
        layer = np.flatnonzero(pull > (residual / 4) ** 2 / np.count_nonzero(pull))
        if len(layer) > room:
            layer = np.sort(layer[np.argpartition(pull[layer], -room)[-room:]])
        above = np.searchsorted(energies[1:-1], diagonal[layer]) + 1
        gaps = abs(diagonal[layer] - energies[[above - 1, above]]).min(axis=0)
        # A resonant row gets as much as the layer before it, and no more.
        weights = pull[layer] / np.maximum(gaps**2, pull[layer] / weights.max())
    return np.flatnonzero(taken), float(pull.sum()) ** 0.5
