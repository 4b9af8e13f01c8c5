"""The lowest levels by Davidson from a random start, for an H whose diagonal dominates.

From the lowest rows, Davidson stays in their symmetry. This start has a part in every state, and a
positive preconditioner never damps the part in a level that lies lower. So a lower level keeps the
residual from falling, as it does in Lanczos from random vectors, and needs no separate search.
"""

import numpy as np

from ..arrays import Array, kernel
from ..blocks import lengths
from ..operators.problem import Problem
from .candidates import solution_of
from .davidson import converge
from .request import Request
from .select import Solution

_LOOSEST = 1e-6
"""The loosest tolerance, relative to the span of the lowest rows. A level is missed if its part in
the start, times its distance from the level found, is under the last residual."""
_LOW_ROWS = 16
_LEAST_SHIFT = 0.005
"""Of the preconditioner, in widths of the spectrum. Without it, the lowest row would be all."""


def descent(problem: Problem, request: Request, patience: int) -> Solution:
    layout, diagonal, wanted = problem.layout, problem.diagonal, request.states(problem.size)
    assert diagonal is not None
    # Each decade of rows, by their diagonal, gets the same weight.
    weights, order = np.empty(problem.size, diagonal.dtype), np.argsort(diagonal)
    weights[order] = np.arange(wanted, wanted + problem.size) ** -0.5
    numbers = np.random.default_rng(5).standard_normal((wanted, problem.size))
    start = (numbers * weights).T.astype(problem.dtype)
    lowest, width = diagonal.min(), problem.scales.width or 1
    heights = layout.place(diagonal[:, None] - lowest)

    def correct(defects: Array, energies: Array, active: Array) -> Array:
        shifts = np.maximum(abs(energies - lowest) / 2, _LEAST_SHIFT * width).astype(diagonal.dtype)
        return _corrections(defects, heights, shifts, active)

    span = diagonal[order[min(_LOW_ROWS, problem.size - 1)]] - lowest
    relative = np.clip(span / width, _LEAST_SHIFT, 1)
    strict = problem.changed(start=start, tol=min(problem.tol, _LOOSEST * float(relative)))
    found = converge(strict, request, wanted, patience, correct)
    top = found.energies.max() if found.exists.all() else -np.inf
    return solution_of(problem, request, found._replace(covered=(-np.inf, top)))


@kernel(reuse=0)
def _corrections(defects: Array, heights: Array, shifts: Array, active: Array) -> Array:
    defects /= (heights.T + shifts[:, None]).T  # stored by columns, as the defects are
    length = lengths(defects)
    defects *= active / (length + (length == 0))
    return defects
