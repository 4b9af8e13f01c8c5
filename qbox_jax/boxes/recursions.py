"""The paper's two recursions for the Q box at one energy (Sections III C and III D).

Each inverts one d x d pivot a step, which is singular at a level of a shortened chain although Q
is finite there. So each also returns its *growth*: the largest propagator times coupling on the
way. Rounding errors are amplified by a power of that number.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from ..base import sizes
from ..base.arrays import Array, adjoint
from ..chain.block_chain import BlockChain, live_rows
from .blocks import Block, invert

T = TypeVar("T")
Extra = TypeVar("Extra")


class Link(NamedTuple):
    """One subspace Q_m and its coupling to Q_(m-1), or all of them stacked."""

    projector: Block  # Q_m: the unit matrix, with zeros on the padding
    offset: Block  # -Q_m H Q_m, with a constant on the padding to keep e_m regular
    down: Block  # H_(m,m-1)
    up: Block  # H_(m-1,m)
    strength: Array  # the norm of either

    def inverse_propagator(self, energy: Array) -> Block:
        """e_m = Q_m (E - H) Q_m, Eq. (III.42)."""
        return self.projector * energy + self.offset


class Links(NamedTuple):
    """A chain as the recursions read it."""

    PHP: Block
    stacked: Link
    scale: Array
    unit: Block
    depth: Array | None  # of a padded chain, without its padding

    @classmethod
    def of(
        cls,
        chain: BlockChain,
        energy_type: jnp.dtype,
        layout: type[Block] = Block,
        depth: Array | None = None,
    ) -> "Links":
        dtype = jnp.result_type(chain.diagonal.dtype, energy_type)
        diagonal, coupling = chain.diagonal.astype(dtype), chain.coupling.astype(dtype)
        unit = jnp.eye(chain.dimension, dtype=dtype)
        projector = live_rows(coupling)[:, :, None] * unit
        scale = lax.stop_gradient(jnp.asarray(chain.scale))
        offset = (unit - projector) * scale - diagonal[1:]
        strength = jnp.linalg.norm(lax.stop_gradient(coupling), axis=2).max(axis=1)
        of = layout.of
        stacked = Link(of(projector), of(offset), of(coupling), of(adjoint(coupling)), strength)
        return cls(of(diagonal[0]), stacked, scale, of(unit), depth)

    def scan(
        self, step: Callable[[T, Link], tuple[T, Extra]], start: T, reverse: bool = False
    ) -> tuple[T, Extra]:
        """``lax.scan`` over the stacked blocks.

        A padded chain is scanned a few blocks at a time, as far as it has any, and gives only the
        carry. Blocks of zeros change nothing, so the last group may hold some.
        """
        if self.depth is None:
            return lax.scan(step, start, self.stacked, reverse=reverse)
        length = sizes.LINKS_AT_ONCE
        grouped = jax.tree.map(lambda x: x.reshape(-1, length, *x.shape[1:]), self.stacked)
        groups = (self.depth + length - 1) // length

        def group(k: Array, carry: T) -> T:
            links = jax.tree.map(lambda x: x[groups - 1 - k if reverse else k], grouped)
            return lax.scan(step, carry, links, reverse=reverse)[0]

        return lax.fori_loop(0, groups, group, start), cast(Extra, None)

    def start(self, energy: Array) -> tuple[Block, Block, "Growth"]:
        """Zero, the unit matrix and no growth, shaped for a recursion at this energy."""
        unit, none = self.unit * jnp.ones_like(energy), jnp.zeros(energy.shape, self.scale.dtype)
        return unit * 0, unit, Growth(none, none, none)

    def with_PHP(self, self_energy: tuple[Block, ...]) -> tuple[Array, ...]:
        """The Taylor coefficients of Q, from those of Q - PHP."""
        return tuple(x.array() for x in (self.PHP + self_energy[0], *self_energy[1:]))


class Growth(NamedTuple):
    """The running maxima from which a recursion estimates its loss of digits."""

    worst: Array  # of |propagator| |coupling| over the steps before the last
    last: Array  # the last step, kept apart because its poles are those of Q itself
    term: Array  # of the terms of the series, or of the fraction's highest derivative

    def descend(self, propagator: Block, highest: Block, link: Link) -> "Growth":
        worst = jnp.maximum(self.worst, self.last)
        term = jnp.maximum(self.term, _per_coupling(highest, link.strength))
        return Growth(worst, propagator.largest() * link.strength, term)

    def of_fraction(self, highest: Block, order: int, links: Links) -> Array:
        """The growth. A derivative that was larger on the way has lost digits by that factor."""
        last = _per_coupling(highest, links.stacked.strength[:1].sum())
        fall = self.term / jnp.where(last > 0, last, jnp.inf)
        return jnp.maximum(self.worst, fall ** (1 / (order + 1)))

    def ascend(self, propagator: Block, term: Block, link: Link) -> "Growth":
        worst = jnp.maximum(self.worst, self.last * link.strength)
        return Growth(worst, propagator.largest(), jnp.maximum(self.term, term.largest()))

    def of_series(self, total: Block) -> Array:
        """The growth, or the factor by which the terms cancel in their sum if that is larger."""
        return jnp.maximum(self.worst, self.term / jnp.where(self.term > 0, total.largest(), 1))


def _per_coupling(self_energy: Block, strength: Array) -> Array:
    return self_energy.largest() / jnp.where(strength > 0, strength, 1) ** 2


def taylor(
    function: Callable[[Array], tuple[T, Extra]], energy: Array, order: int
) -> tuple[tuple[T, ...], Extra]:
    """(f, f', ..., f^(order) / order!) by forward-mode autodiff, and the second result of f."""
    if order == 0:
        value, extra = function(energy)
        return (value,), extra
    lower, slopes, extra = jax.jvp(
        lambda e: taylor(function, e, order - 1), (energy,), (jnp.ones_like(energy),), has_aux=True
    )
    return (*lower, jax.tree.map(lambda x: x / order, slopes[-1])), extra


def continued_fraction(links: Links, energy: Array, order: int) -> tuple[tuple[Array, ...], Array]:
    """The Taylor coefficients of Q up to an order, and the growth.

        Q = PHP + H_01 e~_1^-1 H_10                         (III.51)
        e~_m = e_m - H_(m,m+1) e~_(m+1)^-1 H_(m+1,m)        (III.49)

    Autodiff is applied to each step. Nested around the whole loop, it would carry Q1 twice.
    """
    Carry = tuple[tuple[Block, ...], Growth]

    def descend(carry: Carry, link: Link) -> tuple[Carry, None]:
        below, growth = carry

        def self_energy(shift: Array) -> tuple[Block, Block]:
            series = functools.reduce(lambda higher, lower: higher * shift + lower, below[::-1])
            pivot = link.inverse_propagator(energy + shift) - series
            propagator = invert(pivot, links.scale)
            return pivot.inverse_between(propagator, link.up, link.down), propagator

        coefficients, propagator = taylor(self_energy, jnp.zeros((), energy.dtype), order)
        return (coefficients, growth.descend(propagator, coefficients[-1], link)), None

    zero, _, growth = links.start(energy)
    start = (zero,) * (order + 1), growth
    (below, growth), _ = links.scan(descend, start, reverse=True)
    return links.with_PHP(below), growth.of_fraction(below[-1], order, links)


def ascending_series(links: Links, energy: Array) -> tuple[Array, Array, tuple[Block, ...], Array]:
    """Q, its growth, the three factors of its terms, and the growth of the propagators alone.

        Q = PHP + sum_k Hbar_k ebar_k^-1 Hbar_k^H           (III.80)
        ebar_k = e_k - H_(k,k-1) ebar_(k-1)^-1 H_(k-1,k)    (III.69)
        Hbar_k = Hbar_(k-1) ebar_(k-1)^-1 H_(k-1,k)         (III.78)

    The right vertex is the adjoint of the left only at real E, so it has its own recursion.
    """
    Carry = tuple[Block, Block, Block, Block, Growth]

    def ascend(carry: Carry, link: Link) -> tuple[Carry, tuple[Block, ...]]:
        total, left, above, right, growth = carry
        pivot = link.inverse_propagator(energy) - link.down @ above @ link.up
        propagator = invert(pivot, links.scale)
        vertex, right_vertex = left @ link.up, link.down @ right
        left, right = vertex @ propagator, propagator @ right_vertex
        term = left @ right_vertex
        carry = total + term, left, propagator, right, growth.ascend(propagator, term, link)
        return carry, (vertex, propagator, right_vertex)

    zero, unit, growth = links.start(energy)
    start = zero, unit, zero, unit, growth
    (total, *_, growth), terms = links.scan(ascend, start)
    return (links.PHP + total).array(), growth.of_series(total), terms, growth.worst
