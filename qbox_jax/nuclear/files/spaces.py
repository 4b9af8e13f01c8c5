"""The files that list the orbits of an .int file: NuShellX's .sp and BIGSTICK's .sps."""

import itertools
from typing import NamedTuple

from ...base.errors import InputError
from ..orbits import NEUTRON, PROTON, Orbit, parse_name
from .entries import MAX_MASS, add_orbit, read_orbit
from .records import MAX_ORBITS, Records

_FILLING = [
    parse_name(name)[:3]
    for shell in (
        "0s1 0p3 0p1 0d5 1s1 0d3 0f7 1p3 0f5 1p1 0g9",
        "0g7 1d5 1d3 2s1 0h11 0h9 1f7 1f5 2p3 2p1 0i13",
    )
    for name in shell.split()
]
_BELOW = dict(zip(_FILLING, itertools.accumulate((s[2] + 1 for s in _FILLING), initial=0)))  # noqa: B905
_MAGIC = (0, 2, 8, 20, 28, 50)


class Space(NamedTuple):
    """In isospin form the orbits stand for both species. With no core, n is still as written."""

    orbits: list[Orbit]
    isospin: bool
    core: tuple[int, int] | None


def read_space(records: Records) -> Space:
    if records.keyword in ("iso", "wpn", "pnw"):
        return _read_sps(records)
    if records.keyword in ("t", "pn"):
        return _read_sp(records)
    if records.keyword:
        raise InputError(f"BIGSTICK's form {records.keyword!r} is not read; use a pn .sp file")
    where = f"line {first.line}: " if (first := records.peek()) else ""
    raise InputError(
        f"{where}a .sp file starts with a line t or pn, and a .sps file with iso or wpn"
    )


def _read_sp(records: Records) -> Space:
    record = records.take(2, "the line Acore Zcore")
    A, Z = (record.integer(k, "the core", 0, MAX_MASS) for k in (0, 1))
    if Z > A:
        raise record.error(f"the core has {Z} protons in a mass of {A}; the mass comes first")
    count = _count(records)
    record = records.take(1, "the line of groups")
    groups = record.integer(0, "the number of groups", 1, MAX_ORBITS)
    record = records.extend(record, 1 + groups, "the line of groups")
    sizes = [record.integer(1 + k, "the size of a group", 0, MAX_ORBITS) for k in range(groups)]
    if sum(sizes) != count:
        raise record.error(f"the groups hold {sum(sizes)} orbits, but {count} are announced")
    if not (isospin := records.keyword == "t") and groups != 2:
        raise record.error("the pn form needs two groups: protons, then neutrons")
    orbits: list[Orbit] = []
    for place in range(count):
        record = records.take(4, "an orbit line")
        if record.real(0) != place + 1:
            raise record.error(f"the orbit index should be {place + 1}")
        species = PROTON if isospin or place < sizes[0] else NEUTRON
        add_orbit(orbits, read_orbit(record, 1, record.real(3), species), record)
    if not (first := min(1, *(orbit.n for orbit in orbits))):
        records.notes.append("an orbit has n = 0, so n is counted from 0, unlike in NuShellX")
    return Space(_lowered(orbits, first), isospin, (Z, A - Z))


def _read_sps(records: Records) -> Space:
    """The forms differ in their weights, which serve only BIGSTICK's truncations.

    With ``wpn`` the orbits are listed twice, and with ``pnw`` each has two weights.
    """
    first, count = records.peek(), _count(records)
    lists = 2 if records.keyword == "wpn" else 1
    if lists == 2 and first and first.numbers > 1 and first.real(1) != count:
        raise first.error("the wpn form needs as many neutron orbits as proton orbits")
    orbits: list[Orbit] = []
    for place in range(lists * count):
        record = records.take(3, "an orbit line")
        orbit = read_orbit(record, 0, 2 * record.real(2), PROTON)
        if place < count:
            add_orbit(orbits, orbit, record)
        elif orbit != orbits[place - count]:
            raise record.error(
                f"neutron orbit {place - count + 1} differs from the proton one; the wpn form "
                "lists the same orbits twice"
            )
    if (extra := records.peek()) and extra.numbers >= 3:
        raise extra.error(f"the orbits go on after the {lists * count} that are announced")
    return Space(orbits, True, None)


def _count(records: Records) -> int:
    what = "the number of orbits"
    return records.take(1, what).integer(0, what, 1, MAX_ORBITS // 2)


def _lowered(orbits: list[Orbit], first: int) -> list[Orbit]:
    return [orbit._replace(n=orbit.n - first) for orbit in orbits]


def _below(orbits: list[Orbit], first: int) -> int | None:
    """The nucleons of one species that fill the shells under these orbits, with n from `first`."""
    shells = [orbit[:3] for orbit in _lowered(orbits, first)]
    return min((_BELOW[shell] for shell in shells if shell in _BELOW), default=None)


def most_in_core(space: Space, core: tuple[int, int]) -> int:
    """The nucleons that fit under the valence orbits. Where they do not tell, `core` does."""
    total = 0
    for two_tz, count in zip((PROTON, NEUTRON), core, strict=True):
        own = [orbit for orbit in space.orbits if space.isospin or orbit.two_tz == two_tz]
        total += count if (below := _below(own, 0)) is None else below
    return total


def symmetric_core(orbits: list[Orbit], mass: int) -> tuple[int, int] | None:
    """The core with Z = N, if that closes a shell. 48Ca and 208Pb also carry isospin files."""
    closed = *_MAGIC, _below(orbits, 0), _below(orbits, min(1, *(orbit.n for orbit in orbits)))
    return (mass // 2, mass // 2) if mass % 2 == 0 and mass // 2 in closed else None


def counted_from_zero(orbits: list[Orbit], core: tuple[int, int], notes: list[str]) -> list[Orbit]:
    """The orbits of a .sps file, which may count n from 0 or from 1."""
    if not all(orbit.n for orbit in orbits):
        return orbits
    first = 0 if _below(orbits, 0) in core and _below(orbits, 1) not in core else 1
    orbits = _lowered(orbits, first)
    notes.append(
        f"the .sps file does not say where n starts; it is taken to start at {first}, which makes "
        f"the first orbit {orbits[0].shell} and affects only names"
    )
    return orbits
