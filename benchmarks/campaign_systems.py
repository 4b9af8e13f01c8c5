"""Seeded physical systems for the campaign, too large for the dense solver, with all their levels.

The levels come from closed forms, Bloch's theorem, Kronecker sums, or LAPACK on a tridiagonal or a
small matrix. The package only assembles the many-body operators. Each system has two sizes, the
second beyond 4,096 rows, where no solver can fall back on diagonalising H.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import qbox_jax as qj
from qbox_jax.ops import Sm, Sp, Spin, Sx, Sy, Sz

ROWS = 1_296, 5_184
"""Of every system of one particle, so that few shapes are compiled."""


class System(NamedTuple):
    """H and its levels, ascending.

    Attributes:
        states: from the numbers of levels to their states, if those are known.
        generic: whether every level is coupled to every row, however faintly.
        terms: a space and an expression that give H, if it is a many-body operator.
    """

    matrix: sp.csr_array
    levels: np.ndarray
    states: Callable[[np.ndarray], np.ndarray] | None = None
    generic: bool = False
    terms: tuple[qj.Space, Any] | None = None

    def in_gauge(self, phases: np.ndarray) -> "System":
        matrix = sp.diags_array(phases) @ self.matrix @ sp.diags_array(phases.conj())
        states = self.states
        return self._replace(
            matrix=sp.csr_array((matrix + matrix.conj().T) / 2),
            states=states and (lambda numbers: phases[:, None] * states(numbers)),
            terms=None,
        )


def _sorted(matrix: Any, levels: np.ndarray, state: Any = None, **more: Any) -> System:
    """From levels in any order, and a function that gives the state of one."""
    order = np.argsort(levels, axis=None, kind="stable")

    def states(numbers: np.ndarray) -> np.ndarray:
        return np.stack([state(*np.unravel_index(k, levels.shape)) for k in order[numbers]], axis=1)

    return System(sp.csr_array(matrix), levels.ravel()[order], state and states, **more)


def _line(potential: np.ndarray, hop: float = 1.0) -> System:
    hops = np.full(len(potential) - 1, -hop)

    def states(numbers: np.ndarray) -> np.ndarray:
        ends = numbers.min(), numbers.max()
        found = scipy.linalg.eigh_tridiagonal(potential, hops, select="i", select_range=ends)[1]
        return found[:, numbers - ends[0]]

    matrix = sp.diags_array([hops, potential, hops], offsets=[-1, 0, 1], format="csr")
    return System(matrix, scipy.linalg.eigvalsh_tridiagonal(potential, hops), states, True)


def _diagonalised(matrix: Any) -> System:
    levels, states = np.linalg.eigh(matrix.toarray())
    return System(sp.csr_array(matrix), levels, lambda numbers: states[:, numbers], True)


def _sum(first: System, second: System) -> System:
    """Of two independent motions."""

    def state(*numbers: int) -> np.ndarray:
        parts = (x.states(np.array([k])) for x, k in zip((first, second), numbers, strict=True))
        return np.kron(*parts)[:, 0]

    matrix = sp.kronsum(second.matrix, first.matrix)
    return _sorted(matrix, np.add.outer(first.levels, second.levels), state, generic=True)


def _crystal(cells: tuple[int, int], bonds: list[tuple[int, int, int, int, float]]) -> System:
    """A torus. A bond (a, b, x, y, t) joins orbital a to orbital b of the cell (x, y) further."""
    orbitals, places = 1 + max(max(bond[:2]) for bond in bonds), np.indices(cells).reshape(2, -1).T
    momenta, numbers = 2 * np.pi * places / cells, np.arange(len(places))
    bloch = np.zeros((len(places), orbitals, orbitals), complex)
    matrix = sp.csr_array((len(places) * orbitals,) * 2)
    for a, b, *step, hop in bonds:
        others = np.ravel_multi_index((places + step).T, cells, mode="wrap")
        ends = numbers * orbitals + a, others * orbitals + b
        matrix += sp.csr_array((np.full(len(places), hop), ends), shape=matrix.shape)
        bloch[:, a, b] += hop * np.exp(1j * momenta @ step)
    levels, vectors = np.linalg.eigh(bloch + bloch.conj().mT)

    def state(k: int, band: int) -> np.ndarray:
        return np.kron(np.exp(1j * places @ momenta[k]), vectors[k, :, band]) / len(places) ** 0.5

    return _sorted(matrix + matrix.T, levels, state)


def flat_band(rng: np.random.Generator, large: bool) -> System:
    """Dimers, or a sawtooth, Lieb or kagome lattice. The sign puts the band at either end."""
    t, line, plane = rng.choice([1.0, 1.0, -1.0]), (ROWS[large] // 2, 1), (18 << large, 24 << large)
    kagome = [(0, 1, 0, 0), (0, 2, 0, 0), (1, 2, 0, 0), (1, 0, 1, 0), (2, 0, 0, 1), (1, 2, 1, -1)]
    lattices = [
        (line, [(0, 1, 0, 0, t)]),
        (line, [(0, 0, 1, 0, t), (0, 1, 0, 0, 2**0.5 * t), (1, 0, 1, 0, 2**0.5 * t)]),
        (plane, [(*bond, t) for bond in kagome if 0 in bond[:2]]),
        (plane, [(*bond, t) for bond in kagome]),
    ]
    return _crystal(*lattices[rng.integers(4)])


def double_well(rng: np.random.Generator, large: bool) -> System:
    """On a line or in a plane: tilted, or a wide well beside a narrow one of about its energy."""
    across = rng.choice([1, 18 << large])
    x, step = np.linspace(-8, 8, ROWS[large] // across, retstep=True)
    if rng.integers(2):
        tilt = rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -1)
        potential = (x**2 - rng.uniform(2, 12)) ** 2 / 2 + tilt * x
    else:
        narrow = 8 * (x + 4) ** 2 - rng.uniform(1.2, 1.8)
        potential = np.minimum(np.minimum(narrow, (x - 3) ** 2 / 2), 30)
    along = _line(potential + 1 / step**2, 0.5 / step**2)
    if across == 1:
        return along
    y, step = np.linspace(-3, 3.1, across, retstep=True)
    return _sum(along, _line(rng.uniform(1, 3) * y**2 + 1 / step**2, 0.5 / step**2))


def disorder(rng: np.random.Generator, large: bool) -> System:
    """Anderson's model in 1 to 3 dimensions. If it is large, the last axis separates."""
    shapes = [(1_296,), (36, 36), (12, 12, 9)], [(5_184,), (72, 72), (18, 18, 16)]
    shape, strength = shapes[large][rng.integers(3)], 10 ** rng.uniform(-0.3, 1.4)

    def anderson(*sides: int) -> System:
        potential = strength * rng.uniform(-0.5, 0.5, math.prod(sides))
        if len(sides) == 1:
            return _line(potential)
        hops = functools.reduce(sp.kronsum, (_line(np.zeros(side)).matrix for side in sides))
        return _diagonalised(hops + sp.diags_array(potential))

    if large and len(shape) > 1:
        return _sum(anderson(*shape[:-1]), anderson(shape[-1]))
    return anderson(*shape)


def impurities(rng: np.random.Generator, large: bool) -> System:
    """States that are bound below and above a band, some of them barely, some at equal energies."""
    potential, count = np.zeros(ROWS[large]), rng.integers(2, 9)
    depths = 10 ** rng.uniform(-1, 0.8, rng.choice([1, count, count]))
    sites = rng.choice(len(potential), count, replace=False)
    potential[sites] = depths * rng.choice([-1, 1], count)
    return _line(potential)


def zero_modes(rng: np.random.Generator, large: bool) -> System:
    """A random bipartite graph with a few more sites on one side; or a stack of such layers."""
    half, extra = ROWS[0] // 2, rng.integers(1, 4)
    rows = np.arange(half + extra).repeat(4)
    columns = (rows + rng.integers(half, size=len(rows)) * (np.arange(len(rows)) % 4 > 0)) % (
        half - extra
    )
    hops = sp.csr_array((rng.uniform(0.5, 1.5, len(rows)), (rows, columns)))
    layer = _diagonalised(sp.block_array([[None, hops], [hops.T, None]]))
    if large:  # two of the four levels across the layers are zero
        star = sp.csr_array(([1.0, 1.1, 1.2], ([0, 0, 0], [1, 2, 3])), shape=(4, 4))
        layer = _sum(layer, _diagonalised(star + star.T))
    return layer._replace(generic=False)


def majorana(rng: np.random.Generator, large: bool) -> System:
    """Kitaev's wire in the Bogoliubov-de Gennes form. With t = Delta it is a bidiagonal SVD."""
    sites = ROWS[large] // 2
    potential = rng.uniform(0, 2.5) + rng.choice([0, 0.5]) * rng.uniform(-1, 1, sites)
    hops = sp.diags_array([potential, np.full(sites - 1, 2.0)], offsets=[0, 1])
    even, odd = (hops + hops.T) / 2, (hops - hops.T) / 2
    links = np.stack([potential, np.full(sites, 2.0)], axis=1).ravel()[:-1]
    levels = scipy.linalg.eigvalsh_tridiagonal(np.zeros(2 * sites), links)
    return System(sp.csr_array(sp.block_array([[even, odd], [-odd, -even]])), levels)


def _many_body(space: qj.Space, terms: Any, levels: np.ndarray, state: Any = None) -> System:
    return _sorted(space.operator(terms).to_sparse(), levels, state, terms=(space, terms))


def _spins(large: bool) -> tuple[qj.Space, np.ndarray]:
    """A space of spins, and 2 S_z of each in each of its rows."""
    count = 13 if large else 11
    return qj.Space([Spin(0.5)] * count), np.array([*itertools.product([-1, 1], repeat=count)])


def stabiliser(rng: np.random.Generator, large: bool) -> System:
    """The cluster state's Z X Z on a ring, or on a line, whose edges make each level fourfold."""
    space, signs = _spins(large)
    count = signs.shape[1]
    weights = np.ones(count) + rng.integers(2) * rng.uniform(-0.5, 0.5, count)
    weights[[0, -1]] *= rng.integers(2)
    terms = sum(
        -8 * weights[i] * Sz((i - 1) % count) * Sx(i) * Sz((i + 1) % count) for i in range(count)
    )
    down = signs < 0
    entangler = (-1) ** (down & np.roll(down, 1, axis=1)).sum(axis=1) / len(signs) ** 0.5
    return _many_body(
        space, terms, -signs @ weights, lambda k: entangler * (-1) ** (down & down[k]).sum(axis=1)
    )


def classical(rng: np.random.Generator, large: bool) -> System:
    """A frustrated Ising ring with bonds of +1 and -1, whose H is diagonal."""
    space, signs = _spins(large)
    count = signs.shape[1]
    bonds = [(i, (i + k) % count, rng.choice([-1, 1])) for i in range(count) for k in (1, 2)]
    terms = sum(4.0 * J * Sz(i) * Sz(j) for i, j, J in bonds)
    levels = sum(1.0 * J * signs[:, i] * signs[:, j] for i, j, J in bonds)
    return _many_body(space, terms, levels, lambda k: 1.0 * (np.arange(len(signs)) == k))


def ising(rng: np.random.Generator, large: bool) -> System:
    """An open chain in a transverse field, by free fermions. A weak field leaves close doublets."""
    space, signs = _spins(large)
    count, field = signs.shape[1], 10 ** rng.uniform(-1.3, 0.3)
    across = Sy if rng.uniform() < 0.3 else Sx
    terms = sum(-4 * Sz(i) * Sz(i + 1) for i in range(count - 1))
    terms += sum(2 * field * across(i) for i in range(count))
    modes = scipy.linalg.svdvals(field * np.eye(count) + np.eye(count, k=1))
    return _many_body(space, terms, signs @ modes)


def pairing(rng: np.random.Generator, large: bool) -> System:
    """The seniority model: six pairs in one shell, each pair a spin."""
    places, pairs, strength = 15 if large else 13, 6, rng.uniform(0.1, 1)
    space = qj.Space([Spin(0.5)] * places, sz=pairs - places / 2)
    terms = sum(-strength * Sp(i) * Sm(j) for i in range(places) for j in range(places))
    broken = np.arange(pairs + 1)
    copies = np.diff([math.comb(places, k) for k in broken], prepend=0)
    levels = -strength * (pairs - broken) * (places - pairs - broken + 1)
    return _many_body(space, terms, levels.repeat(copies))


ONE_BODY = flat_band, double_well, disorder, impurities, zero_modes, majorana
MANY_BODY = stabiliser, classical, ising, pairing
FAMILIES = {family.__name__: family for family in ONE_BODY + MANY_BODY}
