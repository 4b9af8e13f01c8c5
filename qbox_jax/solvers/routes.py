"""Which solvers to try for a request, and in which order."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from ..chain.coupling import reach
from ..errors import InputError, MemoryLimitError
from ..operators.convert import MatrixOperator
from ..operators.problem import Problem
from ..operators.resources import DeviceBytes, memory_limit
from ..sizes import (
    CHAIN_STATES,
    DENSE_ROWS,
    FACTOR_ENTRIES,
    LARGEST_DENSE_ROWS,
    STORED_MODEL_ROWS,
    TRACED_DENSE_ROWS,
)
from .davidson import davidson, davidson_for_lowest
from .dense import dense
from .descent import descent
from .factorisation import factor_entries
from .interior import polynomial_filter, shift_invert
from .lanczos import lanczos
from .request import Request
from .restarted import restarted_lanczos
from .select import Solution

SOLVERS = ("auto", "davidson", "lanczos", "shift_invert", "dense")

_DENSE_MATRICES = 10
"""How many n x n arrays the dense solver holds at once."""
_IMPATIENT = 20
"""The steps in which Davidson must gain a digit, when another solver can take over."""


class Route(NamedTuple):
    name: str
    solve: Callable[[Problem, Request], Solution]
    from_model_space: bool = False  # it sees only what its Krylov space of P has come to
    in_numpy: bool = True  # on a CPU


_DENSE = Route("dense", dense)
_DAVIDSON = Route("davidson", davidson)
_LANCZOS = Route("lanczos", lanczos, True, False)
RESTARTED = Route("lanczos", restarted_lanczos, True)
_FILTER = Route("polynomial_filter", polynomial_filter, in_numpy=False)


def traced_route(problem: Problem, request: Request, solver: str) -> Route:
    """Under jit there is one solver, chosen by the shapes."""
    if request.has_window:
        raise InputError("under jit or vmap a window gives no fixed number of levels: use lowest=")
    if problem.depth is not None and solver in ("auto", "lanczos"):
        return _LANCZOS
    stored = isinstance(problem.operator, MatrixOperator) and isinstance(
        problem.operator.params, jax.Array
    )
    small = problem.size <= (TRACED_DENSE_ROWS if stored else DENSE_ROWS)
    if solver == "dense" or (solver == "auto" and small):
        return _DENSE
    if request.count is None:
        raise InputError(f"under jit or vmap give lowest= for an H of {problem.size:,} rows")
    if request.target is not None or solver == "shift_invert":
        return _FILTER
    warm = solver == "auto" and problem.start is not None
    if solver == "davidson" or warm or (solver == "auto" and request.by_overlap):
        return _DAVIDSON
    return RESTARTED


def routes(problem: Problem, request: Request, solver: str) -> Iterator[Route]:
    """Each is tried only if those before it have failed. A named solver does not hand over."""
    interior = request.target is not None or request.window[0] > -np.inf
    if solver == "dense":
        _require_room(problem, problem.size)
        yield _DENSE
    elif solver == "davidson" and not interior:
        yield _DAVIDSON
    elif solver in ("davidson", "shift_invert"):
        yield _shift_invert(problem, np.inf) or _FILTER
    elif problem.depth is not None:
        yield _LANCZOS
    elif solver == "lanczos":
        yield _LANCZOS._replace(solve=functools.partial(lanczos, restarts=True))
        yield RESTARTED
    else:
        yield from _automatic(problem, request, interior)


def _automatic(problem: Problem, request: Request, interior: bool) -> Iterator[Route]:
    size = problem.size
    # A checkpoint of the automatic choice is a chain, which `load_chain` reads.
    free = problem.resource("checkpoint") is None
    fits = size <= LARGEST_DENSE_ROWS and _has_room(problem, size)
    small = size <= DENSE_ROWS or request.states(size) > size / 8
    if small and fits and free and problem.resource("mesh") is None:
        yield _DENSE
        return
    factorised = functools.cache(lambda: _shift_invert(problem, FACTOR_ENTRIES))
    guided = problem.start is not None or (request.spanning and problem.diagonal is not None)
    if free and interior and (route := factorised()):
        yield route
    # With so wide a block, a few dozen steps cost as much as diagonalising H.
    nearly_dense = fits and free and request.states(size) > size / 64
    if free and guided and request.by_overlap:
        patience = _IMPATIENT // 5 if nearly_dense else _IMPATIENT
        yield Route("davidson", functools.partial(davidson, patience=patience))
    if nearly_dense and problem.resource("mesh") is None:
        yield _DENSE
        return
    lowest = free and request.from_the_bottom and not request.has_window and request.count
    if lowest and guided:
        patience = _IMPATIENT * (1 if problem.start is None else 5)
        yield Route("davidson", functools.partial(davidson_for_lowest, patience=patience))
    elif lowest and problem.space is None and problem.operator._diagonal_dominates:
        yield Route("davidson", functools.partial(descent, patience=3 * _IMPATIENT))

    # Beyond a third of the space, a chain costs more than diagonalising H.
    most = size // 3 if fits and free else CHAIN_STATES // 4 if free and interior else None
    gives_way = lambda: free and not interior and not request.by_overlap and bool(factorised())  # noqa: E731
    yield _LANCZOS._replace(solve=functools.partial(lanczos, most_states=most, gives_way=gives_way))

    guided = problem.diagonal is not None and not interior
    rows = _connected_rows(problem, LARGEST_DENSE_ROWS)
    small = rows is not None and len(rows) <= DENSE_ROWS
    if guided and not (small or request.by_overlap or request.has_window):
        yield Route("davidson", functools.partial(davidson, patience=_IMPATIENT))
    if not (small or interior or request.by_overlap) and (route := factorised()):
        yield route
    if rows is not None and _has_room(problem, len(rows)):
        yield Route("dense", functools.partial(dense, rows=rows))
    elif fits:
        yield _DENSE
    elif interior:
        yield _FILTER
    else:
        if request.by_overlap and (route := factorised()):
            yield route
        if guided or request.by_overlap:
            yield _DAVIDSON
        if not request.by_overlap:
            yield RESTARTED


def _shift_invert(problem: Problem, most_entries: float) -> Route | None:
    """None if H is not stored, or if its factors would be too large."""
    matrix: Any = problem.source
    if hasattr(matrix, "to_sparse") and (
        most_entries == np.inf or problem.size <= STORED_MODEL_ROWS
    ):
        matrix = matrix.to_sparse()
    if not (isinstance(matrix, np.ndarray) or scipy.sparse.issparse(matrix)):
        return None
    rows = None if problem.space is None else _component(matrix, _support(problem))
    if rows is not None and len(rows) < problem.size:
        matrix = matrix[rows][:, rows]
    entries = factor_entries(matrix)
    if entries > most_entries:
        return None
    try:
        _require_host_memory(problem, 1.5 * entries, f"factorising H with n = {problem.size:,}")
    except MemoryLimitError:
        if most_entries == np.inf:
            raise
        return None
    return Route("shift_invert", functools.partial(shift_invert, matrix=matrix, rows=rows))


def _require_host_memory(problem: Problem, numbers: float, job: str) -> None:
    size = numbers * problem.dtype.itemsize
    memory_limit(problem.resource("memory"), size, job, DeviceBytes.of_host())


def _require_room(problem: Problem, rows: int) -> None:
    _require_host_memory(problem, _DENSE_MATRICES * rows**2, f"diagonalising {rows:,} rows")


def _has_room(problem: Problem, rows: int) -> bool:
    try:
        _require_room(problem, rows)
    except MemoryLimitError:
        return False
    return True


def _support(problem: Problem) -> np.ndarray:
    assert problem.space is not None
    data = np.asarray(problem.space.data)
    return data if data.ndim == 1 else np.flatnonzero(data.any(axis=1))


def _component(matrix: Any, support: np.ndarray) -> np.ndarray:
    labels = scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(matrix != 0), False)[
        1
    ]
    return np.flatnonzero(np.isin(labels, labels[support]))


def _connected_rows(problem: Problem, most: int) -> np.ndarray | None:
    """The rows that H connects to the model space, if they are at most so many."""
    if problem.space is None:
        return None
    layout, start = problem.layout, np.zeros((problem.size, 1), problem.dtype)
    start[_support(problem)] = 1
    outward = reach(layout, layout.place(start), most=most)
    return np.flatnonzero(layout.gather(outward.rows)) if outward.finished else None
