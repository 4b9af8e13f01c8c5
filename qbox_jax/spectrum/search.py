"""Repeating a scheme on a batch of intervals, in a Python loop or in a compiled one."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, epsilon, is_traced, namespace
from ..base.control import set_columns, while_loop
from ..base.errors import InputError
from ..boxes.batching import in_chunks
from ..boxes.pole_sum import Poles
from ..boxes.programs import in_kernel, padded, program
from .minimizers import Point, Problem, scheme

_REPEATS = {"parabolic": 100, "newton": 120, "lbfgs": 100, "adam": 800}
_OPTAX_REPEATS = 2000
# Intervals that are searched together all take as many repeats as the slowest.
_ROWS_IN_NUMPY, _ROWS_COMPILED = 64, 8


class Search(NamedTuple):
    """For each interval: the last point, each repeat's energy, and whether it stopped by itself."""

    point: Point
    history: Array
    repeats: Array
    finished: Array


def default_repeats(method: Any) -> int:
    """Check a method, and give the most repeats that it should need."""
    if isinstance(method, str) and method in _REPEATS:
        return _REPEATS[method]
    if all(callable(getattr(method, name, None)) for name in ("init", "update")):
        return _OPTAX_REPEATS
    raise InputError(
        f"method must be one of {', '.join(map(repr, _REPEATS))} or an optax optimiser "
        f"such as optax.adam(0.01), not {method!r}"
    )


def minimise(batch: Problem, method: Any, repeats: int) -> Search:
    """Search every interval. The result is in NumPy unless the batch is traced."""
    if not (count := len(batch.a)):
        return _blank(batch, repeats)
    if is_traced(batch):
        return program(_in_chunks, method, repeats)(batch)
    parts = []
    with jax.core.eval_context():
        if method == "parabolic" and isinstance(batch.source, Poles) and in_kernel():
            with np.errstate(all="ignore"):
                for start in range(0, count, _ROWS_IN_NUMPY):
                    rows = slice(start, start + _ROWS_IN_NUMPY)
                    parts.append(_search(batch.take(rows), method, repeats))
        else:  # always as many rows, so that one program serves any number
            batch = batch._replace(source=padded(batch.source))
            brief = isinstance(batch.source, Poles)  # it runs for far less time than it compiles
            compiled = program(_in_chunks, method, repeats, effort="least" if brief else "full")
            for start in range(0, count, _ROWS_COMPILED):
                some = np.minimum(np.arange(start, start + _ROWS_COMPILED), count - 1)
                parts.append(compiled(batch.take(some)))
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *jax.device_get(parts))


def _in_chunks(method: Any, repeats: int, batch: Problem) -> Search:
    def some(fields: tuple[Array, ...]) -> Search:
        return _search(Problem(batch.source, *fields), method, repeats)

    return in_chunks(some, tuple(batch[1:]), 4 * _ROWS_COMPILED)


def _blank(batch: Problem, repeats: int) -> Search:
    xp, shape = namespace(batch), batch.a.shape
    far = xp.full(shape, np.inf, batch.a.dtype)
    history = xp.zeros((*shape, repeats), far.dtype)
    return Search(
        Point(batch.a, far, far, far), history, xp.zeros(shape, np.int32), xp.zeros(shape, bool)
    )


def _search(batch: Problem, method: Any, repeats: int) -> Search:
    xp = namespace(batch)
    start, repeat = scheme(batch, method)

    def choose(rows: Array, new: Any, old: Any) -> Any:
        return jax.tree.map(lambda x, y: xp.where(rows, x.T, y.T).T, new, old)

    def advance(carry: tuple[Any, Any, Search]) -> tuple[Any, Any, Search]:
        step, before, (last, history, counts, finished) = carry
        state, point, done = repeat(before)
        # Once F = E to rounding, a repeat that does not lower g is dropped, and ends the search.
        size = xp.minimum(batch.scale, xp.abs(last.energy) + 1e3 * (batch.b - batch.a))
        at_level = abs(last.F - last.energy) <= 8 * epsilon(size.dtype) * size
        idle = finished | (at_level & (xp.abs(last.dF) < 0.5) & ~(point.g < last.g))
        state, point = choose(idle, (before, last), (state, point))
        history = set_columns(xp, history, step, point.energy)
        return step + 1, state, Search(point, history, counts + ~idle, done | idle)

    def unfinished(carry: tuple[Any, Any, Search]) -> Array:
        return ~carry[2].finished.all() & (carry[0] < repeats)

    search = while_loop(xp, unfinished, advance, (0, start, _blank(batch, repeats)))[2]
    done = np.arange(repeats) < search.repeats[:, None]
    return search._replace(history=xp.where(done, search.history, search.point.energy[:, None]))
