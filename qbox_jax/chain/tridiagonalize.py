"""The entry point from H and a model space to a BlockChain."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import forbid_derivative, is_traced, positive, whole_number
from ..errors import InputError
from ..operators.problem import Problem
from .block_chain import BlockChain, live_states
from .lanczos import Lanczos
from .response import response
from .static import static_chain

STATIC_ROWS = 1024
"""Under jit or vmap, an H up to this size needs no depth: its whole space is used."""


def tridiagonalize(
    H: Any, model_space: Any, depth: int | None = None, *, tol: float = 1e-10
) -> BlockChain:
    """Bring H to block-tridiagonal form, starting from the model space (Section III A).

    Args:
        H: a dense or sparse Hermitian matrix, a SciPy ``LinearOperator`` or an `Operator`.
        model_space: 0-based indices, a boolean mask, or independent vectors of shape (n, d).
        depth: the most subspaces Q_m to build. By default the chain runs until it is exhausted.
        tol: the relative accuracy that results of the chain should be able to reach.
    """
    problem, tol = Problem.of(H, model_space), positive(tol, "tol")
    operator, space = problem.operator, problem.space
    assert space is not None
    assert problem.live_space is not None
    most = operator.size - space.dimension
    if problem.static:
        require_depth(depth, operator.size)
    depth = most if depth is None else min(whole_number(depth, "depth"), most)
    if problem.static:
        chain, basis, _ = static_chain(operator, space.vectors(problem.dtype), depth, tol)
    else:
        with jax.core.eval_context():
            lanczos = Lanczos(operator, space, tol)
            lanczos.advance(depth)
            chain = lanczos.chain()
            basis = _basis(lanczos) if is_traced(H) else None
    if is_traced(H):
        chain = dataclasses.replace(chain, _response=response(problem.live_operator, basis))
    message = "a chain has no derivative with respect to the vectors of its model space"
    return forbid_derivative(message, problem.live_space.data, chain)


def require_depth(depth: int | None, size: int) -> None:
    if depth is None and size > STATIC_ROWS:
        raise InputError(
            f"under jit or vmap the depth cannot follow the result: give a static depth= for an H "
            f"of more than {STATIC_ROWS} rows"
        )


def _basis(lanczos: Lanczos) -> jax.Array:
    """The Lanczos vectors, laid out as those of a static chain."""
    live = live_states(lanczos.chain()).ravel()
    order = np.argsort(~live, kind="stable")[: lanczos.operator.size]
    return jnp.asarray(np.hstack(lanczos.basis.panels)[:, order])
