"""The paper's two recursions for the Q box at one energy (Sections III C and III D).

Neither pivots between blocks. Each returns its growth, the largest ``|propagator| |coupling|`` of
a shortened chain: rounding errors are amplified by a power of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..arrays import Array, adjoint
from ..chain.block_chain import BlockChain, live_rows
from .small import Small


class Link(NamedTuple):
    """One subspace Q_m, or all of them stacked."""

    live: Small
    offset: Small
    down: Small  # H_(m, m-1)
    up: Small  # H_(m-1, m)
    strength: Array  # the norm of either

    def inverse_propagator(self, energy: Array) -> Small:
        """e_m = E - Q_m H Q_m. Padding gets a constant, so it is never singular."""
        return self.live * energy + self.offset


class Links(NamedTuple):
    """A chain as the recursions read it."""

    top: Small  # PHP
    stacked: Link
    scale: Array

    @classmethod
    def of(cls, chain: BlockChain, energy_type: jnp.dtype) -> "Links":
        dtype = jnp.result_type(chain.diagonal.dtype, energy_type)
        diagonal, coupling = chain.diagonal.astype(dtype), chain.coupling.astype(dtype)
        unit = jnp.eye(chain.dimension, dtype=dtype)
        live = live_rows(coupling)[:, :, None] * unit
        offset = (unit - live) * lax.stop_gradient(chain.scale) - diagonal[1:]
        strength = jnp.linalg.norm(lax.stop_gradient(coupling), axis=2).max(axis=1)
        blocks = map(Small.of, (live, offset, coupling, adjoint(coupling)))
        return cls(Small.of(diagonal[0]), Link(*blocks, strength), jnp.asarray(chain.scale))

    @property
    def zero(self) -> Small:
        return Small.of(jnp.zeros_like(self.top.array()))

    @property
    def unit(self) -> Small:
        top = self.top.array()
        return Small.of(jnp.eye(len(top), dtype=top.dtype))


class Growth(NamedTuple):
    """The last propagator is left out: its poles are those of Q itself."""

    worst: Array
    last: Array

    @classmethod
    def start(cls, links: Links) -> "Growth":
        return cls(jnp.zeros_like(links.scale), jnp.zeros_like(links.scale))

    def descend(self, propagator: Small, link: Link) -> "Growth":
        size = lax.stop_gradient(propagator).largest()
        return Growth(jnp.maximum(self.worst, self.last), size * link.strength)

    def ascend(self, propagator: Small, link: Link) -> "Growth":
        size = lax.stop_gradient(propagator).largest()
        return Growth(jnp.maximum(self.worst, self.last * link.strength), size)


def continued_fraction(links: Links, energy: Array) -> tuple[Array, Array]:
    """Q = PHP + H_01 / e~_1 H_10, with e~_m = e_m - H_(m,m+1) / e~_(m+1) H_(m+1,m)."""

    def descend(carry: tuple[Small, Growth], link: Link) -> tuple[tuple[Small, Growth], None]:
        below, growth = carry
        propagator = (link.inverse_propagator(energy) - below).inverse(links.scale)
        return (link.up @ propagator @ link.down, growth.descend(propagator, link)), None

    start = links.zero, Growth.start(links)
    (below, growth), _ = lax.scan(descend, start, links.stacked, reverse=True)
    return (links.top + below).array(), growth.worst


class Term(NamedTuple):
    """The factors of one term of the ascending series."""

    vertex: Small
    propagator: Small
    right_vertex: Small


def ascending_series(links: Links, energy: Array) -> tuple[Array, Array, Term]:
    """Q = PHP + sum_k vertex_k propagator_k right_vertex_k, and the stacked factors.

    The right vertex is the adjoint of the left only at real E, so it has its own recursion.
    """
    Carry = tuple[Small, Small, Small, Small, Growth]

    def ascend(carry: Carry, link: Link) -> tuple[Carry, Term]:
        total, left, above, right, growth = carry
        pivot = link.inverse_propagator(energy) - link.down @ above @ link.up
        term = Term(left @ link.up, pivot.inverse(links.scale), link.down @ right)
        left, right = term.vertex @ term.propagator, term.propagator @ term.right_vertex
        total += left @ term.right_vertex
        return (total, left, term.propagator, right, growth.ascend(term.propagator, link)), term

    start = links.top, links.unit, links.zero, links.unit, Growth.start(links)
    (total, *_, growth), terms = lax.scan(ascend, start, links.stacked)
    return total.array(), growth.worst, terms
