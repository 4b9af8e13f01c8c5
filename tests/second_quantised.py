"""A shell-model matrix by brute force, which shares no code with the package."""

import functools
import itertools
import math

import numpy as np
from sympy import Rational
from sympy.physics.wigner import clebsch_gordan


@functools.cache
def coupling(two_ja, two_ma, two_jb, two_mb, J):
    ja, jb, ma, mb = (Rational(x, 2) for x in (two_ja, two_jb, two_ma, two_mb))
    return float(clebsch_gordan(ja, jb, J, ma, mb, ma + mb))


def determinants(orbits, protons, neutrons, parity, two_m):
    """Each is a sorted tuple of (orbit, 2m)."""
    modes = [(a, m) for a, o in enumerate(orbits) for m in range(-o.two_j, o.two_j + 1, 2)]

    def choices(two_tz, count):
        return itertools.combinations([x for x in modes if orbits[x[0]].two_tz == two_tz], count)

    return [
        state
        for state in (p + n for p in choices(-1, protons) for n in choices(1, neutrons))
        if sum(m for _, m in state) == two_m
        and math.prod((-1) ** orbits[a].l for a, _ in state) == parity
    ]


def shell_matrix(interaction, protons, neutrons, parity, two_m, keep=lambda occupations: True):
    """H as the sum of V A^+ A over coupled pairs, and the orbit occupations of its basis."""
    orbits = interaction.orbits

    def occupations(state):
        return np.bincount([a for a, _ in state], minlength=len(orbits))

    whole = determinants(orbits, protons, neutrons, parity, two_m)
    basis = [state for state in whole if keep(occupations(state))]

    def removals(state):
        for place, mode in enumerate(state):
            yield mode, (-1) ** place, state[:place] + state[place + 1 :]

    singles, pairs = {}, {}
    for row, state in enumerate(basis):
        for (a, ma), sign, rest in removals(state):
            singles.setdefault(a, {}).setdefault((ma, rest), np.zeros(len(basis)))[row] += sign
            for (b, mb), second, left in removals(rest):
                ja, jb = orbits[a].two_j, orbits[b].two_j
                for J in range(abs(ja - jb) // 2, (ja + jb) // 2 + 1):
                    vector = pairs.setdefault((a, b, J), {}).setdefault(left, np.zeros(len(basis)))
                    vector[row] += (
                        sign * second * coupling(ja, ma, jb, mb, J) / (1 + (a == b)) ** 0.5
                    )

    matrix = np.zeros((len(basis), len(basis)))
    terms = [
        (singles, a, b, value)
        for (a, b), value in zip(interaction.one_body_labels, interaction.one_body, strict=True)
    ] + [
        (pairs, (a, b, J), (c, d, J), value)
        for (a, b, c, d, J), value in zip(
            interaction.two_body_labels, interaction.two_body, strict=True
        )
    ]
    for table, bra, ket, value in terms:
        if common := table.get(bra, {}).keys() & table.get(ket, {}).keys():
            left, right = (np.array([table[x][key] for key in common]) for x in (bra, ket))
            term = value * left.T @ right
            matrix += term if bra == ket else term + term.T
    return matrix, np.array([occupations(state) for state in basis])
