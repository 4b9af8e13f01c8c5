"""Block Davidson, preconditioned by the diagonal of H.

Each step adds r / (diag H - E) for each state that it follows: those with most weight in P, or the
lowest. A full basis restarts from the current and the previous states.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, adjoint, epsilon, hermitian_part, kernel
from ..base.blocks import dots, lengths
from ..base.sizes import DAVIDSON_BLOCKS, WIDE_BLOCK
from ..chain import subspace
from ..chain.iteration import Progress, iterate
from ..chain.ritz import degeneracy, norms
from ..chain.subspace import Subspace
from ..operators.nearby import nearby_part
from ..operators.problem import Problem
from .proposal import (
    Origin,
    Proposal,
    Start,
    aim,
    local_limit,
    propose_states,
    seen_on_diagonal,
    working_tol,
)
from .request import Request
from .sweeps.extrapolation import extrapolated, polished

_WORKING_BLOCKS = 7
_MOST_STEPS = 10_000


class _State(NamedTuple):
    span: Subspace
    progress: Progress
    image: Array  # H times the basis
    block: Array  # the corrections to add next
    active: Array  # which of those are not zero
    values: Array  # every Ritz value, with inf beyond them
    followed: Array  # places among those
    current: Array  # the coefficients of the followed states
    previous: Array
    residuals: Array
    spread: Array  # the norm of |diag H - E| |psi| when it was last measured


def davidson(problem: Problem, request: Request, start: Start, patience: int) -> Proposal:
    """``patience`` is how many steps may pass before the residuals have fallen tenfold."""
    wanted = request.states(problem.size) if request.by_overlap else start.levels
    if start.states is not None:
        blocks = (x for x in (start.states, start.missed) if x is not None)
        problem = problem.changed(start=np.hstack([problem.layout.gather(x) for x in blocks]))
    elif len(request.earlier) > 1 and not problem.traced:
        guess = polished(problem, request, extrapolated(problem, request.earlier))
        if isinstance(guess, Proposal):
            return guess
        problem = problem.changed(start=guess)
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
    real, blank = np.finfo(problem.dtype).dtype, xp.zeros((capacity, width), problem.dtype)

    def first_state() -> _State:
        return _State(
            Subspace.empty(problem, capacity),
            Progress.none(xp, real),
            image=layout.basis(capacity),
            block=_start(problem, request, width),
            active=xp.ones(width, bool),
            values=xp.zeros(capacity, real),
            followed=xp.arange(width),
            current=blank,
            previous=blank,
            residuals=xp.zeros(width, real),
            spread=xp.full(width, np.inf, real),
        )

    label = f"davidson, {request.describe()}, {width} states, a basis of {capacity}"
    settings = request, wanted, width, capacity, working_tol(problem, request), patience
    long = "basis", "image", "block"
    end = iterate(problem, label, _engine, settings, first_state(), long, capacity // width)
    places, current = end.followed[:wanted], end.current[:, :wanted]
    others = xp.where(xp.isin(xp.arange(capacity), places), np.inf, end.values)
    energies, exists = end.values[places], xp.isfinite(end.values[places])
    states, image = (
        subspace.combine(x, end.span.used, current) for x in (end.span.basis, end.image)
    )
    top = xp.where(exists, energies, -np.inf).max()
    return propose_states(
        *(problem, request, Origin.GUESS, (energies, states, end.residuals[:wanted])),
        *(exists, others, image),
        covered=(-np.inf, top),
        exhausted=exists.sum() == problem.size,
        # At rounding, `certify` tells if that is enough.
        excess=xp.where(_at_rounding(problem, end, wanted), 0, end.progress.excess),
        depth=end.progress.steps - 1,
    )


def _engine(
    problem: Problem,
    request: Request,
    wanted: int,
    width: int,
    capacity: int,
    tol: float,
    patience: int,
) -> tuple[Callable[[_State], Any], Callable[[_State], _State]]:
    layout, xp, scales = problem.layout, problem.layout.xp, problem.scales
    real = np.finfo(problem.dtype).dtype
    diagonal = None if problem.diagonal is None else layout.place(problem.diagonal[:, None])
    most_steps = _MOST_STEPS if problem.depth is None else problem.depth + 1

    def restart(state: _State) -> _State:
        step = state.previous - state.current @ (adjoint(state.current) @ state.previous)
        step = _unit_columns(step * state.active)
        step = subspace.orthonormalise(xp, state.current, width, step, 1e-3)[0]
        kept, span = xp.hstack([state.current, step]), state.span
        basis, image = (subspace.compress(x, span.used, kept) for x in (span.basis, state.image))
        kept = xp.pad(kept, ((0, 0), (0, capacity - 2 * width)))
        projection, live = hermitian_part(adjoint(kept) @ span.projection @ kept), norms(kept) > 0.5
        used = 0 * span.used + subspace.extent(xp, live)
        span = Subspace(basis, projection, span.amplitudes @ kept, live, used)
        return state._replace(span=span, image=image, current=adjoint(kept) @ state.current)

    def step(state: _State) -> _State:
        block = subspace.without_dead(state.block, state.active)
        state = layout.update_if(state.span.used + block.shape[1] > capacity, restart, state)
        first, floor = state.span.used, epsilon(real) ** 0.75
        block, _, factor = subspace.orthonormalise(xp, state.span.basis, first, block, floor)
        new = norms(factor.T) > 0
        used = xp.maximum(first + subspace.extent(xp, new), width)
        product = layout.multiply_padded(block)
        basis = subspace.write(state.span.basis, block, first)
        image = subspace.write(state.image, product, first)
        columns = subspace.overlaps(xp, basis, used, product)
        span = state.span.extended(problem, basis, block, columns, new, used)
        del block, product

        values, vectors, exists = subspace.eigenpairs(xp, span.projection, span.live)
        followed = xp.arange(width)
        if request.by_overlap:
            followed = xp.sort(xp.argsort(-norms(span.amplitudes @ vectors), stable=True)[:width])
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
        nearby = abs(values[xp.minimum(span.live.sum() - 1, 2 * width)])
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
        fell = (excess < state.progress.record / 10) | ((spread < state.spread / 10).any())
        active = residuals > aims
        block = _corrections(defects, diagonal, energies, residuals, active)
        progress = state.progress.noted(xp, excess, excess, fell)
        progress = progress._replace(
            steps=progress.steps + 1,
            record_step=xp.where(new.any(), progress.record_step, progress.steps - patience),
        )
        pairs = values, followed, current, state.current, residuals, spread
        return _State(span, progress, image, block, active, *pairs)

    def go_on(state: _State) -> Any:
        rounding = _at_rounding(problem, state, wanted)
        return state.progress.goes_on(xp.where(rounding, 10, patience), most_steps)

    return go_on, step


def _at_rounding(problem: Problem, state: _State, wanted: int) -> Any:
    spread = problem.layout.xp.where(state.spread < np.inf, state.spread, 0)
    size = (abs(state.values[state.followed]) + spread).max()
    return (state.active * state.residuals <= 1e3 * epsilon(problem.dtype) * size)[:wanted].all()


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
    if problem.space and given is None:
        given = problem.space.vectors(problem.dtype)
    elif problem.space and given is not None and request.by_overlap:
        # Of other states than d that span P, what they hold of P is the best guess.
        given = _unit_columns(given)
        held, model = problem.space.amplitudes(given), problem.space.vectors(problem.dtype)
        blend = given @ adjoint(held) + model / 1e3
        spans = xp.linalg.svdvals(held)[-1] > 0.1
        given = xp.where(spans, given, blend) if given.shape[1] == width else blend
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
