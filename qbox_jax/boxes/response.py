"""The derivative of the Q box with respect to H: dQ(E) = X(E*)^H dH X(E), with X = P + chi(E)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..arrays import Array, adjoint, epsilon
from ..chain.block_chain import BlockChain, dense_matrix
from .pole_sum import pole_factors


def with_response(
    values: tuple[Array, ...], chain: BlockChain, response: Array | None, energies: Array
) -> tuple[Array, ...]:
    """Give Q and its Taylor coefficients their derivatives with respect to H."""
    if response is None:
        return values
    return tuple(value + _zero(k, response, chain, energies) for k, value in enumerate(values))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(order: int, response: Array, chain: BlockChain, energies: Array) -> Array:
    shape = (len(energies), chain.dimension, chain.dimension)
    return jnp.zeros(shape, jnp.result_type(response, energies))


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _zero_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (_, chain, energies), (change, _, step) = primals, tangents
    value = _zero(order, *primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(change, SymbolicZero):
        tangent += _change(order, change, chain, energies)
    if not isinstance(step, SymbolicZero):
        tangent += (order + 1) * _zero(order + 1, *primals) * step[:, None, None]
    return value, tangent


@functools.partial(jax.jit, static_argnums=0)
def _change(order: int, change: Array, chain: BlockChain, energies: Array) -> Array:
    size = chain.dimension
    matrix = jax.lax.stop_gradient(dense_matrix(chain))
    change = change[: len(matrix), : len(matrix)]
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
    return sum(adjoint(left) @ (change @ right) for left, right in pairs)
