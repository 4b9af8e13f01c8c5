"""The electromagnetic and beta-decay operators: their names, units and one-body elements."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, namespace, numeric, positive
from ...base.errors import InputError
from ..orbits import NEUTRON, PROTON, Orbit
from ..oscillator import electric, magnetic, oscillator_length, pauli

Pair = Array | Sequence[Any]
"""A number for protons and one for neutrons."""

CHARGES = (1.5, 0.5)
GL = (1.0, 0.0)
GS = (5.585, -3.826)

_NAME = re.compile(r"([EM])([1-9])|(GT|F(?:ERMI)?)([+-]?)")


class Kind(NamedTuple):
    """An operator by its name.

    Attributes:
        family: "E", "M", "GT" or "F".
        direction: the protons that a beta operator adds, if its name says so; otherwise 0.
    """

    family: str
    rank: int
    direction: int = 0

    @classmethod
    def of(cls, name: Any) -> "Kind":
        if not isinstance(name, str) or (match := _NAME.fullmatch(name.strip().upper())) is None:
            raise InputError(
                f"{name!r} is not a kind of transition: write E1, E2, ..., M1, M2, ..., GT or F"
            )
        if match[1]:
            return cls(match[1], int(match[2]))
        direction = {"-": 1, "+": -1, "": 0}[match[4]]
        return cls("GT", 1, direction) if match[3] == "GT" else cls("F", 0, direction)

    @property
    def is_beta(self) -> bool:
        return self.family in ("GT", "F")

    @property
    def name(self) -> str:
        return self.family if self.is_beta else f"{self.family}{self.rank}"

    @property
    def signed_name(self) -> str:
        return self.name + {1: "-", -1: "+", 0: ""}[self.direction]

    @property
    def parity(self) -> int:
        return 1 if self.is_beta else (-1) ** (self.rank + (self.family == "M"))

    @property
    def length_power(self) -> int:
        """The power of r in the operator."""
        return 0 if self.is_beta else self.rank - (self.family == "M")

    @property
    def unit(self) -> str:
        """Of B."""
        lengths = f" fm^{2 * self.length_power}" if self.length_power else ""
        return {"E": "e^2", "M": "mu_N^2"}.get(self.family, "") + lengths

    def weisskopf_unit(self, mass: int) -> float:
        """The single-particle estimate of B, for a radius of 1.2 A^(1/3) fm."""
        radial = (3 / (self.rank + 3) * (1.2 * mass ** (1 / 3)) ** self.length_power) ** 2
        return radial * (10 if self.family == "M" else 1 / 4) / math.pi


class Constants(NamedTuple):
    """What the operators are linear in, and the oscillator energy."""

    charges: Pair
    gl: Pair
    gs: Pair
    quenching: Array | float
    hw: Any

    def factors(self, kind: Kind) -> Array:
        """What multiplies each of `unit_operators`."""
        names = {"E": ["charges"], "M": ["gl", "gs"], "GT": ["quenching"], "F": []}[kind.family]
        checked = {name: _checked(getattr(self, name), name) for name in self._fields[:4]}
        parts = [checked[name].reshape(-1) for name in names] or [np.ones(1)]
        return namespace(parts).concatenate(parts)

    def length_scale(self, kind: Kind) -> Array | float:
        return oscillator_length(positive(self.hw, "hw")) ** kind.length_power


def _checked(value: Any, name: str) -> Array:
    array = numeric(value, name)
    if array.shape != (() if name == "quenching" else (2,)) or array.dtype.kind == "c":
        wanted = "a real number" if name == "quenching" else "two real numbers (proton, neutron)"
        raise InputError(f"{name} must be {wanted}, not {value!r}")
    return array * 1.0


def unit_operators(kind: Kind, orbits: Sequence[Orbit], core: tuple[int, int]) -> np.ndarray:
    """<a||T||b> for b = 1 fm and each charge or g factor set to 1; shape (factors, orbits, orbits).

    The elements of a beta operator go both ways. Those of holes in the core are the holes' own.
    """
    is_hole = {PROTON: core[0] < 0, NEUTRON: core[1] < 0}
    if kind.is_beta and is_hole[PROTON] != is_hole[NEUTRON]:
        raise InputError(f"{kind.name} cannot join holes in the core to particles outside it")

    def elements(a: Orbit, b: Orbit) -> list[float]:
        if kind.family == "GT":
            return [pauli(a, b) * (a.two_tz != b.two_tz)]
        if kind.family == "F":
            return [math.sqrt(a.two_j + 1) * (a[:3] == b[:3] and a.two_tz != b.two_tz)]
        parts = [electric(a, b, kind.rank)] if kind.family == "E" else magnetic(a, b, kind.rank)
        return [x * (a.two_tz == b.two_tz == two_tz) for x in parts for two_tz in (PROTON, NEUTRON)]

    values = np.array([[elements(a, b) for b in orbits] for a in orbits]).transpose(2, 0, 1)
    return values * np.array([(-1) ** ((kind.rank + 1) * is_hole[b.two_tz]) for b in orbits])
