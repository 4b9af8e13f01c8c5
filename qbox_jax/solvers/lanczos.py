"""The levels of a chain: of one that is given, or of one that grows until they converge."""

import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from ..arrays import Array, namespace
from ..blocks import gram, times_in_place
from ..chain import coupling
from ..chain.banded import banded
from ..chain.block_chain import BlockChain, live_states, scales_of
from ..chain.ritz import norms, of_chain
from ..chain.run import LanczosRun
from ..chain.static import static_chain
from ..errors import MemoryLimitError
from ..operators.model_space import ModelSpace, RandomSpace
from ..operators.operator import HostOperator
from ..operators.problem import Problem
from ..sizes import LARGEST_DENSE_ROWS, STALLED_STATES
from .candidates import largest_multiplet
from .request import Request
from .restarted import Seed, basis_sizes, restarted_lanczos, spare_levels
from .select import Selection, Solution, select


def lanczos(
    problem: Problem,
    request: Request,
    most_states: int | None = None,
    gives_way: Callable[[], bool] = lambda: False,
    restarts: bool = False,
) -> Solution:
    """One chain, as deep as the request needs.

    Args:
        most_states: ends the run sooner than the depth does, since a better solver follows.
        gives_way: asked once, if convergence is slow, whether to end for the same reason.
        restarts: whether to restart when memory is full, even where a second pass is faster.
    """
    most = min(request.count or problem.size, problem.size)
    if problem.traced:
        return _fixed_depth(problem, request, problem.space or RandomSpace(problem.size, most))
    # A block of d random vectors sees at most d states of a multiplet. Widen it if one fills it.
    width, path = min(most, problem.operator._block_width), problem.resource("checkpoint")
    while True:
        space = problem.space or RandomSpace(problem.size, width)
        found = _deepened(problem, request, space, most_states, gives_way, restarts)
        if isinstance(found, Seed):
            with problem.layout.in_numpy():
                seeds = [Seed(found.values, *map(problem.layout.adopt, found[1:]))]
                del found
                return restarted_lanczos(problem, request, seeds.pop())
        if problem.space is not None or width >= most or found.selection.excess > 2:
            return found
        pairs = found.selection.pairs
        largest = largest_multiplet(problem, request, pairs.energies, norms(pairs.leaks))
        if largest < width:
            return found
        width = min(most, 2 * largest)
        del found
        if path is not None:
            problem = problem.with_resources(checkpoint=f"{path}.{width}")


def given_chain(chain: BlockChain, request: Request, tol: float) -> Solution:
    run = cast(LanczosRun | None, chain._run)
    if run is not None:
        test = run.remote_test(chain)
    else:
        test = coupling.unknown if chain._remote is None else coupling.as_listed(chain._remote)
    return _solution(chain, _examine(chain, request, test, tol))


def _deepened(
    problem: Problem,
    request: Request,
    space: ModelSpace,
    most_states: int | None,
    gives_way: Callable[[], bool],
    restarts: bool,
) -> Solution | Seed:
    """The solution; or, if memory fills up and restarts are the better way on, their seed."""
    wanted = request.states(problem.size)
    run = LanczosRun(problem, space, wanted)
    limit = problem.depth
    if limit is None and most_states is not None:
        limit = most_states // space.dimension
    kept = _kept_by_restarts(problem, request, space, restarts)
    full = run.capacity - 1 - -(-kept // space.dimension)
    restarting = kept > 0 and full < min(limit or np.inf, run.greatest_depth)

    def examine(chain: BlockChain, last: bool) -> tuple[Solution, float]:
        every = problem.space is None and run.orthogonal
        test: coupling.RemoteTest = coupling.all_remote if every else coupling.none_remote
        selection = _examine(chain, request, test, problem.tol)
        # The search for remote levels expands states, so it waits until the others are there.
        done = last or selection.excess <= 1 or selection.excess == np.inf
        if problem.space is not None and not request.by_overlap and done:
            selection = _examine(chain, request, run.remote_test(chain), problem.tol)
        run.reserve(len(selection.present))
        stalled = banded(chain).size >= STALLED_STATES and selection.excess > 100 and gives_way()
        return _solution(chain, selection), 0 if stalled else float(selection.excess)

    first = 2 * max(wanted, request.count or 0)
    solution = run.deepen(examine, first, max(full, 0) if restarting else limit)
    if not restarting or run.depth < full or run.exhausted or solution.selection.excess <= 1:
        return solution
    chain = run.chain()
    values, vectors = banded(chain).pairs(0, min(kept, banded(chain).size))
    return Seed(values.astype(chain.scale.dtype), run.expand(chain, vectors), run.state.current)


def _kept_by_restarts(problem: Problem, request: Request, space: ModelSpace, wanted: bool) -> int:
    """How many states a restart would keep; or 0, if a second pass is the better way.

    Restarts save products, but orthogonalise against the whole basis at every step. On a CPU that
    costs more than the second product with a sparse matrix, or with a small H of any kind.
    """
    operator = problem.operator
    cheap = operator._product_cost == 1 and problem.layout.device.platform == "cpu"
    cheap &= problem.size <= LARGEST_DENSE_ROWS or not isinstance(problem.source, HostOperator)
    plain = problem.depth is None and problem.resource("checkpoint") is None
    if not (plain and request.from_the_bottom and request.count and (wanted or not cheap)):
        return 0
    try:
        return basis_sizes(problem, spare_levels(problem, request.count), space.dimension)[1]
    except MemoryLimitError:
        return 0


def _fixed_depth(problem: Problem, request: Request, space: ModelSpace) -> Solution:
    assert problem.depth is not None
    start = space.vectors(problem.dtype)
    chain, basis, _ = static_chain(problem, start, min(problem.depth, problem.size), None)
    scales = scales_of(chain)
    test: coupling.RemoteTest = coupling.all_remote

    def expand(coefficients: Array) -> Array:
        return basis @ coefficients

    if problem.space is not None:
        resolvent = coupling.sum_over_pairs(scales.width, expand)
        test = coupling.by_vectors(problem, expand, resolvent)
    selection = _examine(chain, request, test, problem.tol)
    return _solution(chain, selection)._replace(expand=expand)


def _examine(
    chain: BlockChain, request: Request, test: coupling.RemoteTest, tol: float
) -> Selection:
    """Select among ever more levels of the chain, until the chosen ones have neighbours."""
    choose = functools.partial(select, request=request, test=test, scales=scales_of(chain), tol=tol)
    if namespace(chain) is not np or request.by_overlap:
        return choose(of_chain(chain))
    values, count = banded(chain).values, request.count or chain.size
    first, last = np.searchsorted(values, request.window)
    last = min(last, first + count)
    if request.target is not None:
        first, last = np.searchsorted(values, request.target) + np.array([-count, count])
    margin = 2
    while True:
        selection = choose(of_chain(chain, first - margin, last + margin))
        below, above = selection.bracketed
        if (below or first <= margin) and (above or last + margin >= len(values)):
            return selection
        margin *= 4


def _solution(chain: BlockChain, selection: Selection) -> Solution:
    run = cast(LanczosRun | None, chain._run)
    expand = None if run is None else functools.partial(_states, run, chain)
    decoupled = chain.exhausted * (chain.size - live_states(chain).sum())
    return Solution(selection, scales_of(chain), expand, chain.exhausted, decoupled, chain.depth)


def _states(run: LanczosRun, chain: BlockChain, coefficients: Array) -> Array:
    """Without an orthogonal basis they are orthonormalised, in order, so that a converged state
    takes nothing from an unconverged one above it.
    """
    states = run.expand(chain, coefficients)
    if run.orthogonal and run.replay_from is None:
        return states
    overlaps = np.asarray(gram(states, states))
    try:
        factor = np.linalg.inv(np.linalg.cholesky(overlaps, upper=True))
    except np.linalg.LinAlgError:  # unconverged ghosts of one state
        factor = np.diag(overlaps.diagonal() ** -0.5)
    return times_in_place(states, factor)
