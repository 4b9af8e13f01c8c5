"""Which solver runs, and what follows when its proposal is not certified.

A solver that has missed a level runs again from a better start. One that fails hands over to the
next. Under jit the same hand-overs are compiled, among the solvers whose shapes are fixed.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from ..base.arrays import epsilon, frozen, is_traced
from ..base.errors import InputError, MemoryLimitError
from ..base.sizes import (
    CHAIN_STATES,
    DENSE_ROWS,
    FACTOR_ENTRIES,
    LARGEST_DENSE_ROWS,
    TRACED_DENSE_ROWS,
    WIDE_BLOCK,
    WIDEST_BLOCK,
)
from ..base.threads import one_blas_thread
from ..chain.block_chain import BlockChain
from ..chain.coupling import reach
from ..chain.krylov import Unstable
from ..chain.run import LanczosRun
from ..operators.convert import MatrixOperator
from ..operators.factorisation import stored
from ..operators.problem import Problem
from ..operators.resources import within_memory
from .certify import Certificate, Verdict, certify
from .davidson import davidson
from .dense import dense
from .lanczos import given_chain, lanczos
from .proposal import Proposal, Start
from .request import Request
from .restarted import restarted_lanczos
from .transforms import polynomial_filter, shift_invert

SOLVERS = ("auto", "davidson", "lanczos", "shift_invert", "dense")

_DENSE_MATRICES = 10
"""How many n x n arrays the dense solver holds at once."""
_IMPATIENT = 20
"""The steps in which Davidson must gain a digit, when another solver can take over."""
_NEARBY_LEVELS = 32
"""How many levels around the energy of P are worth a look, before a chain tries them all."""
_MOST_RUNS = 16


class Solver(NamedTuple):
    """A step of the plan.

    Attributes:
        most_levels: up to which it runs again, asked for more. 0 if it takes no such number.
        in_numpy: whether its vectors stay in NumPy on a CPU.
    """

    name: str
    propose: Callable[[Problem, Request, Start], Proposal]
    most_levels: int = 0
    in_numpy: bool = True


@functools.cache  # compiled programs are looked up by their solvers
def _davidson(patience: int = 500, most_levels: int = 0) -> Solver:
    return Solver("davidson", functools.partial(davidson, patience=patience), most_levels)


def _chain(**options: Any) -> Solver:
    return _CHAIN._replace(propose=functools.partial(lanczos, **options))


def _shift_invert(problem: Problem, most_entries: float | None) -> Solver | None:
    found = stored(problem, most_entries)
    return found and Solver("shift_invert", functools.partial(shift_invert, stored=found), 2_048)


_DENSE = Solver("dense", dense)
_CHAIN = Solver("lanczos", lanczos, in_numpy=False)
_RESTARTED = Solver("lanczos", restarted_lanczos, 2_048)
_FILTER = Solver("polynomial_filter", polynomial_filter, 2_048, in_numpy=False)


def plan(problem: Problem, request: Request, name: str) -> Iterator[Solver]:
    """Each is tried only if those before it have failed. A named solver keeps to its method."""
    interior = request.target is not None or request.window[0] > -np.inf
    if name == "dense":
        _require_room(problem, problem.size)
        yield _DENSE
    elif name == "davidson" and not interior:
        yield _persistent_davidson(request)
    elif name in ("davidson", "shift_invert"):
        yield _shift_invert(problem, np.inf) or _FILTER
    elif problem.depth is not None:
        yield _CHAIN
    elif name == "auto":
        yield from _automatic(problem, request, interior)
    elif problem.traced:
        yield _FILTER if interior else _RESTARTED
    else:
        yield from (_chain(restarts=True), _RESTARTED)


def _persistent_davidson(request: Request, patience: int = 500) -> Solver:
    return _davidson(patience, 0 if request.by_overlap else 8 * (request.count or 32) + 32)


def _automatic(problem: Problem, request: Request, interior: bool) -> Iterator[Solver]:
    size, states, overlap = problem.size, request.states(problem.size), request.by_overlap
    # A checkpoint of the automatic choice is a chain, which `load_chain` reads.
    free = problem.resource("checkpoint") is None
    fits = size <= LARGEST_DENSE_ROWS and _has_room(problem, size)
    at_once = fits and free and problem.resource("mesh") is None
    whole = isinstance(problem.operator, MatrixOperator) and isinstance(
        problem.operator.params, jax.Array
    )
    if at_once and (size <= (TRACED_DENSE_ROWS if problem.traced and whole else DENSE_ROWS)):
        yield _DENSE
        return
    lowest = request.from_the_bottom and not request.has_window and request.count is not None
    warm = problem.start is not None
    guided = warm or (request.spanning and problem.diagonal is not None)
    factorised = functools.partial(_shift_invert, problem, FACTOR_ENTRIES)
    # With so wide a block, a few dozen steps cost as much as diagonalising H.
    nearly_dense = at_once and states > size / 64

    if at_once and states > size / 8:
        yield _DENSE
        return
    if free and interior and (solver := factorised()):
        yield solver
    if free and overlap and (guided or problem.traced):
        yield _davidson(_IMPATIENT // 5 if nearly_dense else 500 if problem.traced else _IMPATIENT)
    elif free and lowest and (warm or (guided and not problem.traced)) and not nearly_dense:
        yield _davidson(_IMPATIENT * (5 if warm else 1))
    elif free and lowest and problem.space is None and problem.operator._diagonal_dominates:
        yield _persistent_davidson(request, 3 * _IMPATIENT)
    # With an overlap matrix, a product costs about as much as a solve with the factors.
    costly = problem.overlap is not None and problem.overlap.pencil is not None
    if free and not (interior or overlap):
        found = stored(problem, FACTOR_ENTRIES if costly else None)
        if found and (costly or found.thin):
            yield cast(Solver, factorised())
    if nearly_dense:
        yield _DENSE
        return
    if free and overlap and (solver := _shift_invert(problem, None)):
        yield solver._replace(most_levels=_NEARBY_LEVELS)

    if problem.traced:  # a chain cannot grow, and nothing is factorised
        if not overlap:
            yield _FILTER if interior else _RESTARTED
        yield from [_DENSE] * fits
        return
    # Beyond a third of the space, a chain costs more than diagonalising H.
    most = size // 3 if fits and free else CHAIN_STATES // 4 if free and interior else None

    def gives_way() -> bool:
        if not free or interior or overlap:
            return False
        return bool(factorised() or (lowest and problem.diagonal_dominates))

    yield _chain(most_states=most, gives_way=gives_way)

    guided = problem.diagonal is not None and not interior
    rows = _connected_rows(problem)
    small = rows is not None and len(rows) <= DENSE_ROWS
    if guided and not (small or overlap or request.has_window):
        yield _persistent_davidson(request, _IMPATIENT)
    if not (small or interior or overlap) and (solver := factorised()):
        yield solver
    if rows is not None and _has_room(problem, len(rows)):
        yield Solver("dense", functools.partial(dense, rows=rows))
    elif fits:
        yield _DENSE
    elif interior:
        yield _FILTER
    else:
        if overlap and (solver := factorised()):
            yield solver
        if guided or overlap:
            yield _persistent_davidson(request)
        if not overlap:
            yield _RESTARTED


def _require_room(problem: Problem, rows: int) -> None:
    problem.require_host_memory(_DENSE_MATRICES * rows**2, f"diagonalising {rows:,} rows")


def _has_room(problem: Problem, rows: int) -> bool:
    try:
        _require_room(problem, rows)
    except MemoryLimitError:
        return False
    return True


def _connected_rows(problem: Problem) -> np.ndarray | None:
    """The rows that H connects to the model space, if they are few enough to be diagonalised."""
    if problem.space is None:
        return None
    layout, start = problem.layout, np.zeros((problem.size, 1), problem.dtype)
    start[problem.space.support()] = 1
    outward = reach(layout, layout.place(start), True, LARGEST_DENSE_ROWS)
    return np.flatnonzero(layout.gather(outward.rows)) if outward.finished else None


def eigenstates(problem: Problem, request: Request, name: str) -> tuple[str, Certificate]:
    """The name of the solver that did best, and its certificate. Under jit, the first's name."""
    if problem.traced:
        _require_fixed_number(request)
        solvers = tuple(plan(problem, request, name))
        if request.count is None and solvers[0] not in (_DENSE, _CHAIN):
            raise InputError(f"under jit or vmap give lowest= for an H of {problem.size:,} rows")
        return solvers[0].name, _compiled(problem, request, solvers)
    best: tuple[str, Certificate] | None = None
    path, numbers = problem.resource("checkpoint"), itertools.count()

    def attempt(solver: Solver, working: Problem) -> Certificate:
        nonlocal best
        if (number := next(numbers)) and path is not None:
            working = working.with_resources(checkpoint=f"{path}.{number}")
        certificate = _persevere(working, request, solver, problem.tol)
        if best is None or _merit(certificate) > _merit(best[1]):
            best = solver.name, certificate
        return certificate

    lack = "the states need more memory: a second pass did not repeat the first"
    with jax.core.eval_context():
        for solver in plan(problem, request, name):
            try:
                if _stopped_early(problem, solver, attempt(solver, problem)):
                    attempt(solver, problem.changed(tol=epsilon(problem.dtype) ** 2))
            except Unstable:
                if problem.depth is not None:  # no other solver follows
                    attempt(_RESTARTED, problem.changed(depth=None))
            except MemoryLimitError as error:
                lack = str(error)
                if solver.name == "shift_invert":
                    problem.memo.pop("factors", None)
                    problem.memo["too large to factorise"] = True
                # The automatic choice has a solver that needs less, until Lanczos has been tried.
                if best is None and (name != "auto" or solver.name == "lanczos"):
                    raise
            if best is not None and best[1].succeeded:
                break
    problem.memo.pop("factors", None)
    if best is None:
        raise MemoryLimitError(lack)
    return best[0], best[1]._replace(products=problem.layout.products)


def _run(
    problem: Problem, request: Request, solver: Solver, start: Start, tol: float
) -> Certificate:
    with ExitStack() as stack:
        stack.enter_context(within_memory(f"the {solver.name} solver, for n = {problem.size:,},"))
        if solver.in_numpy:
            stack.enter_context(problem.layout.in_numpy())
        if solver.name != "dense" and request.states(problem.size) < WIDE_BLOCK:
            stack.enter_context(one_blas_thread())
        return certify(problem, request, solver.propose(problem, request, start), tol)


def _first_start(problem: Problem, request: Request) -> Start:
    return Start(min(request.count or 32, problem.size))


def _persevere(problem: Problem, request: Request, solver: Solver, tol: float) -> Certificate:
    """Run a solver, and again for as long as its certificate leads to a better start."""
    start, path = _first_start(problem, request), problem.resource("checkpoint")
    for _ in range(_MOST_RUNS):
        certificate = _run(problem, request, solver, start, tol)
        following = _following(problem, request, solver, start, certificate)
        if certificate.succeeded or following is None:
            break
        start = following
        if path is not None:
            problem = problem.with_resources(checkpoint=_later_file(path, solver, start))
            path = problem.resource("checkpoint") if start.missed is not None else path
    return certificate._replace(lead=None)


def _later_file(path: Any, solver: Solver, start: Start) -> str:
    """The checkpoint of a further run. For the usual width, 0, a file of any width is resumed."""
    if not solver.most_levels:
        return f"{path}.{start.width}"
    widths = [start.width] if start.width else range(WIDEST_BLOCK)
    names = [f"{path}.{start.levels}.{width}" for width in widths]
    return next(filter(os.path.exists, names), names[0])


def _following(
    problem: Problem, request: Request, solver: Solver, start: Start, certificate: Certificate
) -> Start | None:
    if (lead := certificate.lead) is None:
        return None
    # Without a model space every level counts, so no more than were asked for are needed.
    enough = min((not problem.space and request.count) or problem.size, problem.size)
    if lead.width:
        width = int(min(lead.width, enough, WIDEST_BLOCK if solver.most_levels else enough))
        levels = int(min(max(start.levels, width, lead.levels), enough))
        return Start(max(levels, start.levels), width) if width > start.width else None
    if lead.vector is not None and solver.most_levels:
        missed = [problem.layout.gather(x) for x in (start.missed, lead.vector) if x is not None]
        levels = int(min(max(start.levels, lead.levels), enough))
        if solver.name == "davidson":
            levels = max(levels, min(2 * start.levels, enough))
        if levels <= solver.most_levels:
            return Start(levels, start.width, lead.states, np.hstack(missed))
    if start.levels >= min(problem.size, solver.most_levels):
        return None
    return start._replace(levels=min(2 * start.levels, problem.size), states=None)


def _stopped_early(problem: Problem, solver: Solver, certificate: Certificate) -> bool:
    """Whether a solver met its own aim, but `certify` asks for more, and rounding allows more."""
    verdicts = certificate.pairs.verdicts
    failed = (verdicts == Verdict.INACCURATE) | (verdicts == Verdict.ROUNDING)
    if solver.name == "dense" or not (certificate.finished and failed.any()):
        return False
    rounding = 16 * epsilon(problem.dtype) * problem.scales.norm
    return bool(certificate.pairs.residuals[failed].max() > rounding)


def _merit(certificate: Certificate) -> tuple[Any, ...]:
    pairs = certificate.pairs
    good = certificate.succeeded, pairs.converged.sum(), certificate.complete != Verdict.MISSED
    return *good, certificate.finished, -pairs.residuals.max(initial=0)


@functools.partial(jax.jit, static_argnums=2)
def _compiled(problem: Problem, request: Request, solvers: tuple[Solver, ...]) -> Certificate:
    best = _run(problem, request, solvers[0], _first_start(problem, request), problem.tol)
    for solver in solvers[1:]:
        # One member of a batch at a time, so that only those that failed pay for it.
        best = sequential_vmap(functools.partial(_unless_certified, solver))(best, problem, request)
    return best


def _unless_certified(
    solver: Solver, best: Certificate, problem: Problem, request: Request
) -> Certificate:
    def hand_over(best: Certificate) -> Certificate:
        new = _run(problem, request, solver, _first_start(problem, request), problem.tol)
        kept = "depth", "eigensystem", "decoupled", "exhausted"
        new = new._replace(**{name: getattr(best, name) for name in kept})
        new = new._replace(products=new.products + best.products)
        if problem.space is None:  # the dense solver then gives amplitudes in random vectors
            new = new._replace(pairs=new.pairs._replace(amplitudes=best.pairs.amplitudes))
        return jax.tree.map(lambda x, like: jax.numpy.asarray(x, like.dtype), new, best)

    best = jax.tree.map(lambda x: jax.numpy.asarray(x, jax.numpy.result_type(x)), best)
    return jax.lax.cond(best.succeeded, lambda x: x, hand_over, best)


def _require_fixed_number(request: Request) -> None:
    if request.has_window:
        raise InputError("under jit or vmap a window gives no fixed number of levels: use lowest=")


def chain_eigenstates(
    chain: BlockChain, request: Request, tol: float, *, vectors: bool
) -> Certificate:
    """The same for a chain, as it stands. Without ``vectors`` the states stay in its own basis."""
    if is_traced(fixed := frozen(chain), request):
        _require_fixed_number(request)
        return _compiled_chain(fixed, request, tol)
    with jax.core.eval_context():
        if fixed._run is None or not vectors:
            return _in_its_basis(fixed, request, tol)
        run = cast(LanczosRun, fixed._run)
        problem, before = run.problem.changed(space=run.space), run.layout.products
        try:
            found = certify(problem, request, given_chain(fixed, request, tol)[0], tol)
            failed = (found.pairs.verdicts >= Verdict.INACCURATE) & found.finished
            lost = run.replay_from is not None and found.complete != Verdict.MISSED and failed.any()
        except Unstable:
            lost = True
        if lost:  # the second pass went astray, so the states are found afresh
            afresh = problem.with_resources(checkpoint=None).changed(depth=None, tol=tol)
            found = eigenstates(afresh, request, "auto")[1]
    return found._replace(products=found.products - before, lead=None)


def _in_its_basis(chain: BlockChain, request: Request, tol: float) -> Certificate:
    return certify(None, request, given_chain(chain, request, tol)[0], tol)._replace(lead=None)


_compiled_chain = jax.jit(_in_its_basis, static_argnums=2)
