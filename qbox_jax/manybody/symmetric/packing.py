"""States as words of bits, whose order is that of the basis; and the words of their images."""

import numpy as np

from ..sector import Sector
from .group import Group

_EXACT_BITS = 52
"""Sums of so many bits are exact in floating point, where BLAS takes them."""


class Packing:
    """Each mode has a field of bits. A state of more than 64 bits takes several words.

    Attributes:
        words, offsets, widths: for each mode, the word of its field, its lowest bit and its width.
    """

    def __init__(self, sector: Sector, group: Group) -> None:
        self.group, self.tops = group, np.array([mode.dimension - 1 for mode in sector.modes])
        self.widths = np.array([int(top).bit_length() for top in self.tops])
        self.bits = int(self.widths.sum())
        room, word, used, places = 64 if self.bits <= 64 else _EXACT_BITS, 0, 0, []
        for width in self.widths[::-1].tolist():
            word, used = (word + 1, 0) if used + width > room else (word, used)
            places.append((word, used if width else 0))
            used += width
        from_last, self.offsets = np.array(places[::-1]).T
        self.count, self.words = word + 1, word - from_last
        self.level_type = np.min_scalar_type(-int(self.tops.max()) - 1)
        self._sum_type = np.dtype(np.uint64 if _EXACT_BITS < self.bits <= 64 else float)

    def images(self, levels: np.ndarray, elements: slice, word: int) -> np.ndarray:
        """One word of the images of states (k, modes) under some elements: shape (k, elements)."""
        images, reverses = self.group.images[elements], self.group.reverses[elements]
        strides = np.where(self.words == word, 2.0**self.offsets, 0).astype(self._sum_type)[images]
        reached = np.flatnonzero(strides.any(axis=0))
        signed = np.where(reverses, -strides, strides)[:, reached]
        sums = levels[:, reached].astype(self._sum_type) @ signed.T
        if reverses.any():
            sums += (strides * reverses) @ self.tops.astype(self._sum_type)
        return sums

    def packed(self, levels: np.ndarray) -> np.ndarray:
        """Shape (k, words), from the most significant."""
        words = [self.images(levels, slice(1), word) for word in range(self.count)]
        return np.hstack(words).astype(np.uint64)

    def levels(self, packed: np.ndarray) -> np.ndarray:
        fields = packed[:, self.words] >> self.offsets.astype(np.uint64)
        return (fields & (2**self.widths - 1).astype(np.uint64)).astype(self.level_type)

    def keys(self, packed: np.ndarray) -> np.ndarray:
        """One value for each state, which sorts as the states do."""
        if self.count == 1:
            return packed[:, 0]
        return np.ascontiguousarray(packed, ">u8").view(f"S{8 * self.count}")[:, 0]

    def least(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least image of each state, packed, and an element that leads there."""
        packed, rows = np.empty((len(levels), self.count), np.uint64), np.arange(len(levels))
        beaten = None
        for word in range(self.count):
            images = self.images(levels, slice(None), word)
            if beaten is not None:
                images[beaten] = np.inf
            winners = images.argmin(axis=1)
            packed[:, word] = least = images[rows, winners]
            if word + 1 < self.count:
                beaten = images > least[:, None]
        return packed, winners

    def compared(self, levels: np.ndarray, elements: slice) -> tuple[np.ndarray, np.ndarray]:
        """For each state, whether one of these images precedes it; and which are the same."""
        preceded = np.zeros(len(levels), bool)
        same = np.ones((len(levels), len(self.group.turns[elements])), bool)
        rows: slice | np.ndarray = slice(None)
        for word in range(self.count):
            own, images = (self.images(levels[rows], x, word) for x in (slice(1), elements))
            preceded[rows] = (same[rows] & (images < own)).any(axis=1)
            same[rows] &= images == own
            rows = np.flatnonzero(same.any(axis=1) & ~preceded)
        return preceded, same
