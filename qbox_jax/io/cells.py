"""Cutting lines of text into cells, and cells into numbers."""

import csv
import math
import re
from collections.abc import Sequence

from ..base.errors import InputError
from .text import NOT_FINITE, UNSIGNED, parse_scalar, quote

Line = tuple[int, str]

# A spreadsheet's error value, such as #N/A or #DIV/0!, starts no comment.
_ERROR_VALUE = r"#(?:N/A|NV|[A-Z/0]{3,}[!?])(?:$|[\s,;])"
_COMMENT = re.compile(rf"(?:^|\s)(?!{_ERROR_VALUE})(?:[#%!]|//)")
_BRACKETED = re.compile(r"(?<!\w)\([^()]*\)")
_SPACED_IMAGINARY = re.compile(rf"(?<=[0-9.`]) +([+-]) +(?={UNSIGNED}\*?[ij])", re.I)
_PLAIN_ROW = re.compile(r"[0-9eE.+-]*")
_UNCUT = re.compile(r"[;\t] *[+-]?[0-9]")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def content_lines(text: str, first: int = 1) -> list[Line]:
    """The lines that hold something besides comments and separators, with their numbers."""
    lines = []
    for number, line in enumerate(text.split("\n"), first):
        marked = "#" in line or "%" in line or "!" in line or "//" in line
        content = _COMMENT.split(line, maxsplit=1)[0] if marked else line
        if content.strip().strip(',;"[] \t'):
            lines.append((number, content))
    return lines


def is_number(cell: str) -> bool:
    """Whether a cell is meant as a number, finite or not."""
    try:
        parse_scalar(_with_point(cell))
    except InputError:
        return bool(NOT_FINITE.fullmatch(cell))
    return True


def cut_short(text: str) -> bool:
    """Whether the text stops, with no newline, inside a number of an otherwise fixed format."""
    ends = [re.search(r"\.[0-9eEdD+-]*$", line) for line in text[-100_000:].split("\n")[-5:]]
    *before, last = [len(end[0]) if end else 0 for end in ends]
    return len(before) == 4 and len(set(before)) == 1 and 0 < last < before[0] and before[0] > 4


class Cells:
    """The separator and the decimal sign of one file."""

    def __init__(self, lines: Sequence[Line]) -> None:
        """Choose the separator that makes the most numbers of the last lines."""

        def score(separator: str | None) -> int:
            cells = [cell for _, line in lines[-5:] for cell in _split(line[:2000], separator)]
            # At its comma, "label;1,5" also gives a label and a number, but the wrong ones.
            uncut = sum(bool(_UNCUT.search(cell)) for cell in cells)
            return sum(1 if is_number(cell) else -1 for cell in cells if cell) - uncut

        self._separator = max((",", ";", None, "\t"), key=score)
        self._point: Line | None = None
        self._comma: Line | None = None
        self._comma_is_decimal = self._separator == ";"

    def split(self, line: str) -> list[str]:
        """The cells of a line, without the empty ones at either end."""
        cells = _split(line, self._separator)
        filled = [place for place, cell in enumerate(cells) if cell]
        return cells[filled[0] : filled[-1] + 1] if filled else []

    def margin(self, line: str) -> int:
        """The number of empty cells that `split` drops from the start of a line."""
        if self._separator not in (",", ";"):  # tabs may only indent
            return 0
        return line.count(self._separator, 0, len(line) - len(line.lstrip(',; \t"')))

    def numbers(self, cells: list[str], line: int) -> Sequence[float | complex]:
        """The finite values of the cells of line number `line`."""
        joined = "".join(cells)
        if self._point is None and "." in joined:
            self._point = line, next(cell for cell in cells if "." in cell)
        if _PLAIN_ROW.fullmatch(joined):
            try:
                values = list(map(float, cells))
                if math.isfinite(sum(values)):
                    return values
            except ValueError:
                pass
        return [self._number(cell, line) for cell in cells]

    def check_decimal_sign(self) -> None:
        """After the last line: refuse commas that may separate thousands."""
        if self._comma and self._point:
            raise InputError(
                f"line {self._comma[0]} has a comma in {quote(self._comma[1])} and line "
                f"{self._point[0]} a point in {quote(self._point[1])}; write all numbers with one "
                "decimal sign and no thousands separator"
            )
        if self._comma and not self._comma_is_decimal:
            raise InputError(
                f"line {self._comma[0]}: the comma in {quote(self._comma[1])} may be a decimal "
                "sign or a thousands separator; write decimal points and no thousands separator"
            )

    def _number(self, cell: str, line: int) -> float | complex:
        if not cell:
            raise InputError(f"line {line}: a cell is empty; write 0 for a zero")
        if (token := _with_point(cell)) != cell:
            self._comma = self._comma or (line, cell)
            self._comma_is_decimal |= not _THOUSANDS.fullmatch(cell)
        try:
            return parse_scalar(token)
        except InputError as error:
            raise InputError(f"line {line}: {str(error).replace(token, cell, 1)}") from None


def _with_point(cell: str) -> str:
    if "," not in cell or cell.startswith("("):
        return cell
    return re.sub(r",(?=[0-9])", ".", cell)


def _split(line: str, separator: str | None) -> list[str]:
    line = line.strip().lstrip("[").rstrip("],; \t")
    if "i" in line or "j" in line or "I" in line:
        line = _SPACED_IMAGINARY.sub(r"\1", line)
    if "(" in line:
        # Decoded text holds no zero byte, so one can shield the comma of a Fortran complex number.
        line = _BRACKETED.sub(lambda pair: re.sub(r"\s*,\s*", "\0", _unpad(pair[0])), line)
    if '"' in line:
        try:
            spaced = line if separator else " ".join(line.split())
            cells = next(csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    return [cell.strip().replace("\0", ",") for cell in cells]


def _unpad(bracketed: str) -> str:
    if bracketed.endswith("j)"):  # numpy.savetxt pads each part, and puts + before any sign
        bracketed = re.sub(r" +(?=[j+-])|(?<=\+) +", "", bracketed).replace("++", "+")
    return f"({bracketed[1:-1].strip()})"
