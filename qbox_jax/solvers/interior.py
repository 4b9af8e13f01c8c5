"""Levels anywhere in the spectrum: restarted Lanczos on a function of H that peaks at them.

The function is 1 / (H - shift), from a factorisation, if H is stored; and else a polynomial.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array, epsilon, kernel, magnitude
from ..blocks import dots, gram, lengths
from ..operators.problem import Problem
from . import subspace
from .candidates import Candidates, widened, working_tol
from .factorisation import below_spectrum, gershgorin_bounds, near
from .request import Request
from .restarted import Goal, Pairs, random_width, spare_levels, thick_restart
from .scout import spectral_bounds
from .select import Solution

_EXTRA = 2
"""Levels beyond those asked for, which show that none is missing, and the gaps."""
_WIDTH = 2
"""The narrowest block that shows whether a level is degenerate."""


def _centre(problem: Problem, request: Request, bounds: tuple[Any, Any]) -> tuple[Any, Any]:
    """The energy to look around, and how far at most."""
    xp = problem.layout.xp
    if request.by_overlap:
        model = problem.model_vectors()
        return xp.asarray(dots(model, problem.layout.multiply(model))).mean(), np.inf
    if request.target is not None:
        return xp.clip(request.target, *bounds), np.inf
    low, high = (xp.clip(end, *bounds) for end in request.window)
    if request.count is not None or request.window[0] <= bounds[0]:
        return low, high - low
    return (low + high) / 2, (high - low) / 2


def _goal(problem: Problem, request: Request, wanted: int, beyond: Any, **more: Any) -> Goal:
    most = min(spare_levels(problem, wanted) + _EXTRA, problem.size)
    count = most if request.count is None or request.by_overlap else wanted + 1
    return Goal(
        most,
        count,
        beyond,
        working_tol(problem, request) / 8,
        relative=True,
        steps=200 + 20 * most,
        **more,
    )


def shift_invert(
    problem: Problem, request: Request, matrix: Any, rows: np.ndarray | None
) -> Solution:
    """``matrix`` is H in the ``rows`` that it connects to the model space, or in all."""
    inside = slice(None) if rows is None or len(rows) == problem.size else rows
    layout, bounds = problem.layout, gershgorin_bounds(matrix)
    centre, radius = map(float, _centre(problem, request, bounds))
    # A fraction of the mean spacing that no lattice's levels are likely to share.
    typical = float(np.median(abs(matrix).sum(axis=1))) or bounds[1] - bounds[0] or 1.0
    step = 0.0477 * min(radius or np.inf, typical / matrix.shape[0])
    if centre <= bounds[0]:
        factors = below_spectrum(matrix, centre, step, problem.dtype)
        bounds = max(bounds[0], factors.shift), bounds[1]
        centre, radius = bounds[0], max(centre + radius - bounds[0], 0)
    else:
        factors = near(matrix, centre, step, problem.dtype)
    shift, radius = factors.shift, 1.001 * (radius + abs(factors.shift - centre))

    def apply(block: Array, refined: bool = False) -> Array:
        layout.products += block.shape[1]
        solution = np.zeros((problem.size, block.shape[1]), problem.dtype, order="F")
        solution[inside] = factors.solve(layout.gather(block)[inside], refined)
        return layout.place(solution)

    def find(problem: Problem, wanted: int, width: int) -> Candidates:
        upward = request.target is None and request.count is not None and not request.by_overlap
        counts = (lambda x: x > 0) if upward else (lambda x: True)
        goal = _goal(
            problem,
            request,
            wanted,
            -1 / radius if radius else -np.inf,
            priority=lambda x: -abs(x),
            counts=counts,
        )
        start = layout.random(width, seed=0)
        start = start if isinstance(inside, slice) else apply(start)
        label = f"shift_invert, {request.describe()}"
        pairs = thick_restart(problem, label, apply, goal, start, 2)
        # One more solve damps what is left of the far levels, which weigh most in the residual.
        pairs = pairs._replace(states=apply(pairs.states, True) / pairs.values)
        return _in_energy(problem, pairs, shift, bounds)

    return widened(problem, request, find, min(_WIDTH, problem.size))


def polynomial_filter(problem: Problem, request: Request) -> Solution:
    """A Chebyshev polynomial of (H - centre)^2, which is above 1 only within a radius."""
    layout, xp = problem.layout, problem.layout.xp
    bounds = spectral_bounds(layout)
    centre, window = _centre(problem, request, bounds)
    far = xp.maximum(bounds[1] - centre, centre - bounds[0])
    real = np.finfo(problem.dtype).dtype

    def find(problem: Problem, wanted: int, width: int) -> Candidates:
        # Too large a radius only lowers the degree. The levels are denser than on average.
        radius = xp.minimum(8 * far * (wanted + _EXTRA) / problem.size, 2 * window)
        radius = xp.maximum(radius, far / problem.size / 4)
        while True:
            radius = xp.minimum(radius, far / 2)
            apply, at = _filter(problem, *(xp.asarray(x, real) for x in (centre, radius, far)))
            beyond = -at(window) if request.count is None else np.inf
            goal = _goal(problem, request, wanted, xp.minimum(beyond, -1), priority=lambda x: -x)
            label = f"polynomial_filter, {request.describe()}"
            pairs = thick_restart(problem, label, apply, goal, layout.random(width, seed=0), 1)
            outside = (pairs.needed & (pairs.values <= 1)).any()
            if problem.traced or not outside or radius >= far / 2:
                break
            radius *= 4
            if (path := problem.resource("checkpoint")) is not None:
                problem = problem.with_resources(checkpoint=f"{path}.wider")
        inside = pairs.needed & (pairs.values > 1)
        found = _in_energy(problem, pairs._replace(needed=inside, exhausted=False), centre, bounds)
        whole = centre - radius, centre + radius
        return found._replace(
            covered=tuple(
                xp.where(outside, *ends) for ends in zip(whole, found.covered, strict=True)
            )
        )

    width = random_width(problem, request, max(_WIDTH, problem.operator._block_width))
    return widened(problem, request, find, min(max(width, _WIDTH), problem.size))


def _filter(
    problem: Problem, centre: Array, radius: Array, far: Array
) -> tuple[Callable[[Array], Array], Callable[[Any], Any]]:
    """The filter, and its value at a distance from the centre, where it is about 10."""
    layout, xp = problem.layout, problem.layout.xp
    degree = xp.ceil(1.5 * far / radius)
    offset, slope = (far**2 + radius**2) / (far**2 - radius**2), 2 / (far**2 - radius**2)

    def step(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        count, previous, current = state
        shifted = _shifted(layout.multiply(current), current, centre)
        weights = xp.asarray([offset, slope, centre]) * xp.where(
            count == 0, 1, xp.asarray([2, 2, 1], offset.dtype)
        )
        return (
            count + 1,
            current,
            _chebyshev(layout.multiply(shifted), shifted, current, previous, weights),
        )

    def apply(block: Array) -> Array:
        return layout.while_loop(lambda x: x[0] < degree, step, (0, 0 * block, block))[2]

    return apply, lambda x: xp.cosh(degree * xp.arccosh(xp.maximum(offset - slope * x**2, 1)))


@kernel(reuse=0)
def _shifted(product: Array, block: Array, centre: Array) -> Array:
    return product - centre * block


@kernel(reuse=0)
def _chebyshev(
    product: Array, shifted: Array, current: Array, previous: Array, weights: Array
) -> Array:
    return weights[0] * current - weights[1] * (product - weights[2] * shifted) - previous


def _in_energy(problem: Problem, pairs: Pairs, centre: Any, bounds: tuple[Any, Any]) -> Candidates:
    """The Ritz pairs of H itself in the span of converged states, and the range that they cover."""
    layout, xp, count = problem.layout, problem.layout.xp, len(pairs.needed)
    states, _, factor = subspace.orthonormalise(
        xp, layout.zeros(1), 0, pairs.states * pairs.needed, 1e-3
    )
    image, live = layout.multiply(states), magnitude(factor).sum(axis=1) > 0
    energies, rotation, exists = subspace.eigenpairs(xp, xp.asarray(gram(states, image)), live)
    states, image = (subspace.combine(x, count, rotation) for x in (states, image))
    residuals = xp.asarray(lengths(image - states * energies))
    # The farthest level may be one of a multiplet, or mixed with its mirror image about the centre.
    distances = xp.hypot(energies - centre, residuals) * exists
    radius = distances.max() * (1 - epsilon(problem.dtype) ** 0.5)
    low, high = centre - radius, centre + radius
    covered = (
        xp.where(pairs.exhausted | (low <= bounds[0]), -np.inf, low),
        xp.where(pairs.exhausted | (high >= bounds[1]), np.inf, high),
    )
    exists &= (
        pairs.exhausted
        | (distances < radius)
        | (residuals <= problem.scales.residual_limit(problem.tol, problem.dtype))
    )
    exists |= ~exists.any() & (xp.arange(count) == 0)
    energies = xp.where(exists, energies, 2 * magnitude(energies).max() + 1)
    order = xp.argsort(energies, stable=True)
    found = energies[order], states[:, order], residuals[order], exists[order]
    return Candidates(*found, energies[:0], covered, pairs.excess, pairs.steps)
