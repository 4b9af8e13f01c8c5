"""The Hermitian H_eff of one cluster and its derivatives: the jobs of `effective_lattice`.

H_eff acts on the products of the units' kept states. It travels as its ``entries``: the elements
between states of equal charges, row by row.
"""

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..manybody.charges import sector_of
from ..manybody.expression import Expression
from ..manybody.sites import Site
from ..manybody.space import Space
from .checkpoint import Arrays
from .conserved import Conserved, charges_on, levels_of, summed, total_lowering
from .kept import Kept
from .parameters import hermitian
from .subspace import Subspace, least_weight, resolve, subspace


class Sector(NamedTuple):
    """One that must be solved: its particles and twice its S_z, its states, and those wanted."""

    charges: tuple[int, int]
    size: int
    wanted: int


class Problem(NamedTuple):
    """A cluster, with its sites unit after unit. H is without the mean energies of the units."""

    units: tuple[Kept, ...]
    H: Expression
    conserved: Conserved

    @property
    def sites(self) -> tuple[Site, ...]:
        return tuple(site for unit in self.units for site in unit.sites)

    def multiplicities(self) -> Counter[tuple[int, int]]:
        """How many products of kept states have each set of charges."""
        counts = Counter({(0, 0): 1})
        for unit in self.units:
            before, counts = counts, Counter()
            for (particles, spin), count in before.items():
                for more, turn in unit.charges.tolist():
                    counts[particles + more, spin + turn] += count
        return counts

    def sectors(self) -> list[Sector]:
        """A flip gives those with S_z < 0. With all of the spin, only S = S_z is wanted in each."""
        counts, found = self.multiplicities(), []
        for (particles, spin), count in sorted(counts.items()):
            count -= counts[particles, spin + 2] * self.conserved.spin
            if count and not (spin < 0 and (self.conserved.spin or self.conserved.flip)):
                size = sector_of(self.sites, **self.fixed((particles, spin))).size
                found.append(Sector((particles, spin), size, count))
        return found

    def fixed(self, charges: tuple[int, int]) -> dict[str, Any]:
        """As the arguments of a `Space`."""
        has = np.any([charges_on([site]).any(axis=0) for site in set(self.sites)], axis=0)
        return {
            "particles": charges[0] if self.conserved.particles and has[0] else None,
            "sz": charges[1] / 2 if self.conserved.sz and has[1] else None,
        }


def allowed(units: Sequence[Kept]) -> np.ndarray:
    """Where the entries stand in the matrix of H_eff."""
    codes = summed([unit.charges for unit in units]) @ [2**32, 1]
    return codes[:, None] == codes


def solve(problem: Problem, with_states: bool) -> Arrays:
    """The entries, the least weight of a state in P, and whether all states were found."""
    mask, blocks = allowed(problem.units), list(_blocks(problem))
    result: dict[str, Any] = {"weight": 1.0, "converged": True}
    matrices = []
    for k, block in enumerate(blocks):
        P = block.model_space()
        found = subspace(block.matrix(problem.H), P, block.purify)
        left, _, right = np.linalg.svd(P.conj().T @ found.states)
        matrices.append((left @ right * found.energies) @ (left @ right).conj().T)
        result["weight"] = min(result["weight"], least_weight(P, found.states))
        result["converged"] &= bool(found.converged)
        if with_states:
            result |= {f"{name} {k}": array for name, array in found._asdict().items()}
    return result | {"entries": _entries(mask, blocks, matrices)}


def push(
    problem: Problem, slopes: dict[int, Expression], solved: Arrays, tangents: np.ndarray
) -> Arrays:
    """The change of the entries, for each row of changes of the parameters."""
    blocks, changes = list(_blocks(problem)), []
    for k, block in enumerate(blocks):
        H, P, found, polar = _linearised(problem, block, solved, k)
        moved = np.zeros((len(tangents), *P.shape))
        turned = np.zeros((len(tangents), P.shape[1], P.shape[1]))
        for j, by_H, by_P in _first_order(block, slopes, found):
            moved = moved + tangents[:, j, None, None] * by_H
            turned = turned + tangents[:, j, None, None] * by_P
        turn = polar.slope(turned - P.conj().T @ resolve(H, found, block.purify, moved))
        half = turn * found.energies + polar.unitary @ (found.states.conj().T @ moved) / 2
        half = half @ polar.unitary.conj().T
        changes.append(half + _adjoint(half))
    mask = allowed(problem.units)
    return {"slopes": np.array([_entries(mask, blocks, x) for x in zip(*changes, strict=True)])}


def pull(
    problem: Problem, slopes: dict[int, Expression], solved: Arrays, cotangents: Any, count: int
) -> Arrays:
    """The transpose of `push`, which costs the same for any ``count`` of parameters."""
    mask = allowed(problem.units)
    whole = np.zeros((len(cotangents), *mask.shape), cotangents.dtype)
    whole[:, mask] = cotangents
    gradients = np.zeros((len(cotangents), count))
    for k, block in enumerate(_blocks(problem)):
        H, P, found, polar = _linearised(problem, block, solved, k)
        own = np.sum([x.conj().T @ whole[:, r[:, None], r] @ x for r, x in block.copies], axis=0)
        own = (own + _adjoint(own)) @ polar.unitary
        of_amplitudes = polar.slope(own * found.energies)
        of_H = found.states @ (polar.unitary.conj().T @ own) / 2
        of_H = of_H - resolve(H, found, block.purify, P @ of_amplitudes)
        for j, by_H, by_P in _first_order(block, slopes, found):
            for cotangent, change in (of_H, by_H), (of_amplitudes, by_P):
                gradients[:, j] += (cotangent * np.conj(change)).real.sum(axis=(1, 2))
    return {"slopes": gradients}


class Block:
    """A sector's part of H_eff.

    Attributes:
        copies: the products of kept states and an isometry, for each place where the part stands
            in H_eff. The first is in the sector itself, and the others follow by symmetry.
    """

    def __init__(
        self, problem: Problem, charges: tuple[int, int], copies: list[tuple[Any, Any]]
    ) -> None:
        self.units, self.copies = problem.units, copies
        self._problem, self._charges = problem, charges
        self.space = Space(problem.sites, **problem.fixed(charges))

    def matrix(self, expression: Expression) -> Any:
        return self.space.operator(expression).to_sparse()

    def slope(self, expression: Expression) -> Any:
        """A derivative of H. Written with all the words of H, it reuses its tables."""
        return hermitian(self.matrix(0 * self._problem.H + expression))

    def purify(self, states: np.ndarray) -> np.ndarray:
        """Without the parts whose total spin exceeds S_z, if H conserves it."""
        spin = self._charges[1]
        for higher in self._higher_spins:
            square = (higher * (higher + 2) - spin * (spin + 2)) / 4
            states = states - self._raising.T @ (self._raising @ states) / square
        return states

    @functools.cached_property
    def _higher_spins(self) -> list[int]:
        """Twice each, descending."""
        (particles, spin), sites = self._charges, self.space.sites
        most = sum(charges_on([site])[:, 1].max() for site in sites) * self._problem.conserved.spin
        sizes = {
            x: sector_of(sites, **self._problem.fixed((particles, x))).size
            for x in range(spin + 2, most + 1, 2)
        }
        return [x for x, size in sizes.items() if size][::-1]

    @functools.cached_property
    def _raising(self) -> Any:
        (particles, spin), sites = self._charges, self.space.sites
        above = Space(sites, **self._problem.fixed((particles, spin + 2)))
        return self.space.operator(total_lowering(sites).dag, into=above).to_sparse()

    def model_space(self, parameter: int | None = None) -> np.ndarray:
        """P in the sector, or its derivative in a parameter."""
        (rows, levels), (columns, isometry) = self._support, self.copies[0]
        vectors = [unit.vectors for unit in self.units]
        slopes = None if parameter is None else [unit.slopes.get(parameter) for unit in self.units]
        part = _product(vectors, levels, _digits(self.units, columns), slopes) @ isometry
        whole = np.zeros((self.space.size, part.shape[1]), part.dtype)
        whole[rows] = part
        return whole

    @functools.cached_property
    def _support(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The rows on which P can be other than zero, and the state of each unit in them."""
        ends = np.cumsum([len(unit.sites) for unit in self.units])
        inside, states = np.ones(self.space.size, bool), []
        for unit, own in zip(self.units, np.split(levels_of(self.space).T, ends[:-1]), strict=True):
            states.append(np.ravel_multi_index(own, [site.dimension for site in unit.sites]))
            inside &= np.any([unit.vectors, *unit.slopes.values()], axis=(0, 2))[states[-1]]
        return np.flatnonzero(inside), [own[inside] for own in states]


def _blocks(problem: Problem) -> Iterator[Block]:
    units, charges = problem.units, summed([unit.charges for unit in problem.units])

    def rows(particles: int, spin: int) -> np.ndarray:
        return np.flatnonzero((charges == (particles, spin)).all(axis=1))

    @functools.cache
    def lowering(particles: int, spin: int) -> np.ndarray:
        below, own = (_digits(units, rows(particles, x)) for x in (spin - 2, spin))
        return _product([np.eye(x.keep) for x in units], below, own, [x.lowering for x in units])

    for sector in problem.sectors():
        particles, spin = sector.charges
        own = rows(particles, spin)
        copies = [(own, np.eye(len(own)))]
        if problem.conserved.spin:
            if sector.wanted < len(own):
                highest = np.linalg.qr(lowering(particles, spin + 2), "complete")[0]
                copies = [(own, highest[:, -sector.wanted :])]
            for above in range(spin, -spin, -2):
                lower = lowering(particles, above) @ copies[-1][1]
                copies.append((rows(particles, above - 2), lower / np.linalg.norm(lower, axis=0)))
        elif problem.conserved.flip and spin:
            ends = _digits(units, other := rows(particles, -spin)), _digits(units, own)
            copies.append((other, _product([x.flip for x in units], *ends)))
        yield Block(problem, sector.charges, copies)


def _digits(units: Sequence[Kept], products: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.unravel_index(products, [unit.keep for unit in units])


def _product(factors: list[np.ndarray], rows: Any, columns: Any, slopes: Any = None) -> np.ndarray:
    """Some rows and columns of a Kronecker product; or of its derivative, from the factors'."""
    value = np.ones((len(rows[0]), len(columns[0])))
    slope = np.zeros(value.shape)
    for k, factor in enumerate(factors):
        own = factor[rows[k]][:, columns[k]]
        if slopes is not None:
            slope = slope * own
            if slopes[k] is not None:
                slope = slope + value * slopes[k][rows[k]][:, columns[k]]
        value = value * own
    return value if slopes is None else slope


def _entries(mask: np.ndarray, blocks: list[Block], matrices: Sequence[np.ndarray]) -> np.ndarray:
    isometries = (x for block in blocks for _, x in block.copies)
    whole = np.zeros(mask.shape, np.result_type(*{x.dtype for x in (*matrices, *isometries)}))
    for block, matrix in zip(blocks, matrices, strict=True):
        for rows, isometry in block.copies:
            whole[np.ix_(rows, rows)] += isometry @ matrix @ isometry.conj().T
    return whole[mask]


class _Polar:
    """The unitary factor of the states' amplitudes in P."""

    def __init__(self, amplitudes: np.ndarray) -> None:
        self._left, self._values, self._right = np.linalg.svd(amplitudes)
        self.unitary = self._left @ self._right

    def slope(self, changes: np.ndarray) -> np.ndarray:
        """For changes of the amplitudes. This map is its own transpose."""
        turned = self._left.conj().T @ changes @ self._right.conj().T
        turned = (turned - _adjoint(turned)) / (self._values[:, None] + self._values)
        return self._left @ turned @ self._right


def _linearised(
    problem: Problem, block: Block, solved: Arrays, k: int
) -> tuple[Any, np.ndarray, Subspace, _Polar]:
    H, P = block.matrix(problem.H), block.model_space()
    if solved:
        found = Subspace(*(solved[f"{name} {k}"] for name in Subspace._fields))
    else:
        found = subspace(H, P, block.purify)
    return H, P, found, _Polar(P.conj().T @ found.states)


def _first_order(
    block: Block, slopes: dict[int, Expression], found: Subspace
) -> Iterator[tuple[int, np.ndarray, Any]]:
    """For each parameter, the derivative of H on the states, and that of P against them."""
    for j, slope in slopes.items():
        turns = any(j in unit.slopes for unit in block.units)
        by_P = block.model_space(j).conj().T @ found.states if turns else 0.0
        yield j, block.slope(slope) @ found.states, by_P


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
