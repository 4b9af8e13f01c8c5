"""Looking for levels that a solver has not met, by Lanczos recurrences that keep no basis.

An iteration stops once the levels that it sees have converged. A level that is far from P, or very
weakly coupled to it, may not have appeared by then.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import Array, adjoint, epsilon, kernel, magnitude
from ..blocks import dots, lengths, times, without
from ..chain.coupling import generic_combination, model_reach
from ..chain.ritz import norms
from ..control import set_columns
from ..operators.layout import Layout
from ..operators.problem import Problem

Carry = TypeVar("Carry")

_QUADRATURE_STEPS = 48
_MOST_STEPS = 2_000


def _recurrence(
    layout: Layout,
    start: Array,
    restrict: Callable[[Array], Array],
    update: Callable[[Any, Array, Array, Array, Carry], Carry],
    go_on: Callable[[Any, Carry], Any],
    carry: Carry,
) -> Carry:
    """Lanczos from each column, within the subspace that ``restrict`` projects on.

    ``update`` gets the number of the step, its alpha, and the betas before and after it.
    """
    xp = layout.xp

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, previous, current, before, carry = state
        following, *small = _advance(restrict(layout.multiply(current)), current, previous, before)
        alpha, after = map(xp.asarray, small)
        return count + 1, current, following, after, update(count, alpha, before, after, carry)

    length = xp.asarray(lengths(start))
    first = start / xp.where(length > 0, length, 1)
    state = 0, 0 * first, first, 0 * length, carry
    return layout.while_loop(lambda x: go_on(x[0], x[4]), step, state)[4]


@kernel(reuse=0)
def _advance(product: Array, current: Array, previous: Array, beta: Array) -> tuple[Array, ...]:
    product = product - previous * beta
    alpha = dots(current, product)
    product -= current * alpha
    beta = lengths(product)
    return product / (beta + (beta == 0)), alpha, beta


class Sighting(NamedTuple):
    """For each energy whether a level lies below it, and whether none can have been missed."""

    found: Array
    cleared: Any


def below(
    layout: Layout, start: Array, restrict: Callable[[Array], Array], energies: Array, steps: Any
) -> Sighting:
    """Search from one random vector for levels below some energies.

    A negative pivot of T - E proves that there is one. While all are positive, their product
    bounds the part of the start that can lie in such a level.
    """
    xp = layout.xp
    unlikely = 1e-4 / layout.operator.size**0.5  # a random vector has more of any one state

    def update(_: Any, alpha: Array, before: Array, after: Array, carry: Any) -> Any:
        pivots, bounds, found = carry
        pivots = alpha - energies - before**2 / pivots
        positive = xp.where(pivots > 0, pivots, np.inf)
        return positive, xp.minimum(bounds * after / positive, 1e10), found | (pivots <= 0)

    def go_on(count: Any, carry: Any) -> Any:
        return (count < steps) & (carry[1] > unlikely).any()

    start = restrict(start)
    ones = xp.ones(energies.shape, energies.dtype)
    first = ones, ones * (xp.asarray(lengths(start)) > 0), ones < 0
    _, bounds, found = _recurrence(layout, start, restrict, update, go_on, first)
    return Sighting(found, ~found.any() & (bounds <= unlikely).all())


def below_and_away(problem: Problem, states: Array, energies: Array, steps: Any) -> Array:
    """Which energies lie above a level that P can reach, and that lives where the states vanish."""
    layout = problem.layout
    xp, empty = layout.xp, _empty_rows(states)

    def search(start: Array, rows: Array) -> Array:
        return below(layout, start, lambda x: x * rows, energies, steps).found

    found = search(layout.random(1, seed=4), empty)
    if xp is np and not found.any():
        return found
    outward = model_reach(problem, found.any())
    mixing = generic_combination(outward.vectors.shape[1], layout.dtype)[:, None]
    connected = search(times(outward.vectors, mixing), empty * outward.rows * found.any())
    return xp.where(outward.finished, connected, found)


@kernel()
def _empty_rows(states: Array) -> Array:
    weights = (magnitude(states) ** 2).sum(axis=1, keepdims=True)
    return (weights < epsilon(states.dtype) ** 0.5 / len(states)).astype(states.dtype)


def dominant(
    layout: Layout,
    model: Callable[[], Array],
    states: Array,
    amplitudes: Array,
    chosen: Array,
    worthwhile: Any,
) -> Any:
    """Whether no level beyond ``states`` would span P better than one of the chosen.

    With A the chosen amplitudes, a level psi in the place of state s multiplies |det A|^2 by
    |<psi|u_s>|^2, where u = P A^-H. That is below 1 if |u_s| is, outside the known states. If not,
    Gauss quadrature bounds the weight of any one level in u_s by that of two adjacent nodes.
    """
    xp = layout.xp
    dual = adjoint(xp.linalg.pinv(chosen))
    unseen = norms(dual) ** 2 - norms(adjoint(amplitudes) @ dual) ** 2
    worthwhile &= xp.linalg.svdvals(chosen)[-1] > epsilon(chosen.dtype) ** 0.25
    doubtful = worthwhile & (unseen >= 0.99)
    if xp is np:
        if not doubtful.any():
            return worthwhile
        dual, unseen = dual[:, doubtful], unseen[doubtful]

    start = without(times(model(), dual), states)
    _, weights = _quadrature(layout, start, lambda x: without(x, states), doubtful.any())
    return worthwhile & (unseen * (weights[:, 1:] + weights[:, :-1]).max(axis=1) < 0.99).all()


def _quadrature(
    layout: Layout, start: Array, restrict: Callable[[Array], Array], needed: Any
) -> tuple[Array, Array]:
    """Gauss's nodes and weights for the spectral measure of each column; shape (columns, steps)."""
    xp, real = layout.xp, np.finfo(layout.dtype).dtype

    def update(count: Any, alpha: Array, before: Array, after: Array, carry: Array) -> Array:
        # After a breakdown the first node is repeated, with no weight.
        alpha = xp.where((count > 0) & (before == 0), carry[0, :, 0], alpha)
        return set_columns(xp, carry, count, xp.stack([alpha, after]))

    def go_on(count: Any, _: Array) -> Any:
        return needed & (count < _QUADRATURE_STEPS)

    blank = xp.zeros((2, start.shape[1], _QUADRATURE_STEPS), real)
    alphas, betas = _recurrence(layout, start, restrict, update, go_on, blank)
    lower = np.eye(_QUADRATURE_STEPS, k=-1, dtype=real) * betas[:, None]
    diagonal = np.eye(_QUADRATURE_STEPS, dtype=real) * alphas[:, None]
    nodes, vectors = xp.linalg.eigh(diagonal + lower + adjoint(lower))
    return nodes, vectors[:, 0] ** 2


def unmixed(
    layout: Layout, model: Array, states: Array, energies: Array, tol: float, needed: Any
) -> Any:
    """Whether no state is mixed with a degenerate one that is decoupled from P.

    If one were, the rest of P would have a part in that level. The Christoffel function
    1 / sum_j p_j(E)^2 of the Lanczos polynomials bounds the weight of a level at E.
    """
    xp = layout.xp
    mixing = generic_combination(model.shape[1], layout.dtype)[:, None]
    start = without(times(model, mixing), states)
    enough = xp.asarray(lengths(start)) / (10 * tol + 1e4 * epsilon(layout.dtype))

    def update(_: Any, alpha: Array, before: Array, after: Array, carry: Any) -> Any:
        older, last, total = carry
        new = ((energies - alpha) * last - before * older) / xp.where(after > 0, after, 1)
        total = xp.where(after > 0, xp.hypot(total, new), np.inf)
        return last * (total < enough), new * (total < enough), total

    def go_on(count: Any, carry: Any) -> Any:
        return needed & (count < _MOST_STEPS) & (carry[2] < enough).any()

    ones = xp.ones(energies.shape, energies.dtype)
    carry = _recurrence(
        layout, start, lambda x: without(x, states), update, go_on, (0 * ones, ones, ones)
    )
    return ~needed | (carry[2] >= enough).all()


def spectral_bounds(layout: Layout) -> tuple[Any, Any]:
    """Energies below and above every level: the extreme Ritz values, with a margin."""
    values, _ = _quadrature(layout, layout.random(1, seed=6), lambda x: x, True)
    low, high = values[0, 0], values[0, -1]
    margin = (
        0.02 * (high - low)
        + 1e3 * epsilon(layout.dtype) * magnitude(values).max()
        + np.finfo(values.dtype).tiny ** 0.25
    )
    return low - margin, high + margin
