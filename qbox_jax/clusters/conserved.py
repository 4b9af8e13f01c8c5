"""Operators on a few sites as Kronecker products, and the symmetries that all terms share.

A state of some sites is numbered by their levels, with the first site as the most significant
digit. Its fermions stand in the order of the sites, as in a `Space`.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..base.errors import InputError
from ..manybody.expression import Expression, Terms
from ..manybody.factors import Sm
from ..manybody.sites import Boson, Fermion, Site, Spin, SpinlessFermion
from ..manybody.space import Space
from .lattice import Lattice, renamed, terms_by_units
from .parameters import Parameters, hermitian

_ROUNDING = 16 * np.finfo(float).eps
_HERMITIAN = 1e-12


class Conserved(NamedTuple):
    """Whether H and its derivatives keep the particles, S_z, all of the spin, and its flip."""

    particles: bool
    sz: bool
    spin: bool
    flip: bool


def conserved_by(lattice: Lattice, parameters: Parameters) -> Conserved:
    """What the terms on each set of sites conserve by themselves. They must be Hermitian."""
    holds, random = np.ones(4, bool), np.random.default_rng(0)
    for names, terms in _by_sites(lattice):
        sites = tuple(lattice.sites[name[-1]] for name in names)
        numbered = renamed(terms, names.index)
        H = matrix_on(sites, parameters.known(numbered))
        if abs(H - H.conj().T).max() > _HERMITIAN * abs(H).max():
            raise InputError(
                f"H is not Hermitian: {parameters.known(terms)} lacks its conjugate, or their "
                "coefficients do not match. For a term x, x + x.dag is Hermitian"
            )
        holds &= _commuting(sites, H)
        if slopes := parameters.slopes(numbered).values():
            mixture = Expression({}, tuple((1 + random.random()) * x for x in slopes))
            holds &= _commuting(sites, hermitian(matrix_on(sites, mixture)))
    particles, sz, spin, flip = holds.tolist()
    return Conserved(particles, sz, sz and spin, sz and flip)


@functools.lru_cache(maxsize=16)
def levels_of(space: Space) -> np.ndarray:
    """The level of each site in each state: shape (n, sites)."""
    basis = space.basis.astype(np.int64)
    radices = [2 if isinstance(site, Fermion) else 1 for site in space.sites]
    return basis if basis.ndim == 2 else basis[:, 0] * radices + basis[:, 1]


def matrix_on(sites: tuple[Site, ...], expression: Expression) -> Any:
    """As a sparse matrix on all states of the sites."""
    space, order = _whole(sites)
    return space.operator(expression).to_sparse()[order][:, order]


def charges_on(sites: Sequence[Site]) -> np.ndarray:
    """The particles, twice the S_z, and the fermions of each state: shape (n, 3)."""
    return summed([_charges(site) for site in sites])


def summed(charges: Sequence[np.ndarray]) -> np.ndarray:
    """The charges of all products of states, from those of each factor."""
    return functools.reduce(lambda a, b: (a[:, None] + b).reshape(-1, a.shape[1]), charges)


@functools.lru_cache(maxsize=64)
def spin_on(sites: tuple[Site, ...]) -> tuple[Any, Any]:
    """The total S-, and the exchange of up and down."""
    flip = functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), map(_flip, sites))
    return matrix_on(sites, total_lowering(sites)), flip


def total_lowering(sites: Sequence[Site]) -> Expression:
    spins = (k for k, site in enumerate(sites) if isinstance(site, Spin | Fermion))
    return Expression({}, tuple(map(Sm, spins)))


@functools.lru_cache(maxsize=64)
def _whole(sites: tuple[Site, ...]) -> tuple[Space, np.ndarray]:
    space = Space(sites)
    return space, np.lexsort(levels_of(space).T[::-1])


def _charges(site: Site) -> np.ndarray:
    if isinstance(site, Fermion):
        return np.array([[0, 0, 0], [1, -1, 1], [1, 1, 1], [2, 0, 2]])
    level, is_fermion = np.arange(site.dimension), isinstance(site, SpinlessFermion)
    counted = is_fermion or (isinstance(site, Boson) and site.counted)
    spin = (2 * level + 1 - site.dimension) * isinstance(site, Spin)
    return np.column_stack([level * counted, spin, level * is_fermion])


def _flip(site: Site) -> Any:
    if isinstance(site, Fermion):
        return scipy.sparse.csr_array(np.diag([1.0, 1, 1, -1])[[0, 2, 1, 3]])
    identity = scipy.sparse.eye_array(site.dimension, format="csr")
    return identity[::-1] if isinstance(site, Spin) else identity


def _commuting(sites: tuple[Site, ...], H: Any) -> list[bool]:
    entries, floor, charges = H.tocoo(), _ROUNDING * abs(H).max(), charges_on(sites)
    changes = (charges[entries.row] != charges[entries.col])[abs(entries.data) > floor].any(axis=0)
    spin = [abs(H @ x - x @ H).max() <= floor * abs(x).max() for x in spin_on(sites)]
    return [not changes[0], not changes[1], *spin]


def _by_sites(lattice: Lattice) -> Iterator[tuple[list[Any], Expression]]:
    for terms in terms_by_units(lattice).values():
        groups: dict[frozenset[Any], Terms] = {}
        for (word, symbols), number in terms.terms.items():
            names = frozenset(x.site for x in word) or frozenset([(0,) * (lattice.dimension + 1)])
            groups.setdefault(names, {})[word, symbols] = number
        yield from ((sorted(names), Expression(own)) for names, own in groups.items())
