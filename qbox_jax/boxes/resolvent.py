"""V^H (E - H)^-1 V for any vectors V, from a chain that is as deep as the energies need.

With V = U R and U orthonormal, this is the Q box of a new model space that is coupled by R to the
chain that starts from U. Dependent vectors are then only padding, and a change of V is a change of
that coupling, whose derivative the chain carries as it does that of H.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from ..base import sizes
from ..base.arrays import (
    Array,
    adjoint,
    epsilon,
    floating,
    forbid_derivative,
    frozen,
    is_traced,
    magnitude,
    namespace,
    numeric,
    warn,
)
from ..base.blocks import gram
from ..base.errors import ConvergenceWarning, InputError
from ..base.linalg import inverse
from ..chain.block_chain import BlockChain, Drift, with_drift
from ..chain.run import LanczosRun
from ..chain.static import static_chain
from ..chain.steps import next_block
from ..chain.tangent import chain_tangent, drift_tangent
from ..chain.tridiagonalize import deepen_for, krylov_basis
from ..chain.truncation import chi_residuals
from ..foreign import native, native_with_basis
from ..operators.convert import as_operator
from ..operators.model_space import ModelSpace
from ..operators.objects import as_vectors
from ..operators.operator import Operator
from ..operators.overlap import reduced
from ..operators.problem import Problem
from ..operators.resources import Resources
from .batching import as_energies, require_room
from .green import extended_chain
from .qbox import qbox

_FIRST_DERIVATIVES = "resolvent has only first derivatives with respect to H and the vectors"


def resolvent(
    H: Any,
    vectors: Any,
    E: Any,
    *,
    tol: float = 1e-10,
    depth: int | None = None,
    overlap: Any = None,
    overlap_cutoff: float | None = None,
    **resources: Unpack[Resources],
) -> Array:
    """G(E) = V^H (E - H)^-1 V, for the vectors as they are given.

    Block Lanczos runs until G is accurate at every energy. If it cannot get there, it gives a
    `ConvergenceWarning`, or under ``jit`` NaN at those energies. G has first derivatives with
    respect to H and the vectors, and all with respect to E.

    Args:
        H: the Hamiltonian, of any kind that `solve` takes.
        vectors: the columns of an (n, k) array, a list of k vectors, or one. They need not be
            normalised, and may be zero or dependent.
        E: one energy or an array, real or complex, in the unit of H.
        tol: the error allowed in G_ij, in units of |v_i| |v_j| over the width of the spectrum.
        depth: the most Lanczos steps to take. Under ``jit`` a small one saves time and memory.
        overlap, overlap_cutoff: as in `solve`. The vectors are states in the basis of H, so that
            G = V^H S (E S - H)^-1 S V.
        **resources: ``memory``, ``precision``, ``mesh``, ``checkpoint``, ``progress``.

    Returns:
        G, of shape ``E.shape + (k, k)``, in the inverse unit of H. It is real if all the input is.

    Examples:
        >>> H = np.array([[0.0, 1.0], [1.0, 0.0]])
        >>> print(qj.resolvent(H, [2.0, 0.0], 3.0).round(6))  # 4 E / (E^2 - 1)
        [[1.5]]
    """
    H, energies = (
        native_with_basis(H, vectors=vectors, overlap=overlap)[0],
        numeric(E, "the energy"),
    )
    overlap = native(overlap, "the overlap")
    H, _, _, overlap = reduced(H, None, overlap, overlap_cutoff, resources, None, (vectors, E))
    problem = Problem.of(
        H, None, tol, depth, resources, optional=True, depends_on=(vectors, E), overlap=overlap
    )
    size = problem.size if overlap is None else len(overlap.lengths)
    block = as_vectors(vectors, size, "vectors", "give an array, or a list of vectors or kets")
    if block.ndim not in (1, 2) or len(block) != size or not block.size:
        raise InputError(
            f"vectors must be columns of length {size}, as H has rows, but have shape {block.shape}"
        )
    single = np.finfo(problem.dtype).bits == 32
    block = block.reshape(size, -1)
    block = block if overlap is None else overlap.coordinates(block)
    block = block.astype(floating(np.result_type(block.dtype, problem.dtype), single))
    energies = as_energies(energies, problem.dtype)
    require_room(energies, block.shape[1] ** 2, block)
    operator = as_operator(H, host=False, single=single) if is_traced(H) else None
    if not problem.traced:
        return _eager(problem, operator, block, energies)
    return _compiled(problem, operator, block, energies)


class _Start(NamedTuple):
    """V = vectors @ vertex * lengths. Scaling first keeps the digits of a short column."""

    vectors: Array  # orthonormal, then zeros; (n, k)
    vertex: Array  # (k, k)
    lengths: Array  # 1 for a column of zeros

    @classmethod
    def of(cls, block: Array) -> "_Start":
        xp = namespace(block)
        largest = magnitude(block).max(axis=0)
        lengths = largest * xp.linalg.norm(block / xp.where(largest > 0, largest, 1), axis=0)
        lengths = xp.where(lengths > 0, lengths, 1)
        floor = xp.asarray(32 * epsilon(block.dtype))
        vectors, vertex = next_block(block / lengths, [lambda x: x] * 3, floor)
        return cls(vectors, vertex * (largest > 0), lengths)


def _excess(right: Array, left: Array, energies: Array, width: Array, tol: float) -> Array:
    """The error of G in units of the tolerance, from the residuals r(E) and r(E*) of its solutions.

    The bound is |r(E*)| |r(E)| over the distance from E to the spectrum, which is at least |Im E|.
    On the real axis it holds unless a level that the chain has not found lies within sqrt(eps)
    widths of E.
    """
    xp = namespace(right, energies)
    right, left = (xp.linalg.norm(r, axis=(-2, -1)) for r in (right, left))
    heights = magnitude(energies.imag) / xp.where(width > 0, width, 1)
    return right / xp.maximum(heights, epsilon(right.dtype) ** 0.5) * left / tol


def _aim(problem: Problem, differentiated: bool) -> float:
    """The error of G is of second order in the residuals, and that of its derivative of first."""
    return max(problem.tol, epsilon(problem.dtype)) ** (1 + differentiated)


def _eager(problem: Problem, operator: Operator | None, block: Array, energies: Array) -> Array:
    """``operator`` is H if that is being differentiated."""
    differentiated, count = is_traced(operator, block), block.shape[1]
    known, start = np.asarray(frozen(energies)).ravel(), _Start.of(np.asarray(frozen(block)))
    rank = int(start.vertex.any(axis=1).sum())
    if not rank or not known.size:
        zeros = jnp.zeros((*energies.shape, count, count), jnp.result_type(block, energies))
        return zeros + _flat(block) if differentiated else zeros
    space = ModelSpace.unchecked(np.ascontiguousarray(start.vectors[:, :rank]), problem.size)
    aim, depth = _aim(problem, differentiated), problem.depth

    def excess(chain: BlockChain, some: Array) -> Array:
        if differentiated:  # the basis, its copy, and dH times it
            run.reserve(0, 3 * chain.depth, "the derivative of a resolvent")
        right, left, _ = chi_residuals(extended_chain(chain, start.vertex), some)
        return _excess(right / chain.scale, left / chain.scale, some, run.scales.width, aim)

    with jax.core.eval_context():
        run = LanczosRun(problem.with_space(space), space)
        if differentiated:
            run.capacity = problem.size + 1
        else:
            run.reorthogonalises = _worth_exhausting(run, known)
            depth = sizes.RESOLVENT_DEPTH if depth is None else depth
        chain, worst = deepen_for(run, known, excess, depth)
        basis = krylov_basis(run, chain) if differentiated else None
    drift = None
    if basis is not None and not worst <= 1:  # otherwise its effect is within the tolerance
        first = block / start.lengths @ np.linalg.pinv(start.vertex[:rank])
        drift = drift_tangent(operator or problem.operator, first, basis, chain)
    G, regular = _evaluate(chain, start, basis, operator, block, energies, drift)
    if not worst <= 1:
        warn(
            f"the resolvent has not converged at depth {chain.depth}: its "
            f"{'derivative' if differentiated else 'error'} may be {worst:.1e} times the "
            "tolerance; allow a greater depth, or give the energies a larger imaginary part",
            ConvergenceWarning,
        )
    elif not is_traced(regular) and not regular.all():
        warn(
            f"the resolvent is singular at E = {known[np.argmin(regular)]}, which is a level of H "
            "to within rounding: give the energy an imaginary part",
            ConvergenceWarning,
        )
    return G


@jax.custom_jvp
def _of_unknown_slope(block: Array) -> Array:
    return jnp.zeros_like(block)


_of_unknown_slope.defjvps(lambda change, *_: change * jnp.nan)


@jax.custom_jvp
def _flat(block: Array) -> Array:
    """G of vectors that vanish: zero, with no slope. They start no chain to give its curvature."""
    return jnp.zeros((), block.dtype)


_flat.defjvps(lambda change, _, block: (_of_unknown_slope(block) * change).sum())


def _worth_exhausting(run: LanczosRun, energies: np.ndarray) -> bool:
    """Whether to keep the basis orthogonal. Ghosts do G no harm, but the chain then never ends."""
    size = run.problem.size
    if size <= sizes.REORTHOGONALISED_ROWS or size > sizes.HOST_ROWS:
        return size <= sizes.HOST_ROWS
    # Without it the depth is some 30 widths over Im E, which may be many times that of the basis.
    return bool(3 * run.scales.width * run.space.dimension > size * abs(energies.imag).min())


def _evaluate(
    chain: BlockChain,
    start: _Start,
    basis: Array | None,
    operator: Operator | None,
    block: Array,
    energies: Array,
    drift: Drift | None = None,
) -> tuple[Array, Array]:
    """G, and at which energies it is more than rounding. A basis gives it its derivatives."""
    extended = extended_chain(chain, start.vertex)
    if basis is not None:
        basis = forbid_derivative(_FIRST_DERIVATIVES, basis, basis)
        inner: Array = jnp.zeros((basis.shape[1],) * 2, basis.dtype)
        if operator is not None:
            inner = chain_tangent(operator, basis)
        side = _vertex_tangent(block / start.lengths, basis, operator) * chain.scale
        states = len(side) + len(extended.tail)
        if drift is not None:
            inner, side = with_drift(inner, chain, drift), jnp.pad(side, ((0, 1), (0, 0)))
        carrier = jnp.block([[jnp.zeros_like(extended.tail), adjoint(side)], [side, inner]])
        extended = dataclasses.replace(extended, size=states, _tangent=carrier)
    scaled = qbox(extended, energies) / chain.scale
    xp = namespace(known := frozen(scaled))
    regular = abs(xp.asarray(known)).max(axis=(-2, -1)) * epsilon(block.dtype) < 1e-3
    return scaled * (start.lengths[:, None] / chain.scale * start.lengths), regular


@jax.custom_jvp
def _vertex_tangent(block: Array, basis: Array, operator: Operator | None) -> Array:
    """Zeros (N, k) whose derivative is that of the vectors, in the basis of the chain."""
    return jnp.zeros((basis.shape[1], block.shape[1]), basis.dtype)


@_vertex_tangent.defjvp
def _vertex_tangent_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    basis = forbid_derivative(_FIRST_DERIVATIVES, primals, primals[1])
    return _vertex_tangent(*primals), gram(basis, tangents[0])


class _Residuals(NamedTuple):
    """r(E) and r(E*) while a compiled chain grows, by the ascending recursion, Eq. (III.69)."""

    energies: Array
    width: Array
    aim: Any
    propagator: Array  # within the last subspace; each is of shape (m, k, k)
    right: Array
    left: Array

    def after(self, above: Array, diagonal: Array, below: Array) -> "_Residuals":
        unit = jnp.eye(len(diagonal), dtype=diagonal.dtype)
        pivot = self.energies[:, None, None] * unit - diagonal
        pivot -= above @ self.propagator @ adjoint(above)
        tiny = epsilon(pivot.dtype) * jnp.where(self.width > 0, self.width, 1)
        propagator = jax.vmap(inverse, (0, None))(pivot, tiny)
        right, left = below @ propagator @ self.right, below @ adjoint(propagator) @ self.left
        return self._replace(propagator=propagator, right=right, left=left)

    def accurate(self) -> Array:
        return _excess(self.right, self.left, self.energies, self.width, self.aim) <= 1

    def done(self) -> Array:
        return jnp.all(self.accurate())


def _traced(
    differentiated: bool, problem: Problem, operator: Operator | None, block: Array, energies: Array
) -> Array:
    problem, flat, start = frozen(problem), frozen(energies).ravel(), _Start.of(frozen(block))
    problem = problem.with_space(ModelSpace.unchecked(start.vectors, problem.size))
    (size, count), (norm, width) = block.shape, problem.scales
    orthogonal = size <= sizes.REORTHOGONALISED_ROWS
    if (depth := problem.depth) is None:
        states = min(sizes.TRACED_RESOLVENT_STATES, sizes.DEFAULT_MEMORY / (3 * block[:, 0].nbytes))
        depth = max(int(states) // count, 1) if differentiated else sizes.TRACED_RESOLVENT_DEPTH
        depth = size if orthogonal else depth
    # As in `chi_residuals`, a real E is moved off the axis, so that no pivot is singular.
    lifted = flat + 1024j * epsilon(block.dtype) * norm * (flat.imag == 0)
    first = jnp.broadcast_to(start.vertex.astype(lifted.dtype), (len(flat), count, count))
    monitor = _Residuals(lifted, width, _aim(problem, differentiated), 0 * first, first, first)
    chain, basis, monitor = static_chain(
        problem,
        start.vectors,
        min(depth, size - 1) if orthogonal else depth,
        monitor,
        orthogonal=orthogonal,
        keep=differentiated,
    )
    if not orthogonal:  # with ghosts, it may have more states than H
        chain = dataclasses.replace(chain, size=(depth + 1) * count)
    G, regular = _evaluate(
        chain, start, basis if differentiated else None, operator, block, energies
    )
    good = regular & monitor.accurate().reshape(energies.shape)
    return G * jnp.where(good, 1, jnp.nan).astype(G.real.dtype)[..., None, None]


@jax.custom_jvp
@jax.jit
def _compiled(problem: Problem, operator: Operator | None, block: Array, energies: Array) -> Array:
    """Under jit nothing tells whether a derivative will be taken, so its rule stores the basis."""
    return _traced(False, problem, operator, block, energies)


@functools.partial(_compiled.defjvp, symbolic_zeros=True)
def _compiled_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, *arguments = primals
    zero = jax.custom_derivatives.SymbolicZero
    moving = [
        k
        for k, tangent in enumerate(tangents[1:])
        if not all(isinstance(leaf, zero) for leaf in jax.tree.leaves(tangent))
    ]

    def function(*moved: Any) -> Array:
        given = dict(enumerate(arguments)) | dict(zip(moving, moved, strict=True))
        if 0 not in moving:
            given[0] = None
        return _traced(moving != [2], problem, *given.values())

    def filled(leaf: Any) -> Any:
        return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, zero) else leaf

    changes = [jax.tree.map(filled, tangents[1 + k]) for k in moving]
    return jax.jvp(function, [arguments[k] for k in moving], changes)
