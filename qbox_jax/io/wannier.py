"""Wannier90's seed_hr.dat, with the shifts of the seed_wsvec.dat beside it."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .cells import Line, content_lines
from .source import PathLike, about
from .text import parse_number, quote, read_text

_TOUCHING = re.compile(r"(?<=[0-9])(?=-[0-9]{4}\.)")  # a number that fills its field
_WHOLE = re.compile(r"[+-]?[0-9]{1,9}")
# Relative to the largest hopping: what is always put down to rounding, and what never is.
_NOISE, _COARSEST = 1e-7, 1e-3


class _Elements(NamedTuple):
    """H(R) over its degeneracy, and the line on which each element stands."""

    vectors: np.ndarray
    matrices: np.ndarray
    lines: np.ndarray


def read_hoppings(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The lattice vectors R in ascending order, and for each the matrix that exp(i k R) multiplies.

    That of -R is exactly its adjoint. They are real if all imaginary parts are rounding.
    """
    text = read_text(path)
    with about(path):
        elements, rounding = _elements(text)
        _require_hermitian(elements, rounding)
    vectors, matrices, _ = elements
    if abs(matrices.imag).max() <= rounding:
        matrices = matrices.real
    if beside := _shift_file(Path(path)):
        text = read_text(beside)
        # With this mark, Wannier90 has already moved the elements.
        if "write_ndegen_applied=.true." not in text.partition("\n")[0]:
            with about(beside):
                vectors, matrices, _ = shifted = _shifted(vectors, matrices, text)
                _require_hermitian(shifted, rounding * len(elements.vectors))
    vectors, matrices = _completed(vectors, matrices)
    return vectors, (matrices + _mirrored(matrices).conj()) / 2


def _shift_file(path: Path) -> Path | None:
    seed, found, _ = path.name.rpartition("_hr.dat")
    names = (f"{seed}_wsvec.dat{ending}" for ending in ("", ".gz") if found)
    return next(filter(Path.exists, map(path.with_name, names)), None)


def _content(text: str) -> list[Line]:
    """Without the comment, which is the first line whatever it holds."""
    lines = content_lines(text.partition("\n")[2], 2)
    is_late = lines and not text.partition("\n")[0].strip() and lines[0][1].strip()[0].isalpha()
    return lines[1:] if is_late else lines


def _integers(line: Line, what: str, count: int | None = None, least: float = -np.inf) -> list[int]:
    words = line[1].split()
    are_whole = all(_WHOLE.fullmatch(x) and int(x) >= least for x in words)
    if not are_whole or count not in (None, len(words)):
        raise InputError(f"line {line[0]} should hold {what}, but is {quote(line[1].strip())}")
    return list(map(int, words))


def _cut(lines: list[Line], what: str) -> InputError:
    return InputError(
        f"the file is truncated: it ends at line {lines[-1][0] if lines else 1}, {what}"
    )


def _elements(text: str) -> tuple[_Elements, float]:
    """Also how far the rounding of the file can part two numbers that are equal."""
    lines = _content(text)
    if len(lines) < 2:
        raise _cut(lines, "before the numbers of orbitals and of lattice vectors")
    (size,) = _integers(lines[0], "the number of orbitals of a Wannier90 _hr.dat", 1, 1)
    (count,) = _integers(lines[1], "the number of lattice vectors", 1, 1)
    weights: list[int] = []
    start, what = 2, f"some of the {count} degeneracies that line {lines[1][0]} announces"
    while len(weights) < count:
        if start == len(lines):
            raise _cut(lines, f"without {what}")
        weights += _integers(lines[start], what, least=1)
        start += 1
    if len(weights) > count:
        raise InputError(
            f"line {lines[start - 1][0]} brings the degeneracies to {len(weights)}, but line "
            f"{lines[1][0]} announces {count}"
        )
    table, numbers = _table(lines[start:]), np.array([number for number, _ in lines[start:]], int)
    indices, values = table[:, :5].astype(int), table[:, 5] + 1j * table[:, 6]
    if (wrong := ((indices[:, 3:] < 1) | (indices[:, 3:] > size)).any(axis=1)).any():
        raise InputError(f"line {numbers[wrong.argmax()]} has an orbital outside 1 to {size}")
    _require_blocks(indices, numbers, size)
    announced = f"{count * size**2:,} elements of {size} orbitals and {count} lattice vectors"
    if len(table) < count * size**2:
        raise _cut(lines, f"after {len(table):,} of the {announced}")
    if len(table) > count * size**2:
        raise InputError(f"line {numbers[count * size**2]} goes beyond the {announced}")
    order = np.lexsort([indices[:, 4], indices[:, 3], np.arange(len(table)) // size**2])
    matrices = values[order].reshape(count, size, size) / np.array(weights)[:, None, None]
    is_hopping = indices[:, :3].any(axis=1) | (indices[:, 3] != indices[:, 4])
    largest = abs(values[is_hopping]).max(initial=0) or abs(values).max()
    rounding = np.clip(1.01 * _last_digit(table[:, 5:]), _NOISE * largest, _COARSEST * largest)
    vectors = indices[:: size**2, :3]
    return _Elements(vectors, matrices, numbers[order].reshape(matrices.shape)), float(rounding)


def _table(lines: list[Line]) -> np.ndarray:
    """The rows R1 R2 R3 m n Re Im."""
    with contextlib.suppress(ValueError):
        table = np.loadtxt([line for _, line in lines], ndmin=2) if lines else np.zeros((0, 7))
        if table.shape[1] == 7 and (abs(table) < 1e9).all() and not (table[:, :5] % 1).any():
            return table
    rows = []
    for number, line in lines:
        words = _TOUCHING.sub(" ", line).split()
        if len(words) != 7 or not all(map(_WHOLE.fullmatch, words[:5])):
            cut = "; the file may be truncated" * (number == lines[-1][0])
            raise InputError(
                f"line {number} should hold R1 R2 R3 m n and a real and an imaginary part, but is "
                f"{quote(' '.join(words))}{cut}"
            )
        with about(f"line {number}"):
            rows.append(list(map(parse_number, words)))
    return np.array(rows)


def _require_blocks(indices: np.ndarray, numbers: np.ndarray, size: int) -> None:
    """Each lattice vector has one run of lines, which holds each pair of orbitals once."""
    starts = np.arange(len(indices)) // size**2 * size**2
    if (wrong := (indices[:, :3] != indices[starts, :3]).any(axis=1)).any():
        k = wrong.argmax()
        raise InputError(
            f"line {numbers[k]} has R = {_shown(indices[k, :3])}, but R = "
            f"{_shown(indices[starts[k], :3])} has had only {k - starts[k]} of its {size**2} "
            "elements"
        )
    _require_once(indices, numbers)


def _require_once(indices: np.ndarray, numbers: np.ndarray) -> None:
    order = np.lexsort(indices.T)
    if len(same := np.flatnonzero((indices[order[1:]] == indices[order[:-1]]).all(axis=1))):
        k = same[order[same + 1].argmin()]
        raise InputError(
            f"line {numbers[order[k + 1]]} repeats the element of line {numbers[order[k]]}"
        )


def _last_digit(values: np.ndarray) -> float:
    """The largest power of ten of which they are all multiples, or 0."""
    sample = values[values != 0]
    sample = sample[:: len(sample) // 10_000 + 1]
    units = (10.0**-d for d in range(13) if np.array_equal(sample.round(d), sample))
    return next(units, 0.0)


def _shifted(vectors: np.ndarray, matrices: np.ndarray, text: str) -> _Elements:
    """Each element, shared equally among the vectors R + T that the file lists for it."""
    lines, size = _content(text), matrices.shape[1]
    blocks = {tuple(vector): k for k, vector in enumerate(vectors.tolist())}
    heads, shifts, at = [], [], 0
    known: dict[str, list[int]] = {}
    while at < len(lines):
        *vector, m, n = _integers(lines[at], "R1 R2 R3 m n", 5)
        if tuple(vector) not in blocks or not (0 < m <= size and 0 < n <= size):
            raise InputError(
                f"line {lines[at][0]} has an element that the _hr.dat lacks: the two files are "
                "not from one run"
            )
        (count,) = _integers(lines[at + 1], "a count", 1, 1) if at + 1 < len(lines) else [1]
        if at + 2 + count > len(lines):
            raise _cut(lines, f"within the shifts of line {lines[at][0]}")
        heads.append((blocks[tuple(vector)], m - 1, n - 1, count, lines[at][0]))
        for line in lines[at + 2 : at + 2 + count]:
            if line[1] not in known:
                known[line[1]] = _integers(line, "a shift T1 T2 T3", 3)
            shifts.append(known[line[1]])
        at += 2 + count
    table = np.array(heads, int).reshape(-1, 5)
    _require_once(table[:, :3], table[:, 4])
    if len(table) < matrices.size:
        raise InputError(
            f"it ends at line {lines[-1][0] if lines else 1} with {len(table):,} of the "
            f"{matrices.size:,} elements of the _hr.dat: it is truncated, or from another run"
        )
    block, row, column, counts, numbers = np.repeat(table, table[:, 3], axis=0).T
    moved, which = np.unique(vectors[block] + shifts, axis=0, return_inverse=True)
    places, shape = (which.ravel(), row, column), (len(moved), size, size)
    result = _Elements(moved, np.zeros(shape, matrices.dtype), np.zeros(shape, int))
    np.add.at(result.matrices, places, matrices[block, row, column] / counts)
    result.lines[places] = numbers
    return result


def _completed(vectors: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With R = 0 and each -R, whose blocks are zero if they are new. Then -R mirrors R in order."""
    listed = np.concatenate([vectors, -vectors, np.zeros((1, 3), int)])
    complete, which = np.unique(listed, axis=0, return_inverse=True)
    placed = np.zeros((len(complete), *blocks.shape[1:]), blocks.dtype)
    placed[which.ravel()[: len(vectors)]] = blocks
    return complete, placed


def _mirrored(blocks: np.ndarray) -> np.ndarray:
    return blocks[::-1].swapaxes(1, 2)


def _require_hermitian(elements: _Elements, rounding: float) -> None:
    vectors, matrices = _completed(elements.vectors, elements.matrices)
    lines = _completed(elements.vectors, elements.lines)[1]
    gaps = matrices - _mirrored(matrices).conj()
    wrong = (np.maximum(abs(gaps.real), abs(gaps.imag)) > rounding) & (lines > 0)
    if wrong.any():
        k, m, n = np.argwhere(wrong)[lines[wrong].argmin()]
        other = _mirrored(lines)[k, m, n]
        found = (
            f"line {other} gives {_mirrored(matrices)[k, m, n]:.7g}" if other else "none gives any"
        )
        raise InputError(
            f"not Hermitian: with its weight, line {lines[k, m, n]} gives {matrices[k, m, n]:.7g} "
            f"for R = {_shown(vectors[k])} and the orbitals {m + 1}, {n + 1}, but {found} for -R "
            f"and {n + 1}, {m + 1}"
        )


def _shown(vector: np.ndarray) -> str:
    return str(tuple(vector.tolist()))
