"""Q, Q1 and Q2 at one energy by the formulas of Appendices A and B, with no autodiff."""

from ..base.arrays import Array
from .blocks import Block, invert
from .recursions import Growth, Link, Links

Series = tuple[Block, ...]
"""A matrix function of E: its value, its derivative, and half its second derivative."""


def _propagator(link: Link, energy: Array, self_energy: Series, scale: Array) -> Series:
    """lambda = (e - self_energy)^-1, with k = 1 - self_energy' and l = -self_energy''.

    lambda' = -lambda k lambda                                  (A4), (B6)
    lambda'' = 2 lambda k lambda k lambda - lambda l lambda     (A2), (B7)
    """
    value = invert(link.inverse_propagator(energy) - self_energy[0], scale)
    slope = value @ (self_energy[1] - link.projector)
    first = slope @ value
    return value, first, slope @ first + value @ self_energy[2] @ value


def _between(left: Block, series: Series, right: Block) -> Series:
    return tuple(left @ x @ right for x in series)


def _leibniz(a: Series, b: Series) -> Series:
    return a[0] @ b[0], a[0] @ b[1] + a[1] @ b[0], a[0] @ b[2] + a[1] @ b[1] + a[2] @ b[0]


def appendix_a(links: Links, energy: Array) -> tuple[tuple[Array, ...], Array]:
    """Q, Q1 and Q2 of the descending continued fraction, and its growth. With lambda = 1 / e~,

    Q' = H_01 lambda'_1 H_10, and Q'' likewise          (A1), (A2)
    k_n = Q_n - H_(n,n+1) lambda'_(n+1) H_(n+1,n)       (A5)
    l_n = -H_(n,n+1) lambda''_(n+1) H_(n+1,n)           (A9)
    """

    def descend(carry: tuple[Series, Growth], link: Link) -> tuple[tuple[Series, Growth], None]:
        below, growth = carry
        propagator = _propagator(link, energy, below, links.scale)
        self_energy = _between(link.up, propagator, link.down)
        return (self_energy, growth.descend(propagator[0], self_energy[2], link)), None

    zero, _, growth = links.start(energy)
    start: tuple[Series, Growth] = (zero, zero, zero), growth
    (below, growth), _ = links.scan(descend, start, reverse=True)
    return links.with_PHP(below), growth.of_fraction(below[2], 2, links)


def appendix_b(links: Links, energy: Array) -> tuple[tuple[Array, ...], Array]:
    """Q, Q1 and Q2 of the ascending series, and its growth. Leibniz's rule is applied to

    Q = PHP + sum_k Hbar_k lambda_k Hbar_k^H                    (B1), (B2)
    Hbar_k = Hbar_(k-1) lambda_(k-1) H_(k-1,k)                  (B8), (B9)
    lambda_k = (e_k - H_(k,k-1) lambda_(k-1) H_(k-1,k))^-1      (B10) to (B12)
    """
    Carry = tuple[Series, Series, Series, Series, Growth]

    def ascend(carry: Carry, link: Link) -> tuple[Carry, None]:
        total, left, above, right, growth = carry
        above = _propagator(link, energy, _between(link.down, above, link.up), links.scale)
        vertex = tuple(x @ link.up for x in left)
        right_vertex = tuple(link.down @ x for x in right)
        left, right = _leibniz(vertex, above), _leibniz(above, right_vertex)
        term = _leibniz(left, right_vertex)
        total = total[0] + term[0], total[1] + term[1], total[2] + term[2]
        return (total, left, above, right, growth.ascend(above[0], term[0], link)), None

    zero, unit, growth = links.start(energy)
    nothing, one = (zero, zero, zero), (unit, zero, zero)
    start: Carry = nothing, one, nothing, one, growth
    (total, *_, growth), _ = links.scan(ascend, start)
    return links.with_PHP(total), growth.of_series(total[0])
