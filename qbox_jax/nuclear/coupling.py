"""Angular momentum algebra, and the coupled states of two nucleons."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

from .orbits import Orbit

Label = tuple[int, int, int, int, int]
"""(a, b, c, d, J) of <ab; J|V|cd; J>, with orbits counted from 0."""


def clebsch_gordan(two_ja: int, two_ma: int, two_jb: int, two_mb: int, J: int) -> float:
    """(ja ma jb mb|J M) for a whole J."""
    return vector_coupling(two_ja, two_ma, two_jb, two_mb, 2 * J)


@functools.cache
def vector_coupling(two_ja: int, two_ma: int, two_jb: int, two_mb: int, two_j: int) -> float:
    """(ja ma jb mb|j m) with Condon and Shortley's phases, by Racah's sum in exact arithmetic."""
    two_m, f = two_ma + two_mb, math.factorial
    sides = _sides(two_ja, two_jb, two_j)
    a_down, a_up = (two_ja - two_ma) // 2, (two_ja + two_ma) // 2
    b_down, b_up = (two_jb - two_mb) // 2, (two_jb + two_mb) // 2
    counts = (*sides, a_down, a_up, b_down, b_up, (two_j + two_m) // 2, (two_j - two_m) // 2)
    if min(counts) < 0:
        return 0.0
    total = Fraction(0)
    for k in range(sides[0] + 1):
        terms = k, sides[0] - k, a_down - k, b_up - k, sides[1] - a_down + k, sides[2] - b_up + k
        if min(terms) >= 0:
            total += Fraction((-1) ** k, math.prod(map(f, terms)))
    square = total**2 * (two_j + 1) * math.prod(map(f, counts)) / f(sum(sides) + 1)
    return math.copysign(math.sqrt(square), total)


def wigner_eckart(two_jf: int, two_mf: int, two_rank: int, two_ji: int, two_mi: int) -> float:
    """<f|T|i> over <f||T||i>, in Edmonds's convention."""
    coupling = vector_coupling(two_ji, two_mi, two_rank, two_mf - two_mi, two_jf)
    return coupling / math.sqrt(two_jf + 1)


@functools.cache
def six_j(a: int, b: int, c: int, d: int, e: int, f: int) -> float:
    """Wigner's {a b c; d e f}, by Racah's sum. All six are given doubled."""
    triangles = (a, b, c), (a, e, f), (d, b, f), (d, e, c)
    sides = [side for triangle in triangles for side in _sides(*triangle)]
    if min(sides) < 0:
        return 0.0
    lower = [sum(triangle) // 2 for triangle in triangles]
    upper = (a + b + d + e) // 2, (b + c + e + f) // 2, (a + c + d + f) // 2
    total = Fraction(0)
    for k in range(max(lower), min(upper) + 1):
        terms = [k - x for x in lower] + [x - k for x in upper]
        total += Fraction((-1) ** k * math.factorial(k + 1), math.prod(map(math.factorial, terms)))
    norm = Fraction(
        math.prod(map(math.factorial, sides)), math.prod(math.factorial(x + 1) for x in lower)
    )
    return math.copysign(math.sqrt(total**2 * norm), total)


def _sides(two_a: int, two_b: int, two_c: int) -> tuple[int, int, int]:
    """None of them is negative if the three spins form a triangle."""
    half = (two_a + two_b + two_c) // 2
    return half - two_c, half - two_b, half - two_a


def exchange_phase(a: Orbit, b: Orbit, J: int) -> int:
    """|ba; J> = phase |ab; J> for antisymmetric states."""
    return 1 if ((a.two_j + b.two_j) // 2 - J) % 2 else -1


def spins(a: Orbit, b: Orbit) -> range:
    """The J that two nucleons in these orbits can have."""
    return range(abs(a.two_j - b.two_j) // 2, (a.two_j + b.two_j) // 2 + 1, 2 if a == b else 1)


def pair_states(orbits: Sequence[Orbit]) -> list[tuple[int, int, int]]:
    """Every (a, b, J) of two nucleons, with a <= b."""
    places = itertools.combinations_with_replacement(range(len(orbits)), 2)
    return [(a, b, J) for a, b in places for J in spins(orbits[a], orbits[b])]


def orderings(orbits: Sequence[Orbit], a: int, b: int, J: int) -> list[tuple[int, int, float]]:
    """The normalised antisymmetric |ab; J>, times sqrt(2), as a sum of product states |xy; J>."""
    if a == b:
        return [(a, a, math.sqrt(2))]
    return [(a, b, 1.0), (b, a, exchange_phase(orbits[a], orbits[b], J))]


def canonical(orbits: Sequence[Orbit], label: Label) -> tuple[Label, int]:
    """The partner with a <= b, c <= d and (a, b) <= (c, d), and the phase that leads to it."""
    a, b, c, d, J = label
    phase = math.prod(exchange_phase(orbits[x], orbits[y], J) for x, y in [(a, b), (c, d)] if x > y)
    (a, b), (c, d) = sorted([sorted((a, b)), sorted((c, d))])
    return (a, b, c, d, J), phase


def channels(orbits: Sequence[Orbit]) -> dict[tuple[int, int, int], list[tuple[int, int]]]:
    """The pairs a <= b that can mix, for each (Tz, parity, J)."""
    found: dict[tuple[int, int, int], list[tuple[int, int]]] = {}
    for (i, a), (k, b) in itertools.combinations_with_replacement(enumerate(orbits), 2):
        for J in spins(a, b):
            key = (a.two_tz + b.two_tz) // 2, (-1) ** (a.l + b.l), J
            found.setdefault(key, []).append((i, k))
    return dict(sorted(found.items()))


def all_labels(orbits: Sequence[Orbit]) -> Iterator[Label]:
    """Every canonical label that charge, parity and angular momentum allow."""
    for (_, _, J), pairs in channels(orbits).items():
        for bra, ket in itertools.combinations_with_replacement(pairs, 2):
            yield (*bra, *ket, J)
