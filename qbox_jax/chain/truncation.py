"""How far the Q box of a truncated chain is from the true one.

With chi_N(E) the last block of (E - T_QQ)^-1 H_10, and r(E) = tail chi_N(E),

    Q_true(E) - Q(E) = r(E*)^H G(E) r(E),

where G is the block of the true (E - QHQ)^-1 in the first subspace left out, so |G| <= 1 / |Im E|.
Everything here runs in NumPy, and compiles nothing, unless an argument is traced.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import Array, adjoint, epsilon, frozen, namespace
from .block_chain import BlockChain, live_rows


class Leakage(NamedTuple):
    """What one descent of the chain gives. Matrices have shape ``E.shape + (d, d)``."""

    right: Array  # r(E)
    left: Array  # r(E*)
    metric: Array  # chi(E)^H chi(E)


def leakage(chain: BlockChain, energies: Any) -> Leakage:
    """r(E) and r(E*). A real E is moved slightly off the axis, so that no pivot is singular."""
    blocks = frozen((chain.diagonal, chain.coupling, chain.tail, chain.scale, energies))
    xp = namespace(blocks)
    diagonal, coupling, tail, scale, energies = map(xp.asarray, blocks)
    lift = 1024 * epsilon(scale.dtype) * scale
    z = xp.where(energies.imag == 0, energies + 1j * lift, energies)[..., None, None]
    unit = xp.eye(chain.dimension, dtype=scale.dtype)

    def descend(carry: tuple[Array, Leakage], link: Any) -> tuple[tuple[Array, Leakage], None]:
        (below, (right, left, metric)), (block, down, live) = carry, link
        propagator = xp.linalg.inv(xp.where(live, z, scale) * unit - block - below)
        ratio = propagator @ down
        metric = adjoint(ratio) @ (unit + metric) @ ratio
        result = Leakage(right @ ratio, left @ (adjoint(propagator) @ down), metric)
        return (adjoint(down) @ ratio, result), None

    zero = 0 * (z * tail)
    carry = zero, Leakage(zero + tail, zero + tail, zero)
    links = diagonal[1:], coupling, live_rows(coupling)
    if xp is not np:
        return jax.lax.scan(descend, carry, links, reverse=True)[0][1]
    for link in reversed(list(zip(*links, strict=True))):
        carry, _ = descend(carry, link)
    return carry[1]


def error_parts(chain: BlockChain, energies: Any) -> tuple[Array, Array]:
    """`truncation_error`, and an allowance for rounding; each has the shape of the energies."""
    tail, scale, energies = frozen((chain.tail, chain.scale, energies))
    leak = leakage(chain, energies)
    xp = namespace(leak)
    tail, scale, energies = map(xp.asarray, (tail, scale, energies))
    stacked = xp.stack([*leak, xp.broadcast_to(tail, leak.right.shape)])
    right, left, metric, hopping = xp.linalg.svdvals(stacked)[..., 0]
    # A uniform chain with this hopping has |G| <= 1 / hopping all along the real axis.
    distance = xp.where(energies.imag == 0, hopping, abs(energies.imag))
    truncation = right / xp.where(distance > 0, distance, 1) * left
    # Rounding acts as a small dH, and dQ = X(E*)^H dH X(E) with X^H X = 1 + metric.
    return truncation, 256 * epsilon(scale.dtype) * scale * (1 + chain.dimension * metric)


def truncation_error(chain: BlockChain, energies: Any) -> Array:
    """The 2-norm of Q_true(E) - Q(E) without rounding, with the shape of the energies.

    For complex E it is the bound |r(E*)| |r(E)| / |Im E|. For real E it is the estimate
    |r(E)|^2 / |tail|. It is exactly zero for an exhausted chain.
    """
    return error_parts(chain, energies)[0]
