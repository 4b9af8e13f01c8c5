"""Transition strengths by brute force, with no reduced element and no code of the package.

Single-particle elements are integrals over a Cartesian grid, and strengths are sums over every M of
the final level.
"""

import functools
import itertools

import numpy as np
import scipy.special
from second_quantised import determinants, shell_matrix
from sympy import Rational
from sympy.physics.wigner import clebsch_gordan

_NODES, _WEIGHTS = np.polynomial.hermite.hermgauss(8)
POINTS = np.array(list(itertools.product(_NODES, repeat=3))).T
WEIGHTS = np.prod(list(itertools.product(_WEIGHTS, repeat=3)), axis=1)


def solid_harmonic(rank, m, points=POINTS):
    r = np.linalg.norm(points, axis=0)
    angles = np.arccos(points[2] / r), np.arctan2(points[1], points[0])
    return r**rank * scipy.special.sph_harm_y(rank, m, *angles)


def spin_matrices(two_j):
    m = np.arange(-two_j, two_j + 1, 2) / 2
    up = np.diag(np.sqrt(two_j / 2 * (two_j / 2 + 1) - m[:-1] * m[1:]), -1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


@functools.cache
def wave_functions(n, ell, two_j):
    """The orbit's states (m, spin, point), and l and s applied to them, for b = 1."""
    radial = scipy.special.eval_genlaguerre(n, ell + 0.5, (POINTS**2).sum(axis=0))
    space = np.array([radial * solid_harmonic(ell, m) for m in range(-ell, ell + 1)])
    space /= np.sqrt(abs(space) ** 2 @ WEIGHTS)[:, None]
    half, j = Rational(1, 2), Rational(two_j, 2)
    ranges = [-j + k for k in range(two_j + 1)], range(-ell, ell + 1), (-half, half)
    coupled = [clebsch_gordan(ell, half, j, x, s, m) for m, x, s in itertools.product(*ranges)]
    coupled = np.array(coupled, float).reshape(two_j + 1, -1, 2)
    states = np.einsum("mls,lp->msp", coupled, space)
    orbital = np.einsum("kxl,mls,xp->kmsp", spin_matrices(2 * ell), coupled, space)
    return states, orbital, np.einsum("kts,msp->kmtp", spin_matrices(1), states)


def single_particle(kind, mu, a, b, charges, gl, gs):
    """<a m|T_mu|b m'>, of shape (m, m')."""
    (bra, _, _), (ket, orbital, spin) = wave_functions(*a[:3]), wave_functions(*b[:3])
    species = int(b.two_tz > 0)
    if kind == "F":
        image = ket
    elif kind == "GT":
        image = 2 * (spin[2] if mu == 0 else -mu * (spin[0] + 1j * mu * spin[1]) / 2**0.5)
    elif kind[0] == "E":
        image = charges[species] * solid_harmonic(int(kind[1]), mu) * ket
    else:
        rank, steps = int(kind[1]), 1e-5 * np.eye(3)[:, :, None]
        ends = [[solid_harmonic(rank, mu, POINTS + x * step) for step in steps] for x in (1, -1)]
        current = 2 * gl[species] / (rank + 1) * orbital + gs[species] * spin
        image = np.einsum("kp,kmsp->msp", np.subtract(*ends) / 2e-5, current)
    if (a.two_tz != b.two_tz) != (kind in ("F", "GT")):
        image = 0 * image
    return np.einsum("asp,bsp,p->ab", bra.conj(), image, WEIGHTS).real


@functools.cache
def eigenstates(interaction, nucleons, parity, two_m):
    """The determinants, the levels and the states."""
    basis = determinants(interaction.orbits, *nucleons, parity, two_m)
    return basis, *np.linalg.eigh(shell_matrix(interaction, *nucleons, parity, two_m)[0])


def strengths(interaction, initial, kind, final, **constants):
    """B[final, initial] between two lists of (nucleons, parity, energies), for b = 1 fm."""
    orbits, rank = interaction.orbits, {"F": 0, "GT": 1}.get(kind) or int(kind[1:] or 0)
    two_m = sum(initial[0]) % 2
    old, levels, kets = eigenstates(interaction, *initial[:2], two_m)
    kets = kets @ np.isclose(levels[:, None], initial[2], rtol=0, atol=1e-8)
    total = 0
    for mu in range(-rank, rank + 1):
        new, levels, bras = eigenstates(interaction, *final[:2], two_m + 2 * mu)
        rows, matrix = {state: k for k, state in enumerate(new)}, np.zeros((len(new), len(old)))
        blocks = [[single_particle(kind, mu, a, b, **constants) for b in orbits] for a in orbits]
        for column, state in enumerate(old):
            for (place, (b, m)), a in itertools.product(enumerate(state), range(len(orbits))):
                added = a, m + 2 * mu
                result = tuple(sorted([*state[:place], added, *state[place + 1 :]]))
                if result in rows:
                    where = (added[1] + orbits[a].two_j) // 2, (m + orbits[b].two_j) // 2
                    sign = (-1) ** (place + result.index(added))
                    matrix[rows[result], column] += sign * blocks[a][b][where]
        matches = np.isclose(levels, final[2][:, None], rtol=0, atol=1e-8)
        total = total + matches @ (bras.T @ matrix @ kets) ** 2
    return total
