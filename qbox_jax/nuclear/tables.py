"""The index tables with which one part of H (pp, nn or pn) acts on the basis.

The two species factorise. The *outer* one, less a nucleon in the pn part, only looks on. A *line*
is the rest of a state: the inner species and that nucleon. Spectators of one kind share their
lines, so a *tile* of them shares its tables, and each entry moves a whole run of numbers.

The part is tabulated on the lines of each kind if that takes the room of a few vectors. If not, as
when there is one species, each product takes a pair out of each line, multiplies by the two-body
elements of the pairs with the same M and parity, and puts a pair back.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import Array
from .basis import Basis, Census, grouped
from .moves import Moves, Side
from .species import Species

_WIDTHS = 1, 2, 4, 8, 12, 16, 20, 24
"""Spectators in a tile. More would fall out of the cache."""
_READING_TABLES = 6
"""For each tile, that costs as much as so many spectators."""
_ENTRIES_PER_STATE = 20
"""The most that is tabulated. The whole matrix has hundreds."""


class Pattern(NamedTuple):
    """Compressed rows on the lines of each kind."""

    columns: Array  # (kinds, entries)
    starts: Array  # (kinds, lines + 1)


class Pairs(NamedTuple):
    remove: Moves  # from the lines: (kinds, bins, pairs, what is left of the inner species)
    restore: Moves  # the transpose of that: (kinds, ways to remove, lines)


class Tiles(NamedTuple):
    kind: Array  # (tiles,)
    rows: Moves  # from the basis: (tiles, lines, spectators)
    action: Pattern | Pairs


class Part(NamedTuple):
    """Blocks of pairs are packed into bins of one size, so that one batched product serves all."""

    states: np.ndarray  # (bins, pairs, 1 or 2), the protons' counted first; -1 for padding
    tiles: Tiles
    tabulation: scipy.sparse.coo_array | None  # from the bins' matrices to the pattern's entries
    work: int  # about how many numbers one product moves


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
        removals = min(census.determinants[inner], census.dimension) * moves
        removals *= math.comb(one.count, inner_bits)
        entries = min(removals * 2 * one.size, _ENTRIES_PER_STATE * census.dimension)
        total += 50 * removals + 50 * entries
    return total


def parts(basis: Basis) -> tuple[Part, ...]:
    return tuple(_Builder(basis, *shape).part() for shape in _shapes(basis.species))


class _Kind(NamedTuple):
    rows: Moves  # (lines, spectators)
    remove: list[Moves]  # for each block of pairs: (pairs, what is left)


class _Builder:
    def __init__(self, basis: Basis, inner: int, outer_bits: int, inner_bits: int) -> None:
        self.basis, self.order = basis, slice(None, None, 1 if inner else -1)
        self.outer = Side(basis, 1 - inner, outer_bits)
        self.inner = Side(basis, inner, inner_bits)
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
        charges, which = grouped(self.outer.left_charges)
        kinds = [self._kind(np.flatnonzero(which == k), key) for k, key in enumerate(charges)]
        kind, rows = _tiled([one.rows for one in kinds])
        lines, spectators = rows.sign.shape[1], rows.sign[:, 0].size
        counts = (np.count_nonzero(x.sign, axis=0) for one in kinds for x in one.remove)
        entries = sum(int(count @ count) for count in counts)
        if len(self.outer.left) == 1 or entries > _ENTRIES_PER_STATE * self.basis.size:
            pairs = self._pairs(kinds, lines)
            work = spectators * pairs.remove.sign[0].size
            return Part(states, Tiles(kind, rows, pairs), None, work)
        pattern, tabulation = self._tabulated(kinds, lines)
        work = spectators * (lines + pattern.columns.shape[1] // 8)
        return Part(states, Tiles(kind, rows, pattern), tabulation, work)

    def _kind(self, spectators: np.ndarray, charges: np.ndarray) -> _Kind:
        outer = self.outer.put_back(np.arange(len(self.outer.masks)), spectators)
        made = np.where(outer.sign, self.outer.kinds[outer.source], -1).max(axis=1)
        exists = self.partners[made][:, self.inner.kinds] & (made >= 0)[:, None]
        line = (exists.cumsum(dtype=np.int32) - 1).reshape(exists.shape)
        move, word = np.nonzero(exists)
        rows = self.basis.rows(*[np.asarray(outer.source)[move], word[:, None]][self.order])
        sector, remove = self.basis.sector, []
        for members, added in zip(self.blocks, self.block_charges, strict=True):
            two_m, parity = (sector.two_m, sector.parity < 0) - charges[:2] - added
            first, second = self.pairs[:, members]
            left = self.left.get((two_m, parity % 2), members[:0])
            index, sign = self.inner.put_back(second, left)
            sign = sign * exists[first[:, None], index]
            useful = sign.any(axis=0)
            remove.append(Moves(line[first[:, None], index][:, useful], sign[:, useful]))
        return _Kind(Moves(rows.astype(np.int32), outer.sign[move]), remove)

    def _pairs(self, kinds: list[_Kind], lines: int) -> Pairs:
        left = max(moves.sign.shape[1] for kind in kinds for moves in kind.remove)
        remove = Moves.blank(len(kinds), *self.shape, left)
        restore = Moves.blank(len(kinds), self.ways, lines)
        for k, kind in enumerate(kinds):
            for moves, place in zip(kind.remove, self.places, strict=True):
                remove.write((k, *place), moves)
            index, sign = remove.source[k].ravel(), remove.sign[k].ravel()
            used = np.flatnonzero(sign)
            slots = used[np.argsort(index[used], kind="stable")].reshape(-1, self.ways).T
            restore.write((k,), Moves(slots, sign[slots]))
        return Pairs(remove, restore)

    def _tabulated(self, kinds: list[_Kind], lines: int) -> tuple[Pattern, scipy.sparse.coo_array]:
        (bins, size), keys, terms = self.shape, [], []
        for kind in kinds:
            found = []
            for (index, sign), (which, span) in zip(kind.remove, self.places, strict=True):
                signs = sign[:, None] * sign
                bra, ket, left = place = np.nonzero(signs)
                key = index[bra, left].astype(np.int64) * lines + index[ket, left]
                element = (which * size + span.start + bra) * size + span.start + ket
                found.append((key, element.astype(np.int32), signs[place]))
            key, element, sign = map(np.concatenate, zip(*found, strict=True))
            key, entry = np.unique(key, return_inverse=True)
            keys.append(key)
            terms.append((entry, element, sign))
        most = max(map(len, keys))
        columns = np.array([np.pad(key % lines, (0, most - len(key))) for key in keys], np.int32)
        starts = np.array(
            [key.searchsorted(lines * np.arange(lines + 1)) for key in keys], np.int32
        )
        entries = np.concatenate([(k * most + x[0]).astype(np.int32) for k, x in enumerate(terms)])
        elements, signs = (np.concatenate([x[k] for x in terms]) for k in (1, 2))
        shape = columns.size, bins * size**2
        return Pattern(columns, starts), scipy.sparse.coo_array((signs, (entries, elements)), shape)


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


def _tiled(kinds: list[Moves]) -> tuple[np.ndarray, Moves]:
    """The kind of each tile, and its rows."""
    counts = [rows.sign.shape[1] for rows in kinds]
    width = min(_WIDTHS, key=lambda w: (w + _READING_TABLES) * sum(-(-n // w) for n in counts))
    starts = [(k, start) for k, count in enumerate(counts) for start in range(0, count, width)]
    tiles = Moves.blank(len(starts), max(len(rows.sign) for rows in kinds), width)
    for tile, (k, start) in enumerate(starts):
        tiles.write((tile,), Moves(*(x[:, start : start + width] for x in kinds[k])))
    return np.array([k for k, _ in starts], np.int32), tiles
