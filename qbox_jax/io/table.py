"""Dense matrices as plain text or CSV, with or without a title and labels."""

import re

import numpy as np

from ..base.errors import InputError
from .cells import Cells, Line, content_lines
from .labels import strip_labels

# What may stand before the bracket: a name, and Julia's type of the elements.
_ASSIGNMENT = re.compile(r"^\s*(?:\w+\s*=\s*)?(?:(?:Complex|Float|Int)[\w{}]*)?(?=\[)")
_ROW_BREAK = re.compile(r";|\]\s*,?\s*\[")
# NumPy pads a real part to the width of its column, and always prints the point.
_PADDED_REAL_PART = re.compile(r"(?<=[0-9.]) +(?=[+-][0-9]+\.[0-9]*(?:e[+-][0-9]+)?j)")


def read_table(text: str, notes: list[str], *, square: bool, triangle: bool) -> np.ndarray:
    """The numbers of a table, one row a line.

    `square` says that a square matrix is expected, which tells numeric labels from data.
    `triangle` admits rows that grow or shrink by one, and fills them up with zeros.
    """
    lines = _rows_of_literal(content_lines(text))
    cells = Cells(lines)
    lines, named, width = strip_labels(lines, cells, notes, square=square)
    rows = [np.array(cells.numbers(cells.split(line)[named:], number)) for number, line in lines]
    cells.check_decimal_sign()
    if len({len(row) for row in rows}) == 1:
        _check_aligned(lines, cells)
        return np.array(rows)
    return _fill_triangle(rows, [number for number, _ in lines], width, triangle)


def _rows_of_literal(lines: list[Line]) -> list[Line]:
    """Put each row of `H = [1, 2; 2, 1]` or `[[1, 2], [2, 1]]` on its own; leave other text."""
    if not lines or not lines[-1][1].rstrip("; \t").endswith("]"):
        return lines
    if lines[-1][1].rstrip().endswith("j]]"):
        lines = [(number, _PADDED_REAL_PART.sub("", line)) for number, line in lines]
    return [
        (number, row)
        for number, line in lines
        for row in _ROW_BREAK.split(_ASSIGNMENT.sub("", line))
        if row.strip("[], \t")
    ]


def _check_aligned(lines: list[Line], cells: Cells) -> None:
    """Refuse rows that are equally long only because their empty cells were dropped."""
    margin = cells.margin(lines[0][1])
    for number, line in lines:
        if cells.margin(line) != margin:
            raise InputError(
                f"line {number}: other cells are empty than in line {lines[0][0]}; "
                "write 0 for a zero"
            )


def _fill_triangle(
    rows: list[np.ndarray], numbers: list[int], width: int, triangle: bool
) -> np.ndarray:
    """The square matrix of rows of unequal length, which only a triangle may have."""
    lengths, n = [len(row) for row in rows], len(rows)
    rising = list(range(1, n + 1))
    if lengths not in (rising, rising[::-1]):
        odd = next(place for place, length in enumerate(lengths) if length != width)
        raise InputError(
            f"line {numbers[odd]} has {lengths[odd]} numbers where other rows have {width}"
        )
    if not triangle:
        raise InputError(
            f"line {numbers[1]} has {lengths[1]} numbers and line {numbers[0]} has {lengths[0]}; "
            "if this is one triangle of a Hermitian matrix, complete it with triangle=True "
            "(--triangle)"
        )
    lower = lengths == rising
    return np.array([np.pad(r, (0, n - len(r)) if lower else (n - len(r), 0)) for r in rows])
