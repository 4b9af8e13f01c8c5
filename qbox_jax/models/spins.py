"""The spin-1/2 Heisenberg model in a sector of S_z."""

import functools
import math
from typing import Any

import numpy as np

from ..arrays import is_traced, numeric, on_device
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
    """
    bonds, sites = checked_bonds(bonds, sites)
    J = parameter(J, len(bonds), "J", "bond")
    Jz = J * parameter(anisotropy, len(bonds), "anisotropy", "bond")
    fields = parameter(fields, sites, "fields", "site")
    structure = bonds, sites, _spins_up(sz, sites)
    (up,) = _tables(*structure).occupations
    diagonal = np.ones(up.shape[1]) * (fields.sum() / 2 - Jz.sum() / 4)
    # A term exchanges two spins, so it leaves J / 2 on the diagonal where they are parallel.
    if is_traced(Jz) or (Jz != J).any():
        diagonal = diagonal + weighted_sum((Jz - J) / 2, _parallel(up, bonds))
    if is_traced(fields) or fields.any():
        diagonal = diagonal - weighted_sum(fields, up)
    return assemble(_tables, structure, diagonal, J / 2)


def _spins_up(sz: float | None, sites: int) -> int:
    if sz is None:
        return (sites + 1) // 2
    if is_traced(sz):
        raise InputError("sz must be a Python number: make it a static argument of jit")
    count = numeric(sz, "sz") + sites / 2
    if count.ndim or count.dtype.kind == "c" or count % 1 or not 0 <= count <= sites:
        raise InputError(
            f"sz of {sites} spins runs from {-sites / 2:g} to {sites / 2:g} in steps of 1, "
            f"and cannot be {sz!r}"
        )
    return int(count)


def _parallel(up: np.ndarray, bonds: Bonds) -> np.ndarray:
    table = np.empty((len(bonds), up.shape[1]), bool)
    for row, (i, j) in zip(table, bonds, strict=True):
        np.equal(up[i], up[j], out=row)
    return table


@functools.lru_cache(maxsize=4)
def _tables(bonds: Bonds, sites: int, spins_up: int) -> Tables:
    size = math.comb(sites, spins_up)
    require_memory(size, size * (8 * len(bonds) + 2 * sites))  # each table is copied once
    up = occupations(sites, spins_up)
    parallel = _parallel(up, bonds).sum(axis=0, dtype=np.min_scalar_type(len(bonds)))
    terms = Terms(on_device(exchanges(up, bonds)), None)
    return Tables((up,), (terms,), np.flatnonzero(parallel == parallel.min()))
