"""The angular momentum algebra of two nucleons."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

from .orbits import Orbit

Label = tuple[int, int, int, int, int]
"""(a, b, c, d, J) of <ab; J|V|cd; J>, with orbits counted from 0."""


@functools.cache
def clebsch_gordan(two_ja: int, two_ma: int, two_jb: int, two_mb: int, J: int) -> float:
    """(ja ma jb mb|J M) with Condon and Shortley's phases, by Racah's sum in exact arithmetic."""
    M, f = (two_ma + two_mb) // 2, math.factorial
    sides = (two_ja + two_jb) // 2 - J, (two_ja - two_jb) // 2 + J, (two_jb - two_ja) // 2 + J
    a_down, a_up = (two_ja - two_ma) // 2, (two_ja + two_ma) // 2
    b_down, b_up = (two_jb - two_mb) // 2, (two_jb + two_mb) // 2
    counts = (*sides, a_down, a_up, b_down, b_up, J + M, J - M)
    if min(counts) < 0:
        return 0.0
    total = Fraction(0)
    for k in range(sides[0] + 1):
        terms = k, sides[0] - k, a_down - k, b_up - k, sides[1] - a_down + k, sides[2] - b_up + k
        if min(terms) >= 0:
            total += Fraction((-1) ** k, math.prod(map(f, terms)))
    square = total**2 * (2 * J + 1) * math.prod(map(f, counts)) / f(sum(sides) + 1)
    return math.copysign(math.sqrt(square), total)


def exchange_phase(a: Orbit, b: Orbit, J: int) -> int:
    """|ba; J> = phase |ab; J> for antisymmetric states."""
    return 1 if ((a.two_j + b.two_j) // 2 - J) % 2 else -1


def spins(a: Orbit, b: Orbit) -> range:
    """The J that two nucleons in these orbits can have."""
    return range(abs(a.two_j - b.two_j) // 2, (a.two_j + b.two_j) // 2 + 1, 2 if a == b else 1)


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
