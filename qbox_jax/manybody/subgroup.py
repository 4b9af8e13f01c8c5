"""A large abelian subgroup of the symmetries, and which of its sectors are equivalent.

The whole group may be far too large to list. So each next generator is taken from a sample of the
symmetries that commute with those before it, which the graph gives without listing anything.
"""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .term_graph import Element, TermGraph, flips

_SAMPLE = 1_024
"""A group of up to this order is listed whole."""
_FIRST_CHOICES = 8
_MOST_SECTORS = 256
"""Or two for each site. Every sector costs a pass over the basis, so more do not pay."""

Numbers: TypeAlias = tuple[int, ...]
"""The number of a sector under each generator."""


class Copy(NamedTuple):
    """A sector with the levels of another. Its states are moved by ``element``, if there is one."""

    sector: Numbers
    element: Element | None
    conjugated: bool


def order_of(element: Element) -> int:
    return math.lcm(*_cycle_lengths(element))


def abelian_generators(graph: TermGraph, allowed: Callable[[Element], bool]) -> list[Element]:
    """Of ``allowed`` symmetries, which must be a group. Each element is one product of powers."""
    most = max(_MOST_SECTORS, 2 * len(graph.sites))

    def candidates(chosen: list[Element]) -> Iterator[Element]:
        """Long cycles first, and of like ones the first in order: on a ring, the translation."""
        group = _powers(chosen, len(graph.sites) + 2)
        sample = _sample(graph.automorphisms(commuting=chosen))
        for x in sorted(sample, key=lambda x: (flips(x), -order_of(x), -_moved(x), x)):
            if (order := order_of(x)) > 1 and order * len(group) <= most:
                powers = list(_powers([x], len(x)))[1:]
                if group.keys().isdisjoint(powers) and allowed(x):
                    yield x

    def completed(chosen: list[Element]) -> list[Element]:
        following = next(candidates(chosen), None)
        return chosen if following is None else completed([*chosen, following])

    # The longest cycle may commute with little, as a glide on a torus does. So several are tried.
    kinds: dict[tuple[int, ...], Element] = {}
    for x in candidates([]):
        kinds.setdefault((flips(x), *sorted(_cycle_lengths(x))), x)
        if len(kinds) == _FIRST_CHOICES:
            break
    choices = (completed([x]) for x in kinds.values())
    return max(choices, key=lambda chosen: math.prod(map(order_of, chosen)), default=[])


def equivalent_sectors(
    graph: TermGraph, generators: Sequence[Element], allowed: Callable[[Element], bool], real: bool
) -> list[list[Copy]]:
    """All sectors, in classes whose first member stands for the others.

    For a ``real`` problem each complex sector is followed by its conjugate, with the same element.
    """
    orders = np.array([order_of(x) for x in generators])
    group, common = _powers(generators, len(graph.sites) + 2), math.lcm(*orders.tolist())
    # If h^-1 g h is a product of powers of the generators, so is the eigenvalue of g on h psi.
    actions: dict[tuple[Numbers, ...], Element | None] = {tuple(group[g] for g in generators): None}
    for h in _sample(graph.automorphisms(normalising=list(group))):
        inverse = tuple(np.argsort(h).tolist())
        powers = tuple(group[_after(inverse, _after(g, h))] for g in generators)
        if powers not in actions and allowed(h):
            actions[powers] = h
    classes, seen = [], set()
    for first in itertools.product(*map(range, orders)):
        if first in seen:
            continue
        copies = []
        for powers, element in actions.items():
            numbers = np.array(powers) @ (first * (common // orders)) // (common // orders)
            for sign in (1, -1)[: 1 + real]:
                if (sector := tuple((sign * numbers % orders).tolist())) not in seen:
                    seen.add(sector)
                    copies.append(Copy(sector, element, sign < 0))
        classes.append(copies)
    return classes


def _after(second: Element, first: Element) -> Element:
    return operator.itemgetter(*first)(second)


def _moved(element: Element) -> int:
    """How many sites it moves. The plain flip ranks above a flip that moves some."""
    count = sum(point != image for point, image in enumerate(element[:-2]))
    return count or len(element) * flips(element)


def _cycle_lengths(element: Element) -> list[int]:
    lengths, waiting = [], set(element)
    while waiting:
        point, length = waiting.pop(), 1
        while (point := element[point]) in waiting:
            waiting.remove(point)
            length += 1
        lengths.append(length)
    return lengths


def _powers(generators: Sequence[Element], points: int) -> dict[Element, Numbers]:
    """The group of independent generators that commute, with the powers that make each element."""
    group: dict[Element, Numbers] = {tuple(range(points)): ()}
    for generator in generators:
        layer, group = group, {}
        for power in range(order_of(generator)):
            group |= {x: (*powers, power) for x, powers in layer.items()}
            layer = {_after(generator, x): powers for x, powers in layer.items()}
    return group


def _sample(generators: list[Element]) -> list[Element]:
    """The whole group; or of a large one its shortest words, and seeded random elements."""
    found, seen = list(generators), set(generators)
    for x in found:  # which grows meanwhile
        if len(found) > _SAMPLE:
            break
        new = sorted({_after(generator, x) for generator in generators} - seen)
        found += new
        seen.update(new)
    else:
        return found
    # Product replacement: the members of a pool multiply each other.
    pool, random = generators * (2 + 8 // len(generators)), np.random.default_rng(0)
    for k, step in random.integers((0, 1), len(pool), (_SAMPLE, 2)).tolist():
        pool[k] = _after(pool[k], pool[k - step])
        found.append(pool[k])
    return list(dict.fromkeys(found))
