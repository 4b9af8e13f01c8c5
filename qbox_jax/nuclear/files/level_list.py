"""Lists of measured or computed levels, as text or CSV."""

import re
import unicodedata
from typing import NamedTuple

from ...base.errors import InputError
from ...io.cells import Line
from ...io.source import PathLike, about, warn
from ...io.text import parse_number, quote, read_text
from ..nucleus import Nucleus
from .records import data_lines, is_number, separator_of, split

MAX_ENERGY = 5000
"""In MeV; above the binding energy of any nucleus."""
MAX_EXCITATION = 100
"""In MeV; above any level of a valence space, and below most levels in keV."""

_NAMES = {
    "nucleus": "nucleus|nuclide|isotope|nuc",
    "J": "(?:j|spin)(?:pi?|π|parity)?",
    "2J": "2j|twoj",
    "parity": "parity|pi?|π",
    "energy": "e|energy|energies|eexp",
    "error": "(?:energy|e)?(?:errors?|err|uncertainty|unc)|sigma|de|δe",
    "excitation": "ex|exc|excitation(?:energy)?",
    "unit": "units?",
}
_ENERGIES = ("energy", "excitation", "error")
_UNIT = r"[kmg]?ev"
_WITH_UNIT = re.compile(rf"(.+?)(?:[ _,/]+(?:in )?({_UNIT})| ?[(\[] ?([^()\[\]]+?) ?[)\]])", re.I)
_LOOSE_UNIT = re.compile(rf" +(?=[(\[/])|(?<=/) +| +(?:in +)?(?={_UNIT}\b)", re.I)
_KEV = re.compile(r"(?<![0-9a-z])(?<![0-9] )kev\b", re.I)
_UNKNOWN = ("", "?", "-")
_PER_MEV = {"mev": 1, "kev": 1000}
_SPIN = re.compile(r"(?:([0-9]{1,3})(/2|[.,]50*|[.,]0*)?|\?|) ?\^?([+?-]?)")
_PARITY = {"+": 1, "+1": 1, "1": 1, "-": -1, "-1": -1, "?": None, "": None}
_ONE_OR_TWO = re.compile(r"(?!0,0$)[+-]?[0-9]+,[0-9]+")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


class Level(NamedTuple):
    """A level, with its energy from the core and its error in MeV. None stands for unknown."""

    nucleus: str
    energy: float
    two_j: int | None = None
    parity: int | None = None
    error: float | None = None


class Excitation(Level):
    """A level whose energy counts from the ground state of its nucleus, as experiments give it.

    Examples:
        >>> qj.nuclear.Excitation("20Ne", 1.634, two_j=4, parity=+1).energy
        1.634
    """

    __slots__ = ()


class _Header(NamedTuple):
    """`columns` has None for each column that is not used."""

    line: int
    cells: list[str]
    columns: list[str | None]
    units: dict[str, str]
    tabs: bool


def load_levels(path: PathLike) -> list[Level]:
    """Read lines such as ``20Ne 2+ -38.725 0.01``: nucleus, J and parity, energy, optional error.

    Energies are in MeV from the core. A header row may name the columns, in any order. A line
    whose energy stands only in a column ``Ex`` gives an `Excitation`.

    Args:
        path: the file.

    Returns:
        A `Level` or an `Excitation` for each line.

    Raises:
        InputError: The file cannot be used. The message names it, the line and the cause.

    Examples:
        >>> with open("levels.txt", "w") as file:
        ...     print("20Ne 2+ -38.725 0.01", file=file)
        >>> qj.nuclear.load_levels("levels.txt")[0].energy
        -38.725
    """
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\u2044", "/")  # as in ²⁰Ne
    notes: list[str] = []
    lines: dict[Level, int] = {}
    signs: dict[str, int] = {}
    levels = []
    with about(path):
        header, rows = _layout(text, notes)
        units = _units(header, text, notes)
        for number, line in rows:
            separator = separator_of(line) or ("\t" if header and header.tabs else None)
            cells = split(line, None if separator == "\t" and "\t" not in line else separator)
            if header and cells == header.cells:
                continue
            with about(f"line {number}"):
                row = _by_header(cells, header) if header else _by_position(cells)
                levels.append(level := _level(row, units, separator))
            if lines.setdefault(level, number) != number:
                notes.append(f"line {number} repeats line {lines[level]}; both count as levels")
            signs |= {s: number for s in ".," for x in _ENERGIES if s in row.get(x, "")}
        if len(signs) == 2:
            raise InputError(
                f"line {signs[',']} has a comma in a number and line {signs['.']} a point; write "
                "all numbers with one decimal sign and no thousands separator"
            )
        if not levels:
            raise InputError("holds no level; write lines such as 20Ne 2+ -38.725")
    warn(path, notes)
    return levels


def _layout(text: str, notes: list[str]) -> tuple[_Header | None, list[Line]]:
    """The header row, which may be a comment, and the lines of levels."""
    lines = data_lines(text)
    first = next((k for k, (_, line) in enumerate(lines) if _is_level(line)), len(lines))
    for place in reversed(range(first)):
        if header := _header(*lines[place], commented=False):
            return header, lines[place + 1 :]
    if first == len(lines):
        return None, []
    above = text.split("\n")[: lines[first][0] - 1]
    for number, line in reversed(list(enumerate(above, 1))):
        if header := _header(number, re.sub(r"^\s*[#!%]+ *", "", line), commented=True):
            return header, lines[first:]
    if first and len(_cells(lines[first - 1][1])) == len(_cells(lines[first][1])):
        notes.append(
            f"line {lines[first - 1][0]} names no known columns; they are taken in the order "
            "nucleus, J, energy, error"
        )
    return None, lines[first:]


def _cells(line: str) -> list[str]:
    return [cell for cell in split(line, separator_of(line)) if cell]


def _is_level(line: str) -> bool:
    """Generous, so that a first level with a mistake in it is not dropped as a title."""
    cells = _cells(line)
    spin = any(re.fullmatch(r"[0-9/.,]+[+-]|[0-9]+/2|\?[+-]?", cell) for cell in cells[1:2])
    if not any(map(is_number, cells)):
        return spin
    if re.fullmatch(r"[0-9]+\W?[A-Za-z]{1,2}|[A-Za-z]{1,2}\W?[0-9]+", cells[0]):
        return spin or any(map(is_number, cells[1:3]))
    words = sum(word.isalpha() for cell in cells for word in cell.split())
    return spin or words == 0 or (words == 1 and len(cells) > 2)


def _header(number: int, line: str, commented: bool) -> _Header | None:
    tabs = bool(re.fullmatch(r"\t*[^\t]+(?:\t[^\t]+)+\s*", line))
    separator = separator_of(line) or ("\t" if tabs else None)
    cells = split(line if separator else _LOOSE_UNIT.sub("_", line), separator)
    columns: list[str | None] = []
    units = {}
    for cell in cells:
        match = _WITH_UNIT.fullmatch(cell)
        name = re.sub(r"[\s_^./-]", "", match[1] if match else cell).lower()
        columns.append(next((key for key, p in _NAMES.items() if re.fullmatch(p, name)), None))
        if match and (column := columns[-1]) in _ENERGIES:
            units[str(column)] = match[2] or match[3]
    known, filled = sum(map(bool, columns)), sum(map(bool, cells))
    if known >= 2 and (known == filled or known >= 3 or (2 * known >= filled and not commented)):
        return _Header(number, cells, columns, units, tabs)
    return None


def _units(header: _Header | None, text: str, notes: list[str]) -> dict[str, int]:
    """Check the header, and give what each column of energies is divided by."""
    units = {}
    if header:
        with about(f"line {header.line}"):
            _check_columns(header.columns)
            for column, unit in header.units.items():
                if unit.lower() not in _PER_MEV or unit == "meV":
                    raise InputError(f"the unit {quote(unit)} is not MeV or keV")
                units[column] = _PER_MEV[unit.lower()]
        unused = [c for c, name in zip(header.cells, header.columns, strict=True) if c and not name]
        if unused:
            notes.append(f"line {header.line}: ignored columns: {', '.join(map(quote, unused))}")
        main = "energy" if "energy" in header.columns else "excitation"
        if units.get(main) == 1000 and "error" in header.columns and "error" not in units:
            units["error"] = 1000
            notes.append(f"line {header.line}: the error is taken in keV, like the energy")
    if not units and (match := _KEV.search(text)):
        line = text.count("\n", 0, match.start()) + 1
        raise InputError(
            f"line {line} mentions keV, but the columns have no unit; "
            "head them energy(keV) or energy(MeV)"
        )
    return {name: units.get(name, 1) for name in _ENERGIES}


def _check_columns(columns: list[str | None]) -> None:
    if "unit" in columns:
        raise InputError("a column of units is not read; put the unit in the header: energy(keV)")
    if "nucleus" not in columns:
        raise InputError("the header has no column named nucleus")
    if "energy" not in columns and "excitation" not in columns:
        raise InputError("the header has no column named energy, or Ex")
    names = [name.removeprefix("2") for name in columns if name]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"the header has two columns for the {twice}")


def _by_header(cells: list[str], header: _Header) -> dict[str, str]:
    reached = {"energy", "excitation"}.intersection(header.columns[: len(cells)])
    if len(cells) > len(header.columns) or not reached:
        raise InputError(
            f"has {len(cells)} cells, where the header in line {header.line} has "
            f"{len(header.columns)}"
        )
    return {name: cell for name, cell in zip(header.columns, cells, strict=False) if name}


def _by_position(cells: list[str]) -> dict[str, str]:
    cells = cells[next((k for k, cell in enumerate(cells) if cell), 0) :]
    if not 3 <= len(cells) <= 5:
        raise InputError(
            f"has {len(cells)} cells; write nucleus, J (or ?), energy and an optional error, "
            "or name the columns in a header row"
        )
    if len(cells) == 4 and cells[2] in ("1", "+1", "-1") and not cells[1].endswith(("+", "-")):
        raise InputError(f"{cells[2]} may be a parity or an energy; name the columns in a header")
    apart = len(cells) == 5 or (len(cells) == 4 and cells[2] in ("+", "-", "?"))
    columns = "nucleus", "J", *["parity"] * apart, "energy", "error"
    return dict(zip(columns, cells, strict=False))


def _level(row: dict[str, str], units: dict[str, int], separator: str | None) -> Level:
    nucleus = Nucleus.of(row.get("nucleus", "")[:40])
    two_j, parity = _spin(row.get("J", row.get("2J", "")), doubled="2J" in row)
    if two_j is not None and (two_j - nucleus.mass) % 2:
        kind = "half-integer" if nucleus.mass % 2 else "whole"
        raise InputError(f"J = {two_j / 2:g} is impossible in {nucleus.name}, whose J is {kind}")
    if (sign := row.get("parity", "")) not in _PARITY:
        raise InputError(f"{quote(sign)} is not a parity: write +, - or ?")
    if parity and _PARITY[sign] == -parity:
        raise InputError("the parity after J differs from the one in the parity column")
    column = "excitation" if row.get("energy", "") in _UNKNOWN and "excitation" in row else "energy"
    pair = f"{row[column]},{row.get('error', '')}"
    if separator == "," and units["error"] == 1 and _ONE_OR_TWO.fullmatch(pair):
        raise InputError(f"{quote(pair)} may be one number or two; write decimal points")
    energy, error = _energy(row[column], units[column], separator), None
    if column == "excitation" and not 0 <= energy <= MAX_EXCITATION:
        raise InputError(f"{energy:g} MeV is not an excitation energy; for keV, head it Ex(keV)")
    if row.get("error", "") not in _UNKNOWN:
        error = _energy(row["error"], units["error"], separator)
        if error < 0 or (error == 0 and (energy or column == "energy")):
            raise InputError(f"the error {quote(row['error'])} is not positive; leave it out")
    made = Level if column == "energy" else Excitation
    return made(nucleus.name, energy, two_j, parity or _PARITY[sign], error or None)


def _spin(cell: str, doubled: bool) -> tuple[int | None, int | None]:
    match = _SPIN.fullmatch(cell)
    fraction = (match[2] or "") if match else ""
    if match is None or (doubled and fraction.strip(".,0")):
        raise InputError(f"{quote(cell)} is not a spin: write 2+, 5/2-, 2.5-, 2, or ? if unsure")
    if match[1] is None:
        return None, _PARITY[match[3]]
    twice = int(match[1]) if doubled or fraction == "/2" else 2 * int(match[1]) + ("5" in fraction)
    return twice, _PARITY[match[3]]


def _energy(cell: str, per_mev: int, separator: str | None) -> float:
    if not cell:
        raise InputError("the energy is empty")
    if per_mev > 1 and separator != ";" and _THOUSANDS.fullmatch(cell):
        raise InputError(f"the comma in {quote(cell)} may be a decimal sign or separate thousands")
    value = parse_number(cell.replace(",", ".") if is_number(cell) else cell) / per_mev
    if abs(value) > MAX_ENERGY:
        raise InputError(f"{value:g} MeV is beyond any nucleus; for keV, head it energy(keV)")
    return value
