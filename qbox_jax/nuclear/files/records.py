"""Lines of values, as Fortran's list-directed input takes them and as spreadsheets save them."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ...base.errors import InputError
from ...io.cells import Line, content_lines
from ...io.text import parse_number, quote

MAX_ORBITS = 1000

_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+))(?:[edq]([+-]?[0-9]+))?", re.I)
_BARE_EXPONENT = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))([+-][0-9]+)")
_DECIMAL_COMMA = re.compile(r"[+-]?[0-9]+,[0-9]+(?:[edq][+-]?[0-9]+|[+-])?", re.I)
_POINT = re.compile(r"(?<![\w.])(?:[0-9]+\.|\.[0-9])")
_REPEAT = re.compile(r"([1-9][0-9]{0,17})\*(.*)")
_DIGIT = re.compile(r"(?<!\w)(?!2[jJtT])[0-9]")  # 2j and 2tz are names
# A comment also starts at the start of a cell, or right after a number. #DIV/0! is no number.
_TIGHT_COMMENT = re.compile(r'(?<=[",;])(?=[!#])|(?<=[0-9.])(?<!/0)(?=!)')
_SPACE_KEYWORDS = ("t", "pn", "iso", "pns", "wpn", "pnw")


def data_lines(text: str) -> list[Line]:
    return content_lines(_TIGHT_COMMENT.sub(" ", text))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _BARE_EXPONENT.fullmatch(cell))


def separator_of(line: str, decimal_commas: bool = True) -> str | None:
    """A semicolon, a comma, or None for blanks."""
    bare = re.sub(r'"[^"]*"', '""', line)
    if ";" in bare or "," not in bare:
        return ";" if ";" in bare else None
    words = bare.split()
    inside = len(words) > 1 and all(_DECIMAL_COMMA.fullmatch(w) for w in words if "," in w)
    return None if decimal_commas and inside else ","


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line, without their quotes and without the empty ones at the end."""
    cells = line.split(separator)
    if '"' in line:
        spaced = line if separator else " ".join(line.split())
        try:
            cells = next(csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class Record(NamedTuple):
    """The values of a line and of the lines that continue it."""

    line: int
    cells: list[str]
    commas: bool = False

    @property
    def numbers(self) -> int:
        """How many numbers come before any text."""
        return sum(1 for _ in itertools.takewhile(is_number, self.cells))

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.line}: {cause}")

    def real(self, place: int) -> float:
        if not (cell := self.cells[place]):
            raise self.error(f"value {place + 1} is empty; write 0 for a zero")
        bare = _BARE_EXPONENT.fullmatch(cell)
        token = f"{bare[1]}e{bare[2]}" if bare else cell.replace(",", ".")
        try:
            return parse_number(token if is_number(cell) else cell)
        except InputError as error:
            raise self.error(str(error)) from None

    def last_real(self, place: int) -> float:
        """The last value needed, of which a decimal comma would turn a part into remainder."""
        pair = ",".join(self.cells[place : place + 2])
        if self.commas and "," not in self.cells[place] and _DECIMAL_COMMA.fullmatch(pair):
            raise self.error(
                f"the comma in {quote(pair)} may be a decimal sign or a separator; "
                "write all numbers with a decimal point"
            )
        return self.real(place)

    def integer(self, place: int, name: str, least: int, most: int) -> int:
        value, cell = self.real(place), self.cells[place]
        if not value.is_integer() or _BARE_EXPONENT.fullmatch(cell):
            raise self.error(f"{name} is {quote(cell)}, not a whole number")
        if not least <= value <= most:
            raise self.error(f"{name} is {quote(cell)}, outside {least:,} to {most:,}")
        return int(value)

    def digits(self, count: int) -> bool:
        """Whether the first values are written as whole numbers with no sign."""
        return len(self.cells) >= count and all(cell.isdecimal() for cell in self.cells[:count])


class Records:
    """The records of a text, in order, and the notes on how it was read."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.notes: list[str] = []
        self.keyword: str | None = None
        self._lines, self._place, self._points = data_lines(text), 0, False
        while self.keyword is None and (record := self.peek()) and _is_title(record):
            self._place += 1
            if len(record.cells) == 1 and record.cells[0].lower() in _SPACE_KEYWORDS:
                self.keyword = record.cells[0].lower()
        # A row of column names may stand anywhere, since it cannot be a damaged record.
        self._lines = [line for line in self._lines[self._place :] if _DIGIT.search(line[1])]
        self._place, self._points = 0, any(_POINT.search(line) for _, line in self._lines)

    @property
    def left(self) -> int:
        """The number of lines not yet taken."""
        return len(self._lines) - self._place

    def ahead(self) -> Iterator[Record]:
        """The lines not yet taken, one by one."""
        return (self._record(*self._lines[k]) for k in range(self._place, len(self._lines)))

    def peek(self) -> Record | None:
        return next(self.ahead(), None)

    def take(self, count: int, what: str) -> Record:
        """The next record, which needs `count` values."""
        if (record := self.peek()) is None:
            after = f" after line {self._lines[-1][0]}" if self._lines else ""
            raise InputError(f"the file ends{after}, where {what} should follow")
        self._place += 1
        for cell in record.cells[:count]:
            if self._points and "," in cell and is_number(cell):
                raise record.error(
                    f"{quote(cell)} has a comma, and other numbers have a point; write all with "
                    "one decimal sign and no thousands separator"
                )
        return self.extend(record, count, what)

    def extend(self, record: Record, count: int, what: str) -> Record:
        """The record, continued on the next lines until it has `count` values."""
        have = len(record.cells)
        while len(record.cells) < count:
            more = self.peek()
            # Fortran would fill the gap from the next record and drop the rest of that one.
            if more is None or len(record.cells) + more.numbers > count:
                raise record.error(f"{what} needs {count} values, and the line has {have}")
            record = record._replace(cells=record.cells + self.take(0, what).cells)
        return record

    def _record(self, number: int, line: str) -> Record:
        separator = separator_of(line, decimal_commas=not self._points)
        words = (word for cell in split(line, separator) for word in cell.split() or [""])
        cells: list[str] = []
        for word in itertools.dropwhile(lambda word: not word, words):
            repeat = _REPEAT.fullmatch(word := word.removesuffix("/") or word)
            cells += [repeat[2]] * min(int(repeat[1]), 2 * MAX_ORBITS) if repeat else [word]
            if len(cells) > 2 * MAX_ORBITS:
                break
        return Record(number, cells, separator == ",")


def _is_title(record: Record) -> bool:
    mostly_numbers = 2 * sum(map(is_number, record.cells)) > len(record.cells)
    return record.numbers < (1 if mostly_numbers else 2)
