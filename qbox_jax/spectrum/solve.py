"""Levels and states of H, with no grid and no intervals."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, adjoint, is_traced, numeric, positive, warn, whole_number
from ..chain.block_chain import BlockChain, live_states, split_response
from ..chain.lanczos import Lanczos
from ..chain.resources import Resources, pose
from ..chain.steps import residual_limit
from ..errors import ConvergenceWarning, InputError
from ..linalg import eigh
from ..operators.model_space import RandomSpace
from ..operators.operator import Operator
from ..operators.problem import Problem
from ..report import Report, Table, cells
from .eigenstates import Eigenstates, from_candidates, from_chain, threshold_of
from .ritz import Ritz, multiplets
from .search import Found, Request, converge, localised
from .static import candidates, chain_as_matrix, first_coupled, truncation_residuals
from .subspace import invariant_subspace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Report):
    """Levels in ascending order, each repeated by its multiplicity.

    Attributes:
        energies: shape (k,).
        weights: <psi|P|psi> of each state.
        residuals: |H psi - E psi|, in the unit of H. A level of H lies within that distance.
        converged: one flag for each level.
        states: orthonormal columns, shape (n, k); None for a chain that has no vectors.
        notes: what the result leaves out, in words.
    """

    energies: Array
    weights: Array
    residuals: Array
    converged: Array
    states: Array | None
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def _table(self) -> Table:
        columns = {
            "level": cells(np.indices(np.shape(self.energies))[-1]),
            "energy": cells(self.energies, ".13g"),
            "weight in P": cells(self.weights, ".6g"),
            "residual": cells(self.residuals, ".1e"),
            "converged": cells(self.converged),
        }
        return Table(f"Spectrum of {np.shape(self.energies)[-1]} levels", columns, self.notes)


def solve(
    H: Any,
    model_space: Any = None,
    *,
    lowest: int | None = None,
    window: tuple[float, float] | None = None,
    tol: float = 1e-10,
    depth: int | None = None,
    **resources: Unpack[Resources],
) -> Spectrum:
    """The levels coupled to the model space, with their states.

    Args:
        H: a Hamiltonian, or a `BlockChain`, which is used as it stands.
        model_space: indices, a mask or (n, d) vectors. Without one, seeded random vectors are
            used, as many as it takes to find every level of H with its multiplicity.
        lowest: how many levels, from the bottom of the spectrum or of the window.
        window: the closed range (a, b) of energies. With neither, all levels are found.
        tol: the residual to reach, relative to the width of the spectrum.
        depth: the greatest depth to try.
        **resources: ``memory``, ``precision``, ``mesh``, ``checkpoint``, ``progress``.

    The result is differentiable with respect to H. Under ``jit`` or ``vmap`` give ``lowest``, and
    for a large H a static ``depth``; levels that do not exist are then NaN.
    """
    lowest = None if lowest is None else whole_number(lowest, "lowest", 1)
    depth = None if depth is None else whole_number(depth, "depth")
    request, tol = Request(lowest, _window(window)), positive(tol, "tol")
    if isinstance(H, BlockChain):
        if model_space is not None:
            raise InputError("a chain has its model space already: give none")
        return _from_given_chain(H if depth is None else H.truncate(depth), request, tol)
    problem = pose(H, model_space, resources, optional=True)
    if problem.static:
        return _result(*_static(problem, request, tol, depth), tol)
    count = min(lowest or (problem.operator.size if window is None else 0), problem.operator.size)
    with jax.core.eval_context():
        if problem.space is None:
            lanczos, found = _without_model_space(
                problem.operator, request, count, tol, depth, resources
            )
        else:
            lanczos = Lanczos(problem.operator, problem.space, tol, resources, count)
            found = converge(lanczos, request, count, depth)
        pairs, notes = _finish(request, found, tol, problem.space is not None)
    problem = problem._replace(live_space=problem.live_space or lanczos.space)
    return _result(problem, pairs, tol, notes)


def _from_given_chain(given: BlockChain, request: Request, tol: float) -> Spectrum:
    if not is_traced(given):
        pairs, notes = _finish(request, request(given), tol, True)
        return _result(None, pairs, tol, notes)
    chain, response = split_response(given)
    window = request.window if np.isfinite(request.window).any() else None
    matrix, space = chain_as_matrix(chain, response), range(chain.dimension)
    inner = solve(matrix, space, lowest=request.lowest, window=window, tol=tol)
    residuals = inner.residuals + truncation_residuals(chain, inner.states)
    converged = residuals <= residual_limit(chain.scale, chain.scale, tol, matrix.dtype)
    return Spectrum(inner.energies, inner.weights, residuals, converged, None)


def _static(
    problem: Problem, request: Request, tol: float, depth: int | None
) -> tuple[Problem, Eigenstates]:
    size = problem.operator.size
    if np.isfinite(request.window).any():
        raise InputError("under jit or vmap a window gives no fixed number of levels: use lowest=")
    count = min(request.lowest or size, size)
    space = problem.space or RandomSpace(size, count)
    levels = candidates(problem, space, depth, tol)
    if problem.space is None:
        choice = jnp.eye(len(levels.energies), count, dtype=levels.vectors.dtype)
    else:
        choice = first_coupled(levels, levels.energies, count)
    pairs = from_candidates(problem, levels, choice)
    return problem._replace(live_space=problem.live_space or space), pairs


def _result(
    problem: Problem | None, pairs: Eigenstates, tol: float, notes: tuple[str, ...] = ()
) -> Spectrum:
    energies, amplitudes, residuals, threshold, states = pairs
    if problem and problem.live_space and is_traced(problem.live_operator, problem.live_space.data):
        states, matrix = invariant_subspace(problem.live_operator, states, energies, tol)
        energies, rotation = eigh(matrix)
        energies, states = jnp.where(jnp.isinf(residuals), jnp.nan, energies), states @ rotation
        amplitudes = adjoint(problem.live_space.vectors(states.dtype)) @ states
    weights = (amplitudes * amplitudes.conj()).real.sum(axis=0)
    return Spectrum(energies, weights, residuals, residuals <= threshold, states, notes)


def _window(window: Any) -> tuple[float, float]:
    if window is None:
        return -np.inf, np.inf
    if is_traced(window):
        raise InputError("a window sets the number of levels, so it cannot be traced: use lowest=")
    try:
        low, high = map(float, window)
    except (TypeError, ValueError):
        raise InputError(f"the window must be two real numbers (a, b), not {window!r}") from None
    numeric(np.clip([low, high], -1, 1), "the window")
    if low > high:
        raise InputError(f"the window ({low}, {high}) is reversed: its lower end comes first")
    return low, high


def _without_model_space(
    operator: Operator,
    request: Request,
    count: int,
    tol: float,
    depth: int | None,
    resources: Resources,
) -> tuple[Lanczos, Found]:
    """A block of d vectors finds at most d states of a multiplet: widen it until none is full."""
    most = min(request.lowest or operator.size, operator.size)
    width = min(most, operator._first_width)
    while True:
        space = RandomSpace(operator.size, width)
        lanczos = Lanczos(operator, space, tol, resources, count)
        found = converge(lanczos, dataclasses.replace(request, every_state=True), count, depth)
        # Levels this close may hide one more, unless the block is wider than their number.
        gap = np.clip(1e-6 * lanczos.probe.width, 10 * lanczos.threshold, 1e3 * lanczos.threshold)
        sizes = np.bincount(multiplets(found.levels.energies, gap))
        if sizes.sum() == request.lowest:  # more copies of the last level would not be returned
            sizes = sizes[:-1]
        if width >= most or sizes.max(initial=0) < width or found.error > lanczos.threshold:
            return lanczos, found
        width = min(most, 2 * int(sizes.max()))
        del lanczos
        if checkpoint := resources.get("checkpoint"):
            resources = {**resources, "checkpoint": f"{checkpoint}.{width}"}


def _finish(
    request: Request, found: Found, tol: float, own_space: bool
) -> tuple[Eigenstates, tuple[str, ...]]:
    chain, threshold = found.chain, threshold_of(found.chain, tol)
    doubtful = found.doubtful.take(found.doubtful.residuals <= threshold)
    kept = doubtful.take(localised(chain, doubtful))
    levels = Ritz(*(np.concatenate(pair, -1) for pair in zip(found.levels, kept, strict=True)))
    levels = levels.take(np.argsort(levels.energies, kind="stable")[: request.lowest])
    pairs = from_chain(chain, levels, tol)
    converged = pairs.residuals <= threshold
    notes = _notes(chain, request, len(converged), len(doubtful.energies), own_space)
    if not converged.all() or found.error > threshold:
        notes.append(
            f"not converged at depth {chain.depth}: {np.sum(~converged)} of {len(converged)} "
            "levels miss the tolerance, and others may be missing; allow a greater depth"
        )
        warn(notes[-1], ConvergenceWarning)
    return pairs, tuple(notes)


def _notes(
    chain: BlockChain, request: Request, count: int, doubtful: int, own_space: bool
) -> list[str]:
    notes = []
    held = int(live_states(chain).sum())
    if own_space and chain.exhausted and held < chain.size:
        notes.append(
            f"{chain.size - held} of the {chain.size} states of H are decoupled from the model "
            "space, and their levels are left out"
        )
    elif own_space and (doubtful or not chain.exhausted):
        notes.append("levels that are decoupled from the model space, if any, are left out")
    if request.lowest is not None and count < request.lowest:
        notes.append(f"{request.lowest} levels were asked for, but there are only {count}")
    return notes
