"""The entry point from H and a model space to a BlockChain."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, forbid_derivative, frozen, is_traced, magnitude, numeric, warn
from ..base.errors import ConvergenceWarning, InputError
from ..base.sizes import DENSE_ROWS, HOST_ROWS
from ..foreign import native, native_with_basis
from ..operators.convert import as_operator
from ..operators.model_space import ModelSpace
from ..operators.overlap import reduced, with_fixed_model_space
from ..operators.problem import Problem
from ..operators.resources import Resources
from ..operators.shards import gathered, is_remote
from .block_chain import BlockChain, live_states, scales_of
from .dense import start_run
from .run import LanczosRun
from .static import static_chain
from .tangent import carrying
from .truncation import truncation_error

_TRIAL_DEPTH = 8
_ENERGIES_WATCHED = 16


def tridiagonalize(
    H: Any,
    model_space: Any,
    depth: int | None = None,
    *,
    energies: Any = None,
    tol: float = 1e-10,
    overlap: Any = None,
    overlap_cutoff: float | None = None,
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
        overlap, overlap_cutoff: as in `solve`.
        **resources: ``memory``, ``precision``, ``mesh``, ``checkpoint``, ``progress``.

    Returns:
        The chain: H as blocks of shape (d, d), in its own unit.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1], depth=10)
        >>> chain.diagonal.shape, chain.coupling.shape
        ((11, 2, 2), (10, 2, 2))
    """
    H, rows = native_with_basis(H, model_space=model_space, overlap=overlap)
    overlap = native(overlap, "the overlap")
    H, model_space, _, overlap = reduced(H, model_space, overlap, overlap_cutoff, resources)
    problem = Problem.of(H, model_space, tol, depth, resources, lasting=True, overlap=overlap)
    assert problem.space is not None
    depth = None if problem.depth is None else min(problem.depth, problem.size - 1)
    turns = overlap is not None and is_traced(model_space)  # P moves with S
    differentiated, basis = is_traced(H) or turns, None
    if problem.traced:
        if depth is None and problem.size > DENSE_ROWS:
            raise InputError(
                "under jit or vmap the shape of a chain cannot follow the result: give a static "
                f"depth= for an H of more than {DENSE_ROWS} rows"
            )
        chain, basis = _compiled(problem, depth)
    else:
        with jax.core.eval_context():
            run = start_run(dataclasses.replace(problem, source=None, basis=rows), problem.space)
            if differentiated:  # the derivative holds the whole basis anyway
                run.capacity = problem.size + 1
            if energies is None:
                chain = _to_depth(run, depth)
            else:
                chain = _to_tol(run, depth, energies, differentiated)
            basis = krylov_basis(run, chain) if differentiated else None
    if differentiated:
        assert basis is not None
        operator = as_operator(H, host=not turns)
        if turns:
            vectors = ModelSpace(model_space, problem.size).vectors(problem.dtype)
            return carrying(chain, with_fixed_model_space(operator, vectors), basis)
        chain = carrying(chain, operator, basis)
    message = "a chain has no derivative with respect to the vectors of its model space"
    return forbid_derivative(message, model_space, chain)


@functools.partial(jax.jit, static_argnums=1)
def _compiled(problem: Problem, depth: int | None) -> tuple[BlockChain, Array]:
    assert problem.space is not None
    depth = problem.size - problem.space.dimension if depth is None else depth
    return static_chain(problem, problem.space.vectors(problem.dtype), depth, None)[:2]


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


def _to_tol(run: LanczosRun, depth: int | None, given: Any, differentiated: bool) -> BlockChain:
    if is_traced(given := frozen(given)):
        raise InputError("energies= sets the depth, so it cannot be traced: give a static depth")
    energies = numeric(gathered(given) if is_remote(given) else given, "energies").ravel()
    # Off the real axis ghosts do no harm, and keeping them out would take most of the time.
    if energies.imag.all() and run.problem.size > HOST_ROWS and not differentiated:
        run.reorthogonalises = False

    def limit(chain: BlockChain) -> float:
        return float(scales_of(chain).residual_limit(run.problem.tol, chain.scale.dtype))

    chain, excess = deepen_for(run, energies, lambda c, E: truncation_error(c, E) / limit(c), depth)
    if not excess <= 1:
        warn(
            f"Q has not converged at depth {chain.depth}: its error may be "
            f"{excess * limit(chain):.1e}; allow a greater depth, or move the energies away from "
            "the spectrum",
            ConvergenceWarning,
        )
    return chain


def deepen_for(
    run: LanczosRun,
    energies: Array,
    excess: Callable[[BlockChain, Array], Array],
    depth: int | None,
) -> tuple[BlockChain, float]:
    """The first chain that is accurate at all the energies, or else the last, and its worst excess.

    ``excess(chain, energies)`` is the error at each, in units of the tolerance. Only the few
    energies that converge last are watched at every check.
    """
    leaders, group = _groups(energies)
    watched = leaders[:: len(leaders) // _ENERGIES_WATCHED + 1]

    def examine(chain: BlockChain, _: bool) -> tuple[tuple[BlockChain, float], float]:
        nonlocal watched
        errors = excess(chain, watched)
        if (errors <= 1).all() and len(watched) < len(leaders):
            errors = excess(chain, leaders)
            if not (errors <= 1).all():
                watched = leaders[np.sort(np.argsort(errors)[-_ENERGIES_WATCHED:])]
        grouped = (errors <= 1).all() and len(leaders) < len(energies)
        if grouped and (doubtful := energies[errors[group] > 1 / 4]).size:
            errors = np.append(errors, excess(chain, doubtful))
        worst = float(errors.max(initial=0))
        return (chain, worst), worst

    return run.deepen(examine, 48, depth)


def _groups(energies: Array) -> tuple[np.ndarray, np.ndarray]:
    """One energy of each group, and the group of each energy.

    The error of Q changes over distances of Im E, and a group is an eighth of that wide.
    """
    heights = magnitude(energies.imag)
    rung = np.round(8 * np.log(np.where(heights > 0, heights, 1)))
    cells = np.where(heights > 0, np.round(8 * energies.real / np.exp(rung / 8)), energies.real)
    keys = np.stack([cells, rung, heights > 0], axis=1)
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.asarray(energies[first]), group.ravel()


def krylov_basis(run: LanczosRun, chain: BlockChain) -> Array:
    """The Krylov basis, laid out as that of a static chain."""
    live = live_states(chain).ravel()
    order = np.argsort(~live, kind="stable")[: chain.size]
    return run.layout.trim(jnp.hstack(list(run.panels(chain.depth + 1)))[:, order])
