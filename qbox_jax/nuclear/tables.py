"""The index tables with which one part of H removes nucleons from the basis, and puts them back.

A part (pp, nn or pn) takes a pair out, multiplies by the two-body elements of the pairs with the
same M and parity, and puts a pair in. The two species factorise. What is left of the *outer* one
only looks on, so a tile of such spectators of one kind shares the tables of the *inner* one, and
those tables move whole runs of numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .basis import Basis, Census, grouped
from .species import Species, words_with

_TILE = 8
"""Spectators in a tile: enough for long runs, and few enough for the cache."""
_SMALL_TILE_WORK = 2**14
_WORTH_A_SHAPE = 4e5
"""Each shape of table is compiled, so it must save moving at least this many numbers."""


class Moves(NamedTuple):
    """A signed gather. A sign of 0 marks padding, or a state that is taken."""

    index: Array
    sign: Array


class Tiles(NamedTuple):
    """Tiles whose tables have one shape. A line is a state with the spectator left unnamed."""

    kind: Array  # (tiles,)
    rows: Moves  # from the basis: (tiles, lines, spectators)
    remove: Moves  # from the lines: (kinds, bins, pairs, what is left of the inner species)
    restore: Moves  # the transpose of that: (kinds, ways to remove, lines)


class Part(NamedTuple):
    """Blocks of pairs are packed into bins of one size, so that one batched product serves all."""

    states: np.ndarray  # (bins, pairs, 1 or 2), the protons' counted first; -1 for padding
    tiles: tuple[Tiles, ...]


def _shapes(species: tuple[Species, ...]) -> list[tuple[int, int, int]]:
    """For each part: the inner species, the bits taken from the outer, and from the inner."""
    shapes = [(k, 0, min(one.count, 2)) for k, one in enumerate(species) if one.count]
    if len(shapes) == 2:
        left = [math.comb(one.size, one.count - 1) for one in species]
        shapes.append((int(left[1] <= left[0]), 1, 1))
    return shapes


def table_bytes(census: Census) -> int:
    """An estimate of the memory that the tables take, with what is needed to build them."""
    total = 100 * sum(census.determinants)
    for inner, outer_bits, inner_bits in _shapes(census.species):
        one, other = census.species[inner], census.species[1 - inner]
        moves = other.size**outer_bits
        lines = census.dimension * (moves * other.count // (other.size - other.count + 1) + 1)
        total += 14 * (lines if outer_bits else census.dimension)
        inner_lines = min(census.determinants[inner], census.dimension) * moves
        total += 50 * inner_lines * math.comb(one.count, inner_bits)
    return total


def parts(basis: Basis) -> tuple[Part, ...]:
    return tuple(_Builder(basis, *shape).part() for shape in _shapes(basis.species))


class _Side:
    """One species with some bits taken out, in every way."""

    def __init__(self, basis: Basis, which: int, bits: int) -> None:
        species, self.words = basis.species[which], basis.words[which]
        self.kinds, self.left = basis.kinds[which], self.words
        singles = words_with(species.size, 1)
        for _ in range(bits):
            self.left = np.unique(np.hstack([self.left[self.left & b > 0] ^ b for b in singles]))
        self.left_charges = species.charges(self.left)
        self.masks = words_with(species.size, bits)
        self.charges = species.charges(self.masks, added=True)
        states = np.nonzero(self.masks[:, None] & singles)[1].reshape(len(self.masks), bits)
        self._passed = np.bitwise_xor.reduce(singles[states] - np.uint64(1), axis=1)
        self.states = states + which * basis.species[0].size

    def put_back(self, moves: np.ndarray, left: np.ndarray) -> Moves:
        """The determinants that these moves make of those left; shape (moves, left)."""
        words, masks = self.left[left], self.masks[moves, None]
        index = np.searchsorted(self.words, words | masks).clip(max=len(self.words) - 1)
        found = (self.words[index] == words | masks) & (words & masks == 0)
        odd = np.bitwise_count(words & self._passed[moves, None]).astype(np.int8) & 1
        return Moves(index, found * (1 - 2 * odd))


class _Kind(NamedTuple):
    rows: Moves  # (lines, spectators)
    remove: Moves  # (bins, pairs, left)


class _Builder:
    def __init__(self, basis: Basis, inner: int, outer_bits: int, inner_bits: int) -> None:
        self.basis, self.order = basis, slice(None, None, 1 if inner else -1)
        self.outer = _Side(basis, 1 - inner, outer_bits)
        self.inner = _Side(basis, inner, inner_bits)
        self.partners = basis.partners if inner else basis.partners.T
        self.ways = math.comb(basis.species[inner].count, inner_bits)
        self.pairs = np.indices((len(self.outer.masks), len(self.inner.masks))).reshape(2, -1)
        sums = self.outer.charges[self.pairs[0], :2] + self.inner.charges[self.pairs[1], :2]
        sums[:, 1] %= 2
        self.block_charges, block = grouped(sums)
        self.blocks = [np.flatnonzero(block == k) for k in range(len(self.block_charges))]
        self.places, self.shape = _packed([len(members) for members in self.blocks])
        charges, kind = grouped(self.inner.left_charges[:, :2])
        self.left = {tuple(key): np.flatnonzero(kind == k) for k, key in enumerate(charges)}

    def part(self) -> Part:
        sides = [self.outer.states[self.pairs[0]], self.inner.states[self.pairs[1]]]
        flat = np.hstack(sides[self.order])
        states = np.full((*self.shape, flat.shape[1]), -1)
        for members, place in zip(self.blocks, self.places, strict=True):
            states[place] = flat[members]
        charges, kind = grouped(self.outer.left_charges)
        kinds = [self._kind(np.flatnonzero(kind == k), key) for k, key in enumerate(charges)]
        return Part(states, tuple(_tiles(group, self.ways) for group in _by_size(kinds)))

    def _kind(self, spectators: np.ndarray, charges: np.ndarray) -> _Kind:
        outer = self.outer.put_back(np.arange(len(self.outer.masks)), spectators)
        made = np.where(outer.sign, self.outer.kinds[outer.index], -1).max(axis=1)
        exists = self.partners[made][:, self.inner.kinds] & (made >= 0)[:, None]
        line = (exists.cumsum(dtype=np.int32) - 1).reshape(exists.shape)
        move, word = np.nonzero(exists)
        rows = self.basis.rows(*[outer.index[move], word[:, None]][self.order])
        sector, found = self.basis.sector, []
        for members, (two_m, parity) in zip(self.blocks, self.block_charges, strict=True):
            rest = (
                sector.two_m - charges[0] - two_m,
                (charges[1] + parity + (sector.parity < 0)) % 2,
            )
            first, second = self.pairs[:, members]
            index, sign = self.inner.put_back(second, self.left.get(rest, members[:0]))
            sign = sign * exists[first[:, None], index]
            useful = sign.any(axis=0)
            found.append(Moves(line[first[:, None], index][:, useful], sign[:, useful]))
        remove = _blank(*self.shape, max(moves.sign.shape[1] for moves in found))
        for moves, place in zip(found, self.places, strict=True):
            _write(remove, place, moves)
        return _Kind(Moves(rows.astype(np.int32), outer.sign[move]), remove)


def _packed(sizes: list[int]) -> tuple[list[tuple[int, slice]], tuple[int, int]]:
    """Each block's place in bins as large as the largest, by first fit, and the bins' shape."""
    filled: list[int] = []
    places = {}
    for block in np.argsort(sizes)[::-1]:
        room = [k for k, used in enumerate(filled) if used + sizes[block] <= max(sizes)]
        if not room:
            filled.append(0)
        k = room[0] if room else len(filled) - 1
        places[block] = k, slice(filled[k], filled[k] + sizes[block])
        filled[k] += sizes[block]
    return [places[block] for block in range(len(sizes))], (len(filled), max(sizes))


def _by_size(kinds: list[_Kind]) -> list[list[_Kind]]:
    """Split the kinds wherever padding the rest to one shape would cost much."""
    kinds = sorted(kinds, key=lambda kind: -kind.remove.sign.size)
    sizes = np.array([kind.remove.sign.size for kind in kinds])
    counts = np.array([kind.rows.sign.shape[1] for kind in kinds])
    worth = max(_WORTH_A_SHAPE, 0.08 * sizes @ counts)

    def split(start: int, stop: int) -> list[list[_Kind]]:
        saved = (sizes[start] - sizes[start:stop]) * counts[start:stop][::-1].cumsum()[::-1]
        if saved.max() < worth:
            return [kinds[start:stop]]
        cut = start + int(saved.argmax())
        return split(start, cut) + split(cut, stop)

    return split(0, len(kinds))


def _tiles(kinds: list[_Kind], ways: int) -> Tiles:
    shape = np.max([kind.remove.sign.shape for kind in kinds], axis=0)
    lines, most = np.max([kind.rows.sign.shape for kind in kinds], axis=0)
    width = int(min(most, max(_TILE, _SMALL_TILE_WORK // shape.prod())))
    starts = [
        (k, start)
        for k, kind in enumerate(kinds)
        for start in range(0, kind.rows.sign.shape[1], width)
    ]
    rows = _blank(len(starts), lines, width)
    for tile, (k, start) in enumerate(starts):
        _write(rows, (tile,), Moves(*(x[:, start : start + width] for x in kinds[k].rows)))
    remove, restore = _blank(len(kinds), *shape), _blank(len(kinds), ways, lines)
    for k, kind in enumerate(kinds):
        _write(remove, (k,), kind.remove)
        index, sign = remove.index[k].ravel(), remove.sign[k].ravel()
        used = np.flatnonzero(sign)
        slots = used[np.argsort(index[used], kind="stable")].reshape(-1, ways).T
        _write(restore, (k,), Moves(slots, sign[slots]))
    return Tiles(np.array([k for k, _ in starts], np.int32), rows, remove, restore)


def _blank(*shape: int) -> Moves:
    return Moves(np.zeros(shape, np.int32), np.zeros(shape, np.int8))


def _write(whole: Moves, place: tuple[int | slice, ...], part: Moves) -> None:
    corner = tuple(map(slice, part.sign.shape))
    whole.index[place][corner] = np.where(part.sign, part.index, 0)
    whole.sign[place][corner] = part.sign
