"""Interactions that follow from a formula: surface delta and pairing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array, numeric, one_of
from ..base.errors import InputError
from .coupling import Label, all_labels, clebsch_gordan, exchange_phase
from .interaction import Interaction
from .orbits import NEUTRON, PROTON, Orbit, parse_name, split_names

# Orbits, their energies, the core, and A_0, A_1, B and C.
BUILT_IN = {
    "sdi-p": ("0p3/2,0p1/2", (1.5, 4.5), (2, 2), (1.6, 2.0, 1.0, 0.0)),
    "sdi-sd": ("0d5/2,1s1/2,0d3/2", (-4.0, -3.2, 1.0), (8, 8), (0.8, 0.9, 0.5, 0.0)),
    "sdi-pf": ("0f7/2,1p3/2,1p1/2,0f5/2", (-8.5, -6.0, -4.0, -2.0), (20, 20), (0.4, 0.5, 0.2, 0.0)),
}


def built_in(name: str) -> Interaction:
    """A modified surface delta interaction with round parameters.

    Args:
        name: ``"sdi-p"``, ``"sdi-sd"`` or ``"sdi-pf"``.

    Returns:
        The `Interaction`, in MeV.

    Examples:
        >>> qj.nuclear.built_in("sdi-sd").core
        (8, 8)
    """
    one_of(name, tuple(BUILT_IN), "the name of a built-in interaction")
    orbits, energies, core, (A0, A1, B, C) = BUILT_IN[name]
    return surface_delta(orbits, isoscalar=A0, isovector=A1, B=B, C=C, energies=energies, core=core)


def surface_delta(
    orbits: str | Sequence[str],
    *,
    isoscalar: Array | float = 1.0,
    isovector: Array | float = 1.0,
    B: Array | float = 0.0,
    C: Array | float = 0.0,
    energies: Array | Sequence[float] | None = None,
    core: tuple[int, int] = (0, 0),
) -> Interaction:
    """V = -4 pi A_T delta(Omega_12) + B tau_1 . tau_2 + C. The numbers, in MeV, may be traced.

    Args:
        orbits: as ``"0d5/2,1s1/2"``, for both species, or ``"n0f7/2"`` for one. Radial functions
            are positive at the origin, and so have the sign (-1)^n at the surface.
        isoscalar, isovector: A_0 and A_1, for pairs with T = 0 and T = 1. Positive ones attract.
        B, C: the constants of the modified form.
        energies: one for each name in ``orbits``; by default zero.
        core: its protons and neutrons.

    Returns:
        The `Interaction`, in MeV.

    Examples:
        >>> shell = qj.nuclear.surface_delta("0f7/2", core=(20, 20))
        >>> qj.nuclear.levels(shell, "42Ca", 4).two_j
        (0, 4, 8, 12)
    """
    bare = _without_forces(orbits, energies, core)
    labels = tuple(all_labels(bare.orbits))
    terms = np.reshape([_delta_terms(bare.orbits, label) for label in labels], (-1, 4)).T
    strengths = {"isoscalar": isoscalar, "isovector": isovector, "B": B, "C": C}
    two_body = sum(
        _real(x, name) * row for (name, x), row in zip(strengths.items(), terms, strict=True)
    )
    return bare.replace(two_body=two_body, two_body_labels=labels)


def pairing(
    orbits: str | Sequence[str],
    *,
    strength: Array | float = 1.0,
    energies: Array | Sequence[float] | None = None,
    core: tuple[int, int] = (0, 0),
) -> Interaction:
    """Isovector pairing: <aa; 0|V|cc; 0> = -G sqrt((j_a + 1/2)(j_c + 1/2)) for pp, nn and pn.

    Args:
        orbits, energies, core: as in `surface_delta`.
        strength: G, in MeV.

    Returns:
        The `Interaction`, in MeV.

    Examples:
        >>> shell = qj.nuclear.pairing("0f7/2", core=(20, 20))
        >>> print(qj.nuclear.levels(shell, "42Ca", 1).energies.round(6))
        [-4.]
    """
    bare = _without_forces(orbits, energies, core)
    shells, sizes = zip(*((one.shell, one.two_j + 1) for one in bare.orbits), strict=True)
    labels = tuple(
        (a, b, c, d, J)
        for a, b, c, d, J in all_labels(bare.orbits)
        if J == 0 and shells[a] == shells[b] and shells[c] == shells[d]
    )
    unit = np.array([-math.sqrt(sizes[a] * sizes[c]) / 2 for a, _, c, _, _ in labels])
    return bare.replace(two_body=_real(strength, "strength") * unit, two_body_labels=labels)


def _delta_terms(orbits: Sequence[Orbit], label: Label) -> tuple[float, float, float, float]:
    """What A_0, A_1, B and C multiply."""
    (a, b, c, d), J = (orbits[place] for place in label[:4]), label[4]
    first, second = _at_one_point(a, b, J), _at_one_point(c, d, J)
    singlet, same = -first[0] * second[0], float((a, b) == (c, d))
    if a.two_tz == b.two_tz:
        return 0.0, 2 * singlet / math.sqrt((1 + (a == b)) * (1 + (c == d))), same, same
    exchange = exchange_phase(a, b, J) * ((a.shell, b.shell) == (d.shell, c.shell))
    return -first[1:] @ second[1:], singlet, 2 * exchange - same, same


def _at_one_point(a: Orbit, b: Orbit, J: int) -> np.ndarray:
    """The amplitudes of |ab; J> with both nucleons on the z axis: S = 0, then S = 1 with M = 0, 1.

    Two nucleons at one point have T = 1 - S.
    """
    size = math.sqrt((a.two_j + 1) * (b.two_j + 1) / (4 * J + 2))
    sign_a, sign_b = (1 if one.two_j > 2 * one.l else -1 for one in (a, b))
    opposite = sign_a * clebsch_gordan(a.two_j, 1, b.two_j, -1, J)
    aligned = sign_a * sign_b * clebsch_gordan(a.two_j, 1, b.two_j, 1, J)
    odd = (a.l + b.l + J) % 2
    return (-1) ** (a.n + b.n) * size * np.array([opposite * (1 - odd), opposite * odd, aligned])


def _without_forces(
    names: str | Sequence[str], energies: Array | Sequence[float] | None, core: Any
) -> Interaction:
    listed = split_names(names)
    places: dict[Orbit, int] = {}
    for place, name in enumerate(listed):
        n, l, two_j, two_tz = parse_name(name)  # noqa: E741
        if n is None or abs(two_j - 2 * l) != 1:
            raise InputError(f"{name!r} is not an orbit: give n from 0 and j = l +- 1/2, as 0d5/2")
        for species in (PROTON, NEUTRON) if two_tz is None else (two_tz,):
            if places.setdefault(Orbit(n, l, two_j, species), place) != place:
                raise InputError(f"the orbit {name} is named twice")
    if not places:
        raise InputError("an interaction needs at least one orbit")
    if np.shape(core) != (2,) or not all(hasattr(count, "__index__") for count in core):
        raise InputError(f"the core must be two integers (Z, N), not {core!r}")
    orbits = tuple(sorted(places, key=lambda orbit: orbit.two_tz))
    values = _real(np.zeros(len(listed)) if energies is None else energies, "energies", len(listed))
    one_body = values[np.array([places[orbit] for orbit in orbits])]
    diagonal = tuple((a, a) for a in range(len(orbits)))
    return Interaction(one_body, np.zeros(0), orbits, (int(core[0]), int(core[1])), diagonal, ())


def _real(value: Any, name: str, *shape: int) -> Array:
    array = numeric(value, name)
    if array.shape != shape or array.dtype.kind == "c":
        wanted = f"{shape[0]} real numbers, one for each orbit named" if shape else "a real number"
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    return array * 1.0
