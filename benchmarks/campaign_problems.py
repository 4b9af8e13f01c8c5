"""Seeded hard problems for the campaign, each with an oracle that does not use the package.

A problem is a core of 16 rows, which FLINT diagonalises in 100 digits; or a grid, whose
levels come from bisection in LAPACK. A core may be embedded in a large H whose levels are still
known exactly: by empty rows, or as a Kronecker sum with an easy partner.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import flint
import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse

CORE = 16
"""Every core has this size, so that few shapes are compiled."""
DIGITS, _STEP_DIGITS = 100, 24


class Core(NamedTuple):
    """H, the rows of its model space, and a change of H to differentiate along."""

    matrix: np.ndarray
    rows: list[int]
    change: np.ndarray


def _hermitian(rng: np.random.Generator, size: int = CORE) -> np.ndarray:
    matrix = rng.normal(size=(size, size))
    return (matrix + matrix.T) / np.sqrt(2 * size)


def _line(potential: np.ndarray, hops: np.ndarray | float) -> np.ndarray:
    hops = np.broadcast_to(hops, len(potential) - 1)
    return np.diag(potential) - np.diag(hops, 1) - np.diag(hops, -1)


def stiff(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """Penalties of up to 1e20 on some rows, in no order."""
    matrix = _hermitian(rng) + np.diag(np.arange(CORE) / 2)
    walls = rng.choice(np.arange(2, CORE), rng.integers(1, 10), replace=False)
    matrix[walls, walls] += 10 ** rng.uniform(4, 20) * rng.uniform(
        1, 2, len(walls)
    ) ** rng.integers(2)
    return matrix, [0, 1]


def penalty(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """Degenerate rows that meet only through others at a huge U, as in a Hubbard model."""
    low, matrix = rng.integers(2, 5), _hermitian(rng)
    matrix[:low, :low] = 0
    return matrix + np.diag(10 ** rng.uniform(2, 12) * (np.arange(CORE) >= low)), [0, 1]


def graded(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """D A D, with scales that span up to 24 decades, in a random order beyond the model space."""
    scales = np.sort(10 ** rng.uniform(0, rng.uniform(2, 12), CORE))
    scales[2:] = rng.permutation(scales[2:])
    return scales[:, None] * (np.eye(CORE) + _hermitian(rng) / 3) * scales, [0, 1]


def clustered(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """Levels from 1e-3 to 1e-11 apart, in a random basis near the given one."""
    levels, count = 1 + np.arange(CORE) / 2, rng.integers(2, 6)
    levels[:count] = 1 + np.arange(count) * 10 ** rng.uniform(-11, -3)
    unitary = scipy.linalg.expm(np.triu(turn := _hermitian(rng)) - np.tril(turn))
    matrix = unitary * levels @ unitary.T
    return (matrix + matrix.T) / 2, [0, 1]


def localised(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """A strongly disordered or tilted line, whose lowest states are far from the model space."""
    potential = rng.uniform(0, 1, CORE) if rng.integers(2) else -np.arange(CORE) / 3
    return _line(potential, 10 ** rng.uniform(-4, -1) * rng.uniform(0.5, 1, CORE - 1)), [0, 1]


def tunnelling(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """Two wells at the ends of a barrier, level or detuned, with a coupling down to 1e-24."""
    potential = np.full(CORE, 10 ** rng.uniform(0.5, 1.7))
    potential[[0, -1]] = 0, rng.integers(2) * 10 ** rng.uniform(-6, -1)
    order = np.r_[0, CORE - 1, 1 : CORE - 1]
    return _line(potential, 1.0)[np.ix_(order, order)], [0, 1]


def weak(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """An intruder below the model space, coupled by 1e-3 to 1e-18."""
    matrix = _hermitian(rng) / 2 + np.diag(np.arange(CORE) / 2)
    matrix[-1] = matrix[:, -1] = matrix[-1] * 10 ** rng.uniform(-18, -3)
    matrix[-1, -1] = -rng.uniform(0.8, 3)
    return matrix, [0, 1]


def symmetric(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """A mirror that fixes the model space, and odd levels below the even ones."""
    half = (CORE - 2) // 2
    mirror = np.r_[0, 1, 2 + half : CORE, 2 : 2 + half]
    matrix = _hermitian(rng) + np.diag(np.arange(CORE) / 3)
    matrix[2 : 2 + half, 2 + half :] += rng.uniform(1, 4) * np.eye(half)
    matrix = matrix + matrix.T
    return (matrix + matrix[np.ix_(mirror, mirror)]) / 4, [0, 1]


def offset(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """A constant of up to 1e9, in a unit from 1e-20 to 1e20."""
    matrix = _hermitian(rng) + np.diag(
        np.arange(CORE) / 2 + rng.choice([-1, 1]) * 10 ** rng.uniform(2, 9)
    )
    return matrix * 10 ** rng.uniform(-20, 20), [0, 1]


FAMILIES: dict[str, Callable[[np.random.Generator], tuple[np.ndarray, list[int]]]] = {
    family.__name__: family
    for family in (
        stiff,
        penalty,
        graded,
        clustered,
        localised,
        tunnelling,
        weak,
        symmetric,
        offset,
    )
}


def core(family: str, rng: np.random.Generator, is_complex: bool) -> Core:
    """The change keeps the pattern, the scales and the symmetries: it is H with new weights."""
    matrix, rows = FAMILIES[family](rng)
    if is_complex:
        phases = np.exp(2j * np.pi * rng.uniform(size=CORE))
        phases = (
            np.where(np.arange(CORE) < 2, phases, phases[2]) if family == "symmetric" else phases
        )
        matrix = phases[:, None] * matrix * phases.conj()
        matrix = (matrix + matrix.conj().T) / 2
    hops = matrix - np.diag(matrix.diagonal())
    unit = np.median(abs(hops[hops != 0]))
    return Core(
        matrix,
        rows,
        hops * np.cos(np.log(abs(hops) / unit + 1e-300).round(6)) + unit * np.diag(np.eye(CORE)[0]),
    )


class Exact:
    """The eigensystem of H + t change near t = 0, in `DIGITS` digits."""

    def __init__(self, problem: Core) -> None:
        self.problem = problem
        self.at = functools.cache(self._at)

    def _at(self, steps: int) -> tuple[list[mpmath.mpf], mpmath.matrix]:
        """The levels, and the amplitudes of their states in the model space."""
        matrix, rows, change = self.problem
        flint.ctx.dps = DIGITS
        H, moved = (flint.acb_mat(x.astype(complex).tolist()) for x in (matrix, change))
        H += moved * flint.arb(steps) / flint.arb(10) ** _STEP_DIGITS
        levels, states = H.eig(right=True, algorithm="approx")
        lengths = [sum(abs(states[row, k]) ** 2 for row in range(CORE)).sqrt() for k in range(CORE)]
        order = sorted(range(CORE), key=lambda k: levels[k].real.mid())
        with mpmath.workdps(DIGITS):
            amplitudes = [
                [mpmath.mpmathify((states[row, k] / lengths[k]).mid()) for k in order]
                for row in rows
            ]
            return [mpmath.mpmathify(levels[k].real.mid()) for k in order], mpmath.matrix(
                amplitudes
            )

    def value(self, function: Callable[..., mpmath.mpf], order: int = 0) -> complex:
        """A function of the levels and amplitudes, or its derivative by central differences."""
        weights = [{0: 1}, {-1: -0.5, 1: 0.5}, {-1: 1, 0: -2, 1: 1}][order]
        with mpmath.workdps(DIGITS):
            return complex(
                sum(w * function(*self.at(k)) for k, w in weights.items())
                * 10 ** (_STEP_DIGITS * order)
            )

    @functools.cached_property
    def levels(self) -> np.ndarray:
        return np.array(self.at(0)[0], float)

    @functools.cached_property
    def amplitudes(self) -> np.ndarray:
        return np.array(self.at(0)[1].tolist(), complex)

    def coupled(self, family: str) -> np.ndarray:
        """The numbers of the coupled levels: all, unless a symmetry forbids it."""
        weights = np.linalg.norm(self.amplitudes, axis=0)
        return np.flatnonzero(weights > 1e-40) if family == "symmetric" else np.arange(CORE)

    def volumes(self) -> dict[tuple[int, ...], float]:
        """|det A| for each choice of states."""
        choices = itertools.combinations(range(CORE), len(self.problem.rows))
        return {some: abs(np.linalg.det(self.amplitudes[:, some])) for some in choices}


def coupling(numbers: tuple[int, ...]) -> Callable[..., mpmath.mpf]:
    """The off-diagonal element of the Hermitian H_eff of two levels."""

    def element(levels: list[mpmath.mpf], amplitudes: mpmath.matrix) -> mpmath.mpf:
        A = mpmath.matrix([[amplitudes[row, k] for k in numbers] for row in range(2)])
        left, _, right = mpmath.svd(A)
        unitary = left * right
        return (unitary * mpmath.diag([levels[k] for k in numbers]) * unitary.H)[0, 1]

    return element


def padded(problem: Core, size: int) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """H and its change, followed by empty rows."""
    empty = scipy.sparse.csr_array((size - CORE, size - CORE))
    H, change = (
        scipy.sparse.block_diag([x, empty], format="csr") for x in (problem.matrix, problem.change)
    )
    return scipy.sparse.csr_array(H), scipy.sparse.csr_array(change)


def with_partner(
    problem: Core, size: int, gap: float
) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """H x 1 + 1 x B and its change. B is a ladder whose ground state has energy 0 and lies mostly
    in its first row, so the lowest levels, and H_eff in that row, are those of the core.

    To keep the sum exact, B has no diagonal there but in powers of two.
    """
    rungs = size // CORE
    unit = 2.0 ** np.ceil(np.log2(gap))
    # B = L^T L, with L bidiagonal, has the exact null vector (1, 1/4, 1/16, ...).
    L = scipy.sparse.diags_array(
        [np.full(rungs - 1, 0.5), np.full(rungs - 1, -2.0)],
        offsets=[0, 1],
        shape=(rungs - 1, rungs),
    )
    partner = unit * (L.T @ L)
    one = scipy.sparse.eye_array(rungs)
    H = scipy.sparse.kron(one, problem.matrix) + scipy.sparse.kron(
        partner, scipy.sparse.eye_array(CORE)
    )
    return scipy.sparse.csr_array(H), scipy.sparse.csr_array(scipy.sparse.kron(one, problem.change))


def grid(rng: np.random.Generator, size: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A particle in a Lennard-Jones well, a hard box or a disordered wire; and its levels."""
    kind = rng.integers(3)
    if kind == 0:
        x = np.linspace(rng.uniform(0.08, 0.8), 4, size)
        hop = 1e-3 / (x[1] - x[0]) ** 2
        potential = 4 * (x**-12 - x**-6) + 2 * hop
    elif kind == 1:
        x = np.linspace(-1, 1, size)
        hop = 0.5 / (x[1] - x[0]) ** 2
        potential = 2 * hop + 10 ** rng.uniform(8, 22) * (abs(x) > rng.uniform(0.2, 0.8))
    else:
        hop, potential = 1.0, rng.uniform(0, 10 ** rng.uniform(-0.5, 1.5), size)
    hops = np.full(size - 1, -hop)
    levels = scipy.linalg.eigvalsh_tridiagonal(
        potential, hops, select="i", select_range=(0, 39), tol=1e-300, lapack_driver="stebz"
    )
    return scipy.sparse.diags_array(
        [hops, potential, hops], offsets=[-1, 0, 1], format="csr"
    ), levels
