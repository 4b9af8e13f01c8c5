"""The entry point from H and a model space to a BlockChain."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import forbid_derivative, frozen, is_traced, numeric, positive, warn, whole_number
from ..errors import ConvergenceWarning, InputError
from ..operators.rows import gathered, is_remote
from .block_chain import BlockChain, live_states
from .lanczos import Lanczos
from .resources import Resources, pose
from .response import response
from .static import static_chain
from .truncation import truncation_error

STATIC_ROWS = 1024
"""Under jit or vmap, an H up to this size needs no depth: its whole space is used."""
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
    problem, tol = pose(H, model_space, resources), positive(tol, "tol")
    operator, space = problem.operator, problem.space
    assert space is not None
    assert problem.live_space is not None
    depth = None if depth is None else min(whole_number(depth, "depth"), operator.size - 1)
    if problem.static:
        require_depth(depth, operator.size)
        depth = operator.size - space.dimension if depth is None else depth
        chain, basis, _ = static_chain(operator, space.vectors(problem.dtype), depth, tol)
    else:
        with jax.core.eval_context():
            lanczos = Lanczos(operator, space, tol, resources)
            chain = (
                _to_depth(lanczos, depth)
                if energies is None
                else _to_tolerance(lanczos, depth, energies)
            )
            basis = _basis(lanczos, chain) if is_traced(H) else None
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


def _to_depth(lanczos: Lanczos, depth: int | None) -> BlockChain:
    if depth is None:
        # Only an orthogonal basis runs out. Unless symmetry ends it at once, all of it must fit.
        depth = lanczos.operator.size
        lanczos.advance(min(_TRIAL_DEPTH, lanczos.capacity - 1))
        if not lanczos.exhausted:
            lanczos.reserve(0, blocks=depth // lanczos.space.dimension + 1)
            lanczos.capacity = depth + 1
    lanczos.advance(depth)
    return lanczos.chain().truncate(depth)


def _to_tolerance(lanczos: Lanczos, depth: int | None, given: Any) -> BlockChain:
    if is_traced(frozen(given)):
        raise InputError("energies= sets the depth, so it cannot be traced: give a static depth")
    given = frozen(given) if is_traced(given) else given
    energies = numeric(gathered(given) if is_remote(given) else given, "energies").ravel()
    watched = energies[:: len(energies) // _ENERGIES_WATCHED + 1]

    def examine(chain: BlockChain) -> tuple[tuple[BlockChain, float], float]:
        for points in (watched, energies):
            error = truncation_error(chain, points).max(initial=0)
            if not error <= lanczos.threshold:
                break
        return (chain, error), error / lanczos.threshold if error else 0

    chain, error = lanczos.deepen(examine, 0, depth)
    if not error <= lanczos.threshold:
        warn(
            f"Q has not converged at depth {chain.depth}: its error may be {error:.1e}; allow a "
            "greater depth, or move the energies away from the spectrum",
            ConvergenceWarning,
        )
    return chain


def _basis(lanczos: Lanczos, chain: BlockChain) -> jax.Array:
    """The Lanczos vectors, laid out as those of a static chain."""
    live = live_states(chain).ravel()
    order = np.argsort(~live, kind="stable")[: chain.size]
    return lanczos.layout.trim(jnp.hstack(list(lanczos.panels(chain.depth + 1)))[:, order])
