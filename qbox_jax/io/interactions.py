"""Telling a shell-model interaction from a matrix, which its rows of numbers could pass for."""

import re

from ..errors import InputError
from .cells import content_lines

_REAL = r"[+-]?[0-9]*\.[0-9]\S*"
# The sizes and the core, the orbits, and the count of one-body terms.
_SNT = re.compile(
    r"^\d+ \d+ -?\d+ -?\d+\n(?:\d+ \d+ \d+ \d+ [+-]?1\n)+\d+ (?:0|1|10)(?: \S+)?$", re.M
)
# The single-particle energies, and then only lines a b c d J T V.
_INT = re.compile(rf"^(?:-?\d+ )?{_REAL}.*(?:\n(?:[1-9]\d* ){{4}}\d+ [01] {_REAL}){{2,}}\Z", re.M)


def refuse_interaction(text: str, suffix: str) -> None:
    head = text if len(text) < 1 << 14 else text[: 1 << 14].rpartition("\n")[0]
    rows = "\n".join(" ".join(re.findall(r'[^\s,;"]+', line)) for _, line in content_lines(head))
    if suffix in (".snt", ".int") or _SNT.search(rows) or _INT.search(rows):
        raise InputError(
            "is a shell-model interaction, not a matrix; read it with qj.nuclear.load_interaction, "
            "or run qbox-jax shell on it"
        )
