"""Couplings far below the rounding of the levels, such as tunnelling through a wide barrier.

Built from the levels, each element of H_eff has an absolute error of eps |E|. The dressed states
X = P + omega are instead local, and every step here is a sum of products of their elements. So a
coupling keeps its relative accuracy, down to about 1e-30 of the energies.
"""

from typing import Any

import jax
import numpy as np

from ..base.arrays import Array, epsilon, frozen, hermitian_part, is_traced, magnitude, namespace
from ..base.blocks import gram
from ..base.control import repeat
from ..operators.model_space import ModelSpace
from ..operators.operator import Operator
from ..solvers.derivatives import Complement
from ..solvers.states import States

_NEWTON_STEPS = 2
_ROOT_STEPS = 15
"""Enough for overlaps that span a factor of 1,000."""


def with_tiny_couplings(effective: Array, found: States, smallest: Array, hermitian: bool) -> Array:
    """H_eff, with the elements that are lost in its error computed again."""
    pairs, size = found.certificate.pairs, len(effective)
    if found.operator is None or found.space is None or size == 1:
        return effective
    xp, values, system = namespace(pairs), frozen(effective), found.certificate.eigensystem
    diagonal, others = values.diagonal().real, ~np.eye(size, dtype=bool)
    error = pairs.errors.max() + epsilon(values.dtype) * magnitude(pairs.energies).max()
    if system is None:
        spread = xp.minimum(xp.ptp(pairs.energies) / pairs.isolation, 10)
        error += (spread * pairs.residuals).max()
    tiny = others & (abs(values) < epsilon(values.dtype) ** -0.4 * error)
    needed = tiny.any()
    if system is None:
        # Iterating again doubles the cost, and most tiny elements are zero by a symmetry. It is
        # done for degenerate states that have no accurate coupling, and if there is none at all.
        alone = ~(others & (abs(values) > found.tol**-0.4 * error)).any(axis=1)
        level = others & (abs(diagonal[:, None] - diagonal) < 1e-3 * pairs.isolation.min())
        needed = alone.all() | (level & alone & alone[:, None]).any()
    needed &= (smallest > 0.1) & pairs.converged.all()
    if xp is np and not needed:
        return effective

    known = (
        found.operator,
        found.space,
        found.subspace,
        found.amplitudes,
        found.complement(frozen(found.operator)),
        needed,
    )
    precise = (_compiled if is_traced(known) else _from_dressed_states)(
        *known, found.tol, hermitian
    )
    return namespace(precise, effective).where(tiny & needed, precise, effective)


def _from_dressed_states(
    operator: Operator,
    space: ModelSpace,
    subspace: Array,
    amplitudes: Array,
    complement: Complement,
    needed: Any,
    tol: float,
    hermitian: bool,
) -> Array:
    """H_eff less its lowest level, after Newton steps on the decoupling equation H X = X P H X."""
    xp, pairs = namespace(operator, space, subspace, complement), complement.pairs
    model = space.vectors(subspace.dtype)
    # If the result is not needed, the amplitudes may have no inverse.
    unit = xp.eye(len(amplitudes), dtype=amplitudes.dtype)
    inverse = xp.linalg.inv(xp.where(needed, amplitudes, unit))

    def shifted(X: Array) -> Array:
        return xp.asarray(operator @ X) - xp.where(needed, pairs.energies[0], 0) * X

    def pinned(X: Array) -> Array:
        """With its part in P exactly 1."""
        return X - model @ gram(model, X) + model

    def newton(X: Array) -> Array:
        product = shifted(X)
        defect = (X @ gram(model, product) - product) @ pairs.amplitudes
        # The solver's states would spread their error over the tiny elements, so X replaces them.
        states = frozen(X) @ xp.where(needed, pairs.amplitudes, unit)
        states = states @ (3 * unit - gram(states, states)) / 2
        about = complement._replace(operator=frozen(operator), pairs=pairs._replace(states=states))
        move = about.solve(needed * defect, tol, failed=0) @ frozen(inverse)
        return pinned(X + (move - X @ gram(model, move)))

    # A derivative lags one step behind, which only an iterative solver's error makes felt.
    steps = _NEWTON_STEPS + (xp is not np and complement.system is None)
    X = repeat(xp, steps, newton, pinned(subspace @ inverse))
    overlaps, elements = xp.asarray(gram(X, X)), xp.asarray(gram(X, shifted(X)))
    root = _inverse_root(overlaps)
    return hermitian_part(root @ elements @ root) if hermitian else root @ root @ elements


# Reverse mode repeats the steps, so that H_eff keeps no vectors for a case that is rare.
_compiled = jax.jit(
    jax.checkpoint(_from_dressed_states, static_argnums=(6, 7)), static_argnums=(6, 7)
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
