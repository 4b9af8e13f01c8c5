"""First derivatives with respect to H, for results that were computed from constant blocks.

A chain carries dH, in its own basis, as the tangent of a matrix of zeros: the carrier. A result
gets its derivative in the same way. Zeros are added to it, whose tangent is given by a rule that is
linear in dH. So the route by which the value was found plays no part.

Energies and levels are flat here, and without a carrier every function returns its first argument.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..base.arrays import Array
from ..chain.block_chain import BlockChain
from . import perturbation
from .perturbation import Perturbation, Rule

_CHUNK_NUMBERS = 2**18  # in one solution X of a chunk of energies


def with_tangent(
    values: tuple[Array, ...], chain: BlockChain, carrier: Array | None, energies: Array
) -> tuple[Array, ...]:
    """The Taylor coefficients of Q, with their derivatives."""
    return tuple(
        with_rule(perturbation.qbox, value, chain, carrier, energies, order)
        for order, value in enumerate(values)
    )


def zbox_with_tangent(Z: Array, chain: BlockChain, carrier: Array | None, energies: Array) -> Array:
    return with_rule(perturbation.zbox, Z, chain, carrier, energies)


def zbox_derivative_with_tangent(
    dZ: Array, chain: BlockChain, carrier: Array | None, energies: Array
) -> Array:
    return with_rule(perturbation.zbox, dZ, chain, carrier, energies, 1)


def branches_with_tangent(
    branches: tuple[Array, Array], chain: BlockChain, carrier: Array | None, energies: Array
) -> tuple[Array, Array]:
    """F_k and dF_k/dE, with their derivatives."""
    F, dF = (
        with_rule(perturbation.branches, value, chain, carrier, energies, order)
        for order, value in enumerate(branches)
    )
    return F, dF


def levels_with_tangent(levels: Array, chain: BlockChain, carrier: Array | None) -> Array:
    """Each gets the slope of the nearest level of the chain, or the mean slope of a multiplet."""
    return with_rule(perturbation.level, levels, chain, carrier, _constant(levels, carrier))


def poles_with_tangent(poles: Array, chain: BlockChain, carrier: Array | None) -> Array:
    return with_rule(perturbation.pole, poles, chain, carrier, _constant(poles, carrier))


def _constant(energies: Array, carrier: Array | None) -> Array:
    return energies if carrier is None else lax.stop_gradient(jnp.asarray(energies))


def with_rule(
    rule: Rule, value: Array, chain: BlockChain, carrier: Any, energies: Array, order: int = 0
) -> Array:
    """``value``, a Taylor coefficient in E of the function whose change ``rule`` gives."""
    if carrier is None or not value.size:
        return value
    result = jax.ShapeDtypeStruct(value.shape, value.dtype)
    return value + _zero(rule, order, result, carrier, chain, energies)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _zero(rule: Rule, order: int, result: jax.ShapeDtypeStruct, *_: Any) -> Array:
    return jnp.zeros(result.shape, result.dtype)


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _zero_jvp(
    rule: Rule, order: int, result: jax.ShapeDtypeStruct, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (carrier, chain, energies), (dH, _, dE) = primals, tangents
    value = _zero(rule, order, result, *primals)
    tangent = jnp.zeros_like(value)
    if not isinstance(dH, SymbolicZero):
        tangent += _change(rule, order, dH, carrier, chain, energies).astype(result.dtype)
    if not isinstance(dE, SymbolicZero):
        higher = _zero(rule, order + 1, result, *primals)
        tangent += (order + 1) * higher * dE.reshape(-1, *[1] * (higher.ndim - 1))
    return value, tangent


@functools.partial(jax.jit, static_argnums=(0, 1))
def _change(
    rule: Rule, order: int, dH: Array, carrier: Array, chain: BlockChain, energies: Array
) -> Array:
    chain, gain = lax.stop_gradient((chain, carrier[-1].real))
    # The map is linear, but JAX 0.7 transposes a loop only if jvp has made it.
    linear = functools.partial(_at_every_energy, rule, order, chain, energies, gain)
    return jax.jvp(linear, (jnp.zeros_like(dH),), (dH,))[1]


def _at_every_energy(
    rule: Rule, order: int, chain: BlockChain, energies: Array, gain: Array, dH: Array
) -> Array:
    """Reverse mode repeats each chunk, and so stores nothing of it."""
    one = rule(chain, Perturbation.of(chain, dH, gain))
    for k in range(1, order + 1):
        one = functools.partial(_next_coefficient, one, k)
    count, each = len(energies), (chain.depth + 1) * chain.dimension**2
    chunks = -(-count // max(_CHUNK_NUMBERS // each, 1))
    padded = jnp.pad(energies, (0, -count % chunks), mode="edge").reshape(chunks, -1)
    changes = lax.map(jax.checkpoint(jax.vmap(one), prevent_cse=False), padded)
    return changes.reshape(-1, *changes.shape[2:])[:count]


def _next_coefficient(function: Callable[[Array], Array], order: int, energy: Array) -> Array:
    return jax.jvp(function, (energy,), (jnp.ones_like(energy),))[1] / order
