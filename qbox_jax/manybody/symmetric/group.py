"""The group that some symmetries generate, with its character and its action on the modes."""

import functools
import math
from fractions import Fraction

import numpy as np

from ...base.errors import InputError, MemoryLimitError
from ..sites import Site, modes_of
from .symmetry import Symmetry, is_reversed

_MOST_ELEMENTS = 2**17
"""Every element is applied to every state that an operator reaches."""


def root(turn: Fraction) -> complex:
    """exp(-2 pi i turn), exactly where that is 1, i, -1 or -i."""
    if (4 * turn).denominator == 1:
        return (1, -1j, -1, 1j)[int(4 * turn) % 4]
    return complex(np.exp(-2j * np.pi * float(turn - round(turn))))


class Group:
    """Equal to any other with the same elements and character, whatever their generators.

    Attributes:
        elements: (order, sites + 2); permutations, in which the last two points are exchanged by
            a flip. The identity is the first.
        turns: the character of each is ``roots[turn]``.
        roots: an even number of them, so that the sign of fermions is half a turn.
        generators: the number of each symmetry among the elements.
        images: (order, modes); where the content of each mode goes.
        reverses: (order, modes); whether its levels are reversed on the way.
        fermions: the fermionic modes, in the order in which their operators stand in a state.
    """

    def __init__(self, sites: tuple[Site, ...], symmetries: tuple[Symmetry, ...]) -> None:
        self.sites, self.symmetries = sites, symmetries
        period = math.lcm(2, *(symmetry.order for symmetry in symmetries))
        generators = [_element(symmetry, len(sites)) for symmetry in symmetries]
        turns = _closure(len(sites), symmetries, generators, period)
        self._places = {key: place for place, key in enumerate(turns)}
        self.elements = np.frombuffer(b"".join(turns), np.int32).reshape(len(turns), -1)
        self.generators = [self._places[generator.tobytes()] for generator in generators]
        common = math.gcd(period // 2, *turns.values())
        self.order, self.period = len(turns), period // common
        self.turns = np.array(list(turns.values())) // common
        roots = np.array([root(Fraction(k, self.period)) for k in range(self.period)], complex)
        self.roots = roots if self.period > 2 else roots.real
        self._identity = frozenset(zip(turns, self.turns.tolist(), strict=True)), self.period

        modes = modes_of(sites)
        places = np.zeros((len(sites), 2), np.int32)  # of each site's up and down mode
        for m, mode in enumerate(modes):
            places[mode.site, int(mode.spin == "down") :] = m
        flips = self.elements[:, -1:] == len(sites)
        is_down = np.array([mode.spin == "down" for mode in modes])
        self.images = places[self.elements[:, [x.site for x in modes]], 1 * (is_down ^ flips)]
        self.reverses = flips & np.array([is_reversed(sites[mode.site]) for mode in modes])
        fermions = [m for m, mode in enumerate(modes) if mode.fermionic]
        self.fermions = np.array(sorted(fermions, key=lambda m: modes[m].site), int)
        self.ranks = np.zeros(len(modes), np.int32)
        self.ranks[self.fermions] = np.arange(len(fermions))
        self._tops = np.array([mode.dimension - 1 for mode in modes])

    def find(self, element: np.ndarray) -> int | None:
        return self._places.get(element.tobytes())

    def turn(self, element: int) -> Fraction:
        return Fraction(int(self.turns[element]), self.period)

    def moved(self, levels: np.ndarray, element: int) -> np.ndarray:
        """The images of states of shape (k, modes)."""
        turned = np.where(self.reverses[element], self._tops - levels, levels)
        return turned[:, np.argsort(self.images[element])].astype(levels.dtype)

    def phases(self, levels: np.ndarray, elements: np.ndarray) -> np.ndarray:
        """For a state and an element each, its character times the sign of fermions, in turns."""
        occupied = levels[:, self.fermions] > 0
        odd = np.zeros(len(levels), bool)
        if most := occupied.sum(axis=1).max(initial=0):
            firsts = np.argsort(~occupied, axis=1, kind="stable")[:, :most].T
            ranks = self.ranks[self.images[elements, self.fermions[firsts]]]
            ranks[~np.take_along_axis(occupied.T, firsts, axis=0)] = len(self.fermions)
            for k in range(1, most):
                odd ^= np.logical_xor.reduce(ranks[:k] > ranks[k], axis=0)
        return (self.turns[elements] + odd * (self.period // 2)) % self.period

    def shared_with(self, other: "Group") -> tuple[Symmetry, ...]:
        """The generators of either group that are elements of both."""
        shared = {
            group.elements[g].tobytes(): symmetry
            for group in (other, self)
            for symmetry, g in zip(group.symmetries, group.generators, strict=True)
        }
        return tuple(x for key, x in shared.items() if key in self._places and key in other._places)

    def place(self, symmetry: Symmetry) -> int:
        """The number of an element."""
        return self._places[_element(symmetry, len(self.sites)).tobytes()]

    def cosets(self, symmetries: tuple[Symmetry, ...]) -> list[int]:
        """An element u of each coset K u, where K is the subgroup that these generate."""
        plain = tuple(Symmetry(x.permutation, flip=x.flip) for x in symmetries)
        subgroup, seen, chosen = group_of(self.sites, plain).elements, set[bytes](), []
        for u, element in enumerate(self.elements):
            if element.tobytes() not in seen:
                chosen.append(u)
                seen.update(product.tobytes() for product in subgroup[:, element])
        return chosen

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Group) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


group_of = functools.lru_cache(maxsize=256)(Group)


def _element(symmetry: Symmetry, count: int) -> np.ndarray:
    ends = count + symmetry.flip, count + 1 - symmetry.flip
    return np.array([*(symmetry.permutation or range(count)), *ends], np.int32)


def _closure(
    count: int, symmetries: tuple[Symmetry, ...], generators: list[np.ndarray], period: int
) -> dict[bytes, int]:
    """The turn of every product. Each way to reach an element must give it the same."""
    steps = [symmetry.sector * (period // symmetry.order) for symmetry in symmetries]
    turns = {np.arange(count + 2, dtype=np.int32).tobytes(): 0}
    for used in range(1, len(generators) + 1):  # one by one, to tell which is at fault
        pending = list(turns)
        for key in pending:
            for generator, step in zip(generators[:used], steps, strict=False):
                product = generator[np.frombuffer(key, np.int32)].tobytes()
                turn = (turns[key] + step) % period
                if product not in turns:
                    turns[product] = turn
                    pending.append(product)
                elif turns[product] != turn:
                    raise InputError(
                        f"no state has all these eigenvalues: {symmetries[used - 1]} conflicts "
                        f"with {', '.join(map(str, symmetries[: used - 1]))}, since the group "
                        "that they generate has no such character. A reflection, for example, "
                        "does not commute with a translation unless the momentum is 0 or pi: "
                        "leave it out in the other sectors"
                    )
            if len(turns) > _MOST_ELEMENTS:
                raise MemoryLimitError(
                    f"these symmetries generate a group of more than {_MOST_ELEMENTS:,} "
                    "elements: leave some out"
                )
    return turns
