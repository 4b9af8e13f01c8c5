"""Taking nucleons out of the determinants of one species, and putting them back."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .basis import Basis
from .species import words_with


class Moves(NamedTuple):
    """A signed gather. A sign of 0 marks padding, or a state that is taken."""

    source: Array
    sign: Array

    @classmethod
    def blank(cls, *shape: int) -> "Moves":
        return cls(np.zeros(shape, np.int32), np.zeros(shape, np.int8))

    def write(self, place: tuple[int | slice, ...], part: "Moves") -> None:
        """Fill the first corner of a place."""
        corner = tuple(map(slice, part.sign.shape))
        self.source[place][corner] = np.where(part.sign, part.source, 0)
        self.sign[place][corner] = part.sign


class Side:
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
