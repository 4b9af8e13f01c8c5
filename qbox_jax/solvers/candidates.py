"""From a restarted solver's converged states to a selection.

These solvers can meet any level of H, coupled to P or not. So they converge every level in some
range, and the range is widened until the request is met within it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, epsilon, magnitude
from ..blocks import gram, lengths, times
from ..chain import coupling
from ..chain.ritz import Ritz, from_projection, multiplets
from ..operators.problem import Problem
from .minres import minres
from .request import Request
from .scout import dominant
from .select import Solution, distance, select
from .verify import seen_on_diagonal

_RESOLVENT_STEPS = 24
_WIDEST_BLOCK = 256


class Candidates(NamedTuple):
    """Pairs with full-space states, ascending.

    Attributes:
        exists: false for a pair that only fills the shape. Those come last.
        others: Ritz values that have not converged, which tell the gaps; inf to fill.
        covered: no level between these two energies is missing.
        excess: the largest residual in units of its aim.
        image: H times the states, if the solver has it.
    """

    energies: Array
    states: Array
    residuals: Array
    exists: Array
    others: Array
    covered: tuple[Any, Any]
    excess: Any
    steps: Any
    image: Array | None = None


def amplitudes_of(problem: Problem, states: Array) -> Array:
    """P^H states. Without a model space there are none."""
    if problem.space is None:
        return problem.layout.xp.zeros((1, states.shape[1]), states.dtype)
    if isinstance(states, np.ndarray):
        return problem.space.amplitudes(states)
    return problem.layout.xp.asarray(gram(problem.model_vectors(), states))


def working_tol(problem: Problem, request: Request) -> float:
    """Telling a small amplitude from none takes accurate states, whatever the caller needs."""
    if problem.traced and not request.by_overlap:
        return problem.tol * 1e-5  # there is no second try, if a state sees a smaller scale
    loose = problem.space is None or request.by_overlap
    return problem.tol if loose else min(problem.tol, 1e-10)


def iteration_noise(energies: Array, residuals: Array, rounding: Any, levels: Array) -> Array:
    """The amplitude that a state can have from its neighbours, while it has a residual."""
    return 8 * residuals / distance(energies, rounding + 8 * residuals, levels)


def solution_of(problem: Problem, request: Request, found: Candidates) -> Solution:
    layout, xp, scales = problem.layout, problem.layout.xp, problem.scales
    if xp is np and not found.exists.all():
        count = found.exists.sum()
        arrays = {
            name: getattr(found, name)
            for name in ("energies", "states", "residuals", "exists", "image")
        }
        found = found._replace(**{k: x[..., :count] for k, x in arrays.items() if x is not None})
    real = np.finfo(problem.dtype).dtype
    norm = xp.maximum(scales.norm, magnitude(found.energies * found.exists).max()).astype(real)
    if problem.diagonal is not None:
        # These solvers keep small rows small, so a wall that the states avoid adds no rounding.
        diagonal, energies = problem.diagonal, found.energies * found.exists
        spread = xp.asarray(
            seen_on_diagonal(found.states, layout.place(diagonal[:, None]), energies)[1]
        )
        seen = 100 * (abs(energies) + spread).max()
        walled = (magnitude(diagonal).max() > norm / 2) & (seen > 0)
        norm = xp.where(walled, xp.minimum(norm, seen), norm).astype(real)
    unit = xp.eye(len(found.energies), dtype=problem.dtype)
    amplitudes = amplitudes_of(problem, found.states)
    ritz = from_projection(
        found.energies, unit, amplitudes, unit[:0], norm, xp.minimum(scales.width, norm)
    )
    levels = xp.sort(xp.concatenate([xp.where(found.exists, found.energies, np.inf), found.others]))
    noise = iteration_noise(ritz.energies, found.residuals, ritz.rounding, levels)
    noise = ritz.noise + xp.minimum(noise, epsilon(real) ** 0.35)
    ritz = ritz._replace(noise=xp.where(found.exists, noise, np.inf))

    def expand(coefficients: Array) -> Array:
        return times(found.states, coefficients)

    def resolvent(_: Ritz, energies: Array) -> Array:
        """A few steps are enough to show where R is not tiny."""
        model = problem.model_vectors()
        mixing = coupling.generic_combination(model.shape[1], problem.dtype)
        source = times(model, np.outer(mixing, np.ones(len(energies), problem.dtype)))
        shifts, never = energies.astype(real), 0 * lengths(source)

        def apply(x: Array) -> Array:
            return layout.multiply(x) - x * shifts

        return minres(layout.while_loop, apply, source, never, never, _RESOLVENT_STEPS)

    test: coupling.RemoteTest = coupling.all_remote
    if problem.space is not None:
        test = coupling.by_vectors(problem, expand, resolvent)
    selection = select(ritz, request, test, scales, problem.tol)
    if request.by_overlap:
        met = dominant(
            layout,
            problem.model_vectors,
            found.states,
            amplitudes,
            selection.pairs.amplitudes,
            found.excess <= 1,
        )
    else:
        met = _is_met(xp, request, selection.levels, found.covered, ritz.rounding[0])
    selection = selection._replace(
        levels=xp.sort(xp.concatenate([selection.levels, found.others])),
        outside=xp.sort(xp.concatenate([selection.outside, found.others])),
        excess=xp.where(met, found.excess, np.inf),
    )
    image = None if found.image is None else functools.partial(times, found.image)
    whole = (found.covered[0] == -np.inf) & (found.covered[1] == np.inf)
    return Solution(selection, scales, expand, whole, depth=found.steps, image=image)


def _is_met(xp: Any, request: Request, levels: Array, covered: tuple[Any, Any], slack: Any) -> Any:
    """Whether every level that the request depends on lies in the range that was covered."""
    low: Any
    high: Any
    low, high = request.window
    if request.count is not None:
        inside = xp.where(levels >= low - slack, levels, np.inf)
        order = xp.sort(inside if request.target is None else abs(inside - request.target))
        last = order[request.count - 1] if len(order) >= request.count else np.inf
        if request.target is None:
            high = xp.minimum(high, last)
        else:
            low, high = request.target - last, request.target + last
    return (covered[0] <= low) & (high <= covered[1])


def widened(
    problem: Problem,
    request: Request,
    find: Callable[[Problem, int, int], Candidates],
    width: int | None = None,
    most: int = 2_048,
) -> Solution:
    """Call ``find(problem, levels, width)`` for ever more levels, until the request is met.

    Args:
        width: of a random starting block, which sees at most so many states of a multiplet. It
            is widened until no multiplet fills it. None if that cannot happen.
        most: the number of levels at which it gives up.
    """
    wanted = min(request.count or 32, problem.size)
    path = problem.resource("checkpoint")
    while True:
        found = find(problem, wanted, width or 0)
        solution = solution_of(problem, request, found)
        if problem.traced or found.excess > 1:
            return solution
        largest = largest_multiplet(
            problem, request, found.energies[found.exists], found.residuals[found.exists]
        )
        if width is not None and width <= largest < problem.size:
            if width >= _WIDEST_BLOCK:
                unsure = solution.selection._replace(excess=np.inf)
                return solution._replace(selection=unsure, spans_all=False)
            width = min(2 * largest, problem.size)
            wanted = max(wanted, width)
        elif solution.selection.excess <= 1 or wanted >= min(problem.size, most):
            return solution
        else:
            wanted = min(2 * wanted, problem.size)
        del found, solution
        if path is not None:
            problem = problem.with_resources(checkpoint=f"{path}.{wanted}.{width or 0}")


def largest_multiplet(problem: Problem, request: Request, energies: Array, residuals: Array) -> int:
    """The most levels that are so close that they may hide one more."""
    limit = problem.scales.residual_limit(problem.tol, problem.dtype)
    span = np.ptp(energies) if len(energies) else 0
    gap = np.clip(1e-6 * problem.scales.width, 10 * limit, 1e3 * limit)
    # Beside huge elements the tolerance says nothing of the levels' own scale.
    blur = np.maximum(1e3 * epsilon(problem.dtype) * np.abs(energies), 10 * residuals)
    if blur.max(initial=0) < span < gap:
        gap = 1e-3 * span
    labels, count = multiplets(energies, gap), request.count
    if problem.space is None and request.from_the_bottom and count and len(labels) >= count:
        labels = labels[labels < labels[count - 1]]  # more of the last are not asked for
    return int(np.bincount(labels).max(initial=0))
