"""The header of a FCIDUMP file, which is a Fortran namelist."""

import gzip
import os
import re
import zlib
from typing import NamedTuple

from ..base.errors import InputError
from .source import PathLike, about
from .text import decode, quote, read_text

MOST_ORBITALS = 64
UNRESTRICTED = "unrestricted integrals, with other orbitals for each spin"

_COMMENT = re.compile(r"[!#].*")
_START = re.compile(r"^[ \t]*[&$]FCI\b", re.I | re.M)
_STRING = r"""'[^'\n]*'|"[^"\n]*\""""
_END = re.compile(rf"{_STRING}|(?P<end>[&$]END\b(\s*/)?|/|^[ \t]*[&$][ \t]*$)", re.I | re.M)
# A name, perhaps with a subscript, and its "="; or a flag that may stand alone.
_NAME = re.compile(r"\b([A-Z]\w*)\s*(?:\([^()]*\)\s*)?=|\b(KSYM|UHF|TREL|COMPLEX)\b", re.I)
_FALSE = re.compile(r"[+-]?0+|\.?F.*", re.I)

_REFUSED = {
    "TREL": "relativistic integrals, over spinors",
    **dict.fromkeys(["UHF", "IUHF"], UNRESTRICTED),
    "ST": "similarity-transformed integrals, which are not Hermitian",
    **dict.fromkeys(["IGENERAL", "ITGENERAL"], "general integrals, which need not be Hermitian"),
}
_COMPLEX_ORBITALS = "SYMLZ", "PROPBITLEN", "NPROP", "COMPLEX", "ICMPLX", "TCOMPLEX"


class Header(NamedTuple):
    """What a header says.

    Attributes:
        orbitals, electrons, ms2: NORB, NELEC and MS2. The last two may be left out.
        fourfold: it states that (pq|rs) and (qp|rs) are different integrals.
        suggests_complex: it has L_z or k-point labels, or a flag for complex numbers. Files over
            real orbitals carry these too, so they prove nothing.
    """

    orbitals: int
    electrons: int | None
    ms2: int | None
    fourfold: bool
    suggests_complex: bool


def is_fcidump(path: PathLike) -> bool:
    """From its first bytes. Any fault is left for the reader of matrices to name."""
    text = _head(path, 4096).replace(b"\0", b"").decode("ascii", "ignore").replace("\r", "\n")
    return _START.search(text) is not None


def read_header(path: PathLike) -> Header:
    """Only the start of the file is read, so a huge one can be refused at once."""
    try:
        namelist = divided(decode(_head(path, 2**20)))[0]
    except InputError:  # the whole file tells what is wrong
        text = read_text(path)
        with about(path):
            namelist = divided(text)[0]
    with about(path):
        return _header(_settings(namelist))


def divided(text: str) -> tuple[str, str, int]:
    """The namelist, what follows it, and the number of the line on which that begins."""
    text = _COMMENT.sub("", text)
    if not (start := _START.search(text)):
        raise InputError("is not a FCIDUMP file: it has no header that starts with &FCI")
    if not (end := next((x for x in _END.finditer(text, start.end()) if x["end"]), None)):
        raise InputError("the FCIDUMP header has no end, &END or /")
    return text[start.end() : end.start()], text[end.end() :], text.count("\n", 0, end.end()) + 1


def unsupported(dialect: str, sign: str) -> InputError:
    return InputError(
        f"this FCIDUMP holds {dialect} ({sign}). Only a Hermitian H with the same orbitals for "
        "both spins is supported: write it from RHF or ROHF orbitals"
    )


def _head(path: PathLike, count: int) -> bytes:
    """The first bytes of the content, or none if they cannot be read."""
    try:
        if not os.path.isfile(path):
            return b""
        with open(path, "rb") as file:
            head = file.read(count)
        if head.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                return packed.read(count)
    except (OSError, EOFError, zlib.error):
        return b""
    return head


def _settings(namelist: str) -> dict[str, list[str]]:
    """The values of each name. A repeated value, such as 4*1, is kept once."""
    pieces = _NAME.split(re.sub(_STRING, "text", namelist))[1:]
    settings: dict[str, list[str]] = {}
    for name, flag, text in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True):
        values = ["T"] if flag else re.sub(r"\b[0-9]+\*|[,;]", " ", text).split()
        values[1:] = [x for x in values[1:] if not x[0].isalpha()]  # less unknown flags
        key = (name or flag).upper()
        settings.setdefault("NORB" if key == "NORBS" else key, []).extend(values)
    return settings


def _header(settings: dict[str, list[str]]) -> Header:
    def is_set(name: str) -> bool:
        return not all(map(_FALSE.fullmatch, settings.get(name, [])))

    for name, dialect in _REFUSED.items():
        if is_set(name):
            raise unsupported(dialect, f"{name}={settings[name][0]}")
    if (size := _whole(settings, "NORB")) is None:
        raise InputError("the FCIDUMP header does not give NORB")
    if not 1 <= size <= MOST_ORBITALS:
        raise InputError(
            f"NORB={size}, but 1 to {MOST_ORBITALS} orbitals are supported: choose an active space"
        )
    counts = _whole(settings, "NELEC"), _whole(settings, "MS2")
    return Header(size, *counts, is_set("KSYM"), any(map(is_set, _COMPLEX_ORBITALS)))


def _whole(settings: dict[str, list[str]], name: str) -> int | None:
    if name not in settings:
        return None
    given = " ".join(dict.fromkeys(settings[name]))
    if not re.fullmatch(r"[+-]?[0-9]{1,18}", given):
        raise InputError(f"{name} in the header must be an integer, not {quote(given)}")
    return int(given)
