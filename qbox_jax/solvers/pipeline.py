"""The one path from H to its states: a solver, which selects among its Ritz pairs; then `verify`.

Outside jit, a solver that fails hands over to the next. Under jit the same steps are compiled.
"""

import functools
import itertools
from contextlib import ExitStack
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from ..arrays import Array, epsilon, frozen, is_traced
from ..chain.block_chain import BlockChain
from ..chain.krylov import Unstable
from ..chain.run import LanczosRun
from ..errors import InputError, MemoryLimitError
from ..operators.problem import Problem
from ..sizes import WIDE_BLOCK
from ..threads import one_blas_thread
from .lanczos import given_chain
from .request import Request
from .routes import RESTARTED, Route, routes, traced_route
from .scout import below_and_away
from .select import Eigensystem, Solution
from .verify import Eigenstates, verify


class Outcome(NamedTuple):
    """Verified pairs, and what the run can tell of the levels that it left out.

    Attributes:
        complete: whether no level that was asked for can be missing.
        The others are as in `Solution` and `Selection`.
    """

    pairs: Eigenstates
    complete: Any
    spans_all: Any
    decoupled: Any
    undecided: Any
    depth: Any
    eigensystem: Eigensystem | None
    products: Any

    @property
    def succeeded(self) -> Any:
        return (self.pairs.converged & self.pairs.certain).all() & self.complete


def eigenstates(problem: Problem, request: Request, solver: str) -> tuple[str, Outcome]:
    """The name of the solver that did best, and its outcome."""
    if problem.traced:
        route = traced_route(problem, request, solver)
        return route.name, _compiled(problem, request, route, problem.tol)
    best: tuple[str, Outcome] | None = None
    path, tried = problem.resource("checkpoint"), itertools.count()

    def attempt(route: Route, working: Problem) -> Outcome:
        nonlocal best
        if (number := next(tried)) and path is not None:
            working = working.with_resources(checkpoint=f"{path}.{number}")
        outcome = _attempt(working, request, route, problem.tol)
        if best is None or _merit(outcome) > _merit(best[1]):
            best = route.name, outcome
        return outcome

    with jax.core.eval_context():
        for route in routes(problem, request, solver):
            try:
                if _stopped_early(problem, route, attempt(route, problem)):
                    attempt(route, problem.changed(tol=epsilon(problem.dtype) ** 2))
            except Unstable:
                if problem.depth is not None:  # no other route follows
                    attempt(RESTARTED, problem.changed(depth=None))
            except MemoryLimitError:
                # The automatic choice has a solver that needs less, until Lanczos has been tried.
                if best is None and (solver != "auto" or route.name == "lanczos"):
                    raise
            if best is not None and best[1].succeeded:
                break
    if best is None:
        raise MemoryLimitError(
            "the states need more memory: a second pass did not repeat the first"
        )
    return best[0], best[1]._replace(products=problem.layout.products)


def _stopped_early(problem: Problem, route: Route, outcome: Outcome) -> bool:
    """Whether a solver met its own aim, but `verify` asks for more, and rounding allows more."""
    failed = ~outcome.pairs.converged
    if route.name == "dense" or not (outcome.complete and failed.any()):
        return False
    rounding = 16 * epsilon(problem.dtype) * problem.scales.norm
    return bool(outcome.pairs.residuals[failed].max() > rounding)


def _merit(outcome: Outcome) -> tuple[Any, ...]:
    pairs = outcome.pairs
    good = (pairs.converged & pairs.certain).sum() * outcome.complete
    return outcome.succeeded, good, outcome.complete, -pairs.residuals.max(initial=0)


def _attempt(problem: Problem, request: Request, route: Route, tol: float) -> Outcome:
    layout = problem.layout
    with ExitStack() as stack:
        if route.in_numpy:
            stack.enter_context(layout.in_numpy())
        if route.name != "dense" and request.states(problem.size) < WIDE_BLOCK:
            stack.enter_context(one_blas_thread())
        solution = route.solve(problem, request)
        diagonal = problem.diagonal if solution.image or route.name == "dense" else None
        pairs = verify(layout, solution, request, tol, diagonal)
        if route.name == "lanczos" and request.has_window:
            solution = _with_sound_edges(problem, request, solution, tol)
        if route.from_model_space and problem.space and request.from_the_bottom:
            pairs = pairs._replace(certain=pairs.certain & ~_undercut(problem, solution, pairs))
    return _outcome(solution, pairs._replace(states=layout.trim(pairs.states)), layout.products)


_compiled = functools.partial(jax.jit, static_argnums=(2, 3))(_attempt)


def _with_sound_edges(
    problem: Problem, request: Request, solution: Solution, tol: float
) -> Solution:
    """The levels next to a window must pass `verify` too, or a whole band may hide in them.

    That takes their states, so it is done only where the tolerance is coarse beside the window.
    """
    selection, ends = solution.selection, np.array(request.window)
    ends, limit = ends[np.isfinite(ends)], solution.scales.residual_limit(tol, problem.dtype)
    scale = np.ptp(ends) if len(ends) == 2 else abs(ends[0])
    count = len(selection.edges.energies)
    if not count or (limit <= 1e-3 * scale and len(selection.pairs.energies)):
        return solution
    edges = selection._replace(
        pairs=selection.edges, present=np.ones(count, bool), certain=np.ones(count, bool)
    )
    if verify(problem.layout, solution._replace(selection=edges), request, tol).resolved.all():
        return solution
    return solution._replace(selection=selection._replace(excess=np.inf), spans_all=False)


def _undercut(problem: Problem, solution: Solution, pairs: Eigenstates) -> Array:
    """Which levels lie above one that the Krylov space has not come to."""
    xp, energies = problem.layout.xp, pairs.energies
    steps = xp.where(pairs.converged.any(), solution.depth + 8, 0)
    if xp is np and not steps:
        return pairs.converged & False
    # So far below each level that no copy of it, and no trace of a lower one, can get there.
    spread = energies - xp.where(pairs.converged, energies, np.inf).min()
    margin = pairs.rounding + pairs.residuals + epsilon(energies.dtype) ** 0.5 * abs(spread)
    below = xp.where(pairs.converged, energies - margin, -np.inf)
    return below_and_away(problem, pairs.states, below, steps)


def _outcome(solution: Solution, pairs: Eigenstates, products: Any) -> Outcome:
    selection, spans_all = solution.selection, solution.spans_all
    facts = spans_all, solution.decoupled, selection.undecided, solution.depth, solution.eigensystem
    return Outcome(pairs, (selection.excess <= 2) | spans_all, *facts, products)


def chain_eigenstates(chain: BlockChain, request: Request, tol: float, *, vectors: bool) -> Outcome:
    """The same for a chain, as it stands. Without ``vectors`` the states stay in its own basis."""
    if is_traced(fixed := frozen(chain), request):
        if request.has_window:
            raise InputError(
                "under jit or vmap a window gives no fixed number of levels: use lowest="
            )
        return _compiled_chain(fixed, request, tol, False)
    with jax.core.eval_context():
        return _attempt_chain(fixed, request, tol, vectors)


def _attempt_chain(chain: BlockChain, request: Request, tol: float, vectors: bool) -> Outcome:
    solution = given_chain(chain, request, tol)
    if chain._run is None or not vectors:
        return _outcome(solution, verify(None, solution._replace(expand=None), request, tol), 0)
    run = cast(LanczosRun, chain._run)
    layout, before = run.layout, run.layout.products
    try:
        pairs = verify(layout, solution, request, tol)
        lost = (
            run.replay_from is not None
            and solution.selection.excess <= 1
            and not pairs.converged.all()
        )
    except Unstable:
        lost = True
    if lost:  # the second pass went astray, so the states are found afresh
        afresh = run.problem.with_resources(checkpoint=None).changed(depth=None, tol=tol)
        outcome = eigenstates(afresh, request, "auto")[1]
        return outcome._replace(products=outcome.products - before)
    pairs = pairs._replace(states=layout.trim(pairs.states))
    return _outcome(solution, pairs, layout.products - before)


_compiled_chain = jax.jit(_attempt_chain, static_argnums=(2, 3))
