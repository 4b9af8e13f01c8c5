"""The index tables of a two-body Hamiltonian of two species: protons and neutrons, or two spins.

A state is a product of two determinants. H has up to three *parts*: one within each species, and
one between them. A part takes a pair of particles out of a state, multiplies by the elements among
the pairs that have the same charges, and puts a pair back.

For each species, a *remainder* is a determinant less the 0, 1 or 2 particles that the part takes,
and a *move* puts such particles back. The tables list the moves of each species alone, so with two
species they grow as the root of the dimension. The remainders of the *outer* species are worked on
side by side. A *line* holds their amplitudes for one move and one determinant of the *inner*.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from ..base.arrays import Array
from ..base.errors import MemoryLimitError

_LANES = 8
"""The outer remainders that the kernel works on at once. With fewer in a group, lanes are idle."""
_STEP_ENTRIES = 2**19
"""The most amplitudes of one vector that a step of the JAX form should hold."""
_BUILT_AT_ONCE = 2**20


class Determinants(NamedTuple):
    """Those of one species. The row of a state is the sum of two bases and an offset.

    Attributes:
        words: ascending. Each stands for the creation operators of its bits, the lowest leftmost.
        kinds: of each word. Words are of one kind if, and only if, they have the same charges.
        base: of each word.
        charges: what each bit adds; shape (bits, 2 or more). H conserves the sum of the first
            column, and of the second modulo 2. The others only truncate the basis.
    """

    words: np.ndarray
    kinds: np.ndarray
    base: np.ndarray
    charges: np.ndarray

    @property
    def particles(self) -> int:
        return int(self.words[0]).bit_count()


class Side(NamedTuple):
    """The moves of one species. Remainders with the same charges form a group.

    Attributes:
        made: the kind that a move makes of a group, or -1; shape (groups, moves).
        place: where in ``target`` that move has one entry for each member of the group.
        target: the sign, times 1 + the rank of the determinant in its kind; 0 if there is none.
        counts: the members of each group.
        starts, base: where each kind begins in ``base``, which is sorted by kind.
    """

    made: Array
    place: Array
    target: Array
    counts: Array
    starts: Array
    base: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Part:
    """The tables of one part. ``kernel/two_body.cpp`` reads them in this order.

    Attributes:
        offset: for an outer and an inner kind, or -1 if they make no state.
        blocks: for an outer and an inner group, the block of pairs that acts, or -1.
        pairs: the outer and the inner move; shape (blocks, most pairs, 2), padded with -1.
        lines: how many each outer group has.
        tiles: for the JAX form, the group and first member of each run of outer remainders.
        visits: the same for the inner runs that each outer group meets, padded with -1.
        sizes: the lengths of those two kinds of run, and the most lines.
    """

    outer: Side
    inner: Side
    offset: Array
    blocks: Array
    pairs: Array
    lines: Array
    tiles: Array
    visits: Array
    sizes: tuple[int, int, int] = dataclasses.field(metadata={"static": True})


def parts(
    species: tuple[Determinants, Determinants], offset: np.ndarray
) -> tuple[tuple[Part, ...], tuple[np.ndarray, ...]]:
    """The tables of each part, and the bits of its pairs.

    Those have shape (blocks, most pairs, 1 or 2), with -1 for padding. They ascend, and are counted
    over both species. A species with one particle has single bits in the place of pairs.
    """
    counts = [min(one.particles, 2) for one in species]
    taken = [bits for bits in ((counts[0], 0), (0, counts[1])) if any(bits)]
    built = [_part(species, offset, bits) for bits in taken + [(1, 1)] * all(counts)]
    return tuple(part for part, _ in built), tuple(bits for _, bits in built)


def table_bytes(determinants: int, bits: int, particles: int) -> int:
    """An estimate of the memory for the tables of one species, and for building them."""
    blocked = (bits / (bits - particles + 1)) ** 2  # moves that a remainder blocks have entries too
    per_word = 100 + 24 * particles + (12 + 8 * blocked) * math.comb(particles, 2)
    return int(determinants * per_word)


def words_with(size: int, count: int) -> np.ndarray:
    """Every word with ``count`` of its lowest ``size`` bits set, as itertools orders them."""
    choices = itertools.combinations(range(size), count)
    return np.array([sum(1 << bit for bit in bits) for bits in choices], np.uint64)


def grouped(charges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of small integers, and which of them each row is."""
    which = np.zeros(len(charges), np.int64)
    for column in charges.T:
        _, first, which = np.unique((which << 16) + column, return_index=True, return_inverse=True)
    return charges[first], which


def charges_of(words: np.ndarray, of_bits: np.ndarray) -> np.ndarray:
    """The sums of the charges of their bits, with the second modulo 2."""
    total = np.zeros((len(words), of_bits.shape[1]), np.int16)
    bits = (np.arange(256)[:, None] >> np.arange(8)) & 1
    for first in range(0, len(of_bits), 8):
        eight = of_bits[first : first + 8]
        of_byte = (bits[:, : len(eight)] @ eight).astype(np.int16)
        total += of_byte[(words >> np.uint64(first)).astype(np.uint8)]
    total[:, 1] %= 2
    return total


class _Moves:
    """The `Side` of a species that gives up so many particles.

    Attributes:
        bits, added: those that each move sets, and their charges.
        charges, counts: of each group of remainders.
        kind_charges: of each kind of determinant.
        reach: how many moves make each kind of each group; shape (groups, kinds).
    """

    def __init__(self, species: Determinants, taken: int) -> None:
        words, size = species.words, len(species.charges)
        singles, self._masks = words_with(size, 1), words_with(size, taken)
        self.bits = np.nonzero(self._masks[:, None] & singles)[1].reshape(len(self._masks), taken)
        self.added = charges_of(self._masks, species.charges)
        left = words
        for _ in range(taken):
            left = np.concatenate([left[left & bit > 0] ^ bit for bit in singles])
            left.sort()
            left = left[np.append(True, left[1:] != left[:-1])]
        self.charges, groups = grouped(charges_of(left, species.charges))
        self.counts = np.bincount(groups)
        members = np.split(left[np.argsort(groups, kind="stable")], self.counts.cumsum()[:-1])

        order = np.argsort(species.kinds, kind="stable")
        starts = np.append(0, np.bincount(species.kinds).cumsum())
        self.kind_charges = charges_of(words[order[starts[:-1]]], species.charges)
        ranks = (np.argsort(order) - starts[species.kinds] + 1).astype(np.int32)
        made, place, target = self._targets(words, ranks, members)
        tables = made, place, target, self.counts, starts, species.base[order]
        self.side = Side(*(table.astype(np.int32, copy=False) for table in tables))
        self.reach = np.zeros((len(made), len(self.kind_charges)))
        np.add.at(self.reach, (np.nonzero(made >= 0)[0], made[made >= 0]), 1)

    def _targets(
        self, words: np.ndarray, ranks: np.ndarray, members: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first three tables of the `Side`."""
        made = self._made()
        lengths = (made >= 0) * self.counts[:, None]
        if (entries := int(lengths.sum())) > np.iinfo(np.int32).max:
            raise MemoryLimitError(f"the tables of H need {entries:,} entries; the limit is 2^31")
        place = (lengths.cumsum().reshape(made.shape) - lengths) * (made >= 0)
        target = np.empty(entries, np.int32)
        below = (np.uint64(1) << self.bits.astype(np.uint64)) - np.uint64(1)
        passed = np.bitwise_xor.reduce(below, axis=1)  # the bits that each move's sign counts
        for group, left in enumerate(members):
            moves, step = np.flatnonzero(made[group] >= 0), max(_BUILT_AT_ONCE // len(left), 1)
            for some in np.split(moves, range(step, len(moves), step)):
                whole = left | self._masks[some, None]
                index = np.searchsorted(words, whole).clip(max=len(words) - 1)
                odd = np.bitwise_count(left & passed[some, None]).astype(np.int8) & 1
                signed = ranks[index] * ((words[index] == whole) * (1 - 2 * odd))
                target[place[group, some[0]] :][: signed.size] = signed.ravel()
                made[group, some[~signed.any(axis=1)]] = -1
        return made, place, target

    def _made(self) -> np.ndarray:
        sums = self.charges[:, None] + self.added
        sums[..., 1] %= 2
        kinds = len(self.kind_charges)
        distinct, which = grouped(np.vstack([self.kind_charges, sums.reshape(-1, sums.shape[2])]))
        kind = np.full(len(distinct), -1)
        kind[which[:kinds]] = np.arange(kinds)
        return kind[which[kinds:]].reshape(sums.shape[:2])


def _part(
    species: tuple[Determinants, Determinants], offset: np.ndarray, taken: tuple[int, int]
) -> tuple[Part, np.ndarray]:
    sides = [_Moves(one, count) for one, count in zip(species, taken, strict=True)]
    live = sides[0].reach @ (offset >= 0) @ sides[1].reach.T  # pairs, for each two groups
    counts = [moves.counts for moves in sides]
    padded = [-(-count // _LANES) * _LANES for count in counts]
    costs = padded[0] @ live**2 @ counts[1], counts[0] @ live**2 @ padded[1]
    # The outer species is best one that has no moves, or else the first, whose rows are runs.
    usual = int(not taken[1])
    first = usual if costs[usual] <= 2 * costs[1 - usual] else 1 - usual
    outer, inner = sides[first], sides[1 - first]
    offset, live = (offset.T, live.T) if first else (offset, live)

    one, other = np.argwhere(offset >= 0)[0]
    total = outer.kind_charges[one] + inner.kind_charges[other]
    blocks, pairs = _blocks(outer, inner, total, live > 0)
    lines = (outer.reach @ (offset >= 0) @ np.diff(inner.side.starts)).astype(int)
    tiles, visits, sizes = _steps(outer.counts, inner.counts, live > 0, pairs.shape[1])
    offset, blocks, pairs, lines, tiles, visits = (
        x.astype(np.int32, order="C") for x in (offset, blocks, pairs, lines, tiles, visits)
    )
    static = *sizes, int(lines.max())
    part = Part(outer.side, inner.side, offset, blocks, pairs, lines, tiles, visits, static)

    bits = sides[0].bits[pairs[..., first]], sides[1].bits[pairs[..., 1 - first]]
    joined = np.concatenate([bits[0], bits[1] + len(species[0].charges)], axis=2)
    return part, np.where(pairs[..., :1] < 0, -1, joined)


def _blocks(
    outer: _Moves, inner: _Moves, total: np.ndarray, live: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A block is the pairs that add what two groups lack of the total charges."""

    def key(charges: np.ndarray) -> np.ndarray:
        return 2 * charges[..., 0].astype(int) + charges[..., 1] % 2

    lacking = key(total[:2] - outer.charges[:, None, :2] - inner.charges[:, :2])
    keys = np.unique(lacking[live])
    added = key(inner.added[:, None] + outer.added)
    members = [np.argwhere(added == one)[:, ::-1] for one in keys]
    pairs = np.full((len(keys), max(map(len, members)), 2), -1)
    for block, found in zip(pairs, members, strict=True):
        block[: len(found)] = found
    return np.where(live, np.searchsorted(keys, lacking), -1), pairs


def _steps(
    outer: np.ndarray, inner: np.ndarray, live: np.ndarray, block_size: int
) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """Cut the groups into runs of equal length, as the loop of the JAX form needs."""
    inner_length = _run_length(inner, 64)
    runs = _runs(inner, inner_length)
    met = live[:, runs[:, 0]]
    visits = np.full((len(outer), met.sum(axis=1).max(), 2), -1)
    visits[np.nonzero(met)[0], (met.cumsum(axis=1) - 1)[met]] = runs[np.nonzero(met)[1]]
    room = _STEP_ENTRIES // (visits.shape[1] * inner_length * block_size)
    outer_length = _run_length(outer, max(room, _LANES))
    return _runs(outer, outer_length), visits, (outer_length, inner_length)


def _run_length(counts: np.ndarray, most: int) -> int:
    """The power of two that wastes least, if each run costs as much as four more members."""
    lengths = (2**power for power in range(most.bit_length()))
    return min(lengths, key=lambda length: (length + 4) * (-(-counts // length)).sum())


def _runs(counts: np.ndarray, length: int) -> np.ndarray:
    return np.array([(k, x) for k, count in enumerate(counts) for x in range(0, count, length)])
