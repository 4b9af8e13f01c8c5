"""What the interaction formats share: orbits, scaling, selection rules, repeats and comments."""

import re
from collections.abc import Sequence
from typing import Generic, TypeVar

from ...base.errors import InputError
from ...io.source import about
from ...io.text import quote
from ..coupling import Label
from ..orbits import Orbit
from .records import Record, Records, is_number

MAX_L = 50
MAX_MASS = 1000
MAX_POWER = 10
MAX_LINES = 10**9

QUOTED = "! > "
"""Starts a comment that is only text: nothing in it is taken as a zero-body term or a mark."""
COMMENT = r'^[ \t",;]*[!#][^>\n]*?'
_GAP = r'[ \t",;_-]*'
_ZERO_BODY = re.compile(
    rf'{COMMENT}zero{_GAP}body(?:{_GAP}term)?:[ \t",;]*([+-]?[0-9]+,[0-9]+\b|[^\s",;]*)',
    re.I | re.M,
)

Key = TypeVar("Key")


def read_orbit(record: Record, place: int, two_j: float, two_tz: int) -> Orbit:
    """From n at `place`, and l after it."""
    n, l = record.integer(place, "n", 0, MAX_L), record.integer(place + 1, "l", 0, MAX_L)  # noqa: E741
    if two_j < 0 or abs(two_j - 2 * l) != 1:
        raise record.error(f"j = {two_j:g}/2 is not l +- 1/2 for l = {l}")
    return Orbit(n, l, int(two_j), two_tz)


def add_orbit(orbits: list[Orbit], orbit: Orbit, record: Record) -> None:
    if orbit in orbits:
        raise record.error("this orbit is listed twice")
    orbits.append(orbit)


def read_scaling(record: Record, place: int, sign: int) -> tuple[float, float] | None:
    """(A0, p) from A0 at `place`, and the power after it."""
    mass, power = record.real(place), record.last_real(place + 1)
    if mass == power == 0:
        return None
    with about(f"line {record.line}"):
        mass, power = checked_scaling(mass, power)
    return mass, sign * power


def checked_scaling(mass: float, power: float) -> tuple[float, float]:
    if not 1 <= mass <= MAX_MASS or abs(power) > MAX_POWER:
        raise InputError(f"A0 = {mass:g} and the power {power:g} are not a mass scaling")
    return mass, power


def in_words(scaling: tuple[float, float]) -> str:
    return f"(A/{scaling[0]:g})^{scaling[1]:g}"


def read_label(record: Record, count: int) -> Label:
    a, b, c, d = (record.integer(k, "an orbit index", 1, count) - 1 for k in range(4))
    return a, b, c, d, record.integer(4, "J", 0, 4 * MAX_L)


def broken_rule(orbits: Sequence[Orbit], label: Label, isospin: int = 1) -> str | None:
    """Why a two-body element must vanish, if it must."""
    a, b, c, d = (orbits[place] for place in label[:4])
    J = label[4]
    if a.two_tz + b.two_tz != c.two_tz + d.two_tz:
        return "the element changes the charge"
    if (a.l + b.l + c.l + d.l) % 2:
        return "the element changes the parity"
    for x, y in (a, b), (c, d):
        if not abs(x.two_j - y.two_j) <= 2 * J <= x.two_j + y.two_j:
            return f"{x.shell} and {y.shell} cannot couple to J = {J} (the triangle rule)"
        if x == y and (J + isospin) % 2 == 0:
            return f"the Pauli principle forbids J = {J}, T = {isospin} for a pair in {x.shell}"
    return None


class Entries(Generic[Key]):
    """Values by their canonical labels, each given once or always alike."""

    def __init__(self, notes: list[str]) -> None:
        self.values: dict[Key, tuple[float, ...]] = {}
        self._lines: dict[Key, int] = {}
        self._notes, self._noted = notes, False

    def add(self, record: Record, key: Key, values: tuple[float, ...], broken: str | None) -> None:
        if broken and any(values):
            raise record.error(broken)
        if broken:
            if not self._noted:
                self._notes.append(f"line {record.line}: {broken}; such zeros are left out")
            self._noted = True
        elif self.values.setdefault(key, values) != values:
            raise record.error(
                f"repeats the element of line {self._lines[key]}, or a partner of it, "
                "with another value"
            )
        else:
            self._lines.setdefault(key, record.line)


def zero_body(records: Records) -> float:
    """The constant that IMSRG codes put in a comment."""
    found: Entries[None] = Entries(records.notes)
    line, place = 1, 0
    for match in _ZERO_BODY.finditer(records.text):
        line, place = line + records.text.count("\n", place, match.start()), match.start()
        if is_number(match[1]):
            record = Record(line, [match[1]])
            found.add(record, None, (record.real(0),), None)
        else:
            records.notes.append(f"line {line}: {quote(match[1])} is not read as a zero-body term")
    return found.values.get(None, (0.0,))[0]
