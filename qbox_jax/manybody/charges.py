"""From ``sz`` and ``particles`` to a sector."""

from typing import Any

import numpy as np

from ..base.arrays import is_traced, numeric, whole_number
from ..base.errors import InputError
from .sector import Sector
from .sites import Boson, Fermion, Mode, Site, Spin, modes_of

Charge = tuple[str, list[int], int]
"""Its name, what one level of each mode adds to it, and its total."""


def checked_sz(sz: Any) -> float:
    if is_traced(sz):
        raise InputError("sz must be a Python number: make it a static argument of jit")
    value = numeric(float(sz) if hasattr(sz, "denominator") else sz, "sz")
    if value.ndim or value.dtype.kind == "c":
        raise InputError(f"sz must be one real number, not {sz!r}")
    return float(value)


def checked_particles(given: Any) -> int | tuple[int, int]:
    if is_traced(given) or (not isinstance(given, tuple | list) and not np.ndim(given)):
        return whole_number(given, "particles")
    if len(given) != 2:
        raise InputError(f"particles must be a total or a pair (up, down), not {given!r}")
    return whole_number(given[0], "particles"), whole_number(given[1], "particles")


def sector_of(
    sites: tuple[Site, ...], sz: float | None, particles: int | tuple[int, int] | None
) -> Sector:
    modes = modes_of(sites)
    charges = [] if sz is None else [_spin(sites, modes, sz)]
    if isinstance(particles, tuple):
        charges += _up_and_down(modes, particles)
    elif particles is not None:
        charges.append(_total(sites, modes, particles))
    if sz is not None and particles is not None and all(isinstance(x, Fermion) for x in sites):
        # The same sector, in the form that (up, down) gives, so that into= can join the two.
        up = (np.sum(particles) + 2 * sz) / 2
        pair = int(up), int(np.sum(particles) - up)
        possible = up % 1 == 0 and min(pair) >= 0 and max(pair) <= len(sites)
        if possible and (isinstance(particles, int) or particles == pair):
            charges = _up_and_down(modes, pair)
    units = tuple(tuple(charge[1][m] for charge in charges) for m in range(len(modes)))
    return Sector(sites, tuple(x[0] for x in charges), units, tuple(x[2] for x in charges))


def _spin(sites: tuple[Site, ...], modes: tuple[Mode, ...], sz: float) -> Charge:
    """Twice S_z, counted from the state in which every level is 0."""
    units = [
        2 if isinstance(sites[mode.site], Spin) else {"up": 1, "down": -1, None: 0}[mode.spin]
        for mode in modes
    ]
    if not any(units):
        raise InputError("sz needs a site that is a Spin or a Fermion")
    spins = sum(site.s for site in sites if isinstance(site, Spin))
    most, step = spins + units.count(1) / 2, 0.5 if 1 in units else 1
    if abs(sz) > most or (sz + most) % step:
        raise InputError(
            f"sz of these sites runs from {-most:g} to {most:g} in steps of {step:g}, and cannot "
            f"be {sz:g}"
        )
    return "S_z", units, round(2 * (sz + spins))


def _up_and_down(modes: tuple[Mode, ...], particles: tuple[int, int]) -> list[Charge]:
    count = sum(mode.spin == "up" for mode in modes)
    if not count:
        raise InputError("particles=(up, down) needs a site that is a Fermion: give a total")
    if max(particles) > count:
        raise InputError(f"{count} sites cannot hold {max(particles)} particles of one spin")
    return [
        (f"the number of {spin} particles", [int(mode.spin == spin) for mode in modes], total)
        for spin, total in zip(("up", "down"), particles, strict=True)
    ]


def _total(sites: tuple[Site, ...], modes: tuple[Mode, ...], particles: int) -> Charge:
    counted = [isinstance(site, Boson) and site.counted for site in sites]
    units = [int(mode.fermionic or counted[mode.site]) for mode in modes]
    if not any(units):
        raise InputError("particles needs a site that is a Fermion, a SpinlessFermion or a Boson")
    most = sum(unit * (mode.dimension - 1) for unit, mode in zip(units, modes, strict=True))
    if particles > most:
        raise InputError(f"these sites cannot hold {particles} particles, but at most {most}")
    return "the number of particles", units, particles
