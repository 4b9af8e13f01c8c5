"""Block Davidson, preconditioned by the diagonal of H.

Each step adds r / (diag H - E) for each state that it follows: those with most weight in P, or the
lowest. A full basis restarts from the current and the previous states.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, adjoint, epsilon, hermitian_part, kernel
from ..base.blocks import dots, lengths
from ..base.sizes import DAVIDSON_BLOCKS, WIDE_BLOCK
from ..chain.ritz import degeneracy, norms
from ..operators.nearby import nearby_part
from ..operators.problem import Problem
from . import subspace
from .proposal import (
    Origin,
    Proposal,
    Start,
    aim,
    amplitudes_of,
    local_limit,
    propose_states,
    seen_on_diagonal,
    working_tol,
)
from .request import Request

_WORKING_BLOCKS = 7
_MOST_STEPS = 10_000


class _State(NamedTuple):
    basis: Array
    image: Array  # H times the basis
    block: Array  # the corrections to add next
    active: Array  # which of those are not zero
    projection: Array
    amplitudes: Array
    live: Array
    used: Any
    values: Array  # every Ritz value, with inf beyond them
    followed: Array  # places among those
    current: Array  # the coefficients of the followed states
    previous: Array
    residuals: Array
    spread: Array  # the norm of |diag H - E| |psi| when it was last measured
    excess: Any
    steps: Any
    record: Any  # the excess when it last fell tenfold
    record_step: Any


def davidson(problem: Problem, request: Request, start: Start, patience: int) -> Proposal:
    """``patience`` is how many steps may pass before the residuals have fallen tenfold."""
    wanted = request.states(problem.size) if request.by_overlap else start.levels
    if start.states is not None:
        blocks = (x for x in (start.states, start.missed) if x is not None)
        problem = problem.changed(start=np.hstack([problem.layout.gather(x) for x in blocks]))
    elif (
        request.spanning
        and wanted == request.states(problem.size)
        and (part := nearby_part(problem))
    ):
        inner, rows = part
        first = _converge(inner, Request.of_states("overlap", wanted), wanted, patience)
        problem.layout.products += math.ceil(len(rows) / problem.size * inner.layout.products)
        if first.excess <= 1 and first.expand is not None:
            states = np.zeros((problem.size, wanted), problem.dtype, order="F")
            states[rows] = first.expand(first.pairs.vectors)
            problem = problem.changed(start=states)
    return _converge(problem, request, wanted, patience)


def _converge(problem: Problem, request: Request, wanted: int, patience: int) -> Proposal:
    layout, xp = problem.layout, problem.layout.xp
    given = problem.space.dimension if problem.space else 0
    given = given if problem.start is None else problem.start.shape[1]
    width = wanted if request.by_overlap else max(wanted, given)
    capacity = _capacity(problem, width)
    scales, tol = problem.scales, working_tol(problem, request)
    real = np.finfo(problem.dtype).dtype
    diagonal = None if problem.diagonal is None else layout.place(problem.diagonal[:, None])
    most_steps = _MOST_STEPS if problem.depth is None else problem.depth + 1

    def restart(state: _State) -> _State:
        step = state.previous - state.current @ (adjoint(state.current) @ state.previous)
        step = _unit_columns(step * state.active)
        step = subspace.orthonormalise(xp, state.current, width, step, 1e-3)[0]
        kept = xp.hstack([state.current, step])
        basis, image = (subspace.compress(x, state.used, kept) for x in (state.basis, state.image))
        kept = xp.pad(kept, ((0, 0), (0, capacity - 2 * width)))
        return state._replace(
            basis=basis,
            image=image,
            projection=hermitian_part(adjoint(kept) @ state.projection @ kept),
            amplitudes=state.amplitudes @ kept,
            live=norms(kept) > 0.5,
            used=0 * state.used + subspace.extent(xp, norms(kept) > 0.5),
            current=adjoint(kept) @ state.current,
        )

    def step(state: _State) -> _State:
        block = subspace.without_dead(xp, state.block, state.active)
        state = layout.update_if(state.used + block.shape[1] > capacity, restart, state)
        first, floor = state.used, epsilon(real) ** 0.75
        block, _, factor = subspace.orthonormalise(xp, state.basis, first, block, floor)
        new = norms(factor.T) > 0
        used = xp.maximum(first + subspace.extent(xp, new), width)
        product = subspace.multiply(layout, block)
        basis = subspace.write(state.basis, block, first)
        image = subspace.write(state.image, product, first)
        columns = subspace.overlaps(xp, basis, used, product)
        projection = subspace.extended(xp, state.projection, columns, first)
        amplitudes = subspace.put(xp, state.amplitudes, amplitudes_of(problem, block), 0, first)
        live = subspace.put(xp, state.live[None], new[None], 0, first)[0]
        del block, product

        values, vectors, exists = subspace.eigenpairs(xp, projection, live)
        followed = xp.arange(width)
        if request.by_overlap:
            followed = xp.sort(xp.argsort(-norms(amplitudes @ vectors), stable=True)[:width])
        current, energies = vectors[:, followed], values[followed]
        defects = subspace.combine(image, used, current)
        defects -= subspace.combine(basis, used, current * energies)
        residuals = xp.asarray(lengths(defects))

        values = levels = outside = xp.where(exists, values, np.inf)
        if request.spanning:
            outside = xp.sort(
                xp.where(xp.isin(xp.arange(capacity), followed[:wanted]), np.inf, values)
            )
        # The size of H as these states see it. The norm may be that of a wall which they avoid.
        nearby = abs(values[xp.minimum(live.sum() - 1, 2 * width)])
        rounding = degeneracy(abs(energies) + xp.minimum(nearby, state.spread))
        aims = aim(energies, rounding, levels, outside, scales, tol, floor=rounding / 16)

        def look_locally(_: Any) -> tuple[Array, Array]:
            assert diagonal is not None
            states = subspace.combine(basis, used, current)
            seen, spread = map(xp.asarray, seen_on_diagonal(states, diagonal, energies))
            sizes = abs(energies) + spread
            floor = epsilon(real) * xp.maximum(32 * sizes, 4 * sizes.max())
            return xp.minimum(
                aims, xp.maximum(local_limit(seen, spread, scales, tol) / 2, floor)
            ), spread

        spread = state.spread
        if diagonal is not None:
            nearly = (residuals <= 4 * aims)[:wanted].all()
            aims, spread = layout.update_if(nearly, look_locally, (aims, spread))
        ratios = (residuals / xp.maximum(aims, np.finfo(real).tiny ** 0.5)) * (
            xp.arange(width) < wanted
        )
        excess = ratios.max().astype(real)
        fell = (excess < state.record / 10) | ((spread < state.spread / 10).any())
        active = residuals > aims
        block = _corrections(defects, diagonal, energies, residuals, active)
        stuck = ~new.any()
        return _State(
            basis=basis,
            image=image,
            block=block,
            active=active,
            projection=projection,
            amplitudes=amplitudes,
            live=live,
            used=used,
            values=values,
            followed=followed,
            current=current,
            previous=state.current,
            residuals=residuals,
            spread=spread,
            excess=excess,
            steps=state.steps + 1,
            record=xp.where(fell, excess, state.record),
            record_step=xp.where(fell | stuck, state.steps - patience * stuck, state.record_step),
        )

    def at_rounding(state: _State) -> Any:
        size = abs(state.values[state.followed]) + xp.where(
            xp.isfinite(state.spread), state.spread, 0
        )
        return (state.active * state.residuals <= 1e3 * epsilon(real) * size.max())[:wanted].all()

    def go_on(state: _State) -> Any:
        stalled = state.steps - state.record_step > xp.where(at_rounding(state), 10, patience)
        return (state.excess > 1) & ~stalled & (state.steps < most_steps)

    def first_state() -> _State:
        zero, infinite = xp.asarray(0), xp.asarray(np.inf, real)
        rows = problem.space.dimension if problem.space else 1
        square, blank = (xp.zeros((capacity, k), problem.dtype) for k in (capacity, width))
        return _State(
            basis=subspace.allocate(layout, capacity),
            image=subspace.allocate(layout, capacity),
            block=_start(problem, request, width),
            active=xp.ones(width, bool),
            projection=square,
            amplitudes=xp.zeros((rows, capacity), problem.dtype),
            live=xp.zeros(capacity, bool),
            used=zero,
            values=xp.zeros(capacity, real),
            followed=xp.arange(width),
            current=blank,
            previous=blank,
            residuals=xp.zeros(width, real),
            spread=xp.full(width, infinite),
            excess=infinite,
            steps=zero,
            record=infinite,
            record_step=zero,
        )

    label = f"davidson, {request.describe()}, {width} states, a basis of {capacity}"
    end = subspace.iterate(problem, label, go_on, step, first_state(), ("basis", "image", "block"))
    places, current = end.followed[:wanted], end.current[:, :wanted]
    others = xp.where(xp.isin(xp.arange(capacity), places), np.inf, end.values)
    energies, exists = end.values[places], xp.isfinite(end.values[places])
    states, image = (subspace.combine(x, end.used, current) for x in (end.basis, end.image))
    top = xp.where(exists, energies, -np.inf).max()
    return propose_states(
        *(problem, request, Origin.GUESS, (energies, states, end.residuals[:wanted])),
        *(exists, others, image),
        covered=(-np.inf, top),
        exhausted=exists.sum() == problem.size,
        excess=xp.where(at_rounding(end), 0, end.excess),  # then `certify` tells if that is enough
        depth=end.steps - 1,
    )


def _capacity(problem: Problem, width: int) -> int:
    """The size of the basis: as many blocks as pay, and as fit in memory twice."""
    blocks = max(DAVIDSON_BLOCKS[width >= WIDE_BLOCK], 12 // width)
    if problem.traced:
        return blocks * width
    if problem.operator._diagonal_dominates:  # its products cost far more than a larger basis
        blocks = max(blocks, min(32, 96 // width))
    job = f"Davidson with n = {problem.size:,} and {width:,} states"
    spare = problem.spare_vectors((_WORKING_BLOCKS + 6) * width, job)
    return min(blocks, 3 + spare // (2 * width)) * width


def _start(problem: Problem, request: Request, width: int) -> Array:
    """The caller's states or P; beside them, random vectors that lean to the lowest diagonal."""
    layout, xp = problem.layout, problem.layout.xp
    given = None if problem.start is None else xp.nan_to_num(problem.start)
    if problem.space and (given is None or (request.by_overlap and given.shape[1] != width)):
        model = problem.space.vectors(problem.dtype)
        # Other states than d: what they hold of P is the best guess.
        given = model if given is None else given @ (adjoint(given) @ model) + model / 1e3
    if given is not None and given.shape[1] == width:
        return _unit_columns(layout.place(given))
    block = layout.random(width, seed=5)
    if problem.diagonal is not None:
        heights = problem.diagonal - problem.diagonal.min()
        typical = xp.sort(heights)[min(4 * width, problem.size - 1)]
        typical = xp.where(typical > 0, typical, xp.where(heights > 0, heights, np.inf).min() / 1e6)
        block = block * layout.place(1 / (1 + heights / typical)[:, None] ** 4)
    if given is not None:
        extra = ((0, 0), (0, width - given.shape[1]))
        block = layout.place(xp.pad(given, extra)) + block * (np.arange(width) >= given.shape[1])
    return _unit_columns(block)


@kernel()
def _unit_columns(block: Array) -> Array:
    length = lengths(block)
    return block / (length + (length == 0))


@kernel(reuse=0)
def _corrections(
    defects: Array, diagonal: Array | None, energies: Array, residuals: Array, active: Array
) -> Array:
    """r / (diag H - E), damped where a gap below the residual would make it all of the step."""
    if diagonal is not None:
        gaps = (diagonal.T - energies[:, None]).T  # stored by columns, as the defects are
        defects *= gaps
        gaps *= gaps
        gaps += (residuals / 8) ** 2 + np.finfo(gaps.dtype).tiny
        defects /= gaps
    length = dots(defects, defects) ** 0.5
    defects *= active / (length + (length == 0))
    return defects
