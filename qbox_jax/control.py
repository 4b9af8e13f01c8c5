"""Loops and index operations that run in Python on known values, and compiled on traced ones.

Each takes ``xp``, which is NumPy for the first and ``jax.numpy`` for the second.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

from .arrays import Array

State = TypeVar("State")


def while_loop(
    xp: ModuleType, go_on: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is not np:
        return jax.lax.while_loop(go_on, step, state)
    while go_on(state):
        state = step(state)
    return state


def update_if(xp: ModuleType, needed: Any, update: Callable[[State], State], state: State) -> State:
    """``update(state) if needed else state``.

    Under ``vmap`` a ``lax.cond`` would always run the update. A loop of at most one pass skips it
    when no member of the batch needs it.
    """
    return while_loop(
        xp, lambda x: x[0], lambda x: (xp.asarray(False), update(x[1])), (needed, state)
    )[1]


def group_sums(xp: ModuleType, values: Array, labels: Array) -> Array:
    """For each column, the sum of the columns with its label. Labels ascend from 0, by 1."""
    if xp is not np:
        return jax.ops.segment_sum(values.T, labels, len(labels), indices_are_sorted=True)[labels].T
    return np.add.reduceat(values, np.flatnonzero(np.diff(labels, prepend=-1)), -1)[..., labels]


def sums_by_index(xp: ModuleType, values: Array, index: Array, size: int) -> Array:
    """For each of ``size`` places, the sum of the real values whose index it is."""
    if xp is not np:
        return jax.ops.segment_sum(values.ravel(), index.ravel(), size)
    return np.bincount(index.ravel(), values.ravel(), size)


def set_columns(xp: ModuleType, array: Array, index: Any, values: Array) -> Array:
    """The array with ``array[..., index] = values``. NumPy writes in place."""
    if xp is not np:
        return xp.asarray(array).at[..., index].set(values)
    array[..., index] = values
    return array
