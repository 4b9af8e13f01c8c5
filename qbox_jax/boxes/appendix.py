"""Q, Q1 and Q2 at one energy by the formulas of Appendices A and B, with no autodiff."""

from jax import lax

from ..arrays import Array
from .recursions import Growth, Link, Links
from .small import Small

Series = tuple[Small, Small, Small]
"""A matrix function of E: its value, its derivative, and half its second derivative."""


def _propagator(link: Link, energy: Array, dressing: Series, scale: Array) -> Series:
    """lambda = (e - dressing)^-1, with k = 1 - dressing' and l = -dressing''.

    lambda' = -lambda k lambda, and lambda'' = 2 lambda k lambda k lambda - lambda l lambda.
    """
    value = (link.inverse_propagator(energy) - dressing[0]).inverse(scale)
    slope = value @ (dressing[1] - link.live)
    first = slope @ value
    return value, first, slope @ first + value @ dressing[2] @ value


def _between(left: Small, series: Series, right: Small) -> Series:
    return left @ series[0] @ right, left @ series[1] @ right, left @ series[2] @ right


def _product(a: Series, b: Series) -> Series:
    return a[0] @ b[0], a[0] @ b[1] + a[1] @ b[0], a[0] @ b[2] + a[1] @ b[1] + a[2] @ b[0]


def _box(links: Links, dressing: Series) -> tuple[Array, ...]:
    return (links.top + dressing[0]).array(), dressing[1].array(), dressing[2].array()


def appendix_a(links: Links, energy: Array) -> tuple[tuple[Array, ...], Array]:
    """The derivatives of the descending continued fraction, and its growth."""

    def descend(carry: tuple[Series, Growth], link: Link) -> tuple[tuple[Series, Growth], None]:
        below, growth = carry
        propagator = _propagator(link, energy, below, links.scale)
        dressing = _between(link.up, propagator, link.down)
        return (dressing, growth.descend(propagator[0], dressing[2], link)), None

    zero, _, growth = links.start(energy)
    start = (zero, zero, zero), growth
    (below, growth), _ = lax.scan(descend, start, links.stacked, reverse=True)
    return _box(links, below), growth.with_decay(below[2], 2, links)


def appendix_b(links: Links, energy: Array) -> tuple[tuple[Array, ...], Array]:
    """The derivatives of the ascending series, and its growth."""
    Carry = tuple[Series, Series, Series, Series, Growth]

    def ascend(carry: Carry, link: Link) -> tuple[Carry, None]:
        total, left, above, right, growth = carry
        above = _propagator(link, energy, _between(link.down, above, link.up), links.scale)
        vertex = left[0] @ link.up, left[1] @ link.up, left[2] @ link.up
        right_vertex = link.down @ right[0], link.down @ right[1], link.down @ right[2]
        left, right = _product(vertex, above), _product(above, right_vertex)
        term = _product(left, right_vertex)
        total = total[0] + term[0], total[1] + term[1], total[2] + term[2]
        return (total, left, above, right, growth.ascend(above[0], term[0], link)), None

    zero, unit, growth = links.start(energy)
    nothing, one = (zero, zero, zero), (unit, zero, zero)
    start = nothing, one, nothing, one, growth
    (total, *_, growth), _ = lax.scan(ascend, start, links.stacked)
    return _box(links, total), growth.with_cancellation(total[0])
