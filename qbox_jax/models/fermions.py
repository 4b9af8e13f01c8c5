"""The Hubbard model with fixed numbers of up and down particles."""

from typing import Any

from ..base.errors import InputError
from ..manybody.charges import checked_particles
from ..manybody.space import Space
from ..ops import Fermion, hop, n
from .bonds import checked_bonds
from .model import Model, Numbers, parameter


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

    Returns:
        A matrix-free H, in the unit of t and U.

    Examples:
        >>> H = qj.models.hubbard(qj.models.chain(2), U=3.0)
        >>> print(qj.solve(H, lowest=1).energies.round(8))
        [-1.]
    """
    bonds, sites = checked_bonds(bonds, sites)
    ts, Us = parameter(t, len(bonds), "t", "bond"), parameter(U, sites, "U", "site")
    levels = parameter(potentials, sites, "potentials", "site")
    pair = ((sites + 1) // 2, sites // 2) if particles is None else checked_particles(particles)
    if not isinstance(pair, tuple):
        raise InputError(f"particles must be a pair (up, down), not {particles!r}")
    space = Space([Fermion()] * sites, particles=pair)
    hopping = sum(t * hop(i, j) for (i, j), t in zip(bonds, ts, strict=True))
    on_site = sum(Us[i] * n(i, "up") * n(i, "down") + levels[i] * n(i) for i in range(sites))
    return Model(space.operator(on_site - hopping), _double_occupancy, sites)


def _double_occupancy(sites: int) -> Any:
    return sum(n(i, "up") * n(i, "down") for i in range(sites))
