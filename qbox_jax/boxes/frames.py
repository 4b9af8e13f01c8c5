"""The Q box as a ratio of two matrices that stay finite at its poles.

The solutions X of Q (E - H) X = 0 form a d-dimensional space. For any basis of it let U = P X and
K = P (H - E) X; we call these a frame. Then Q(E) = E + K U^-1, and a pole is only a singular U.
The paper's basis is X = P + chi(E), with chi(E) = (E - QHQ)^-1 QHP, Eq. (III.31).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..base import sizes
from ..base.arrays import Array, adjoint, epsilon
from ..base.linalg import inverse, null_space
from ..chain.block_chain import BlockChain
from .batching import chunk_length
from .pole_sum import Poles, combine
from .recursions import Link, Links, taylor


class Frame(NamedTuple):
    """U and K at E, the adjoint of K at E*, and the overlap S = X(E*)^H X(E)."""

    U: Array
    K: Array
    left_K: Array
    S: Array


def _both_sides(energy: Array) -> list[Array]:
    """E and E*, or only E if it is real."""
    return [energy, energy.conj()] if jnp.iscomplexobj(energy) else [energy]


def direct_frame(energy: Array, Q: Array, Q1: Array) -> Frame:
    """The paper's basis, with U = 1. It is ill-conditioned near a pole."""
    unit = jnp.eye(len(Q), dtype=Q.dtype)
    return Frame(unit, Q - energy * unit, Q - energy * unit, unit - Q1)


def swept_frame(links: Links, energy: Array) -> Frame:
    """The descending recursion with pivoting between blocks: backward stable at every E.

    Where Eq. (III.49) inverts a pivot, this takes an orthonormal basis of the solutions so far.
    It carries their block U in the current subspace, and F = H_(m,m+1) times the block below it.
    """
    unit, PHP = links.unit.array(), links.PHP.array()
    size = len(unit)
    energies = _both_sides(energy)
    Carry = tuple[list[tuple[Array, Array]], Array]

    def descend(carry: Carry, link: Link) -> tuple[Carry, None]:
        sides, overlap = carry
        bases = [
            null_space(jnp.hstack([link.inverse_propagator(e).array() @ U - F, -link.down.array()]))
            for e, (U, F) in zip(energies, sides, strict=True)
        ]
        right, left = bases[0], adjoint(bases[-1])
        overlap = left[:, :size] @ overlap @ right[:size] + left[:, size:] @ right[size:]
        sides = [
            (basis[size:], link.up.array() @ U @ basis[:size])
            for basis, (U, _) in zip(bases, sides, strict=True)
        ]
        return (sides, overlap), None

    start: Carry = [(unit, jnp.zeros_like(unit)) for _ in energies], unit
    (sides, overlap), _ = links.scan(descend, start, reverse=True)
    K = [PHP @ U - e * U + F for e, (U, F) in zip(energies, sides, strict=True)]
    return Frame(sides[0][0], K[0], adjoint(K[-1]), overlap)


def deflated_frame(poles: Poles, energy: Array) -> Frame:
    """The pole sum, with the amplitudes of the d nearest poles as unknowns of their own."""
    size, count = len(poles.PHP), len(poles.energies)
    unit = jnp.eye(size, dtype=poles.PHP.dtype)
    near = min(size, count)
    if not near:
        return direct_frame(energy, poles.PHP + 0 * energy, 0 * unit)
    # The poles ascend, so the nearest ones are consecutive, starting from `first`.
    middles = (poles.energies[: count - near] + poles.energies[near:]) / 2
    first = jnp.sum(middles < lax.stop_gradient(energy).real)
    index = jnp.arange(count)
    far = (index < first) | (index >= first + near)
    factors = far / jnp.where(far, energy - poles.energies, 1)
    Q, slope = combine(jnp.stack([factors, factors**2]), poles.residues).reshape(2, size, size)
    Q = Q + poles.PHP - energy * unit
    vertices = lax.dynamic_slice_in_dim(poles.vertices, first, near)
    positions = lax.dynamic_slice_in_dim(poles.energies, first, near)
    bases = [
        null_space(jnp.hstack([vertices, jnp.diag(positions - e)])) for e in _both_sides(energy)
    ]
    right, left = bases[0], adjoint(bases[-1])
    U = right[:size]
    return Frame(
        U,
        Q @ U + adjoint(vertices) @ right[size:],
        left[:, :size] @ Q + left[:, size:] @ vertices,
        left @ right + left[:, :size] @ slope @ U,
    )


def stable_frames(
    source: Poles | BlockChain, energy: Array, depth: Array | None = None
) -> tuple[Frame, Frame]:
    """A well-conditioned frame at one energy, and its derivative. ``depth`` is as in `Links`."""
    if isinstance(source, Poles):
        frame = functools.partial(deflated_frame, source)
    else:
        frame = functools.partial(swept_frame, Links.of(source, energy.dtype, depth=depth))
    return jax.jvp(frame, (energy,), (jnp.ones_like(energy),))


def stable_chunk(source: Poles | BlockChain, energies: Array) -> int:
    """How many stable frames to compute at a time."""
    poles = len(source.energies) if isinstance(source, Poles) else 0
    PHP = source.PHP if isinstance(source, Poles) else source.diagonal[0]
    for_cpu = min(sizes.matrix_chunk(len(PHP)), sizes.STABLE_FRAME_CHUNK)
    workspace = 2 * (sizes.WORKING_MATRICES * PHP.size + sizes.WORKING_FACTORS * poles)
    return chunk_length(for_cpu, workspace, PHP, energies)


def swept_qbox(links: Links, energy: Array, order: int) -> tuple[Array, ...]:
    """The Taylor coefficients of Q = E + K U^-1 at one energy, from `swept_frame`."""
    PHP = links.PHP.array()

    def box(energy: Array) -> tuple[Array, None]:
        U, K, *_ = swept_frame(links, energy)
        F = K - PHP @ U + energy * U
        return PHP + F @ inverse(U, jnp.asarray(epsilon(U.dtype))), None

    return taylor(box, energy, order)[0]
