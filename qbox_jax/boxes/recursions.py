"""The paper's two recursions for the Q box at one energy (Sections III C and III D).

Neither pivots between blocks. Each returns its growth, the largest ``|propagator| |coupling|`` of
a shortened chain: rounding errors are amplified by a power of it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..arrays import Array, adjoint
from ..chain.block_chain import BlockChain, live_rows
from .batching import taylor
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
    zero: Small
    unit: Small

    @classmethod
    def of(cls, chain: BlockChain, energy_type: jnp.dtype, form: type[Small] = Small) -> "Links":
        dtype = jnp.result_type(chain.diagonal.dtype, energy_type)
        diagonal, coupling = chain.diagonal.astype(dtype), chain.coupling.astype(dtype)
        unit = jnp.eye(chain.dimension, dtype=dtype)
        live = live_rows(coupling)[:, :, None] * unit
        scale = lax.stop_gradient(jnp.asarray(chain.scale))
        offset = (unit - live) * scale - diagonal[1:]
        strength = jnp.linalg.norm(lax.stop_gradient(coupling), axis=2).max(axis=1)
        of = form.of
        stacked = Link(of(live), of(offset), of(coupling), of(adjoint(coupling)), strength)
        return cls(of(diagonal[0]), stacked, scale, of(0 * unit), of(unit))

    def start(self, energy: Array) -> tuple[Small, Small, "Growth"]:
        """Zero, the unit matrix and no growth, shaped for a recursion at this energy."""
        ones, none = jnp.ones_like(energy), jnp.zeros(energy.shape, self.scale.dtype)
        return self.zero * ones, self.unit * ones, Growth(none, none, none)


class Growth(NamedTuple):
    """The last propagator is left out: its poles are those of Q itself."""

    worst: Array
    last: Array
    term: Array  # the largest term of the series, or highest derivative in the fraction

    def descend(self, propagator: Small, highest: Small, link: Link) -> "Growth":
        worst = jnp.maximum(self.worst, self.last)
        term = jnp.maximum(self.term, _per_coupling(highest, link.strength))
        return Growth(worst, propagator.largest() * link.strength, term)

    def with_decay(self, highest: Small, order: int, links: Links) -> Array:
        """The growth, or what a derivative lost by rising and falling over several steps."""
        last = _per_coupling(highest, links.stacked.strength[:1].sum())
        fall = self.term / jnp.where(last > 0, last, jnp.inf)
        return jnp.maximum(self.worst, fall ** (1 / (order + 1)))

    def ascend(self, propagator: Small, term: Small, link: Link) -> "Growth":
        worst = jnp.maximum(self.worst, self.last * link.strength)
        return Growth(worst, propagator.largest(), jnp.maximum(self.term, term.largest()))

    def with_cancellation(self, total: Small) -> Array:
        """The growth, or the factor by which the terms cancel in their sum if that is larger."""
        return jnp.maximum(self.worst, self.term / jnp.where(self.term > 0, total.largest(), 1))


def _per_coupling(dressing: Small, strength: Array) -> Array:
    return dressing.largest() / jnp.where(strength > 0, strength, 1) ** 2


def continued_fraction(links: Links, energy: Array, order: int) -> tuple[tuple[Array, ...], Array]:
    """Q = PHP + H_01 / e~_1 H_10, with e~_m = e_m - H_(m,m+1) / e~_(m+1) H_(m+1,m).

    Autodiff carries the Taylor coefficients up to ``order`` through each step of the scan. Nested
    around the whole scan, it would carry the first derivative twice.
    """
    Carry = tuple[tuple[Small, ...], Growth]

    def descend(carry: Carry, link: Link) -> tuple[Carry, None]:
        below, growth = carry

        def dressing(shift: Array) -> tuple[Small, Small]:
            series = functools.reduce(lambda higher, lower: higher * shift + lower, below[::-1])
            propagator = (link.inverse_propagator(energy + shift) - series).inverse(links.scale)
            return link.up @ propagator @ link.down, propagator

        coefficients, propagator = taylor(dressing, jnp.zeros((), energy.dtype), order)
        return (coefficients, growth.descend(propagator, coefficients[-1], link)), None

    zero, _, growth = links.start(energy)
    start = (zero,) * (order + 1), growth
    ((below, *slopes), growth), _ = lax.scan(descend, start, links.stacked, reverse=True)
    loss = growth.with_decay([below, *slopes][-1], order, links)
    return tuple(x.array() for x in (links.top + below, *slopes)), loss


class Term(NamedTuple):
    """The factors of one term of the ascending series."""

    vertex: Small
    propagator: Small
    right_vertex: Small


def ascending_series(links: Links, energy: Array) -> tuple[Array, Array, Term, Array]:
    """Q = PHP + sum_k vertex_k propagator_k right_vertex_k.

    Returns Q, its growth, the stacked factors, and the growth of the propagators alone.
    The right vertex is the adjoint of the left only at real E, so it has its own recursion.
    """
    Carry = tuple[Small, Small, Small, Small, Growth]

    def ascend(carry: Carry, link: Link) -> tuple[Carry, Term]:
        total, left, above, right, growth = carry
        pivot = link.inverse_propagator(energy) - link.down @ above @ link.up
        term = Term(left @ link.up, pivot.inverse(links.scale), link.down @ right)
        left, right = term.vertex @ term.propagator, term.propagator @ term.right_vertex
        product = left @ term.right_vertex
        growth = growth.ascend(term.propagator, product, link)
        return (total + product, left, term.propagator, right, growth), term

    zero, unit, growth = links.start(energy)
    start = zero, unit, zero, unit, growth
    (total, *_, growth), terms = lax.scan(ascend, start, links.stacked)
    return (links.top + total).array(), growth.with_cancellation(total), terms, growth.worst
