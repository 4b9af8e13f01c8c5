"""Derivatives of an invariant subspace, from the equation H Psi = Psi M that it satisfies.

With Psi^H dPsi = 0, dM = Psi^H dH Psi, and dPsi solves a linear equation in the complement. No gap
within the subspace divides, so degenerate levels do no harm, and derivatives of any order follow.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from ..arrays import Array, adjoint, epsilon, frozen, hermitian_part, magnitude
from ..blocks import gram, times, without
from ..chain.block_chain import BlockChain, dense_matrix
from ..chain.ritz import multiplets, of_chain
from ..control import group_sums
from ..linalg import hermitian_solve
from ..operators.convert import as_operator
from ..operators.operator import Operator
from .complement import Complement
from .select import Eigensystem
from .verify import Eigenstates


def invariant_subspace(
    operator: Operator, complement: Complement, tol: float
) -> tuple[Array, Array]:
    """Psi and M = diag(energies) as functions of H. Unresolved levels get NaN as derivatives."""
    pairs = complement.pairs
    exists = ~jnp.isnan(pairs.energies)
    beyond = 2 * jnp.nanmax(magnitude(pairs.energies), initial=0) + 1  # keeps a missing level last
    pairs = pairs._replace(
        energies=jnp.where(exists, pairs.energies, beyond).astype(pairs.rounding.dtype),
        states=pairs.states * exists,
        resolved=(pairs.resolved & pairs.certain) | ~exists,
    )
    return _attach(tol, operator, complement._replace(pairs=pairs))


def chain_eigensystem(chain: BlockChain) -> Eigensystem:
    ritz = of_chain(frozen(chain))
    return Eigensystem(ritz.energies, ritz.vectors, ritz.rounding)


def chain_operator(chain: BlockChain, tangent: Array | None) -> Operator:
    """The matrix T of a chain as an H, with the derivative that the chain carries."""
    matrix = dense_matrix(chain)
    size = len(matrix)
    return as_operator(matrix if tangent is None else matrix + tangent[:size, :size])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(tol: float, operator: Operator, complement: Complement) -> tuple[Array, Array]:
    states = jnp.asarray(complement.pairs.states)
    return states, jnp.diag(complement.pairs.energies).astype(states.dtype)


@_attach.defjvp
@functools.partial(jax.jit, static_argnums=0)
def _attach_jvp(tol: float, primals: Any, tangents: Any) -> tuple[Any, Any]:
    operator, complement = primals[0], frozen(primals[1])
    states, matrix = _attach(tol, *primals)
    _, change = jax.jvp(lambda operator: operator @ states, (operator,), (tangents[0],))
    change = change * jnp.where(complement.pairs.resolved, 1, jnp.nan)
    inside = gram(states, change)
    # The second term is ignored by the solver, which only reads from it the size of rounding.
    source = times(states, inside) - change + times(complement.pairs.states, inside)

    def apply(x: Array) -> Array:
        """H X - X M in the complement. Higher derivatives come from differentiating this."""
        outside = without(x, states)
        return without(operator @ outside - outside @ matrix, states)

    moved = hermitian_solve(apply, source, lambda x: complement.solve(x, tol, jnp.nan))
    return (states, matrix), (without(moved, states), hermitian_part(inside))


def diagonalise(matrix: Array, pairs: Eigenstates) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of M, which is diagonal where it is evaluated."""
    values = jnp.diagonal(frozen(matrix)).real
    labels = multiplets(values, pairs.rounding)
    # Second derivatives divide by the gaps within a multiplet, so they see it opened a little:
    # enough for differences to rise above rounding, and by the same amount up as down.
    place = jnp.arange(len(labels), dtype=values.dtype)
    place -= group_sums(jnp, place, labels) / group_sums(jnp, 1 + 0 * place, labels)
    room = group_sums(jnp, pairs.isolation, labels) / group_sums(jnp, 1 + 0 * place, labels)
    step = 8 * jnp.sqrt(epsilon(values.dtype) * room * jnp.maximum(room, abs(values)))
    opening = place * jnp.minimum(step, room / (4 * len(labels)))
    energies = _eigenvalues(matrix, jnp.nan_to_num(opening))
    rotation = _eigh(matrix, labels[:, None] != labels)[1]
    return jnp.where(jnp.isnan(pairs.energies), jnp.nan, energies), rotation


@jax.custom_jvp
def _eigh(matrix: Array, apart: Array) -> tuple[Array, Array]:
    """Of a diagonal matrix. Only levels that are ``apart`` turn into each other."""
    return jnp.diagonal(matrix).real, jnp.eye(len(matrix), dtype=matrix.dtype)


@_eigh.defjvp
def _eigh_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (values, vectors), apart = _eigh(*primals), primals[1]
    coupling = adjoint(vectors) @ tangents[0] @ vectors
    turn = coupling * (apart / jnp.where(apart, values - values[:, None], 1))
    return (values, vectors), (jnp.diagonal(coupling).real, vectors @ turn)


@jax.custom_jvp
def _eigenvalues(matrix: Array, opening: Array) -> Array:
    return jnp.diagonal(matrix).real


@_eigenvalues.defjvp
def _eigenvalues_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, vectors = _opened_if_differentiated(*primals)
    return values, jnp.diagonal(adjoint(vectors) @ tangents[0] @ vectors).real


@jax.custom_jvp
def _opened_if_differentiated(matrix: Array, opening: Array) -> tuple[Array, Array]:
    return jnp.diagonal(matrix).real, jnp.eye(len(matrix), dtype=matrix.dtype)


@_opened_if_differentiated.defjvp
def _opened_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """A smooth function of all the levels, such as a free energy, then has its true curvature."""
    opened = primals[0] + jnp.diag(primals[1])
    values = jnp.diagonal(frozen(opened)).real
    return jax.jvp(lambda x: _eigh(x, values[:, None] != values), (opened,), (tangents[0],))
