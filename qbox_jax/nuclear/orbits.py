"""Single-particle orbits and their names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..base.errors import InputError

PROTON, NEUTRON = -1, 1
LETTERS = "spdfghijklmno"

_NAME = re.compile(rf"([pn])??[ _:]?([0-9]{{1,2}})?([{LETTERS}])_?([0-9]{{1,2}})(?:/2)?")


class Orbit(NamedTuple):
    """``n`` counts from 0, and a proton has ``two_tz`` = -1."""

    n: int
    l: int  # noqa: E741
    two_j: int
    two_tz: int

    @property
    def quanta(self) -> int:
        """Of the oscillator, which number the major shells."""
        return 2 * self.n + self.l

    @property
    def shell(self) -> str:
        """The name without the species, as 0d5/2."""
        letter = LETTERS[self.l] if self.l < len(LETTERS) else f"(l={self.l})"
        return f"{self.n}{letter}{self.two_j}/2"

    @property
    def name(self) -> str:
        """As p0d5/2 or n0d5/2."""
        return ("p" if self.two_tz == PROTON else "n") + self.shell


def split_names(names: str | Sequence[str]) -> list[str]:
    parts = re.split("[,+]", names) if isinstance(names, str) else names
    return [str(part).strip() for part in parts]


def parse_name(name: str) -> tuple[int | None, int, int, int | None]:
    """The n, l, 2j and 2tz in a name. The first and the last may be left out."""
    if (match := _NAME.fullmatch(name.lower())) is None:
        raise InputError(f"{name!r} is not an orbit: write 0d5/2, or p0d5/2 for protons alone")
    species = {"p": PROTON, "n": NEUTRON}.get(match[1])
    return int(match[2]) if match[2] else None, LETTERS.index(match[3]), int(match[4]), species


def named(orbits: Sequence[Orbit], names: str | Sequence[str]) -> tuple[int, ...]:
    """The places of the orbits in a text such as "0d5/2,n1s1/2". No prefix means both species."""
    places: set[int] = set()
    for name in split_names(names):
        wanted = parse_name(name)
        found = [
            place
            for place, orbit in enumerate(orbits)
            if all(want in (None, have) for want, have in zip(wanted, orbit, strict=True))
        ]
        if len({orbits[place].n for place in found}) != 1:
            raise InputError(
                f"{name!r} names {'several orbits' if found else 'no orbit'} of this interaction, "
                f"which has {', '.join(orbit.name for orbit in orbits)} (n counts from 0)"
            )
        places.update(found)
    return tuple(sorted(places))
