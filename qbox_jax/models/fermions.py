"""The Hubbard model with fixed numbers of up and down particles."""

import functools
import math
from typing import Any

import numpy as np

from ..arrays import on_device, whole_number
from ..errors import InputError
from .bonds import Bonds, checked_bonds, exchanges, occupations
from .model import (
    Model,
    Numbers,
    Tables,
    Terms,
    assemble,
    parameter,
    require_memory,
    weighted_sum,
)


def hubbard(
    bonds: Any,
    t: Numbers = 1.0,
    U: Numbers = 0.0,
    *,
    potentials: Numbers = 0.0,
    particles: tuple[int, int] | None = None,
    sites: int | None = None,
) -> Model:
    """H = -sum_(ij),s t (c+_is c_js + h.c.) + sum_i (U n_i,up n_i,down + potentials_i n_i).

    ``basis[k]`` has the occupations of the up and of the down particles. A state's creation
    operators stand in the order of the sites, up before down. ``model_space`` holds the states
    with the fewest doubly occupied sites. At half filling they have the order and the phases of
    the basis of `heisenberg`, so H_eff reads as a spin Hamiltonian.

    Args:
        bonds: pairs (i, j) of sites, counted from 0, each bond once.
        t: one number, or one for each bond.
        U: one number, or one for each site.
        potentials: one number, or one for each site.
        particles: (up, down). By default half filling, with S_z = 0 or 1/2.
        sites: their number, if the last ones have no bond.
    """
    bonds, sites = checked_bonds(bonds, sites)
    t = parameter(t, len(bonds), "t", "bond")
    U = parameter(U, sites, "U", "site")
    potentials = parameter(potentials, sites, "potentials", "site")
    structure = bonds, sites, _particles(particles, sites)
    up, down = _tables(*structure).occupations
    potential = weighted_sum(potentials, up)[:, None] + weighted_sum(potentials, down)
    return assemble(_tables, structure, (U * up.T) @ down + potential, -t)


def _particles(given: Any, sites: int) -> tuple[int, int]:
    if given is None:
        return (sites + 1) // 2, sites // 2
    try:
        up, down = given
    except (TypeError, ValueError):
        raise InputError(f"particles must be a pair (up, down), not {given!r}") from None
    counts = whole_number(up, "particles"), whole_number(down, "particles")
    if max(counts) > sites:
        raise InputError(f"{sites} sites cannot hold {max(counts)} particles of one spin")
    return counts


def _hops(occupied: np.ndarray, bonds: Bonds) -> Terms:
    factors = np.empty((len(bonds), occupied.shape[1]), np.int8)
    for row, (i, j) in zip(factors, bonds, strict=True):
        passed = occupied[min(i, j) + 1 : max(i, j)].sum(axis=0)
        row[:] = (occupied[i] != occupied[j]) * (1 - 2 * (passed % 2))
    return Terms(on_device(exchanges(occupied, bonds)), on_device(factors))


@functools.lru_cache(maxsize=4)
def _tables(bonds: Bonds, sites: int, particles: tuple[int, int]) -> Tables:
    sizes = [math.comb(sites, count) for count in particles]
    require_memory(math.prod(sizes), 9 * math.prod(sizes) + 10 * sum(sizes) * (len(bonds) + sites))
    up, down = (occupations(sites, count) for count in particles)
    rows = up.T.astype(float)
    doubles = rows @ down
    # With all up operators first the two spins hop independently. To bring the operators into the
    # order of the sites, each up passes the downs on earlier sites.
    passed = rows @ (np.cumsum(down, axis=0) - down)
    signs = on_device((1 - 2 * (passed % 2)).astype(np.int8))
    terms = _hops(up, bonds), _hops(down, bonds)
    return Tables((up, down), terms, np.flatnonzero(doubles == doubles.min()), signs)
