"""Loops and index operations that run in Python on known values, and compiled on traced ones.

Each takes ``xp``, which is NumPy for the first and ``jax.numpy`` for the second.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from .arrays import Array

State = TypeVar("State")
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]
"""`while_loop` with its first argument given."""


def while_loop(
    xp: ModuleType, go_on: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is not np:
        return jax.lax.while_loop(go_on, step, state)
    while go_on(state):
        state = step(state)
    return state


def repeat(xp: ModuleType, count: int, step: Callable[[State], State], state: State) -> State:
    """A loop of fixed length, which JAX can differentiate in reverse."""
    if xp is not np:
        return jax.lax.fori_loop(0, count, lambda _, x: step(x), state)
    for _ in range(count):
        state = step(state)
    return state


def update_if(xp: ModuleType, needed: Any, update: Callable[[State], State], state: State) -> State:
    """``update(state) if needed else state``. ``vmap`` skips it if no member needs it."""
    if xp is np:
        return update(state) if needed else state

    def where_needed(state: State) -> State:
        return jax.lax.cond(needed, update, lambda x: x, state)

    return jax.lax.cond(_in_any_member(needed), where_needed, lambda x: x, state)


@custom_vmap
def _in_any_member(flags: Array) -> Any:
    """One flag for a whole batch. With a flag for each member, ``cond`` runs both branches."""
    return flags.any()


@_in_any_member.def_vmap
def _in_any_member_of_batch(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_member(flags), False


def searchsorted(xp: ModuleType, ascending: Array, values: Array, side: Any = "left") -> Array:
    """JAX's own bisects in a loop, which takes longer to compile than comparing all does to run."""
    return xp.searchsorted(
        ascending, values, side, **({} if xp is np else {"method": "compare_all"})
    )


def group_sums(xp: ModuleType, values: Array, labels: Array) -> Array:
    """For each column, the sum of the columns with its label. Labels ascend from 0, by 1."""
    if xp is not np:
        return values @ (labels[:, None] == labels).astype(values.dtype)
    return np.add.reduceat(values, np.flatnonzero(np.diff(labels, prepend=-1)), -1)[..., labels]


def put(xp: ModuleType, matrix: Array, part: Array, row: Any, column: Any) -> Array:
    """A copy of a small matrix with a part replaced."""
    if xp is not np:
        return jax.lax.dynamic_update_slice(
            matrix, part.astype(matrix.dtype), (row + 0 * column, column + 0 * row)
        )
    matrix = np.array(matrix)
    matrix[row : row + part.shape[0], column : column + part.shape[1]] = part
    return matrix


def bounded(xp: ModuleType, count: Any, most: int) -> int:
    """The length of a result: ``most`` if compiled, since a shape cannot depend on a value."""
    return max(int(count), 1) if xp is np else most


def set_columns(xp: ModuleType, array: Array, index: Any, values: Array) -> Array:
    """The array with ``array[..., index] = values``. NumPy writes in place."""
    if xp is not np:
        return xp.asarray(array).at[..., index].set(values)
    array[..., index] = values
    return array
