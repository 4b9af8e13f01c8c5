"""Naming the text files whose rows of numbers could pass for a matrix, but are none."""

import re

from ..base.errors import InputError
from .cells import content_lines

_REAL = r"[+-]?[0-9]*\.[0-9]\S*"
# The sizes and the core, the orbits, and the count of one-body terms.
_SNT = re.compile(
    r"^\d+ \d+ -?\d+ -?\d+\n(?:\d+ \d+ \d+ \d+ [+-]?1\n)+\d+ (?:0|1|10)(?: \S+)?$", re.M
)
# The single-particle energies, and then only lines a b c d J T V.
_INT = re.compile(rf"^(?:-?\d+ )?{_REAL}.*(?:\n(?:[1-9]\d* ){{4}}\d+ [01] {_REAL}){{2,}}\Z", re.M)
# The numbers of orbitals and of lattice vectors, their degeneracies, and the first hopping: on the
# line of its vector in _hr.dat, and below it in _tb.dat.
_WANNIER = re.compile(
    rf"^\d+\n\d+\n(?:\d+[ \n])+(?:-?\d+ ){{2}}-?\d+[ \n]1 1 {_REAL} {_REAL}$", re.M
)
# An index as an integer, or as numpy.savetxt and MATLAB's save -ascii write one.
_INDEX = r"\d+(?:\.0*|\.\d*000e\+0\d)?"
_TRIPLET = re.compile(rf"\(?{_INDEX} {_INDEX}\)?(?: \S+){{1,2}}")


def _first_rows(text: str) -> str:
    """The start of a text, without comments, and with one blank between numbers."""
    head = text if len(text) < 1 << 16 else text[: 1 << 16].rpartition("\n")[0]
    return "\n".join(" ".join(re.findall(r'[^\s,;"]+', line)) for _, line in content_lines(head))


def refuse_triplets(text: str) -> None:
    """They have more rows than a square table. A title and a line of sizes may come first."""
    rows = _first_rows(text).split("\n")
    triplets = list(filter(_TRIPLET.fullmatch, rows))
    if triplets[:1] in (["0 1 2"], ["1 2 3"], ["0 1 2 3"], ["1 2 3 4"]):
        del triplets[0]  # it may count the columns of a table
    if all(map(_TRIPLET.fullmatch, rows[2:])) and len(triplets) > max(len(rows[-1].split()), 3):
        raise InputError(
            "holds bare triplets (row, column, value), which do not tell the size of the matrix "
            "or whether they count from 0; count from 1, under the two lines '%%MatrixMarket "
            "matrix coordinate real general' (or complex) and 'rows columns entries'"
        )


def refuse_lookalike(text: str, suffix: str) -> None:
    rows = _first_rows(text)
    if _WANNIER.search(rows):
        raise InputError(
            "is a Wannier90 file, which holds hoppings H(R) between cells and not one matrix; "
            'qj.load_hoppings("seed_hr.dat") reads them, and gives H(k) or the terms of a Lattice'
        )
    if re.search(r"^(?:\w+ = )?SparseArray\[", rows, re.M):
        raise InputError('holds a Mathematica SparseArray; write it with Export["H.mtx", matrix]')
    if suffix in (".snt", ".int") or _SNT.search(rows) or _INT.search(rows):
        raise InputError(
            "is a shell-model interaction, not a matrix; read it with qj.nuclear.load_interaction, "
            "or run qbox-jax shell on it"
        )
