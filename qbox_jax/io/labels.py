"""Telling the titles, headers and labels of a table from its numbers."""

import re
from collections import Counter
from collections.abc import Sequence

from ..base.errors import InputError
from .cells import Cells, Line, is_number
from .text import quote

# What programs print for a value that they do not have, or cannot fit.
_MISSING = re.compile(r"NA|(?i:n/a|null|none)|#[A-Z/0]+[!?]?|\*{2,}")


def strip_labels(
    lines: list[Line], cells: Cells, notes: list[str], *, square: bool
) -> tuple[list[Line], bool, int]:
    """The lines of data, whether each starts with a label, and how many numbers most hold."""
    width, named = _layout(lines, cells)
    start = 0
    while start < len(lines) - 1 and _is_heading(cells.split(lines[start][1]), width, named):
        start += 1
    for number, line in lines[:start]:
        if re.fullmatch(r"\s*[0-9.eE+-]+\s*\*\s*", line):
            raise InputError(f"line {number}: a common factor; save the matrix, not its display")
        # A square matrix that loses a row is refused later; any other array would just be shorter.
        row = cells.split(line)
        if not square and len(row) == width and any(map(is_number, row[named:])):
            notes.append(f"line {number}, {quote(line)}, was taken as a header, not as data")
    header = cells.split(lines[start - 1][1]) if start else []
    lines = lines[start:]
    first = cells.split(lines[0][1])
    column = [row[0] if (row := cells.split(line)) else "" for _, line in lines]
    below, columns = len(lines) - 1, width - named

    if named and (across := header[-columns:]) != column and sorted(across) == sorted(column):
        raise InputError(f"line {lines[0][0]}: the rows are not in the order of the column labels")
    if square and below == 1 and len(first) == 2 and width == 1:
        pass  # the upper triangle of a 2 x 2 matrix, whatever its first row looks like
    elif _labels_both_axes(first, column[1:], width, lines[0][0]):
        lines, named = lines[1:], True
    elif (named and len(first) == columns and _counts(first)) or (
        below and _states_size(first, below, columns, square)
    ):
        lines = lines[1:]
    elif square and len(first) == width and below == columns and _counts(first[named:]):
        if not named:
            notes.append(f"line {lines[0][0]} counts the columns, and was taken as their labels")
        lines = lines[1:]
    elif square and not named and len(lines) == width - 1 and _counts(column):
        if not header or any(map(is_number, header)):
            notes.append("the first column counts the rows, and was taken as their labels")
        named = True
    elif not square and not named and width > 1 and len(column) > 2 and _counts(column):
        notes.append("the first column counts the rows, but was taken as data, not as labels")
    return lines, named, width - named


def _layout(lines: list[Line], cells: Cells) -> tuple[int, bool]:
    """How many cells most of the last rows have, and whether most of those start with a word."""
    sample = [row for _, line in lines[-20:] if any(map(is_number, row := cells.split(line)))]
    if not sample:
        place = f"; line {lines[-1][0]} is {quote(lines[-1][1])}" if lines else ""
        raise InputError(f"found no table of numbers{place}")
    width, count = Counter(len(row) for row in reversed(sample)).most_common(1)[0]
    return width, 2 * sum(_is_word(row[0]) for row in sample if len(row) == width) > count


def _is_word(cell: str) -> bool:
    return not is_number(cell) and not _MISSING.fullmatch(cell)


def _is_heading(row: list[str], width: int, named: bool) -> bool:
    """Whether a line above the numbers is a title or header, rather than a row with a flaw."""
    numeric = [not _is_word(cell) for cell in row]
    if not any(numeric):
        return not row or not re.fullmatch(r"[+-]?[0-9.][^a-zA-Z]*.?", row[0]) or width > 1
    if all(numeric[named:]):
        return named and not numeric[0] and len(row) == 2 < width and row[1].isdigit()
    worded = any(re.search(r"[^\W\d]|\*", cell) for cell in row if not is_number(cell))
    return worded and (len(row) != width or 2 * sum(numeric[named:]) <= width - named)


def _labels_both_axes(first: list[str], column: list[str], width: int, line: int) -> bool:
    """Whether the first line and the first column count, after an empty or worded corner."""
    if len(first) == width and _is_word(first[0]):
        first = first[1:]
    if not len(first) == width - 1 > 1:
        return False
    if _counts(first) and _counts(column):
        return True
    if first == column:  # as in every real symmetric matrix
        raise InputError(
            f"line {line}: the first cell is not a number; fill it in or, if the first row and "
            "column are labels, remove them"
        )
    return False


def _states_size(first: list[str], rows: int, columns: int, square: bool) -> bool:
    """Whether the first line is "n" or "rows columns" and cannot be a row itself."""
    if len(first) == columns and not (square and rows == columns > 1):
        return False
    return first == [str(rows), str(columns)] or first == [str(rows)] == [str(columns)]


def _counts(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(cells) > 1 and any(
        all(cell == str(count) for count, cell in enumerate(cells, start)) for start in (0, 1)
    )
