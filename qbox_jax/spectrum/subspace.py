"""Derivatives of an invariant subspace, from the equation H Psi = Psi M that it satisfies.

With Psi^H dPsi = 0, dM = Psi^H dH Psi, and dPsi solves a linear equation in the complement. No gap
within the subspace divides, so degenerate levels do no harm, and derivatives of any order follow.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Array, adjoint, epsilon, frozen, hermitian_part, is_traced
from ..chain.static import estimate_size
from ..chain.steps import gram, without
from ..operators.operator import Operator
from .minres import minres

_DIRECT_ROWS = 512


def invariant_subspace(
    operator: Operator, states: Array, energies: Array, tol: float
) -> tuple[Array, Array]:
    """Psi and M = diag(energies) for known eigenpairs, as functions of the operator."""
    matrix = energies.__array_namespace__().diag(energies).astype(states.dtype)
    return _attach(tol, operator, states, matrix) if is_traced(operator) else (states, matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(tol: float, operator: Operator, states: Array, matrix: Array) -> tuple[Array, Array]:
    return jnp.asarray(states), jnp.asarray(matrix)


@_attach.defjvp
@functools.partial(jax.jit, static_argnums=0)
def _attach_jvp(tol: float, primals: Any, tangents: Any) -> tuple[Any, Any]:
    operator = primals[0]
    states, matrix = _attach(tol, *primals)
    _, change = jax.jvp(lambda operator: operator @ states, (operator,), (tangents[0],))
    moved = _solve(operator, states, matrix, -without(change, states), tol)
    return (states, matrix), (moved, hermitian_part(gram(states, change)))


def _solve(operator: Operator, states: Array, matrix: Array, block: Array, tol: float) -> Array:
    """X in the complement of Psi with H X - X M = block."""
    fixed, basis, energies = frozen((operator, states, jnp.diagonal(matrix).real))
    norm, width = estimate_size(fixed, states.dtype)
    unit = jnp.where(norm > 0, norm, 1)  # on Psi itself, to make the system regular

    def apply(x: Array) -> Array:
        outside = without(x, states)
        return without(operator @ outside - outside @ matrix, states) + unit * (x - outside)

    def solve(_: Any, x: Array) -> Array:
        outside = without(x, basis)
        if operator.size <= _DIRECT_ROWS:
            levels, vectors = jnp.linalg.eigh(fixed @ jnp.eye(operator.size, dtype=x.dtype))
            gaps = levels[:, None] - energies
            apart = abs(gaps) > 1e3 * epsilon(x.dtype) * abs(levels).max()
            solution = vectors @ (adjoint(vectors) @ outside * apart / jnp.where(apart, gaps, 1))
        else:
            solution = minres(
                lambda y: without(fixed @ y - y * energies, basis),
                outside,
                width + 1e-6 * norm,
                max(min(tol, 1e-4), 10 * epsilon(x.dtype)),
            )
        return without(solution, basis) + (x - outside) / unit

    return lax.custom_linear_solve(apply, block, solve, lambda f, x: solve(f, x.conj()).conj())
