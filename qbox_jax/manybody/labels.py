"""Basis states as text, such as ↑↓↑↓ or 012."""

import re
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..base.errors import InputError
from .sites import Fermion, Site, Spin

_ARROWS = str.maketrans({"u": "↑", "d": "↓", "⇅": "2", "\N{MINUS SIGN}": "-"})


def _names(site: Site) -> list[str]:
    """One for each level. That of a `Fermion` is 2 up + down."""
    if isinstance(site, Fermion):
        return ["0", "↓", "↑", "2"]
    if not isinstance(site, Spin):
        return list(map(str, range(site.dimension)))
    if site.dimension == 2:
        return ["↓", "↑"]
    values = (k - Fraction(site.s) for k in range(site.dimension))
    return [f"+{m}" if m > 0 else str(m) for m in values]


def written(sites: Sequence[Site], levels: np.ndarray) -> list[str]:
    """The labels of states whose levels have shape (k, sites)."""
    names = [_names(site) for site in sites]
    gap = " " if any(len(name) > 1 for own in names for name in own) else ""
    return [gap.join(map(list.__getitem__, names, state)) for state in levels.tolist()]


def parsed(sites: Sequence[Site], label: str) -> list[int]:
    """The level of each site. A ket's brackets are ignored, and u and d may stand for arrows."""
    text = label.strip().removeprefix("|").rstrip(">⟩").translate(_ARROWS)
    parts = re.findall(r"[^\s,]+", text)
    if len(parts) != len(sites):
        parts = re.findall(r"[+-]\d+(?:/2)?|.", "".join(parts))
    if len(parts) != len(sites):
        raise InputError(
            f"the state {label!r} names {len(parts)} sites, but there are {len(sites)}"
        )
    levels = []
    for i, (site, part) in enumerate(zip(sites, parts, strict=True)):
        names = _names(site)
        known = {name: k for k, name in enumerate(names)}
        if isinstance(site, Spin):
            unsigned = {name.lstrip("+"): k for name, k in known.items()}
            known |= {"0": 0, "1": 1} if site.dimension == 2 else unsigned
        if part not in known:
            shown = names if len(names) < 8 else [*names[:2], "...", names[-1]]
            raise InputError(
                f"the state {label!r} has {part} on site {i}, but a {site} is one of "
                + ", ".join(shown)
            )
        levels.append(known[part])
    return levels
