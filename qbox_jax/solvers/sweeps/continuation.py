"""The states that continue those of an earlier point of a sweep.

They are the ones that best span the earlier states. So those take the place of the model space
while a solver runs, and every solver and certificate that chooses by overlap serves unchanged.
"""

import dataclasses

import numpy as np

from ...base.arrays import Array, is_traced, namespace
from ...base.errors import InputError
from ...operators.model_space import ModelSpace
from ...operators.problem import Problem


def guided(problem: Problem, earlier: Array) -> Problem:
    """The problem with the earlier states as its model space and, by default, as its start."""
    if len(earlier) != problem.size:
        raise InputError(
            f"the earlier result has states of {len(earlier):,} rows, but H has {problem.size:,}: "
            "states can be followed only within one basis"
        )
    orthonormal = is_traced(earlier) and np.finfo(earlier.dtype) == np.finfo(problem.dtype)
    problem = problem.with_space(
        (ModelSpace.unchecked if orthonormal else ModelSpace)(earlier, problem.size)
    )
    assert problem.space is not None
    start = problem.space.data if problem.start is None else problem.start
    return dataclasses.replace(problem, start=start.astype(problem.dtype, copy=False))


def main_rows(states: Array, count: int) -> Array:
    """So many rows that hold most of the states, in no order."""
    xp = namespace(states)
    weights = xp.einsum("nk,nk->n", states.conj(), states).real
    return xp.argpartition(-weights, count - 1)[:count]
