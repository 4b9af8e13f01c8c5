"""Running a function that is written for traced values too as one program on an accelerator.

Driven from Python, a loop would make the device wait for the host at every step.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from ..base.arrays import F
from .layout import Layout, TracedLayout
from .model_space import ModelSpace, RandomSpace
from .probe import Scales
from .problem import Problem


def one_program(reuse: bool = False) -> Callable[[F], F]:
    """Compile a function of a Problem or a Layout, where that layout `runs_programs`.

    Arrays and floats among the other arguments are traced, and all else must be hashable. Of the
    results, long vectors stay on the device, and the others come to the host together. With
    ``reuse`` the last argument gives its memory to the result.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def dispatch(owner: Problem | Layout, *arguments: Any) -> Any:
            layout = owner if isinstance(owner, Layout) else owner.layout
            if not layout.runs_programs:
                return function(owner, *arguments)
            leaves, structure = jax.tree.flatten(arguments)
            values = [x if _is_data(x) else None for x in leaves]
            constants = tuple(None if _is_data(x) else x for x in leaves)
            kept = len(leaves) - reuse * len(jax.tree.leaves(arguments[-1]))
            signature = function, layout.dtype, structure, constants
            results = _program(signature, _inputs(owner), values[:kept], values[kept:])
            products, result = _to_host(results, layout.operator.size)
            layout.products += int(products)
            return result

        return cast(F, dispatch)

    return decorate


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | float)


def _inputs(owner: Problem | Layout) -> tuple[Any, Scales | None]:
    """What a program needs of a run. That of a problem is copied to the device only once."""
    if isinstance(owner, Layout):
        return owner.operator, None
    if "on device" not in owner.memo:
        scales = Scales(*map(np.finfo(owner.dtype).dtype.type, owner.scales))
        owner.memo["on device"] = owner.layout.place((owner.operator, owner.diagonal, scales))
    operator, diagonal, scales = owner.memo["on device"]
    given, space = owner.memo.get("space on device", (None, None))
    if given is not owner.space:
        space = _placed_space(owner)
        owner.memo["space on device"] = owner.space, space
    settings = owner.dtype, owner.tol, owner.depth
    return Problem(operator, space, *settings, True, (), given_diagonal=diagonal), scales


def _placed_space(problem: Problem) -> ModelSpace | None:
    if isinstance(space := problem.space, RandomSpace):  # it holds no vectors
        space = ModelSpace.unchecked(space.vectors(problem.dtype), problem.size)
    return problem.layout.place(space)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=3)
def _program(signature: Any, inputs: Any, kept: list[Any], reused: list[Any]) -> tuple[Any, Any]:
    (function, dtype, structure, constants), (owner, scales) = signature, inputs
    if isinstance(owner, Problem):
        vars(owner).update(scales=scales)
        layout = owner.layout
    else:
        owner = layout = TracedLayout(owner, dtype)
    leaves = (x if y is None else y for x, y in zip(kept + reused, constants, strict=True))
    result = function(owner, *jax.tree.unflatten(structure, leaves))
    return layout.products, result


def _to_host(tree: Any, rows: int) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    small = jax.device_get([None if x.shape[:1] == (rows,) else x for x in leaves])
    leaves = [x if y is None else np.array(y)[()] for x, y in zip(leaves, small, strict=True)]
    return jax.tree.unflatten(structure, leaves)
