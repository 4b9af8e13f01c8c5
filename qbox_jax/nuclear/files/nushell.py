"""The .int files of NuShellX, OXBASH and BIGSTICK."""

import itertools
import math
from collections.abc import Sequence

from ...base.errors import InputError
from ..coupling import Label, canonical
from ..interaction import Interaction, from_elements
from ..orbits import NEUTRON, Orbit
from .entries import (
    MAX_LINES,
    MAX_MASS,
    Entries,
    broken_rule,
    in_words,
    read_label,
    read_scaling,
    zero_body,
)
from .records import Record, Records
from .spaces import Space, counted_from_zero, most_in_core, symmetric_core

_UNCOUNTED = -999  # what imsrg++ writes, however many lines follow

ByIsospin = dict[tuple[Label, int], float]


def is_element(record: Record) -> bool:
    """Whether a line looks like a b c d J T V."""
    return record.numbers >= 7 and record.digits(6) and record.cells[5] in ("0", "1")


def read_int(
    records: Records, space: Space, given: tuple[int, int] | None, *, scaled: bool
) -> Interaction:
    """`given` is the user's core, and `scaled` says whether the user gives the scaling."""
    size, core = len(space.orbits), given or space.core
    header, count, start = _header(records, space)
    energies = [header.real(start + k) for k in range(size)]
    scaling = None
    if header.numbers > start + size:
        core = _core(header, start + size, space, given, records.notes)
        scaling = read_scaling(header, start + size + 1, -1)
        if scaling is None or scaling[1] == 0:
            scaling = None
        elif count >= 0 and not scaled:
            records.notes.append(
                f"line {header.line}: the count is not negative, but the last three numbers are "
                f"taken as a mass scaling, by {in_words(scaling)}"
            )
    elif not scaled:
        records.notes.append(
            f"line {header.line} has no mass scaling, so the elements are used as they stand. "
            "Many interactions need one: give it as scaling=(18, -0.3) for USDB (--scaling "
            "18,-0.3), or confirm that there is none with a power of 0"
        )
    if core is None:
        raise InputError("the core is in neither file; give core=(Z, N) (--core), or a .sp file")
    orbits = space.orbits if space.core else counted_from_zero(space.orbits, core, records.notes)
    elements = _elements(records, space._replace(orbits=orbits), header, count)
    if space.isospin:
        orbits = orbits + [orbit._replace(two_tz=NEUTRON) for orbit in orbits]
        energies, elements = 2 * energies, _for_each_charge(elements, orbits)
    one_body = {(a, a): energy for a, energy in enumerate(energies)}
    two_body = _summed_over_isospin(elements, orbits)
    return from_elements(
        orbits, core, one_body, two_body, scaling=scaling, zero_body=zero_body(records)
    )


def _header(records: Records, space: Space) -> tuple[Record, int, int]:
    """The first record, its count (0 for none), and the place of its first energy."""
    size, what = len(space.orbits), "the line with the count and the single-particle energies"
    header = records.take(1, what)
    first = header.real(0)
    start = int(header.cells[0].lstrip("+-").isdecimal())
    needed = size + start + (3 if start and first < 0 else 0)
    while len(header.cells) < needed and (more := records.peek()) and not is_element(more):
        header = header._replace(cells=header.cells + records.take(1, what).cells)
    if first.is_integer() and header.numbers - size in (1, 4):
        start = 1
    count = header.integer(0, "the count", -MAX_LINES, MAX_LINES) if start else 0
    given = header.numbers - start
    if header.numbers < min(len(header.cells), needed):
        header.real(header.numbers)
    if space.isospin and given in (2 * size, 2 * size + 3) and given != size + 3:
        raise header.error(
            f"has energies for {2 * size} orbits, as in proton-neutron form, which needs a pn .sp "
            f"file; the space has {size} orbits in isospin form"
        )
    if given not in (size, size + 3):
        raise header.error(
            f"has {given} numbers{' after the count' * start}, where the space needs {size} "
            "single-particle energies, and then Acore A0 x or nothing"
        )
    if count < 0 and given == size:
        raise header.error("the negative count asks for mass scaling, but Acore A0 x are missing")
    # Damaged scaling numbers would otherwise pass for a remark.
    if given == size and any(map(str.isdecimal, "".join(header.cells[header.numbers :][:1]))):
        header.real(header.numbers)
    return header, count, start


def _core(
    header: Record, place: int, space: Space, given: tuple[int, int] | None, notes: list[str]
) -> tuple[int, int]:
    """The user's core comes first, then that of the space, then what Acore implies."""
    mass = header.integer(place, "Acore, the number after the energies,", 0, MAX_MASS)
    advice = "give core=(Z, N) (--core), or a .sp file"
    if core := given or space.core:
        if sum(core) != mass:
            if not (given or mass > max(sum(core), most_in_core(space, core))):
                raise header.error(f"Acore is {mass}, but the core {core} has the mass {sum(core)}")
            why = f"core={core}" if given else f"the core {core}, since it overlaps the orbits"
            notes.append(f"line {header.line}: Acore = {mass} gives way to {why}")
        return core
    if (core := symmetric_core(space.orbits, mass)) is None:
        raise header.error(
            f"a .sps file has no core, and Acore = {mass} does not settle its charge; {advice}"
        )
    orbits = counted_from_zero(space.orbits, core, [])
    if mass > most_in_core(space._replace(orbits=orbits), core):
        raise header.error(f"a core of Acore = {mass} would overlap the valence orbits; {advice}")
    notes.append(f"a .sps file has no core; Acore = {mass} is taken as Z = N = {core[0]}")
    return core


def _elements(records: Records, space: Space, header: Record, count: int) -> ByIsospin:
    orbits = space.orbits
    entries: Entries[tuple[Label, int]] = Entries(records.notes)
    most = MAX_LINES if count in (0, _UNCOUNTED) else abs(count)
    found = 0
    while records.left and found < most:
        row, found = records.take(7, "a line a b c d J T V"), found + 1
        written, T = read_label(row, len(orbits)), row.integer(5, "T", 0, 1)
        if row.digits(7) and row.numbers > 7:
            raise row.error("has a whole number too many before its value, as an operator has")
        label, phase = _canonical(orbits, written, T)
        broken = broken_rule(orbits, label, T)
        if T == 0 and not space.isospin and len({orbits[a].two_tz for a in label[:4]}) == 1:
            broken = "two like nucleons cannot have T = 0"
        entries.add(row, (label, T), (phase * row.last_real(6),), broken)
    announced = f"that line {header.line} announces"
    if extra := next((record for record in records.ahead() if record.numbers), None):
        raise extra.error(f"data go on after the {most} lines {announced}; the count is too small")
    if found < most < MAX_LINES:
        short = f"only {found:,} of the {most:,} two-body lines {announced} follow"
        if count > 0:
            raise InputError(f"{short}; the count is too large, or the file is truncated")
        records.notes.append(f"{short}; is the file truncated?")
    elif not found:
        records.notes.append(f"no two-body line follows line {header.line}; is the file truncated?")
    return {key: values[0] for key, values in entries.values.items()}


def _canonical(orbits: Sequence[Orbit], label: Label, T: int) -> tuple[Label, int]:
    """An exchange within a T = 0 pair has the opposite phase to that of `canonical`."""
    exchanges = (label[0] > label[1]) + (label[2] > label[3])
    label, phase = canonical(orbits, label)
    return label, phase if T else phase * (-1) ** exchanges


def _for_each_charge(elements: ByIsospin, orbits: Sequence[Orbit]) -> ByIsospin:
    """The lines of the proton-neutron form, from those of the isospin form."""
    shift, lines = len(orbits) // 2, {}
    alike, unlike = [(0, 0), (shift, shift)], [(0, shift), (shift, 0)]
    for ((a, b, c, d, J), T), value in elements.items():
        charges = [*itertools.product(unlike, unlike), *((pair, pair) for pair in alike if T)]
        for (w, x), (y, z) in charges:
            label, phase = _canonical(orbits, (a + w, b + x, c + y, d + z, J), T)
            lines[label, T] = phase * value
    return lines


def _summed_over_isospin(elements: ByIsospin, orbits: Sequence[Orbit]) -> dict[Label, float]:
    """Normalised elements, in the order pp, pn, nn that KSHELL's files have."""
    sums: dict[Label, float] = {}
    for (label, _), value in elements.items():
        a, b, c, d = (orbits[place] for place in label[:4])
        if a.two_tz != b.two_tz:
            value *= math.sqrt((1 + (a[:3] == b[:3])) * (1 + (c[:3] == d[:3]))) / 2
        sums[label] = sums.get(label, 0.0) + value
    order = sorted(sums, key=lambda label: (sum(orbits[a].two_tz for a in label[:2]), label))
    return {label: sums[label] for label in order}
