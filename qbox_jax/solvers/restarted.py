"""Block Lanczos with thick restarts (Wu and Simon), in a basis of fixed size.

It finds the lowest levels of H, or of a function of H that brings other levels to the bottom.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, adjoint, epsilon, kernel, magnitude
from ..blocks import gram, times
from ..chain.ritz import degeneracy, norms
from ..operators.problem import Problem
from . import subspace
from .candidates import (
    Candidates,
    amplitudes_of,
    iteration_noise,
    widened,
    working_tol,
)
from .iteration import iterate
from .request import Request
from .select import Solution, aim

_WORKING_BLOCKS = 6
_PATIENCE = 4_000
"""How many steps may pass before the residuals have fallen tenfold, or one more level is there."""


class Goal(NamedTuple):
    """Which Ritz pairs must converge: the first by ``priority``, until one of three ends is met.

    Attributes:
        most: so many in all.
        coupled: so many of those that ``counts`` accepts and that have an amplitude in P.
        beyond: the first whose priority is above this.
        relative: whether the tolerance refers to each Ritz value, and not to the width of H.
        steps: the most to take, unless the problem has a depth.
    """

    most: int
    coupled: int
    beyond: Any
    tol: float
    priority: Callable[[Array], Array] = lambda values: values
    counts: Callable[[Array], Any] = lambda values: True
    relative: bool = False
    steps: int = 100_000


class Seed(NamedTuple):
    """The state of an unrestarted run, compressed: Ritz pairs, and its next block."""

    values: Array
    states: Array
    block: Array


class Pairs(NamedTuple):
    """The first ``most`` Ritz pairs by priority. Only the ``needed`` ones have converged."""

    values: Array
    states: Array
    residuals: Array
    needed: Array
    others: Array
    exhausted: Any
    excess: Any
    steps: Any


class _State(NamedTuple):
    basis: Array
    block: Array  # the next one
    last: Array  # the one before it, or zeros after a restart
    coupling: Array  # between those two
    projection: Array
    amplitudes: Array
    live: Array
    used: Any
    values: Array  # by priority, with inf beyond them
    vectors: Array
    residuals: Array
    needed: Array
    excess: Any
    steps: Any
    record: Any
    record_step: Any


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
    apply: Callable[[Array], Array],
    goal: Goal,
    start: Array | Seed,
    stride: int = 1_000,
) -> Pairs:
    """``stride`` is the most steps between two checks of convergence."""
    layout, xp = problem.layout, problem.layout.xp
    width = (start.block if isinstance(start, Seed) else start).shape[1]
    capacity, kept = basis_sizes(problem, goal.most, width)
    real, rank = np.finfo(problem.dtype).dtype, xp.arange(capacity)
    eps, scales = epsilon(real), problem.scales
    most_steps = goal.steps if problem.depth is None else problem.depth + 1

    def restart(state: _State) -> _State:
        live = xp.isfinite(state.values) & (rank < kept)
        return state._replace(
            basis=subspace.compress(state.basis, state.used, state.vectors[:, :kept]),
            last=0 * state.last,
            projection=xp.diag(xp.where(live, state.values, 0)).astype(problem.dtype),
            amplitudes=state.amplitudes @ state.vectors * live,
            live=live,
            used=0 * state.used + kept,
        )

    def grow(state: _State) -> _State:
        first, used, block = state.used, state.used + width, state.block
        new = norms(state.coupling.T) > 0
        residual, diagonal = _local(apply(block), block, state.last, state.coupling)
        basis = subspace.write(state.basis, block, first)
        size = xp.maximum(norms(xp.asarray(diagonal)).max(), norms(state.projection).max())
        floor = 32 * eps * size
        following, columns, coupling = subspace.orthonormalise(xp, basis, used, residual, floor)
        local = subspace.put(xp, 0 * columns, xp.asarray(diagonal), first, 0)
        fresh = xp.asarray(state.last.any())
        before = subspace.put(
            xp, 0 * columns, adjoint(state.coupling), xp.maximum(first - width, 0), 0
        )
        return state._replace(
            basis=basis,
            block=following,
            last=block,
            coupling=coupling,
            projection=subspace.extended(
                xp, state.projection, columns + local + before * fresh, first
            ),
            amplitudes=subspace.put(xp, state.amplitudes, amplitudes_of(problem, block), 0, first),
            live=subspace.put(xp, state.live[None], new[None], 0, first)[0],
            used=used,
            steps=state.steps + 1,
        )

    def cycle(state: _State) -> _State:
        state = layout.update_if(state.used + width > capacity, restart, state)
        until = xp.minimum(state.steps + stride, most_steps)

        def has_room(state: _State) -> Any:
            return (state.used + width <= capacity) & (state.steps < until) & state.coupling.any()

        state = layout.while_loop(has_room, grow, state)
        values, vectors, exists = subspace.eigenpairs(xp, state.projection, state.live)
        levels = xp.where(exists, values, np.inf)
        size = magnitude(values * exists).max()
        rounding = degeneracy(size)
        if goal.relative:  # close levels are told apart afterwards, by H itself
            aims = goal.tol * magnitude(values) + rounding / 16
        else:
            aims = aim(values, rounding, levels, levels, scales, goal.tol)
        tail = subspace.put(
            xp, xp.zeros((width, capacity), problem.dtype), state.coupling, 0, state.used - width
        )
        residuals = norms(tail @ vectors)
        ratios = residuals / xp.where(aims > 0, aims, 1)
        counted = exists & goal.counts(values)
        if problem.space is not None:
            noise = iteration_noise(values, residuals, rounding, levels) + 1e4 * eps
            counted &= (ratios > 1) | (norms(state.amplitudes @ vectors) > noise)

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
        excess = xp.where(lacking, np.inf, (ratios[order] * needed).max()).astype(real)
        # The digits that are still to be gained. A pair that is not yet there lacks them all.
        digits = xp.where(needed, xp.log10(xp.maximum(ratios[order], 1)), 20)
        progress = digits.sum().astype(real)
        fell = progress < state.record - 1
        return state._replace(
            values=levels[order],
            vectors=vectors[:, order],
            residuals=residuals[order],
            needed=needed,
            excess=excess,
            record=xp.where(fell, progress, state.record),
            record_step=xp.where(fell, state.steps, state.record_step),
        )

    def go_on(state: _State) -> Any:
        stalled = state.steps - state.record_step > _PATIENCE
        return (state.excess > 1) & ~stalled & (state.steps < most_steps) & state.coupling.any()

    def first_state() -> _State:
        zero, infinite = xp.asarray(0), xp.asarray(np.inf, real)
        basis, square = (
            subspace.allocate(layout, capacity),
            xp.zeros((capacity, capacity), problem.dtype),
        )
        amplitudes = xp.zeros(
            (problem.space.dimension if problem.space else 1, capacity), problem.dtype
        )
        used, projection = zero, square
        block = start.block if isinstance(start, Seed) else start
        if isinstance(start, Seed):
            used = zero + len(start.values)
            basis = subspace.write(basis, start.states, 0)
            projection = subspace.put(xp, square, xp.diag(start.values), 0, 0)
            amplitudes = subspace.put(xp, amplitudes, amplitudes_of(problem, start.states), 0, 0)
        block, _, coupling = subspace.orthonormalise(xp, basis, used, block, eps**0.75)
        blank = xp.zeros(capacity, real)
        return _State(
            basis=basis,
            block=block,
            last=0 * block,
            coupling=coupling,
            projection=projection,
            amplitudes=amplitudes,
            live=rank < used,
            used=used,
            values=blank,
            vectors=square,
            residuals=blank,
            needed=rank < 0,
            excess=infinite,
            steps=zero,
            record=infinite,
            record_step=zero,
        )

    label += f", {goal.most} states in blocks of {width}, a basis of {capacity}"
    end = iterate(problem, label, go_on, cycle, first_state(), ("basis", "block", "last"))
    some = slice(goal.most if xp is not np else max(end.needed.sum(), 1))
    states = subspace.combine(end.basis, end.used, end.vectors[:, some] * end.needed[some])
    exhausted = ~end.coupling.any() & (end.needed == xp.isfinite(end.values)).all()
    others = xp.where(end.needed, np.inf, end.values)
    facts = end.residuals[some], end.needed[some], others, exhausted, end.excess, end.steps - 1
    return Pairs(end.values[some], states, *facts)


@kernel()
def _local(product: Array, block: Array, last: Array, coupling: Array) -> tuple[Array, Array]:
    """The three-term recurrence. It leaves so little to reorthogonalise that one sweep will do."""
    product = product - times(last, adjoint(coupling))
    diagonal = gram(block, product)
    return product - times(block, diagonal), diagonal


def random_width(problem: Problem, request: Request, usual: int) -> int:
    """The width of a random start. Under jit it cannot be widened, so it fits any multiplet."""
    most = min(request.count or problem.size, problem.size)
    return most if problem.traced else min(most, usual)


def spare_levels(problem: Problem, wanted: int) -> int:
    """With a model space there is room for decoupled levels too, which rounding lets in."""
    return (
        wanted
        if problem.space is None
        else min(wanted + max(wanted, 8) // (1 if problem.traced else 2), problem.size)
    )


def restarted_lanczos(problem: Problem, request: Request, seed: Seed | None = None) -> Solution:
    """The levels from the bottom of the spectrum up to those asked for."""
    seeds = [] if seed is None else [seed]
    width = None
    if problem.space is None:
        width = (
            seed.block.shape[1]
            if seed
            else random_width(problem, request, problem.operator._block_width)
        )
    del seed

    def find(problem: Problem, wanted: int, width: int) -> Candidates:
        layout, xp, (low, high) = problem.layout, problem.layout.xp, request.window
        goal = Goal(
            spare_levels(problem, wanted),
            wanted,
            high,
            working_tol(problem, request),
            counts=lambda x: x >= low,
        )
        start = (
            seeds.pop()
            if seeds
            else layout.random(width, seed=0)
            if width
            else problem.model_vectors()
        )
        label = f"lanczos, {request.describe()}"
        values, states, residuals, needed, others, exhausted, *rest = thick_restart(
            problem, label, layout.multiply, goal, start
        )
        top = xp.where(needed, values, -np.inf).max()
        values = xp.where(needed, values, 2 * abs(top) + 1)
        covered = -np.inf, xp.where(exhausted, np.inf, top)
        return Candidates(values, states, residuals, needed, others, covered, *rest)

    return widened(problem, request, find, width)
