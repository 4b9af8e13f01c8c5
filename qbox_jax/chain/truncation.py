"""How far the Q box of a truncated chain is from the true one.

Let chi_N(E) be the last block of the chain's chi(E) = (E - QHQ)^-1 QHP, Eq. (III.31). In the whole
space that chi leaves the residual r(E) = tail chi_N(E), and

    Q_true(E) - Q(E) = r(E*)^H G(E) r(E),

where G is the block of the true (E - QHQ)^-1 in the first subspace left out, so |G| <= 1 / |Im E|.
Everything here runs in NumPy, and compiles nothing, unless an argument is traced.
"""

from typing import NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, adjoint, epsilon, frozen, namespace
from .block_chain import BlockChain, live_rows


class ChiResiduals(NamedTuple):
    """The residuals of chi(E), and its Gram matrix. Each has shape ``E.shape + (d, d)``."""

    right: Array  # r(E)
    left: Array  # r(E*)
    gram: Array  # chi(E)^H chi(E)


def chi_residuals(chain: BlockChain, energies: Array) -> ChiResiduals:
    """r(E) and r(E*). A real E is moved slightly off the axis, so that no pivot is singular."""
    blocks = frozen((chain.diagonal, chain.coupling, chain.tail, chain.scale, energies))
    xp = namespace(blocks)
    diagonal, coupling, tail, scale, energies = map(xp.asarray, blocks)
    lift = 1024 * epsilon(scale.dtype) * scale
    z = xp.where(energies.imag == 0, energies + 1j * lift, energies)[..., None, None]
    unit = xp.eye(chain.dimension, dtype=scale.dtype)

    def descend(
        carry: tuple[Array, ChiResiduals], link: tuple[Array, ...]
    ) -> tuple[tuple[Array, ChiResiduals], None]:
        (below, (right, left, gram)), (block, down, live) = carry, link
        propagator = xp.linalg.inv(xp.where(live, z, scale) * unit - block - below)
        ratio = propagator @ down
        gram = adjoint(ratio) @ (unit + gram) @ ratio
        result = ChiResiduals(right @ ratio, left @ (adjoint(propagator) @ down), gram)
        return (adjoint(down) @ ratio, result), None

    zero = 0 * (z * tail)
    carry = zero, ChiResiduals(zero + tail, zero + tail, zero)
    links = diagonal[1:], coupling, live_rows(coupling)
    if xp is not np:
        return jax.lax.scan(descend, carry, links, reverse=True)[0][1]
    for link in reversed(list(zip(*links, strict=True))):
        carry, _ = descend(carry, link)
    return carry[1]


def error_parts(chain: BlockChain, energies: Array) -> tuple[Array, Array]:
    """`truncation_error`, and an allowance for rounding; each has the shape of the energies."""
    tail, scale, energies = frozen((chain.tail, chain.scale, energies))
    residuals = chi_residuals(chain, energies)
    xp = namespace(residuals)
    tail, scale, energies = map(xp.asarray, (tail, scale, energies))
    stacked = xp.stack([*residuals, xp.broadcast_to(tail, residuals.right.shape)])
    right, left, gram, hopping = xp.linalg.svdvals(stacked)[..., 0]
    # At real E there is no bound on G. Take that of a uniform chain whose hopping is |tail|.
    distance = xp.where(energies.imag == 0, hopping, abs(energies.imag))
    truncation = right / xp.where(distance > 0, distance, 1) * left
    # Rounding acts as a small dH, and dQ = X(E*)^H dH X(E) with X^H X = 1 + gram.
    return truncation, 256 * epsilon(scale.dtype) * scale * (1 + chain.dimension * gram)


def truncation_error(chain: BlockChain, energies: Array) -> Array:
    """The 2-norm of Q_true(E) - Q(E) without rounding, with the shape of the energies.

    For complex E it is the bound |r(E*)| |r(E)| / |Im E|. For real E it is the estimate
    |r(E)|^2 / |tail|. It is exactly zero for an exhausted chain.
    """
    return error_parts(chain, energies)[0]
