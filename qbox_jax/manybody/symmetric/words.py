"""A group as ``kernel/orbits.cpp`` takes it, and the kernel's search for representatives."""

import itertools

import numpy as np

from ...base import kernel
from ..sector import Cut, Half
from .packing import Packing

_MOST_ELEMENTS = 2**13
"""Of a group. The kernel holds up to 16 kB for each."""
_STATES_AT_ONCE = 2**24


def library_for(packing: Packing) -> kernel.Library | None:
    """The kernel, if there is one and it takes these states and this group."""
    return (
        kernel.library() if packing.count == 1 and packing.group.order <= _MOST_ELEMENTS else None
    )


def images(packing: Packing, levels: np.ndarray) -> np.ndarray:
    """Of states (k, modes), as words of shape (k, order)."""
    return packing.images(levels, slice(None), 0).astype(np.uint64)


def group_arrays(packing: Packing) -> tuple[np.ndarray, ...]:
    """In the order of the kernel's Group. Sums wrap around, so a negative stride is a large one."""
    group, count = packing.group, len(packing.widths)
    of_zero = images(packing, np.zeros((1, count), int))[0]
    strides = np.uint64(1) << packing.offsets.astype(np.uint64)
    of_modes = np.where(group.reverses, -strides[group.images], strides[group.images]).T
    of_bits = np.zeros((64, group.order), np.uint64)
    for m, (offset, width) in enumerate(zip(packing.offsets, packing.widths, strict=True)):
        of_bits[offset : offset + width] = of_modes[m] << np.arange(width, dtype=np.uint64)[:, None]
    of_bytes = np.zeros((max(1, -(-packing.bits // 8)), 256, group.order), np.uint64)
    for bit in range(8):
        added = of_bits[bit::8][: len(of_bytes), None]
        np.add(of_bytes[:, : 2**bit], added, out=of_bytes[:, 2**bit : 2 ** (bit + 1)])

    # For each fermion, the later ones that an element puts before it.
    inversions, bits = np.zeros((group.order, 64), np.uint64), strides[group.fermions]
    ranks = group.ranks[group.images[:, group.fermions]]
    for k, m in enumerate(group.fermions):
        inversions[:, packing.offsets[m]] = (ranks[:, k:] < ranks[:, k, None]) @ bits[k:]
    return (
        of_bytes,
        of_zero,
        inversions,
        group.turns,
        np.array([bits.sum(), group.period], np.uint64),
    )


def representatives(
    library: kernel.Library, packing: Packing, cut: Cut
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Those of a whole sector, packed, and their stabilisers; in several parts."""

    def words(half: Half) -> np.ndarray:
        total = np.zeros(half.size, np.uint64)
        for levels, offset in zip(half.levels, packing.offsets[half.first :], strict=False):
            total += levels.astype(np.uint64) << np.uint64(offset)
        return total

    group, lefts, rights = group_arrays(packing), words(cut.left), words(cut.right)
    ranges = cut.bounds[cut.left.blocks[:, None] + [0, 1]]
    strides = np.uint64(1) << packing.offsets.astype(np.uint64)[packing.group.images]
    slack = ((strides * ~packing.group.reverses) * packing.tops.astype(np.uint64))[
        :, cut.right.first :
    ]
    firsts = np.flatnonzero(np.diff(cut.left.offsets // _STATES_AT_ONCE, prepend=-1))
    found = []
    for part in itertools.starmap(slice, itertools.pairwise([*firsts, len(lefts)])):
        arrays = *group, lefts[part], ranges[part], rights, slack.sum(axis=1)
        room = 1 + 2 * int(np.diff(ranges[part]).sum())
        result = library.call("orbit_representatives", (room,), np.uint64, arrays)
        pairs = result[1 : 1 + 2 * int(result[0])].reshape(-1, 2)
        found.append((pairs[:, :1].copy(), pairs[:, 1].astype(np.int32)))
    return found
