"""Limits on the number of nucleons in sets of orbits."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..base.arrays import whole_number
from ..base.errors import InputError
from .orbits import Orbit, named

_TEXT = re.compile(r"([^=<>]+)(<=|>=|=)\s*([0-9]{1,4})\s*(?:[-:]\s*([0-9]{1,4})\s*)?")
_NO_LIMIT = 10_000


class Limit(NamedTuple):
    orbits: tuple[int, ...]
    least: int
    most: int


def checked_limits(orbits: Sequence[Orbit], given: Any) -> tuple[Limit, ...]:
    """From ``{"0f7/2": (6, 8)}``, or texts such as ``"0f7/2=6-8"`` or ``"1p3/2,1p1/2<=2"``."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        items = list(given.items())
    elif isinstance(given, str | list | tuple):
        texts = [given] if isinstance(given, str) else given
        items = [_parse(part) for text in texts for part in str(text).split(";")]
    else:
        raise InputError(f'limits must be like {{"0f7/2": (6, 8)}} or "0f7/2=6-8", not {given!r}')
    limits = []
    for names, span in items:
        least, most = span if isinstance(span, tuple | list) and len(span) == 2 else (span, span)
        least = 0 if least is None else whole_number(least, f"the limit on {names}")
        most = _NO_LIMIT if most is None else whole_number(most, f"the limit on {names}")
        if least > most:
            raise InputError(f"the limit on {names} is reversed: {least} is above {most}")
        limits.append(Limit(named(orbits, names), least, most))
    return tuple(limits)


def _parse(text: str) -> tuple[str, tuple[int | None, int | None]]:
    match = _TEXT.fullmatch(text)
    if match is None or (match[4] and match[2] != "="):
        raise InputError(
            f"{text!r} is not a limit on occupations: write 0f7/2=4, 0f7/2=6-8 or 1p3/2,1p1/2<=2"
        )
    first, last = int(match[3]), int(match[4] or match[3])
    return match[1], (None if match[2] == "<=" else first, None if match[2] == ">=" else last)
