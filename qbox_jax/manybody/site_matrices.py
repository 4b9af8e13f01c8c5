"""What a factor does on its site: sums of products of matrices on the site's modes."""

import functools
import operator
from typing import TypeAlias

import numpy as np
import scipy.sparse

from ..base.errors import InputError
from .expression import SUMMED, Factor, Matrix, Word, placed, spelled
from .sites import Boson, Fermion, Level, Site, Spin, SpinlessFermion

_KINDS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("Sx", "Sy", "Sz", "Sp", "Sm"), (Spin, Fermion)),
    **dict.fromkeys(("c", "cdag"), (Fermion, SpinlessFermion)),
    **dict.fromkeys(("a", "adag"), (Boson,)),
    "n": (Fermion, SpinlessFermion, Boson, Level),
}
_LADDERS = {"Sp": (1, 0), "Sm": (0, 1), "Sx": (0.5, 0.5), "Sy": (-0.5j, 0.5j)}
"""The parts of S+ and S- in each."""

OnMode: TypeAlias = str | Matrix | Factor
"""A matrix on one mode: its name, its elements, or a sum of products."""

Steps: TypeAlias = list[tuple[complex, tuple[tuple[str | None, OnMode], ...]]]
"""A sum of products of matrices, each with the spin of the mode on which it acts."""


def written_out(word: Word, sites: tuple[Site, ...]) -> list[Word]:
    """The words whose sum this is, with each sum over spins carried out as its sites need."""
    if named := [factor for factor in word if isinstance(factor.site, tuple)]:
        raise InputError(
            f"{named[0]} names a site of a Lattice, but the sites of a Space are numbered from 0: "
            "lattice.torus(shape) gives the H of a finite piece"
        )
    at = next((k for k, factor in enumerate(word) if factor.spin == SUMMED), None)
    if at is None:
        return [word]
    i, j = word[at].site, word[at + 1].site
    kinds = {type(sites[k]) for k in (i, j) if k < len(sites)}  # `check` refuses other sites
    if len(kinds) > 1 or kinds & {Spin, Level}:
        found = " and ".join(f"site {k} is a {sites[k]}" for k in (i, j) if k < len(sites))
        raise InputError(
            "hop and one_body join sites that are all Fermion, all SpinlessFermion or all Boson, "
            f"but {found}: write the term with the operators of these sites, such as "
            "Sp(i) * Sm(j) + Sm(i) * Sp(j) for spins"
        )
    creates, destroys = ("adag", "a") if Boson in kinds else ("cdag", "c")
    return [
        (*word[:at], Factor(creates, i, spin), Factor(destroys, j, spin), *rest)
        for spin in (("up", "down") if Fermion in kinds else (None,))
        for rest in written_out(word[at + 2 :], sites)
    ]


def check(factor: Factor, word: Word, sites: tuple[Site, ...]) -> None:
    """Refuse a factor of this word that does not fit its site."""
    site = sites[factor.site] if factor.site < len(sites) else None
    if site is None:
        fault = f"the space has only the sites 0 to {len(sites) - 1}"
    elif factor.parts:
        for _, part in factor.parts:
            for inner in placed(part, factor.site):
                check(inner, word, sites)
        return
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


def steps(factor: Factor, site: Site) -> Steps:
    """A factor as a sum of products of matrices on single modes."""
    if factor.spin or not isinstance(site, Fermion):
        return [(1, ((factor.spin, _on_mode(factor)),))]
    if factor.matrix or factor.parts:
        return _split(_on_fermion(factor))
    if factor.name in ("n", "Sz"):
        first, second = (1, 1) if factor.name == "n" else (0.5, -0.5)
        return [(first, (("up", "n"),)), (second, (("down", "n"),))]
    flips = (("up", "cdag"), ("down", "c")), (("down", "cdag"), ("up", "c"))
    return [(x, flip) for x, flip in zip(_LADDERS[factor.name], flips, strict=True) if x]


def product(matrices: tuple[OnMode, ...], dimension: int) -> scipy.sparse.csr_array:
    """Of matrices on one mode. It is sparse, since a mode may have very many levels."""
    factors = [_matrix(given, dimension) for given in matrices]
    return functools.reduce(operator.matmul, factors or [_diagonal(np.ones(dimension))])


def _on_mode(factor: Factor) -> OnMode:
    return factor._replace(site=0) if factor.parts else factor.matrix or factor.name


def _diagonal(elements: np.ndarray, offset: int = 0) -> scipy.sparse.csr_array:
    size = len(elements) + abs(offset)
    rows = np.arange(len(elements)) + max(-offset, 0)
    return scipy.sparse.csr_array((elements * 1.0, (rows, rows + offset)), shape=(size, size))


@functools.lru_cache(maxsize=256)
def _matrix(given: OnMode, dimension: int) -> scipy.sparse.csr_array:
    if isinstance(given, Matrix):
        return scipy.sparse.csr_array(given.array())
    if isinstance(given, Factor):
        return sum(x * product(tuple(map(_on_mode, word)), dimension) for x, word in given.parts)
    k = np.arange(dimension)
    if given in _LADDERS:
        raising = _diagonal(np.sqrt(k[1:] * (dimension - k[1:])), -1)
        return _LADDERS[given][0] * raising + _LADDERS[given][1] * raising.T
    if given in ("a", "c", "adag", "cdag"):
        return _diagonal(np.sqrt(k[1:]), -1 if given.endswith("dag") else 1)
    return _diagonal({"n": k, "Sz": k - (dimension - 1) / 2, "parity": (-1) ** k}[given])


def _on_fermion(factor: Factor) -> np.ndarray:
    """The 4 x 4 matrix of a factor on a `Fermion` that stands alone."""
    if factor.matrix:
        return factor.matrix.array()
    sums = [(x, list(map(_on_fermion, word))) for x, word in factor.parts] or [
        (x, [_with_spin(*step) for step in word]) for x, word in steps(factor, Fermion())
    ]
    return np.sum([x * functools.reduce(np.matmul, word, np.eye(4)) for x, word in sums], axis=0)


def _with_spin(spin: str | None, name: OnMode) -> np.ndarray:
    own = _matrix(name, 2).toarray()
    if spin == "up":
        return np.kron(own, np.eye(2))
    return np.kron(np.diag([1, -1 if name in ("c", "cdag") else 1]), own)


def _split(matrix: np.ndarray) -> Steps:
    """A 4 x 4 matrix as products of one on each spin: a single one, if it is such a product."""
    ups, downs = np.eye(4), matrix.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)
    i, j = np.unravel_index(np.argmax(abs(downs)), (4, 4))
    if downs[i, j]:
        up = downs[:, j] / downs[i, j]
        if np.allclose(np.outer(up, downs[i]), downs, rtol=1e-15, atol=0):
            ups, downs = up[None], downs[i, None]
    return [
        (1, (("up", Matrix.of(up.reshape(2, 2))), ("down", Matrix.of(down.reshape(2, 2)))))
        for up, down in zip(ups, downs, strict=True)
        if down.any()
    ]
