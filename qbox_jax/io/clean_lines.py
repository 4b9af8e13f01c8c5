"""A fast proof that every line of a Matrix Market body is plain numbers and nothing more.

SciPy's parser stops at the first character that it does not expect and skips the rest of the line,
so it takes `1.5D+02` for 1.5. It is given only text that has passed here. A regular expression
would take several times as long as the parser; instead, each class of characters becomes a bit
mask, and one cursor for each line moves through the masks, 64 characters to an operation.
"""

import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

_CHUNK = 1 << 21


def count_clean_lines(data: bytes | mmap.mmap, start: int, fields: str) -> int | None:
    """The number of lines from `start` on that are not blank, or None if one is not clean.

    `fields` has one letter for each number of a line: "i" an integer, "r" a real number. The last
    line must end in a newline. A run of 64 or more digits or blanks may be taken as not clean.
    """
    if data[-1:] != b"\n":
        return None
    cuts = [start]
    while cuts[-1] < len(data):
        cuts.append(data.find(b"\n", min(cuts[-1] + _CHUNK, len(data) - 1)) + 1)

    def count(span: tuple[int, int]) -> int | None:
        return _count(np.frombuffer(data, np.uint8, span[1] - span[0], span[0]), fields)

    # Once glibc has freed a block this large, it stops returning the masks' pages after each chunk.
    np.empty(min(len(data), 8 * _CHUNK), np.uint8)
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        counts = list(pool.map(count, pairwise(cuts)))
    return None if None in counts else sum(filter(None, counts))


def _count(text: np.ndarray, fields: str) -> int | None:
    if text.min() < ord("\t"):
        return None
    flags = np.zeros(len(text) // 64 * 64 + 64, bool)

    def mask(compare: np.ufunc, character: str) -> np.ndarray:
        compare(text, ord(character), out=flags[: len(text)])
        return np.packbits(flags, bitorder="little").view("<u8")

    newline = mask(np.equal, "\n")
    blank = mask(np.less_equal, " ") ^ newline
    digit = mask(np.less_equal, "9") ^ mask(np.less, "0")
    minus = mask(np.equal, "-")
    if "r" in fields:
        point = mask(np.equal, ".")
        letter = mask(np.equal, "e") | mask(np.equal, "E")
        sign = minus | mask(np.equal, "+")

    # A cursor that meets the wrong character is dropped, and so never reaches its newline.
    cursor = _step(newline)
    cursor[0] |= 1
    cursor = _skip(cursor, blank)
    empty = cursor & newline
    for place, field in enumerate(fields):
        if place:
            cursor = _skip(cursor & blank, blank)
        # Two minus signs in a row pass here; SciPy refuses them, as it does a point on its own.
        cursor = _skip(cursor, minus)
        if field == "i":
            cursor = _skip(cursor & digit, digit)
            continue
        cursor = _skip(cursor & (digit | point), digit)
        cursor = _skip(_maybe(cursor, point), digit)
        exponent = _maybe(_step(cursor & letter), sign)
        cursor = (cursor & ~letter) | _skip(exponent & digit, digit)
    cursor = _skip(cursor, blank)
    return int(np.bitwise_count(cursor).sum()) if np.array_equal(cursor | empty, newline) else None


def _step(cursor: np.ndarray) -> np.ndarray:
    """Move every cursor one character on."""
    moved = cursor << 1
    moved[1:] |= cursor[:-1] >> 63
    return moved


def _maybe(cursor: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Move the cursors that stand on a character of this kind one character on."""
    hit = cursor & kind
    return (cursor ^ hit) | _step(hit)


def _skip(cursor: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Move every cursor past a run of this kind: in a sum, the carry runs to the run's end."""
    total = cursor + kind
    total[1:] += total[:-1] < kind[:-1]
    total &= ~kind
    return total
