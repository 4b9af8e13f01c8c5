"""Couplings far below the rounding of the levels, such as tunnelling through a wide barrier.

Built from the levels, each element of H_eff has an absolute error of eps |E|. The dressed states
X = P + omega are instead local, and every step here is a sum of products of their elements. So a
coupling keeps its relative accuracy, down to about 1e-30 of the energies.
"""

import functools
from typing import Any

import jax
import numpy as np

from ..arrays import Array, adjoint, epsilon, frozen, hermitian_part, is_traced, namespace
from ..blocks import gram
from ..control import update_if, while_loop
from ..linalg import polar
from ..operators.operator import Operator
from ..solvers.complement import solve_in_complement
from ..solvers.states import States
from ..solvers.verify import Eigenstates

_NEWTON_STEPS = 2


def with_tiny_couplings(effective: Array, found: States, smallest: Array, hermitian: bool) -> Array:
    """H_eff, with the elements that are lost in its error computed again."""
    pairs, size = found.outcome.pairs, len(effective)
    if found.operator is None or found.space is None or size == 1:
        return effective
    xp, values, system = namespace(pairs), frozen(effective), found.outcome.eigensystem
    diagonal, others = values.diagonal().real, ~np.eye(size, dtype=bool)
    error = pairs.errors.max() + epsilon(values.dtype) * abs(pairs.energies).max()
    if system is None:
        error += xp.ptp(pairs.energies) * (pairs.residuals / pairs.isolation).max()
    tiny = others & (abs(values) < epsilon(values.dtype) ** -0.4 * error)
    needed = tiny.any()
    if system is None:
        # Iterating again doubles the cost, and most tiny elements are zero by a symmetry. It is
        # done for degenerate states that have no larger coupling, and if there is none at all.
        alone = (tiny == others).all(axis=1)
        level = others & (abs(diagonal[:, None] - diagonal) < 1e-3 * pairs.isolation.min())
        needed = alone.all() | (level & alone & alone[:, None]).any()
    needed &= (smallest > 0.1) & pairs.converged.all()
    if xp is np and not needed:
        return effective

    model = found.space.vectors(found.subspace.dtype)
    fixed = *frozen((found.operator, model)), pairs, needed
    dressed = (_dressed_states if xp is np else _compiled)(*fixed, system, found.tol)
    if is_traced(found.subspace, found.amplitudes):
        live = found.subspace @ adjoint(polar(found.amplitudes))
        dressed = dressed + (live - frozen(live))
    xp, shift = namespace(dressed, effective), pairs.energies[0]
    precise = hermitian_part(gram(dressed, found.operator @ dressed - shift * dressed))
    if not hermitian:
        inside = xp.asarray(gram(model, dressed))
        precise = inside @ precise @ xp.linalg.inv(inside)
    return xp.where(tiny & needed, xp.asarray(precise), effective)


def _dressed_states(
    operator: Operator, model: Array, pairs: Eigenstates, needed: Any, system: Any, tol: float
) -> Array:
    """X (X^H X)^(-1/2), after Newton steps on the decoupling equation H X = X P H X (Eq. 5)."""
    xp, states = namespace(pairs), pairs.states
    inverse = xp.linalg.inv(pairs.amplitudes)

    def pinned(X: Array) -> Array:
        """With its part in P exactly 1."""
        return X - model @ gram(model, X) + model

    def newton(state: tuple[Any, Array]) -> tuple[Any, Array]:
        step, X = state
        product = operator @ X - pairs.energies[0] * X
        defect = (X @ gram(model, product) - product) @ pairs.amplitudes
        move, right = solve_in_complement(operator, states, pairs.energies, defect, tol, system)
        move = xp.where(right, move, 0) @ inverse
        return step + 1, pinned(X + (move - X @ gram(model, move)))

    def dress(X: Array) -> Array:
        X = while_loop(xp, lambda state: state[0] < _NEWTON_STEPS, newton, (0, X))[1]
        return X @ _inverse_root(xp.asarray(gram(X, X)))

    return update_if(functools.partial(while_loop, xp), needed, dress, pinned(states @ inverse))


_compiled = functools.partial(jax.jit, static_argnums=5)(_dressed_states)


def _inverse_root(overlaps: Array) -> Array:
    """By the Newton-Schulz iteration, which has only products, and so keeps tiny elements."""
    xp, unit = namespace(overlaps), np.eye(len(overlaps), dtype=overlaps.dtype)
    bound = abs(overlaps).sum(axis=0).max()

    def step(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        count, root, inverse = state
        factor = (3 * unit - inverse @ root) / 2
        return count + 1, root @ factor, factor @ inverse

    # The eigenvalues are at least 1, so this many steps bring the smallest to rounding.
    steps = 7 + 1.3 * xp.log(bound)
    return while_loop(xp, lambda x: x[0] < steps, step, (0, overlaps / bound, unit))[2] / bound**0.5
