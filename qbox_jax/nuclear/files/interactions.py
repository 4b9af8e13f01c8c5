"""Reading and writing interactions: the entry points, and the choice of a reader."""

import itertools
from pathlib import Path
from typing import Any

from ...base.arrays import is_traced, numeric, whole_number
from ...base.errors import InputError
from ...io.atomic import atomic_write
from ...io.cells import cut_short
from ...io.source import PathLike, about, plain_name, warn
from ...io.text import read_text
from ..interaction import Interaction
from .entries import checked_scaling, in_words
from .nushell import is_element, read_int
from .records import Records
from .snt import read_snt, snt_text
from .spaces import read_space


def load_interaction(
    path: PathLike,
    space: PathLike | None = None,
    *,
    core: tuple[int, int] | None = None,
    scaling: tuple[float, float] | None = None,
) -> Interaction:
    """Read a KSHELL .snt file, or a NuShellX or BIGSTICK .int file. The content tells which.

    Where a file has to be interpreted or is overridden, an `InputWarning` says how.

    Args:
        path: The file.
        space: The .sp or .sps file with the orbits of an .int file. By default it is the one of
            the same stem beside that file.
        core: (Z, N), in place of what the files say. A .sps file has no core.
        scaling: (A0, p), to multiply the two-body elements by (A / A0)^p, in place of what the
            file says. BIGSTICK asks for it at a prompt, so many of its files lack it: USDB needs
            (18, -0.3). A power of 0 means no scaling.

    Returns:
        The `Interaction`, in MeV.

    Raises:
        InputError: A file cannot be used. The message names it, the line and the cause.

    Examples:
        >>> qj.nuclear.write_interaction("sd.snt", qj.nuclear.built_in("sdi-sd"))
        >>> qj.nuclear.load_interaction("sd.snt").core
        (8, 8)
    """
    core, scaling, records = _checked(core), _checked_scaling(scaling), Records(read_text(path))
    with about(path):
        if _is_snt(records, plain_name(path).suffix.lower(), space is not None):
            if space is not None:
                raise InputError("an .snt file lists its own orbits; leave out space= (--sp)")
            interaction = read_snt(records)
            interaction = interaction.replace(core=_chosen(core, interaction.core, records.notes))
        else:
            space = _beside(path) if space is None else space
    if space is not None:
        listing = Records(read_text(space))
        with about(space):
            orbits = read_space(listing)
        orbits = orbits._replace(core=orbits.core and _chosen(core, orbits.core, listing.notes))
        with about(path):
            interaction = read_int(records, orbits, core, scaled=scaling is not None)
        warn(space, listing.notes)
    if scaling is not None:
        own, new = interaction.scaling, scaling if scaling[1] else None
        if own not in (None, new):
            records.notes.append(f"the file's scaling, {in_words(own)}, gives way to the one given")
        interaction = interaction.replace(scaling=new)
    if cut_short(records.text):
        records.notes.append("the last number is shorter than those above; is the file truncated?")
    warn(path, records.notes)
    return interaction


def write_interaction(path: PathLike, interaction: Interaction, comment: str = "") -> None:
    """Write an .snt file that KSHELL reads, and from which `load_interaction` gets every bit back.

    Args:
        path: the file, which appears whole or not at all.
        interaction: an `Interaction`, in MeV.
        comment: goes at the top, and may have several lines.

    Examples:
        >>> qj.nuclear.write_interaction("sd.snt", qj.nuclear.built_in("sdi-sd"))
    """
    with about(path):
        if not isinstance(interaction, Interaction):
            raise InputError(f"an Interaction is needed, not {type(interaction).__name__}")
        text = snt_text(interaction, str(comment))
        with about("the interaction would not make a valid file"):
            read_snt(records := Records(text))
            if records.notes:
                raise InputError(records.notes[0])
    with atomic_write(path) as file:
        file.write(text.encode())


def _is_snt(records: Records, suffix: str, has_space: bool) -> bool:
    """The first orbit or element decides. The name serves to word the error of a damaged file."""
    if records.keyword:
        raise InputError("lists only orbits; give it as space= (--sp) with an .int file")
    head = list(itertools.islice(records.ahead(), 8))
    if not head:
        raise InputError("holds no numbers, so it is not an interaction file")
    whole = all(cell.lstrip("+-").isdecimal() for cell in head[0].cells[: head[0].numbers][:4])
    for record in head[1:]:
        if is_element(record):
            return False
        if whole and record.numbers >= 5 and record.digits(4) and record.cells[4] in ("-1", "1"):
            return True
    if suffix in (".snt", ".int") or has_space or whole:
        return suffix == ".snt" or not (suffix == ".int" or has_space)
    raise head[0].error("this starts neither an .snt nor an .int file")


def _beside(path: PathLike) -> Path:
    stem = Path(path).with_name(plain_name(path).stem)
    for suffix, packed in itertools.product((".sp", ".SP", ".sps", ".SPS"), ("", ".gz")):
        if (candidate := Path(f"{stem}{suffix}{packed}")).is_file():
            return candidate
    raise InputError(
        f"an .int file does not list its orbits, and there is no {stem.name}.sp or {stem.name}.sps "
        "beside it; give the .sp or .sps file as space= (--sp on the command line)"
    )


def _checked(core: tuple[int, int] | None) -> tuple[int, int] | None:
    if core is None:
        return None
    if not isinstance(core, tuple | list) or len(core) != 2:
        raise InputError(f"core must be (Z, N), not {core!r}")
    return whole_number(core[0], "the core's Z"), whole_number(core[1], "the core's N")


def _checked_scaling(scaling: Any) -> tuple[float, float] | None:
    if scaling is None:
        return None
    values = numeric(scaling, "scaling")
    if values.shape != (2,) or values.dtype.kind not in "iuf" or is_traced(values):
        raise InputError(f"scaling must be (A0, p), as (18, -0.3), not {scaling!r}")
    mass, power = map(float, values)
    return (mass, power) if mass == power == 0 else checked_scaling(mass, power)


def _chosen(
    given: tuple[int, int] | None, own: tuple[int, int], notes: list[str]
) -> tuple[int, int]:
    if given not in (None, own):
        notes.append(f"the file's core, {own}, gives way to core={given}")
    return given or own
