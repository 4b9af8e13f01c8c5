"""The levels of a chain: of one that is given, or of one that grows until they converge."""

import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from ..base.arrays import Array, namespace
from ..base.blocks import gram, times_in_place
from ..base.errors import MemoryLimitError
from ..base.sizes import LARGEST_DENSE_ROWS, STALLED_STATES
from ..chain import coupling
from ..chain.banded import banded
from ..chain.block_chain import BlockChain, live_states, scales_of
from ..chain.ritz import Ritz, of_chain
from ..chain.run import LanczosRun
from ..chain.static import static_chain
from ..operators.model_space import ModelSpace, RandomSpace
from ..operators.operator import HostOperator
from ..operators.problem import Problem
from .proposal import Origin, Proposal, Start, classified
from .request import Request
from .restarted import Seed, basis_sizes, random_width, restarted_lanczos, spare_levels
from .select import Selection, lacks_levels, select


def lanczos(
    problem: Problem,
    request: Request,
    start: Start,
    most_states: int | None = None,
    gives_way: Callable[[], bool] = lambda: False,
    restarts: bool = False,
) -> Proposal:
    """One chain, as deep as the request needs.

    Args:
        most_states: ends the run sooner than the depth does, since a better solver follows.
        gives_way: asked if convergence is slow, whether to end for the same reason.
        restarts: whether to restart when memory is full, even where a second pass is faster.
    """
    width = random_width(problem, request, start, problem.operator._block_width)
    space = problem.space or RandomSpace(problem.size, width)
    if problem.traced:
        return _fixed_depth(problem, request, space)
    if problem.layout.runs_programs and _kept_by_restarts(problem, request, space, True):
        return restarted_lanczos(problem, request, start)  # a chain needs the host at every step
    found = _deepened(problem, request, space, most_states, gives_way, restarts)
    if isinstance(found, Proposal):
        return found
    with problem.layout.in_numpy():
        seeds = [Seed(found.values, *map(problem.layout.adopt, found[1:]))]
        del found
        return restarted_lanczos(problem, request, start, seeds)


def given_chain(chain: BlockChain, request: Request, tol: float) -> tuple[Proposal, Selection]:
    run = cast(LanczosRun | None, chain._run)
    if run is not None:
        test = run.remote_test(chain)
    else:
        test = coupling.unknown if chain._remote is None else coupling.as_listed(chain._remote)
    return _examine(chain, request, test, tol, Origin.MODEL_SPACE)


def _deepened(
    problem: Problem,
    request: Request,
    space: ModelSpace,
    most_states: int | None,
    gives_way: Callable[[], bool],
    restarts: bool,
) -> Proposal | Seed:
    """The proposal; or, if memory fills up and restarts are the better way on, their seed."""
    wanted = request.states(problem.size)
    run = LanczosRun(problem, space, wanted)
    limit = problem.depth
    if limit is None and most_states is not None:
        limit = most_states // space.dimension
    kept = _kept_by_restarts(problem, request, space, restarts)
    full = run.capacity - 1 - -(-kept // space.dimension)
    restarting = kept > 0 and full < min(limit or np.inf, run.greatest_depth)

    def examine(chain: BlockChain, last: bool) -> tuple[tuple[Proposal, float], float]:
        every = problem.space is None and run.orthogonal
        test: coupling.RemoteTest = coupling.all_remote if every else coupling.none_remote
        proposal, selection = _examine(chain, request, test, problem.tol, _origin(problem))
        # The test for remote levels expands states, so it waits until the others are there.
        done = last or selection.excess <= 1 or lacks_levels(selection, request)
        if problem.space is not None and not request.by_overlap and done:
            test = run.remote_test(chain)
            proposal, selection = _examine(chain, request, test, problem.tol, Origin.MODEL_SPACE)
        run.reserve(len(selection.present))
        excess = np.inf if lacks_levels(selection, request) else float(selection.excess)
        stalled = banded(chain).size >= STALLED_STATES and excess > 100 and gives_way()
        return (proposal, excess), 0 if stalled else excess

    first = 2 * max(wanted, request.count or 0)
    proposal, excess = run.deepen(examine, first, max(full, 0) if restarting else limit)
    if not restarting or run.depth < full or run.exhausted or excess <= 1:
        return proposal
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


def _fixed_depth(problem: Problem, request: Request, space: ModelSpace) -> Proposal:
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
    return _proposal(chain, of_chain(chain), request, test, _origin(problem))._replace(
        expand=expand
    )


def _origin(problem: Problem) -> Origin:
    return Origin.RANDOM if problem.space is None else Origin.MODEL_SPACE


def _examine(
    chain: BlockChain, request: Request, test: coupling.RemoteTest, tol: float, origin: Origin
) -> tuple[Proposal, Selection]:
    """Propose ever more levels of the chain, until those that would be chosen have neighbours."""

    def choose(ritz: Ritz) -> tuple[Proposal, Selection]:
        proposal = _proposal(chain, ritz, request, test, origin)
        return proposal, select(proposal, request, tol)

    if namespace(chain) is not np or request.by_overlap:
        return choose(of_chain(chain))
    values, count = banded(chain).values, request.count or chain.size
    first, last = np.searchsorted(values, request.window)
    last = min(last, first + count)
    if request.target is not None:
        first, last = np.searchsorted(values, request.target) + np.array([-count, count])
    margin = 2
    while True:
        proposal, selection = choose(of_chain(chain, first - margin, last + margin))
        below, above = selection.bracketed
        if (below or first <= margin) and (above or last + margin >= len(values)):
            return proposal, selection
        margin *= 4


def _proposal(
    chain: BlockChain, ritz: Ritz, request: Request, test: coupling.RemoteTest, origin: Origin
) -> Proposal:
    run = cast(LanczosRun | None, chain._run)
    return Proposal(
        *classified(ritz, request, test),
        scales_of(chain),
        None if run is None else functools.partial(_states, run, chain),
        origin,
        width=chain.dimension,
        exhausted=chain.exhausted,
        decoupled=chain.exhausted * (chain.size - live_states(chain).sum()),
        depth=chain.depth,
    )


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
