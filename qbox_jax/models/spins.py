"""The spin-1/2 Heisenberg model in a sector of S_z."""

from typing import Any

from ..manybody.space import Space
from ..ops import Sm, Sp, Spin, Sz
from .bonds import checked_bonds
from .model import Model, Numbers, parameter


def heisenberg(
    bonds: Any,
    J: Numbers = 1.0,
    *,
    anisotropy: Numbers = 1.0,
    fields: Numbers = 0.0,
    sz: float | None = None,
    sites: int | None = None,
) -> Model:
    """H = sum_(ij) J (Sx_i Sx_j + Sy_i Sy_j + anisotropy Sz_i Sz_j) - sum_i fields_i Sz_i.

    In ``basis`` 1 is up and 0 is down. ``model_space`` holds the states with the most antiparallel
    bonds, whatever the couplings: the Neel states, where the lattice and the sector have them.

    Args:
        bonds: pairs (i, j) of sites, counted from 0, each bond once.
        J: one number, or one for each bond. Positive is antiferromagnetic.
        anisotropy: one number, or one for each bond.
        fields: one number, or one for each site.
        sz: the total S_z. By default 0, or 1/2 for an odd number of sites.
        sites: their number, if the last ones have no bond.

    Returns:
        A matrix-free H, in the unit of J.

    Examples:
        >>> H = qj.models.heisenberg(qj.models.ring(4))
        >>> H.space.labels(H.model_space)
        ['↓↑↓↑', '↑↓↑↓']
    """
    bonds, sites = checked_bonds(bonds, sites)
    Js = parameter(J, len(bonds), "J", "bond")
    deltas = parameter(anisotropy, len(bonds), "anisotropy", "bond")
    hs = parameter(fields, sites, "fields", "site")
    space = Space([Spin(1 / 2)] * sites, sz=sites % 2 / 2 if sz is None else sz)
    exchange = sum(
        J * ((Sp(i) * Sm(j) + Sm(i) * Sp(j)) / 2 + delta * Sz(i) * Sz(j))
        for (i, j), J, delta in zip(bonds, Js, deltas, strict=True)
    )
    zeeman = sum(h * Sz(i) for i, h in enumerate(hs))
    return Model(space.operator(exchange - zeeman), _alignment, bonds)


def _alignment(bonds: Any) -> Any:
    return sum(Sz(i) * Sz(j) for i, j in bonds)
