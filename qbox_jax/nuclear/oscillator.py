"""Single-particle elements between oscillator orbits, in the conventions of KSHELL.

Radial functions are positive at the origin, l is coupled before s, and reduced elements are
Edmonds's. Lengths are in units of the oscillator length b.
"""

import functools
import itertools
import math
from fractions import Fraction

from ..base.arrays import Array
from .coupling import clebsch_gordan, six_j
from .interaction import Interaction
from .orbits import Orbit

_HBAR_C = 197.32696
"""In MeV fm."""
_NUCLEON_MASS = 938.91897
"""The mean of a proton's and a neutron's, in MeV."""


def oscillator_energy(interaction: Interaction, mass: int) -> float:
    """The hw that an interaction states, or else Blomqvist and Molinari's; in MeV."""
    mass = max(mass, 1)
    return interaction._stated_hw or 45 * mass ** (-1 / 3) - 25 * mass ** (-2 / 3)


def oscillator_length(hw: Array | float) -> Array | float:
    """In fm."""
    return _HBAR_C / (hw * _NUCLEON_MASS) ** 0.5


@functools.cache
def radial_integral(a: Orbit, b: Orbit, power: int) -> float:
    """<a|r^power|b>, term by term of the two Laguerre polynomials. They cancel, hence fractions."""
    start, norm, series = Fraction(a.l + b.l + power + 3, 2), 1.0, []
    for one in a, b:
        top = Fraction(2 * one.l + 3, 2)
        series.append([(-1) ** k * math.comb(one.n, k) / _rising(top, k) for k in range(one.n + 1)])
        norm *= math.sqrt(_rising(top, one.n) / math.factorial(one.n) / math.gamma(top))
    terms = itertools.product(*map(enumerate, series))
    return norm * math.gamma(start) * sum(x * y * _rising(start, i + k) for (i, x), (k, y) in terms)


def _rising(start: Fraction, count: int) -> Fraction:
    """Gamma(start + count) / Gamma(start)."""
    return math.prod((start + k for k in range(count)), start=Fraction(1))


def electric(a: Orbit, b: Orbit, rank: int) -> float:
    """<a||r^rank Y_rank||b>."""
    if (a.l + b.l + rank) % 2:
        return 0.0
    return _angular(a, b, rank) * radial_integral(a, b, rank)


def magnetic(a: Orbit, b: Orbit, rank: int) -> tuple[float, float]:
    """What g_l and g_s multiply in <a||(2 g_l l / (rank + 1) + g_s s) . grad(r^rank Y_rank)||b>."""
    if (a.l + b.l + rank) % 2 == 0:
        return 0.0, 0.0
    kappa = sum((one.two_j + 1) // 2 * (-1 if one.two_j > 2 * one.l else 1) for one in (a, b))
    common = _angular(a, b, rank) * (rank - kappa) * radial_integral(a, b, rank - 1)
    return common * (1 + kappa / (rank + 1)), -common / 2


def pauli(a: Orbit, b: Orbit) -> float:
    """<a||sigma||b>."""
    if a[:2] != b[:2]:
        return 0.0
    size = math.sqrt(6 * (a.two_j + 1) * (b.two_j + 1))
    return (-1) ** (a.l + (a.two_j + 3) // 2) * size * six_j(1, a.two_j, 2 * a.l, b.two_j, 1, 2)


def _angular(a: Orbit, b: Orbit, rank: int) -> float:
    """<a||Y_rank||b>, without the rule on parity."""
    size = math.sqrt((a.two_j + 1) * (b.two_j + 1) / (4 * math.pi))
    sign = (-1) ** ((a.two_j - 1) // 2 + rank)
    return sign * size * clebsch_gordan(a.two_j, 1, b.two_j, -1, rank)
