"""Block Lanczos with thick restarts (Wu and Simon), in a basis of fixed size.

It finds the lowest levels of H, or of a function of H that brings other levels to the bottom.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from ..base.arrays import Array, adjoint, epsilon, kernel, magnitude, namespace
from ..base.blocks import gram, times
from ..base.control import bounded, put
from ..chain import subspace
from ..chain.iteration import Progress, iterate
from ..chain.ritz import degeneracy, norms
from ..chain.subspace import Subspace
from ..operators.layout import Layout
from ..operators.probe import Scales
from ..operators.problem import Problem
from .proposal import (
    Origin,
    Proposal,
    Start,
    aim,
    iteration_noise,
    propose_states,
    working_tol,
)
from .request import Request

_WORKING_BLOCKS = 6
_PATIENCE = 4_000
"""How many steps may pass before the residuals have fallen tenfold, or one more level is there."""
_SEALED, _LOOSE = 1e-5, 1e-2
"""The residual of the pair that marks the end of a range, over its distance from the range. It
holds at most that part of a level inside. The first rules out a missed level. At the edge of a band
that takes long, so after a while the second will do, and `certify` has to look for itself."""


class Goal(NamedTuple):
    """Which Ritz pairs must converge: the first by ``priority``, until one of three ends is met.

    Attributes:
        most: so many in all.
        coupled: so many of those that are ``least`` or more, and that have an amplitude in P.
        beyond: the first whose priority is above this.
        relative: whether the tolerance refers to each Ritz value, and not to the width of H.
        marker: whether the last pair only marks the end of the range, and need not be accurate.
        steps: the most to take, unless the problem has a depth.
    """

    most: int
    coupled: int
    beyond: Any
    tol: float
    priority: Callable[[Any], Any] = operator.pos
    least: float = -np.inf
    relative: bool = False
    marker: bool = False
    steps: int = 100_000


class Seed(NamedTuple):
    """The state of an unrestarted run, compressed: Ritz pairs, and its next block."""

    values: Array
    states: Array
    block: Array


class Pairs(NamedTuple):
    """The first ``most`` Ritz pairs by priority. Only the ``needed`` ones have converged.

    Attributes:
        last: the value of the pair that ends the range; it may be among the ``others``.
        sealed: whether that pair has converged so far that no level can hide in it.
    """

    values: Array
    states: Array
    residuals: Array
    needed: Array
    others: Array
    last: Any
    sealed: Any
    exhausted: Any
    excess: Any
    steps: Any


class _State(NamedTuple):
    span: Subspace
    progress: Progress
    block: Array  # the next one
    last: Array  # the one before it, or zeros after a restart
    coupling: Array  # between those two
    values: Array  # by priority, with inf beyond them
    vectors: Array
    residuals: Array
    needed: Array


def basis_sizes(problem: Problem, most: int, width: int) -> tuple[int, int]:
    """How many vectors the basis holds, and how many of them a restart keeps."""
    capacity = min(max(2 * most + 8 * width, 40), problem.size + 2 * width + most)
    if not problem.traced:
        job = f"restarted Lanczos with n = {problem.size:,} and {most:,} states"
        least = most + 2 * width
        capacity = min(
            capacity, least + problem.spare_vectors(least + most + _WORKING_BLOCKS * width, job)
        )
    steps = max(1, (capacity - most) * 2 // 3 // width)
    return capacity, capacity - steps * width


def thick_restart(
    problem: Problem,
    label: str,
    apply: Callable[[Layout, Array], Array],
    goal: Goal,
    start: Array | Seed,
    stride: int = 1_000,
) -> Pairs:
    """The Ritz pairs of ``apply(layout, block)``.

    Args:
        apply: a ``Partial`` if it can be compiled, and a plain function if it needs the host.
        stride: the most steps between two checks of convergence.
    """
    xp, real = problem.layout.xp, np.finfo(problem.dtype).dtype
    block = start.block if isinstance(start, Seed) else start
    width = block.shape[1]
    capacity, kept = basis_sizes(problem, goal.most, width)

    def first_state() -> _State:
        span = Subspace.empty(problem, capacity)
        if isinstance(start, Seed):
            basis, count = subspace.write(span.basis, start.states, 0), len(start.values)
            columns = xp.pad(xp.diag(start.values), ((0, capacity - count), (0, 0)))
            live = xp.ones(count, bool)
            span = span.extended(problem, basis, start.states, columns, live, span.used + count)
        floor, blank = epsilon(real) ** 0.75, xp.zeros(capacity, real)
        first, _, coupling = subspace.orthonormalise(xp, span.basis, span.used, block, floor)
        pairs = blank, 0 * span.projection, blank, blank > 0
        return _State(span, Progress.none(xp, real), first, 0 * first, coupling, *pairs)

    label += f", {goal.most} states in blocks of {width}, a basis of {capacity}"
    settings, long = (apply, goal, width, capacity, kept, stride), ("basis", "block", "last")
    at_once = int(isinstance(apply, Partial))
    end = iterate(problem, label, _engine, settings, first_state(), long, at_once)
    distances = _clearance(problem, goal, end.values, end.needed)
    rough = (distances > 0) & (end.residuals > _aims(problem.scales, goal, end.values))
    sealed, needed = (rough * end.residuals <= _SEALED * distances).all(), end.needed & ~rough
    some = slice(bounded(xp, needed.sum(), goal.most))
    states = subspace.combine(end.span.basis, end.span.used, end.vectors[:, some] * needed[some])
    exhausted = ~end.coupling.any() & (needed == xp.isfinite(end.values)).all()
    others, last = xp.where(needed, np.inf, end.values), end.values[end.needed.sum() - 1]
    facts = others, last, sealed, exhausted, end.progress.excess, end.progress.steps - 1
    return Pairs(end.values[some], states, end.residuals[some], needed[some], *facts)


def _aims(scales: Scales, goal: Goal, levels: Array) -> Array:
    xp = namespace(levels)
    values = xp.where(xp.isfinite(levels), levels, 0)
    rounding = degeneracy(magnitude(values).max())
    if goal.relative:  # close levels are told apart afterwards, by H itself
        return goal.tol * magnitude(values) + rounding / 16
    return aim(values, rounding, xp.sort(levels), xp.sort(levels), scales, goal.tol)


def _clearance(problem: Problem, goal: Goal, values: Array, needed: Array) -> Array:
    """For the marker, its distance from the range. For the other pairs, 0."""
    xp = problem.layout.xp
    priority, last = goal.priority(xp.where(needed, values, 0)), xp.maximum(needed.sum() - 1, 0)
    before = priority[xp.maximum(last - (goal.relative & (needed.sum() >= goal.coupled)), 0)]
    distance = priority[last] - xp.minimum(goal.beyond, before)
    marker = (xp.arange(len(values)) == last) & goal.marker
    return xp.where(marker, distance, 0).astype(values.dtype)


def _engine(
    problem: Problem,
    apply: Callable[[Layout, Array], Array],
    goal: Goal,
    width: int,
    capacity: int,
    kept: int,
    stride: int,
) -> tuple[Callable[[_State], Any], Callable[[_State], _State]]:
    layout, xp, eps = problem.layout, problem.layout.xp, epsilon(problem.dtype)
    real, rank, scales = np.finfo(problem.dtype).dtype, xp.arange(capacity), problem.scales
    most_steps = goal.steps if problem.depth is None else problem.depth + 1

    def restart(state: _State) -> _State:
        span, live = state.span, xp.isfinite(state.values) & (rank < kept)
        span = Subspace(
            basis=subspace.compress(span.basis, span.used, state.vectors[:, :kept]),
            projection=xp.diag(xp.where(live, state.values, 0)).astype(problem.dtype),
            amplitudes=span.amplitudes @ state.vectors * live,
            live=live,
            used=0 * span.used + kept,
        )
        return state._replace(span=span, last=0 * state.last)

    def grow(state: _State) -> _State:
        span, block, new = state.span, state.block, norms(state.coupling.T) > 0
        first, used = span.used, span.used + width
        residual, diagonal = _local(apply(layout, block), block, state.last, state.coupling)
        basis = subspace.write(span.basis, block, first)
        size = xp.maximum(norms(xp.asarray(diagonal)).max(), norms(span.projection).max())
        floor = 32 * eps * size
        following, columns, coupling = subspace.orthonormalise(xp, basis, used, residual, floor)
        local = put(xp, 0 * columns, xp.asarray(diagonal), first, 0)
        before = put(xp, 0 * columns, adjoint(state.coupling), xp.maximum(first - width, 0), 0)
        columns = columns + local + before * xp.asarray(state.last.any())
        return state._replace(
            span=span.extended(problem, basis, block, columns, new, used),
            progress=state.progress._replace(steps=state.progress.steps + 1),
            block=following,
            last=block,
            coupling=coupling,
        )

    def cycle(state: _State) -> _State:
        state = layout.update_if(state.span.used + width > capacity, restart, state)
        until = xp.minimum(state.progress.steps + stride, most_steps)

        def has_room(state: _State) -> Any:
            room = state.span.used + width <= capacity
            return room & (state.progress.steps < until) & state.coupling.any()

        state = layout.while_loop(has_room, grow, state)
        span, progress = state.span, state.progress
        values, vectors, exists = subspace.eigenpairs(xp, span.projection, span.live)
        levels = xp.where(exists, values, np.inf)
        rounding, aims = degeneracy(magnitude(values * exists).max()), _aims(scales, goal, levels)
        tail = put(
            xp, xp.zeros((width, capacity), problem.dtype), state.coupling, 0, span.used - width
        )
        residuals = norms(tail @ vectors)
        ratios = residuals / xp.where(aims > 0, aims, 1)
        counted = exists & (values >= goal.least)
        if problem.space is not None:
            noise = iteration_noise(values, residuals, rounding, levels) + 1e4 * eps
            counted &= (ratios > 1) | (norms(span.amplitudes @ vectors) > noise)

        priority = xp.where(exists, goal.priority(values), np.inf)
        order = xp.argsort(priority, stable=True)
        earlier = xp.cumsum(counted[order]) - counted[order]
        needed = (
            (earlier < goal.coupled)
            & (rank <= (priority <= goal.beyond).sum())
            & (rank < goal.most)
        )
        lacking = (needed & ~exists).any() & state.coupling.any()
        needed &= exists
        share = xp.where(progress.steps < 20 + 2 * goal.most, _SEALED, _LOOSE).astype(real)
        aims = xp.maximum(aims[order], share * _clearance(problem, goal, levels[order], needed))
        ratios = residuals[order] / xp.where(aims > 0, aims, 1)
        excess = xp.where(lacking, np.inf, (ratios * needed).max()).astype(real)
        # The digits that are still to be gained. A pair that is not yet there lacks them all.
        digits = xp.where(needed, xp.log10(xp.maximum(ratios, 1)), 20)
        error = digits.sum().astype(real)
        return state._replace(
            progress=progress.noted(xp, excess, error, error < progress.record - 1),
            values=levels[order],
            vectors=vectors[:, order],
            residuals=residuals[order],
            needed=needed,
        )

    def go_on(state: _State) -> Any:
        return state.progress.goes_on(_PATIENCE, most_steps) & state.coupling.any()

    return go_on, cycle


@kernel()
def _local(product: Array, block: Array, last: Array, coupling: Array) -> tuple[Array, Array]:
    """The three-term recurrence. It leaves so little to reorthogonalise that one sweep will do."""
    product = product - times(last, adjoint(coupling))
    diagonal = gram(block, product)
    return product - times(block, diagonal), diagonal


def random_width(problem: Problem, request: Request, start: Start, usual: int) -> int:
    """The width of a random start. Under jit it cannot be widened, so it fits any multiplet."""
    most = min(request.count or problem.size, problem.size)
    return most if problem.traced else max(min(most, usual), start.width)


def spare_levels(problem: Problem, wanted: int) -> int:
    """With a model space there is room for decoupled levels too, which rounding lets in."""
    return (
        wanted
        if problem.space is None
        else min(wanted + max(wanted, 8) // (1 if problem.traced else 2), problem.size)
    )


def restarted_lanczos(
    problem: Problem, request: Request, start: Start, seeds: list[Seed] | None = None
) -> Proposal:
    """The levels from the bottom of the spectrum up to those asked for.

    It takes its seed out of ``seeds``, if there is one, so that no caller holds that memory.
    """
    layout, (low, high) = problem.layout, request.window
    width = (
        0 if problem.space else random_width(problem, request, start, problem.operator._block_width)
    )
    most, tol = spare_levels(problem, start.levels), working_tol(problem, request)
    goal = Goal(most, start.levels, high, tol, least=low, marker=width > 0)

    def first_block() -> Array:
        if start.missed is None:
            return layout.random(width, seed=0) if width else problem.model_vectors()
        return layout.place(
            np.hstack([*map(layout.gather, (problem.model_vectors(), start.missed))])
        )

    label = f"lanczos, {request.describe()}"
    found = thick_restart(
        problem, label, Partial(Layout.multiply), goal, seeds.pop() if seeds else first_block()
    )
    return propose_states(
        *(problem, request, Origin.RANDOM if width else Origin.MODEL_SPACE),
        *(found[:3], found.needed, found.others),
        width=width * found.sealed,
        covered=(-np.inf, found.last),
        exhausted=found.exhausted,
        decoupled=found.exhausted * (problem.size - found.needed.sum()),
        excess=found.excess,
        depth=found.steps,
    )
