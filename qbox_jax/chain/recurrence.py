"""Lanczos recurrences that keep no basis, and what they tell of a vector's spectral measure."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array, adjoint, epsilon, kernel, magnitude
from ..base.blocks import dots, lengths, without
from ..base.control import set_columns
from ..operators.layout import Layout
from ..operators.programs import one_program

Carry = TypeVar("Carry")

_QUADRATURE_STEPS = 48
_MOST_STEPS = 2_000


def _recurrence(
    layout: Layout,
    start: Array,
    known: Array,
    update: Callable[[Any, Array, Array, Array, Carry], Carry],
    go_on: Callable[[Any, Carry], Any],
    carry: Carry,
) -> Carry:
    """Lanczos from each column, outside the orthonormal states that are ``known``.

    ``update`` gets the number of the step, its alpha, and the betas before and after it.
    """
    xp = layout.xp

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, previous, current, before, carry = state
        product = without(layout.multiply(current), known)
        following, *small = _advance(product, current, previous, before)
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


@one_program()
def quadrature(layout: Layout, start: Array, known: Array, needed: Any) -> tuple[Array, Array]:
    """Gauss's nodes and weights for the spectral measure of each column; shape (columns, steps)."""
    xp, real = layout.xp, np.finfo(layout.dtype).dtype

    def update(count: Any, alpha: Array, before: Array, after: Array, carry: Array) -> Array:
        # After a breakdown the first node is repeated, with no weight.
        alpha = xp.where((count > 0) & (before == 0), carry[0, :, 0], alpha)
        return set_columns(xp, carry, count, xp.stack([alpha, after]))

    def go_on(count: Any, _: Array) -> Any:
        return needed & (count < _QUADRATURE_STEPS)

    blank = xp.zeros((2, start.shape[1], _QUADRATURE_STEPS), real)
    alphas, betas = _recurrence(layout, without(start, known), known, update, go_on, blank)
    lower = np.eye(_QUADRATURE_STEPS, k=-1, dtype=real) * betas[:, None]
    diagonal = np.eye(_QUADRATURE_STEPS, dtype=real) * alphas[:, None]
    nodes, vectors = xp.linalg.eigh(diagonal + lower + adjoint(lower))
    return nodes, vectors[:, 0] ** 2


@one_program()
def is_clear_of(
    layout: Layout, vector: Array, states: Array, energies: Array, tol: float, needed: Any
) -> Any:
    """Whether a vector has no part in a level at these energies, outside some states.

    The Christoffel function 1 / sum_j p_j(E)^2 of the Lanczos polynomials bounds such a part.
    """
    xp = layout.xp
    start = without(vector, states)
    enough = xp.asarray(lengths(start)) / (10 * tol + 1e4 * epsilon(layout.dtype))

    def update(_: Any, alpha: Array, before: Array, after: Array, carry: Any) -> Any:
        older, last, total = carry
        new = ((energies - alpha) * last - before * older) / xp.where(after > 0, after, 1)
        total = xp.where(after > 0, xp.hypot(total, new), np.inf)
        return last * (total < enough), new * (total < enough), total

    def go_on(count: Any, carry: Any) -> Any:
        return needed & (count < _MOST_STEPS) & (carry[2] < enough).any()

    ones = xp.ones(energies.shape, energies.dtype)
    carry = _recurrence(layout, start, states, update, go_on, (0 * ones, ones, ones))
    return ~needed | (carry[2] >= enough).all()


def spectral_bounds(layout: Layout) -> tuple[Any, Any]:
    """Energies below and above every level: the extreme Ritz values, with a margin."""
    values, _ = quadrature(layout, layout.random(1, seed=6), layout.zeros(1), True)
    low, high = values[0, 0], values[0, -1]
    margin = (
        0.02 * (high - low)
        + 1e3 * epsilon(layout.dtype) * magnitude(values).max()
        + np.finfo(values.dtype).tiny ** 0.25
    )
    return low - margin, high + margin
