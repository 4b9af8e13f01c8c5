"""Levels anywhere in the spectrum: restarted Lanczos on a function of H that peaks at them.

The function is 1 / (H - shift), from a factorisation, if H is stored; and else a polynomial.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from ..base.arrays import Array, epsilon, kernel, magnitude
from ..base.blocks import gram, lengths
from ..chain import subspace
from ..chain.recurrence import quadrature, spectral_bounds
from ..operators.factorisation import (
    Factorisation,
    Stored,
    below_spectrum,
    elements,
    gershgorin_bounds,
    near,
)
from ..operators.layout import Layout
from ..operators.problem import Problem
from .proposal import Origin, Proposal, Start, propose_states, working_tol
from .request import Request
from .restarted import Goal, Pairs, random_width, spare_levels, thick_restart

_EXTRA = 2
"""Levels beyond those asked for, which show that none is missing, and the gaps."""
_WIDTH = 2
"""The narrowest block that shows whether a level is degenerate."""
_MOST_MOVES = 6


def _centre(problem: Problem, request: Request, bounds: tuple[Any, Any]) -> tuple[Any, Any]:
    """The energy to look around, and how far at most."""
    xp = problem.layout.xp
    if request.by_overlap:
        # The median energy of each state of P. A small part in far levels would move its mean.
        layout = problem.layout
        nodes, weights = quadrature(layout, problem.model_vectors(), layout.zeros(1), True)
        return xp.where(xp.cumsum(weights, axis=1) < 0.5, np.inf, nodes).min(axis=1).mean(), np.inf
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
        marker=not request.by_overlap,
        steps=200 + 20 * most,
        **more,
    )


def shift_invert(problem: Problem, request: Request, start: Start, stored: Stored) -> Proposal:
    """Seen from a bound state, the levels at the edge of a band are too close to tell apart.

    So if a run stalls, its converged states are locked, and the shift moves up to the next level.
    """
    layout, rows = problem.layout, slice(None) if stored.rows is None else stored.rows
    if "factors" not in problem.memo:  # a run that goes on needs them again
        problem.memo["factors"] = _factorised(problem, request, stored.matrix)
    factors, radius, bounds = problem.memo["factors"]
    first, reach, wanted = factors.shift, radius, start.levels
    # The tolerance refers to the width of the spectrum, and the levels are within the radius.
    error = working_tol(problem, request) / 8 * max(problem.scales.width / (radius or np.inf), 1)
    locked = np.zeros((problem.size, 0), problem.dtype)

    def apply(layout: Layout, block: Array, refined: bool = False) -> Array:
        layout.products += block.shape[1]
        solution = np.zeros((problem.size, block.shape[1]), problem.dtype, order="F")
        used = factors if refined else factors.rounded(error)
        solution[rows] = used.solve(_outside(layout.gather(block), locked)[rows], refined)
        return layout.place(_outside(solution, locked))

    ranged = request.target is None and not request.by_overlap
    least = 0.0 if ranged and request.count is not None else -np.inf
    width = min(max(_WIDTH, start.width), problem.size)
    label = f"shift_invert, {request.describe()}"
    may_move = ranged and problem.depth is None and problem.resource("checkpoint") is None
    for moves_left in reversed(range(1 + _MOST_MOVES * may_move)):
        beyond = -1 / reach if reach else -np.inf
        goal = _goal(problem, request, wanted, beyond, priority=lambda x: -abs(x), least=least)
        block = layout.random(width, seed=0)
        block = block if stored.rows is None and not locked.size else apply(layout, block)
        pairs = thick_restart(problem, label, apply, goal, block, 2)
        # One more solve damps what is left of the far levels, which weigh most in the residual.
        pairs = pairs._replace(states=apply(layout, pairs.states, True) / pairs.values)
        values, residuals = pairs.values, pairs.residuals
        done = pairs.needed & (residuals <= 8 * goal.tol * np.abs(values))
        pending = np.flatnonzero(pairs.needed & ~done & (values >= least))
        if pairs.excess <= 2 or not (moves_left and pending.size):
            break
        locked = np.linalg.qr(np.hstack([locked, layout.gather(pairs.states)[:, done]]))[0]
        wanted = max(wanted - int((done & (values >= least)).sum()), 1)
        value, side = values[pending[0]], np.sign(values[pending[0]])
        short = 1 / (value + 2 * side * residuals[pending[0]])  # stops short of that level
        step = 0.05 * abs(1 / value - short)
        factors = near(stored.matrix, float(factors.shift + short), float(step), problem.dtype)
        reach = 1.001 * abs(first + side * radius - factors.shift)

    marker = factors.shift + 1 / pairs.last if pairs.last in pairs.others else np.inf
    around, markers = (factors.shift, 1 / abs(pairs.last), bounds), np.array([marker], values.dtype)
    if request.by_overlap and done.any():  # the weights in P tell whether the others matter
        markers = factors.shift + 1 / values[pairs.needed & ~done]
        pairs = pairs._replace(needed=done, excess=0)
    if factors.shift == first:
        return _in_energy(problem, request, pairs, around, width, markers)
    pairs = pairs._replace(
        states=layout.place(np.hstack([locked, layout.gather(pairs.states)])),
        needed=np.r_[np.ones(locked.shape[1], bool), pairs.needed],
    )
    # Width 0 says that this run was no random search, so the range between the shifts is checked.
    proposal = _in_energy(problem, request, pairs, around, 0, markers)
    low, high = proposal.covered
    if factors.shift > first:
        return proposal._replace(covered=(min(low, request.window[0]), high))
    return proposal._replace(covered=(low, max(high, request.window[1])))


def _outside(block: np.ndarray, states: np.ndarray) -> np.ndarray:
    return block - states @ (states.conj().T @ block) if states.size else block


def _factorised(
    problem: Problem, request: Request, matrix: Any
) -> tuple[Factorisation, float, tuple[float, float]]:
    """The factors, how far from their shift the request reaches, and bounds on the spectrum."""
    bounds = gershgorin_bounds(matrix)
    centre, radius = map(float, _centre(problem, request, bounds))
    # A fraction of the mean spacing that no lattice's levels are likely to share.
    typical = float(np.median(abs(elements(matrix)).sum(axis=1))) or bounds[1] - bounds[0] or 1.0
    step = 0.0477 * min(radius or np.inf, typical / matrix.shape[0])
    if centre <= bounds[0]:
        factors = below_spectrum(matrix, centre, step, problem.dtype)
        bounds = max(bounds[0], factors.shift), bounds[1]
        centre, radius = bounds[0], max(centre + radius - bounds[0], 0)
    else:
        factors = near(matrix, centre, step, problem.dtype)
    return factors, 1.001 * (radius + abs(factors.shift - centre)), bounds


def polynomial_filter(problem: Problem, request: Request, start: Start) -> Proposal:
    """A Chebyshev polynomial of (H - centre)^2, which is above 1 only within a radius."""
    layout, xp, real = problem.layout, problem.layout.xp, np.finfo(problem.dtype).dtype
    bounds = spectral_bounds(layout)
    centre, window = _centre(problem, request, bounds)
    far = xp.maximum(bounds[1] - centre, centre - bounds[0])
    width = random_width(problem, request, start, max(_WIDTH, problem.operator._block_width))
    width = min(max(width, _WIDTH), problem.size)
    # Too large a radius only lowers the degree. The levels are denser than on average.
    radius = xp.minimum(8 * far * (start.levels + _EXTRA) / problem.size, 2 * window)
    radius = xp.maximum(radius, far / problem.size / 4)
    label, working = f"polynomial_filter, {request.describe()}", problem
    while True:
        radius = xp.minimum(radius, far / 2)
        apply, value_at, distance_of = _filter(
            problem, *(xp.asarray(x, real) for x in (centre, radius, far))
        )
        beyond = xp.minimum(-value_at(window) if request.count is None else np.inf, -1)
        goal = _goal(problem, request, start.levels, beyond, priority=operator.neg)
        pairs = thick_restart(working, label, apply, goal, layout.random(width, seed=0), 1)
        covered = request.count is None and radius > window
        if problem.traced or pairs.last > 1 or covered or radius >= far / 2:
            break
        radius *= 4
        if (path := working.resource("checkpoint")) is not None:
            working = working.with_resources(checkpoint=f"{path}.wider")
    pairs = pairs._replace(needed=pairs.needed & (pairs.values > 1), exhausted=False)
    reach = distance_of(pairs.last)
    # Only the distance of the next level is known, so both sides of the centre are marked.
    markers = xp.where(
        (pairs.last == pairs.others).any(), centre + reach * xp.asarray([-1, 1]), np.inf
    )
    return _in_energy(problem, request, pairs, (centre, reach, bounds), width, markers.astype(real))


def _filter(
    problem: Problem, centre: Array, radius: Array, far: Array
) -> tuple[Partial, Callable[[Any], Any], Callable[[Any], Any]]:
    """The filter, its value at a distance from the centre (where it is 10), and the inverse."""
    xp = problem.layout.xp
    degree = xp.ceil(1.5 * far / radius)
    offset, slope = (far**2 + radius**2) / (far**2 - radius**2), 2 / (far**2 - radius**2)

    def value_at(distance: Any) -> Any:
        return xp.cosh(degree * xp.arccosh(xp.maximum(offset - slope * distance**2, 1)))

    def distance_of(value: Any) -> Any:
        rise = 2 * xp.sinh(xp.arccosh(xp.maximum(value, 1)) / degree / 2) ** 2
        return xp.maximum(radius**2 - rise / slope, 0) ** 0.5

    return Partial(_filtered, degree, xp.asarray([offset, slope, centre])), value_at, distance_of


def _filtered(degree: Any, shape: Array, layout: Layout, block: Array) -> Array:
    """``shape`` holds the offset, the slope and the centre."""

    def step(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        count, previous, current = state
        shifted = _shifted(layout.multiply(current), current, shape[2])
        weights = shape * layout.xp.where(count == 0, 1, np.array([2, 2, 1], shape.dtype))
        following = _chebyshev(layout.multiply(shifted), shifted, current, previous, weights)
        return count + 1, current, following

    return layout.while_loop(lambda x: x[0] < degree, step, (0, 0 * block, block))[2]


@kernel(reuse=0)
def _shifted(product: Array, block: Array, centre: Array) -> Array:
    return product - centre * block


@kernel(reuse=0)
def _chebyshev(
    product: Array, shifted: Array, current: Array, previous: Array, weights: Array
) -> Array:
    return weights[0] * current - weights[1] * (product - weights[2] * shifted) - previous


def _in_energy(
    problem: Problem,
    request: Request,
    pairs: Pairs,
    reach: tuple[Any, Any, tuple[Any, Any]],
    width: int,
    markers: Array,
) -> Proposal:
    """The Ritz pairs of H itself, in the span of the converged states.

    Args:
        reach: the centre, the distance from it of the last pair, and bounds on the spectrum.
        markers: where the last pair lies, if it has not converged; or inf.
    """
    layout, xp, count = problem.layout, problem.layout.xp, len(pairs.needed)
    states = pairs.states * pairs.needed
    states, _, factor = subspace.orthonormalise(xp, layout.zeros(1), 0, states, 1e-3)
    image, live = layout.multiply(states), magnitude(factor).sum(axis=1) > 0
    energies, rotation, exists = subspace.eigenpairs(xp, xp.asarray(gram(states, image)), live)
    states, image = (subspace.combine(x, count, rotation) for x in (states, image))
    residuals = xp.asarray(lengths(image - states * energies))
    # The farthest level may be one of a multiplet, or mixed with its mirror image about the centre.
    centre, radius, bounds = reach
    radius = radius * (1 - epsilon(problem.dtype) ** 0.4)
    accurate = residuals <= problem.scales.residual_limit(problem.tol, problem.dtype)
    exists &= pairs.exhausted | accurate | (xp.hypot(energies - centre, residuals) < radius)
    order = xp.argsort(~exists, stable=True)
    low, high = centre - radius, centre + radius
    return propose_states(
        *(problem, request, Origin.RANDOM, (energies[order], states[:, order], residuals[order])),
        *(exists[order], markers, image[:, order]),
        width=width * pairs.sealed,
        covered=(
            xp.where(low <= bounds[0], -np.inf, low),
            xp.where(high >= bounds[1], np.inf, high),
        ),
        exhausted=pairs.exhausted,
        excess=pairs.excess,
        depth=pairs.steps,
    )
