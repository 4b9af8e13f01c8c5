"""Numbers in the fixed fields of a Fortran format, such as ``(16I5)`` or ``(1P,4(1X,E19.12))``."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .cells import Line
from .source import about
from .text import parse_number, quote

FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_SCALE = re.compile(r"(?<![0-9])([+-]?[0-9]{1,3})P,?")
_GROUP = re.compile(r"([0-9]{0,3})\(([^()]*)\)")
_ITEM = re.compile(
    r"([0-9]{0,4})(?:X|(I|F|D|G|E[SN]?)([1-9][0-9]{0,2})(?:\.([0-9]{1,3}))?(?:E[0-9]+)?)"
)
_NUMBER = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:(?:[EDQ]|(?=[+-]))([+-]?[0-9]{1,9}))?")
# SciPy writes fields one narrower than it states, so that the longest numbers touch.
_TOUCHING = re.compile(r"(?<=[0-9])(?=-[0-9]\.)")
_LONGEST_LINE = 100_000


class Format(NamedTuple):
    """Where the fields of a line lie, and what their numbers leave unsaid."""

    fields: list[slice]
    letter: str
    decimals: int
    """How many digits are the fraction of a number that has no point."""
    scale: int
    """The power of ten that divides a number that has no exponent."""


def parse_format(text: str) -> Format:
    """A match of `FORMAT`, whose fields must be of one kind."""
    body = text.upper().replace(" ", "")[1:-1]
    scales = set(map(int, _SCALE.findall(body))) or {0}
    body = _GROUP.sub(lambda x: ",".join([x[2]] * int(x[1] or 1)), _SCALE.sub("", body)[:200])
    kinds: set[tuple[str, int]] = set()
    fields, place = [], 0
    for word in filter(None, body.split(",")):
        if not (item := _ITEM.fullmatch(word)) or place > _LONGEST_LINE:
            kinds.clear()
            break
        count, width = int(item[1] or 1), int(item[3] or 1)
        if item[2]:
            kinds.add((item[2], 0 if item[2] == "I" else int(item[4] or 0)))
            fields += [slice(place + k * width, place + (k + 1) * width) for k in range(count)]
        place += count * width
    if len(kinds) != 1 or len(scales) != 1 or not fields:
        raise InputError(f"the Fortran format {quote(text)} is not one that is read")
    letter, decimals = kinds.pop()
    return Format(fields, letter, decimals, 0 if letter == "I" else scales.pop())


def read_fields(lines: list[Line], form: Format, size: int, notes: list[str]) -> np.ndarray:
    """The numbers of the lines, of which `size` are expected.

    Blanks separate them if they can, since not every program keeps to its stated width.
    """
    text = " ".join(line for _, line in lines).upper().replace("D", "E")
    words = text.split()
    explicit = (not form.decimals or text.count(".") == size) and (
        not form.scale or text.count("E") == size
    )
    with contextlib.suppress(ValueError):
        if explicit and len(words) == size and np.isfinite(values := np.array(words, float)).all():
            return values
    rows = [_TOUCHING.sub(" ", line).split() for _, line in lines]
    fixed = [_cut(line, form.fields) for _, line in lines]
    if sum(map(len, rows)) != size:
        rows = fixed
    bare = [cell for row in rows for cell in row if "." not in cell and cell.strip("+-0")]
    if bare and form.decimals:
        ends = {field.stop for field in form.fields}
        flush_right = len(words) != size or all(len(line.rstrip()) in ends for _, line in lines)
        if rows != fixed or not (flush_right or form.letter == "F"):
            form = form._replace(decimals=0)
            notes.append(
                f"the values do not keep to their fields, so {quote(bare[0])} was taken as it "
                "stands, without the decimal point that the Fortran format implies"
            )
        elif form.letter != "F" and "." in text:  # as C's %g writes them
            notes.append(
                f"{quote(bare[0])} has no decimal point, unlike other values; as in Fortran, its "
                f"last {form.decimals} digits were taken as the fraction"
            )
    numbers: list[float] = []
    for (number, _), row in zip(lines, rows, strict=True):
        with about(f"line {number}"):
            numbers += [_value(cell, form) for cell in row]
    return np.array(numbers)


def _cut(line: str, fields: list[slice]) -> list[str]:
    """Blanks within a field mean nothing, and what follows the last field is not read."""
    cells = [line[field].replace(" ", "") for field in fields if field.start < len(line)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _value(cell: str, form: Format) -> float:
    if not cell:
        return 0.0
    if not (match := _NUMBER.fullmatch(cell.upper())):
        return parse_number(cell)
    exponent = int(match[2] or -form.scale) - form.decimals * ("." not in match[1])
    return parse_number(f"{match[1]}e{exponent}")
