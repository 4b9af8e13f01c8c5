"""Reading and writing interactions: the entry points, and the choice of a reader."""

import itertools
from pathlib import Path

from ...arrays import whole_number
from ...errors import InputError
from ...io.atomic import atomic_write
from ...io.cells import cut_short
from ...io.source import PathLike, about, plain_name, warn
from ...io.text import read_text
from ..interaction import Interaction
from .nushell import is_element, read_int
from .records import Records
from .snt import read_snt, snt_text
from .spaces import read_space


def load_interaction(
    path: PathLike, space: PathLike | None = None, *, core: tuple[int, int] | None = None
) -> Interaction:
    """Read a KSHELL .snt file, or a NuShellX or BIGSTICK .int file. The content tells which.

    Where a file has to be interpreted, an `InputWarning` says how.

    Args:
        path: The file.
        space: The .sp or .sps file with the orbits of an .int file. By default it is the one of
            the same stem beside that file.
        core: (Z, N), for a .sps file whose .int file does not settle the core.

    Raises:
        InputError: A file cannot be used. The message names it, the line and the cause.
    """
    core, records = _checked(core), Records(read_text(path))
    with about(path):
        if _is_snt(records, plain_name(path).suffix.lower(), space is not None):
            if space is not None:
                raise InputError("an .snt file lists its own orbits; leave out space= (--sp)")
            interaction = read_snt(records)
            _agreed(core, interaction.core)
        else:
            space = _beside(path) if space is None else space
    if space is not None:
        listing = Records(read_text(space))
        with about(space):
            orbits = read_space(listing)
            core = _agreed(core, orbits.core)
        with about(path):
            interaction = read_int(records, orbits, core)
        warn(space, listing.notes)
    if cut_short(records.text):
        records.notes.append("the last number is shorter than those above; is the file truncated?")
    warn(path, records.notes)
    return interaction


def write_interaction(path: PathLike, interaction: Interaction, comment: str = "") -> None:
    """Write an .snt file that KSHELL reads, and from which `load_interaction` gets every bit back.

    The file appears whole or not at all. `comment` goes at its top, and may have several lines.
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


def _agreed(given: tuple[int, int] | None, own: tuple[int, int] | None) -> tuple[int, int] | None:
    if given and own and given != own:
        raise InputError(f"the file has the core {own}, not core={given}")
    return own or given
