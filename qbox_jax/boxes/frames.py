"""The Q box as a ratio of two matrices that stay finite at its poles.

The solutions X of Q (E - H) X = 0 form a d-dimensional space. For any basis of it let U = P X and
K = P (H - E) X. Then Q(E) = E + K U^-1, and a pole is only a singular U.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..arrays import Array, adjoint
from ..linalg import null_space
from .pole_sum import Poles, combine
from .recursions import Link, Links


class Frame(NamedTuple):
    """U and K at E, the adjoint of K at E*, and the overlap S = X(E*)^H X(E)."""

    U: Array
    K: Array
    left_K: Array
    S: Array


def _both_sides(function: Callable[[Array], Array], energy: Array) -> tuple[Array, Array]:
    """A function at E and at E*, which is one evaluation for real E."""
    right = function(energy)
    return right, function(energy.conj()) if jnp.iscomplexobj(energy) else right


def direct_frame(energy: Array, Q: Array, Q1: Array) -> Frame:
    """The basis with U = 1, which is ill-conditioned near a pole."""
    unit = jnp.eye(len(Q), dtype=Q.dtype)
    return Frame(unit, Q - energy * unit, Q - energy * unit, unit - Q1)


def swept_frame(links: Links, energy: Array) -> Frame:
    """The descending recursion with pivoting between blocks: backward stable at every E.

    Each step replaces the inverse of a pivot by an orthonormal basis of the solutions so far.
    """
    unit, top = links.unit.array(), links.top.array()
    size = len(unit)
    energies = [energy, energy.conj()] if jnp.iscomplexobj(energy) else [energy]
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

    start = [(unit, jnp.zeros_like(unit)) for _ in energies], unit
    (sides, overlap), _ = lax.scan(descend, start, links.stacked, reverse=True)
    K = [top @ U - e * U + F for e, (U, F) in zip(energies, sides, strict=True)]
    return Frame(sides[0][0], K[0], adjoint(K[-1]), overlap)


def deflated_frame(poles: Poles, energy: Array) -> Frame:
    """The pole sum, with the amplitudes of the d nearest poles as unknowns of their own."""
    size, count = len(poles.top), len(poles.energies)
    unit = jnp.eye(size, dtype=poles.top.dtype)
    near = min(size, count)
    if not near:
        return direct_frame(energy, poles.top + 0 * energy, 0 * unit)
    # Among ascending poles the nearest ones are adjacent.
    middles = (poles.energies[: count - near] + poles.energies[near:]) / 2
    first = jnp.sum(middles < lax.stop_gradient(energy).real)
    index = jnp.arange(count)
    far = (index < first) | (index >= first + near)
    factors = far / jnp.where(far, energy - poles.energies, 1)
    Q, slope = combine(jnp.stack([factors, factors**2]), poles.residues).reshape(2, size, size)
    Q = Q + poles.top - energy * unit
    vertices = lax.dynamic_slice_in_dim(poles.vertices, first, near)
    positions = lax.dynamic_slice_in_dim(poles.energies, first, near)
    right, left = _both_sides(
        lambda e: null_space(jnp.hstack([vertices, jnp.diag(positions - e)])), energy
    )
    U, left = right[:size], adjoint(left)
    return Frame(
        U,
        Q @ U + adjoint(vertices) @ right[size:],
        left[:, :size] @ Q + left[:, size:] @ vertices,
        left @ right + left[:, :size] @ slope @ U,
    )
