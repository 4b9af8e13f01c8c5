"""The derivative of the Q box with respect to H: dQ(E) = X(E*)^H dH X(E).

Here X = P + chi(E), with chi(E) = (E - QHQ)^-1 QHP, Eq. (III.31). A chain carries dH, in its own
basis, as the tangent of a matrix of zeros. Q gets dQ in the same way: zeros with it are added.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..arrays import Array, adjoint, epsilon
from ..chain.block_chain import BlockChain, dense_matrix
from .pole_sum import pole_factors


def with_tangent(
    values: tuple[Array, ...], chain: BlockChain, carrier: Array | None, energies: Array
) -> tuple[Array, ...]:
    """Give the Taylor coefficients of Q their derivatives with respect to H."""
    if carrier is None:
        return values
    return tuple(value + _zero(k, carrier, chain, energies) for k, value in enumerate(values))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(order: int, carrier: Array, chain: BlockChain, energies: Array) -> Array:
    shape = (len(energies), chain.dimension, chain.dimension)
    return jnp.zeros(shape, jnp.result_type(carrier, energies))


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _zero_jvp(
    order: int, primals: tuple[Array, BlockChain, Array], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    (_, chain, energies), (dH, _, dE) = primals, tangents
    value = _zero(order, *primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(dH, SymbolicZero):
        tangent += _qbox_tangent(order, dH, chain, energies)
    if not isinstance(dE, SymbolicZero):
        tangent += (order + 1) * _zero(order + 1, *primals) * dE[:, None, None]
    return value, tangent


@functools.partial(jax.jit, static_argnums=0)
def _qbox_tangent(order: int, dH: Array, chain: BlockChain, energies: Array) -> Array:
    size = chain.dimension
    matrix = jax.lax.stop_gradient(dense_matrix(chain))
    dH = dH[: len(matrix), : len(matrix)].astype(jnp.result_type(dH, energies))
    poles, states = jnp.linalg.eigh(matrix[size:, size:])
    vertices = adjoint(states) @ matrix[size:, :size]
    tiny = epsilon(matrix.dtype) * chain.scale

    def solutions(energies: Array) -> list[Array]:
        """The Taylor coefficients of X."""
        unit = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), (len(energies), size, size))
        return [
            jnp.concatenate([unit * (k == 0), states @ (factor[:, :, None] * vertices)], axis=1)
            for k, factor in enumerate(pole_factors(energies[:, None] - poles, tiny, order))
        ]

    pairs = zip(solutions(energies.conj()), solutions(energies)[::-1], strict=True)
    return jnp.asarray(sum(adjoint(left) @ (dH @ right) for left, right in pairs))
