"""Words as sums of monomials: products over modes of matrices with one element in each row."""

import functools
import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base.errors import InputError
from .expression import Factor, Matrix, Word, spelled
from .sector import Sector
from .sites import Boson, Fermion, Level, Site, Spin, SpinlessFermion

_MOST_MONOMIALS = 2**18
_KINDS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("Sx", "Sy", "Sz", "Sp", "Sm"), (Spin, Fermion)),
    **dict.fromkeys(("c", "cdag"), (Fermion, SpinlessFermion)),
    **dict.fromkeys(("a", "adag"), (Boson,)),
    "n": (Fermion, SpinlessFermion, Boson, Level),
}
_LADDERS = {"Sp": (1, 0), "Sm": (0, 1), "Sx": (0.5, 0.5), "Sy": (-0.5j, 0.5j)}
"""The parts of S+ and S- in each."""


class Band(NamedTuple):
    """A matrix on one mode. Row k has ``weights[k]`` in column k + shift, modulo the dimension."""

    mode: int
    shift: int
    data: bytes

    @property
    def weights(self) -> np.ndarray:
        weights = np.frombuffer(self.data, complex)
        return weights if weights.imag.any() else weights.real

    def transposed(self, sector: Sector) -> "Band":
        weights = np.roll(np.frombuffer(self.data, complex), self.shift)
        shift = -self.shift if any(sector.units[self.mode]) else -self.shift % len(weights)
        return Band(self.mode, shift, weights.tobytes())

    def conjugate(self) -> "Band":
        return self._replace(data=np.frombuffer(self.data, complex).conj().tobytes())


Monomial: TypeAlias = tuple[Band, ...]
"""In the order of the modes, and without those on which it is the identity."""

Step: TypeAlias = tuple[int, str | Matrix]
"""A mode, and a matrix on it or the name of one."""


class Term(NamedTuple):
    """One monomial of the word with this number."""

    word: int
    number: complex
    monomial: Monomial


def expand(words: tuple[Word, ...], sector: Sector) -> list[Term]:
    """The monomials of all words, with the signs of fermions that stand in the order of sites."""
    place = {(mode.site, mode.spin): m for m, mode in enumerate(sector.modes)}
    fermions = [m for m, mode in enumerate(sector.modes) if mode.fermionic]
    fermions.sort(key=lambda m: sector.modes[m].site)
    order = {m: rank for rank, m in enumerate(fermions)}
    steps_of = functools.cache(lambda factor: _steps(factor, sector.sites, place))

    @functools.cache
    def bands(m: int, matrices: tuple[str | Matrix, ...]) -> list[tuple[complex, Monomial]]:
        dimension = sector.modes[m].dimension
        product = functools.reduce(np.matmul, (_matrix(x, dimension) for x in matrices))
        return _bands(m, product, cyclic=not any(sector.units[m]))

    terms = []
    for index, word in enumerate(words):
        for factor in word:
            _check(factor, word, sector.sites)
        for number, steps in _products([steps_of(factor) for factor in word], word):
            matrices = _with_strings(steps, order, fermions)
            choices = [bands(m, tuple(matrices[m])) for m in sorted(matrices)]
            terms += [Term(index, number * x, y) for x, y in _products(choices, word)]
    return terms


def _products(
    choices: list[list[tuple[complex, tuple]]], word: Word
) -> list[tuple[complex, tuple]]:
    """Multiply out a product of sums."""
    if (count := math.prod(map(len, choices))) > _MOST_MONOMIALS:
        raise InputError(
            f"the term {spelled(word)} multiplies out to {count:,} products, which is too many. "
            "In a sector, each Sx or Sy counts as Sp and Sm: write it with these, or use no sector"
        )
    return [
        (math.prod(x for x, _ in chosen), tuple(y for _, part in chosen for y in part))
        for chosen in itertools.product(*choices)
    ]


def _with_strings(
    steps: tuple[Step, ...], order: dict[int, int], fermions: list[int]
) -> dict[int, list[str | Matrix]]:
    """The matrices on each mode. A c or cdag puts a parity on every fermion before its own."""
    matrices: dict[int, list[str | Matrix]] = {m: [] for m, _ in steps}
    ends = []
    for m, matrix in steps:
        matrices[m].append(matrix)
        if matrix in ("c", "cdag"):
            ends.append(order[m])
            for other in matrices:
                if order.get(other, math.inf) < order[m]:
                    matrices[other].append("parity")
    ends = sorted(ends + [0] * (len(ends) % 2))
    for start, stop in zip(ends[::2], ends[1::2], strict=True):
        for m in fermions[start:stop]:
            matrices.setdefault(m, ["parity"])
    return matrices


def _check(factor: Factor, word: Word, sites: tuple[Site, ...]) -> None:
    site = sites[factor.site] if factor.site < len(sites) else None
    if site is None:
        fault = f"the space has only the sites 0 to {len(sites) - 1}"
    elif factor.matrix:
        if factor.matrix.size == site.dimension:
            return
        fault = f"site {factor.site} is a {site}, with {site.dimension} levels"
    elif not isinstance(site, _KINDS[factor.name]):
        kinds = " or a ".join(kind.__name__ for kind in _KINDS[factor.name])
        fault = f"site {factor.site} is a {site}, and {factor.name} acts on a {kinds}"
    elif factor.spin and not isinstance(site, Fermion):
        fault = f"site {factor.site} is a {site}, which has no up and down particles"
    elif factor.name in ("c", "cdag") and isinstance(site, Fermion) and not factor.spin:
        fault = f'site {factor.site} is a {site}: give the spin, "up" or "down"'
    else:
        return
    within = f" in the term {spelled(word)}" if len(word) > 1 else ""
    raise InputError(f"{factor}{within} does not fit: {fault}")


def _steps(
    factor: Factor, sites: tuple[Site, ...], place: dict[tuple[int, str | None], int]
) -> list[tuple[complex, tuple[Step, ...]]]:
    """A factor as a sum of products of operators on single modes."""
    if factor.spin or not isinstance(sites[factor.site], Fermion):
        return [(1, ((place[factor.site, factor.spin], factor.matrix or factor.name),))]
    up, down = place[factor.site, "up"], place[factor.site, "down"]
    if factor.matrix:
        blocks = factor.matrix.array().reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 2, 2)
        units = np.eye(4).reshape(4, 2, 2)
        pairs = zip(map(Matrix.of, units), map(Matrix.of, blocks), strict=True)
        return [(1, ((up, unit), (down, block))) for unit, block in pairs]
    if factor.name in ("n", "Sz"):
        first, second = (1, 1) if factor.name == "n" else (0.5, -0.5)
        return [(first, ((up, "n"),)), (second, ((down, "n"),))]
    flips = ((up, "cdag"), (down, "c")), ((down, "cdag"), (up, "c"))
    return [(x, flip) for x, flip in zip(_LADDERS[factor.name], flips, strict=True) if x]


def _matrix(given: str | Matrix, dimension: int) -> np.ndarray:
    if isinstance(given, Matrix):
        return given.array()
    k = np.arange(dimension)
    if given in _LADDERS:
        raising = np.diag(np.sqrt(k[1:] * (dimension - k[1:])), -1)
        return _LADDERS[given][0] * raising + _LADDERS[given][1] * raising.T
    if given in ("a", "c", "adag", "cdag"):
        return np.diag(np.sqrt(k[1:]), -1 if given.endswith("dag") else 1)
    return np.diag({"n": k, "Sz": k - (dimension - 1) / 2, "parity": (-1) ** k}[given])


def _bands(mode: int, matrix: np.ndarray, cyclic: bool) -> list[tuple[complex, Monomial]]:
    """A matrix as a sum of bands, each scaled to a largest weight of 1.

    A band that does not wrap around changes the charges by a definite amount. Where the mode has
    no charge, bands do wrap around, so that a string of Pauli matrices is a single monomial.
    """
    rows, columns = np.nonzero(matrix)
    shifts = (columns - rows) % len(matrix) if cyclic else columns - rows
    bands: list[tuple[complex, Monomial]] = []
    for shift in np.unique(shifts).tolist():
        weights, own = np.zeros(len(matrix), complex), shifts == shift
        weights[rows[own]] = matrix[rows[own], columns[own]]
        scale = complex(weights[np.argmax(abs(weights))])
        weights = weights / scale + 0
        is_identity = shift == 0 and (weights == 1).all()
        bands.append((scale, () if is_identity else (Band(mode, shift, weights.tobytes()),)))
    return bands
