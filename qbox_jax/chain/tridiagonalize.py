"""The entry point from H and a model space to a BlockChain."""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, forbid_derivative, frozen, is_traced, numeric, warn
from ..errors import ConvergenceWarning, InputError
from ..operators.convert import as_operator
from ..operators.problem import Problem
from ..operators.resources import Resources
from ..operators.shards import gathered, is_remote
from ..sizes import DENSE_ROWS
from .block_chain import BlockChain, live_states, scales_of
from .run import LanczosRun
from .static import static_chain
from .tangent import chain_tangent
from .truncation import truncation_error

_TRIAL_DEPTH = 8
_ENERGIES_WATCHED = 128


def tridiagonalize(
    H: Any,
    model_space: Any,
    depth: int | None = None,
    *,
    energies: Any = None,
    tol: float = 1e-10,
    **resources: Unpack[Resources],
) -> BlockChain:
    """Bring H to block-tridiagonal form, starting from the model space (Section III A).

    Args:
        H: a dense or sparse Hermitian matrix, a SciPy ``LinearOperator`` or an `Operator`.
        model_space: 0-based indices, a boolean mask, or independent vectors of shape (n, d).
        depth: the most subspaces Q_m to build. With no ``energies`` either, the chain runs until
            it is exhausted.
        energies: stop once Q is accurate at all of these, by the measure of `qbox_error`.
        tol: that accuracy, relative to the width of the spectrum.
        **resources: ``memory``, ``precision``, ``mesh``, ``checkpoint``, ``progress``.
    """
    problem = Problem.of(H, model_space, tol, depth, resources)
    assert problem.space is not None
    depth = None if problem.depth is None else min(problem.depth, problem.size - 1)
    differentiated, basis = is_traced(H), None
    if problem.traced:
        if depth is None and problem.size > DENSE_ROWS:
            raise InputError(
                "under jit or vmap the shape of a chain cannot follow the result: give a static "
                f"depth= for an H of more than {DENSE_ROWS} rows"
            )
        chain, basis = _compiled(problem, depth)
    else:
        with jax.core.eval_context():
            run = LanczosRun(dataclasses.replace(problem, source=None), problem.space)
            if differentiated:  # the derivative holds the whole basis anyway
                run.capacity = problem.size + 1
            chain = _to_depth(run, depth) if energies is None else _to_tol(run, depth, energies)
            basis = _basis(run, chain) if differentiated else None
    if differentiated:
        chain = dataclasses.replace(chain, _tangent=chain_tangent(as_operator(H), basis))
    message = "a chain has no derivative with respect to the vectors of its model space"
    return forbid_derivative(message, model_space, chain)


@functools.partial(jax.jit, static_argnums=1)
def _compiled(problem: Problem, depth: int | None) -> tuple[BlockChain, Array]:
    assert problem.space is not None
    depth = problem.size - problem.space.dimension if depth is None else depth
    return static_chain(problem, problem.space.vectors(problem.dtype), depth)


def _to_depth(run: LanczosRun, depth: int | None) -> BlockChain:
    if depth is None:
        # Only an orthogonal basis runs out. Unless symmetry ends it at once, all of it must fit.
        depth = run.problem.size
        if run.capacity:
            run.extend(min(_TRIAL_DEPTH, run.capacity - 1))
        if not run.exhausted:
            job = "exhausting a chain (give depth= or energies= for less)"
            run.reserve(0, depth // run.space.dimension + 1, job)
            run.capacity = depth + 1
    return run.extend(depth)


def _to_tol(run: LanczosRun, depth: int | None, given: Any) -> BlockChain:
    if is_traced(given := frozen(given)):
        raise InputError("energies= sets the depth, so it cannot be traced: give a static depth")
    energies = numeric(gathered(given) if is_remote(given) else given, "energies").ravel()
    watched = energies[:: len(energies) // _ENERGIES_WATCHED + 1]

    def examine(chain: BlockChain, _: bool) -> tuple[tuple[BlockChain, float, bool], float]:
        limit = float(scales_of(chain).residual_limit(run.problem.tol, chain.scale.dtype))
        for points in (watched, energies):
            error = float(truncation_error(chain, points).max(initial=0))
            if not error <= limit:
                break
        return (chain, error, error <= limit), error / limit

    chain, error, converged = run.deepen(examine, 48, depth)
    if not converged:
        warn(
            f"Q has not converged at depth {chain.depth}: its error may be {error:.1e}; allow a "
            "greater depth, or move the energies away from the spectrum",
            ConvergenceWarning,
        )
    return chain


def _basis(run: LanczosRun, chain: BlockChain) -> Array:
    """The Krylov basis, laid out as that of a static chain."""
    live = live_states(chain).ravel()
    order = np.argsort(~live, kind="stable")[: chain.size]
    return run.layout.trim(jnp.hstack(list(run.panels(chain.depth + 1)))[:, order])
