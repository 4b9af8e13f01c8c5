"""Couplings far below the rounding of the levels, such as tunnelling through a wide barrier.

Built from the levels, each element of H_eff has an absolute error of eps |E|. The dressed states
X = P + omega are instead local, and every step here is a sum of products of their elements. So a
coupling keeps its relative accuracy, down to about 1e-30 of the energies.
"""

from typing import Any

import jax
import numpy as np

from ..base.arrays import Array, epsilon, frozen, hermitian_part, is_traced, magnitude, namespace
from ..base.blocks import gram, without
from ..base.control import repeat
from ..base.graded import degeneracy
from ..operators.model_space import ModelSpace
from ..operators.operator import Operator
from ..solvers.derivatives import Complement
from ..solvers.states import States
from .blocks import Blocks

_NEWTON_STEPS = 2
_ROOT_STEPS = 15
"""Enough for overlaps that span a factor of 1,000."""


def with_tiny_couplings(
    effective: Array, found: States, smallest: Array, hermitian: bool, blocks: Blocks | None
) -> tuple[Array, Any]:
    """H_eff, with the elements that are lost in its error computed again; and the products."""
    if found.operator is None or found.space is None:
        return effective, 0
    others = ~np.eye(len(effective), dtype=bool) & (blocks.within if blocks else True)
    if not others.any():
        return effective, 0
    tiny, needed = _lost(frozen(effective), others, found, smallest)
    needed &= smallest > 0.1
    if not is_traced(needed) and not needed:
        return effective, 0
    known = (
        found.operator,
        found.space,
        found.subspace,
        found.amplitudes,
        found.complement(frozen(found.operator)),
        blocks,
        needed,
    )
    precise, products = (_compiled if is_traced(known) else _from_dressed_states)(
        *known, found.tol, hermitian
    )
    return namespace(precise, effective).where(tiny & needed, precise, effective), products


def _lost(values: Array, others: Array, found: States, smallest: Array) -> tuple[Array, Any]:
    """Which of the couplings ``others`` are near their error, and whether to compute them again."""
    pairs, system = found.certificate.pairs, found.certificate.eigensystem
    xp, eps = namespace(pairs), epsilon(values.dtype)
    error = eps * magnitude(pairs.energies).max()
    if system is not None:
        # This reads no verdict, so jit compiles none unless the caller reads it.
        own = magnitude(system.energies[:, None] - pairs.energies) <= system.rounding[:, None]
        error += (own * system.rounding[:, None]).max() * eps / degeneracy(np.ones((), error.dtype))
        tiny = others & (abs(values) < eps**-0.4 * error)
        return tiny, tiny.any()
    error += pairs.errors.max()
    drift = (xp.minimum(xp.ptp(pairs.energies) / pairs.isolation, 10) * pairs.residuals).max()
    tiny = others & (abs(values) < eps**-0.4 * (error + drift))
    # Iterating again costs several times the solver's products, and most tiny elements are zero by
    # a symmetry. It is done for degenerate states that have no accurate coupling, and if there is
    # none at all. The error of a state reaches P only through the part of P that the states leave.
    error += drift * xp.sqrt(abs(1 - smallest**2))
    alone = ~(others & (abs(values) > found.tol**-0.4 * error)).any(axis=1)
    diagonal = values.diagonal().real
    level = others & (abs(diagonal[:, None] - diagonal) < 1e-3 * pairs.isolation.min())
    needed = alone.all() | (level & alone & alone[:, None]).any()
    return tiny, needed & pairs.converged.all()


def _from_dressed_states(
    operator: Operator,
    space: ModelSpace,
    subspace: Array,
    amplitudes: Array,
    complement: Complement,
    blocks: Blocks | None,
    needed: Any,
    tol: float,
    hermitian: bool,
) -> tuple[Array, Any]:
    """H_eff less its lowest level, by Newton's method on H X = X P H X; and the products."""
    xp, pairs = namespace(operator, space, subspace, complement), complement.pairs
    model = space.vectors(subspace.dtype)
    # If the result is not needed, the amplitudes may have no inverse.
    unit = xp.eye(len(amplitudes), dtype=amplitudes.dtype)
    inverse = xp.linalg.inv(xp.where(needed, amplitudes, unit))

    def shifted(X: Array) -> Array:
        return xp.asarray(operator @ X) - xp.where(needed, pairs.energies[0], 0) * X

    def inner(left: Array, right: Array) -> Array:
        """Their overlaps, within each block."""
        return xp.asarray(gram(left, right)) * (blocks.within if blocks else True)

    def pinned(X: Array) -> Array:
        """With its part in its own block of P exactly 1."""
        return X - model @ inner(model, X) + model

    def newton(state: tuple[Array, Any]) -> tuple[Array, Any]:
        X, products = state
        product = shifted(X)
        defect = (X @ inner(model, product) - product) @ pairs.amplitudes
        # The solver's states would spread their error over the tiny elements, so X replaces them.
        states = frozen(X) @ xp.where(needed, pairs.amplitudes, unit)
        states = states @ (3 * unit - gram(states, states)) / 2
        about = complement._replace(operator=frozen(operator), pairs=pairs._replace(states=states))
        if complement.system is None:
            move, spent = about.solve(needed * defect, tol, optional=True)
        else:
            move, spent = about.by_eigenpairs(without(needed * defect, states)), 0
        if blocks:  # the states of the other blocks are outside, too
            inverse_gaps = blocks.inverse_gaps * ~blocks.together
            move = move - states @ (inverse_gaps * gram(states, needed * defect))
        move = move @ frozen(inverse)
        return pinned(X + (move - X @ inner(model, move))), products + len(unit) + spent

    # A derivative lags one step behind, which only an iterative solver's error makes felt.
    steps = _NEWTON_STEPS + (xp is not np and complement.system is None)
    X, products = repeat(xp, steps, newton, (pinned(subspace @ inverse), len(unit)))
    overlaps, elements = inner(X, X), inner(X, shifted(X))
    root = _inverse_root(overlaps)
    precise = hermitian_part(root @ elements @ root) if hermitian else root @ root @ elements
    return precise, products


# Reverse mode repeats the steps, so that H_eff keeps no vectors for a case that is rare.
_compiled = jax.jit(
    jax.checkpoint(_from_dressed_states, static_argnums=(7, 8)), static_argnums=(7, 8)
)


def _inverse_root(overlaps: Array) -> Array:
    """By the Newton-Schulz iteration, which has only products, and so keeps tiny elements."""
    xp, unit = namespace(overlaps), np.eye(len(overlaps), dtype=overlaps.dtype)
    bound = abs(frozen(overlaps)).sum(axis=0).max()

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        root, inverse = state
        factor = (3 * unit - inverse @ root) / 2
        return root @ factor, factor @ inverse

    first: tuple[Array, Array] = overlaps / bound, unit
    return repeat(xp, _ROOT_STEPS, step, first)[1] / bound**0.5
