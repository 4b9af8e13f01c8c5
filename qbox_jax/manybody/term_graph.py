"""Sites and terms as a coloured graph, for BLISS to find its symmetries and its canonical form.

A term is a vertex, coloured by its coefficient. It is joined to its sites through a port for each
factor, coloured by the matrix. For the spin flip, all terms stand a second time with their spins
flipped. Each copy hangs on a vertex of its own, and a symmetry that exchanges those two flips.
"""

import hashlib
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .expression import Expression, Word
from .normal_form import Product, normal_form, snapped, sorted_product
from .sites import Site, modes_of
from .symmetric.group import group_of
from .symmetric.symmetry import Symmetry

Element: TypeAlias = tuple[int, ...]
"""Where the content of each site goes, and then two more points, which a spin flip exchanges."""

_MOST_ORDERS = 36


class Labelling(NamedTuple):
    """Graphs with the same ``key`` become one if site ``order[k]`` of each is renamed k."""

    order: tuple[int, ...]
    key: str


def flips(element: Element) -> bool:
    return element[-1] < element[-2]


class TermGraph:
    """The graph of an expression. Traced numbers count as equal only if they are the same one.

    Args:
        colours: one for each site, told apart by their repr. Only like sites may be exchanged.
        groups: sets of sites, which a symmetry must map to each other.
        vanishing: the same for expressions, such as constraints less their values.
        states: the same for basis states, as the level of each mode: shape (count, modes).
        flip: whether to look for symmetries that flip all spins, too.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        expression: Expression,
        *,
        colours: Sequence[Hashable] | None = None,
        groups: Iterable[Iterable[int]] = (),
        vanishing: Iterable[Expression] = (),
        states: np.ndarray | None = None,
        flip: bool = False,
    ) -> None:
        self.sites, self._sides = tuple(sites), range(1 + flip)
        self._colours: list[str] = []
        self._edges: list[tuple[int, int]] = []
        self._ports: dict[tuple[int, Hashable], int] = {}
        for site, colour in zip(
            sites, [0] * len(sites) if colours is None else colours, strict=True
        ):
            self._vertex(("site", site, colour))
        for side in range(2):
            self._vertex(("side", 0 if flip else side))
        for group in groups:
            self._vertex("group", *set(map(int, group)))
        self._forms = self._add_sums([expression], "H")
        self._add_sums(list(vanishing), "vanishing")
        if states is not None:
            self._add_states(states)

    def automorphisms(
        self, commuting: Sequence[Element] = (), normalising: Sequence[Element] = ()
    ) -> list[Element]:
        """Generators of the symmetries, each checked against the terms.

        Args:
            commuting: only those that commute with each of these.
            normalising: only those whose conjugation maps this set to itself.
        """
        colours, edges = list(self._colours), list(self._edges)
        for colour, element in [*enumerate(commuting), *((-1, x) for x in normalising)]:
            hub = len(colours)
            colours.append(f"element {colour}")
            for point, image in enumerate(element):
                tail, head = len(colours), len(colours) + 1
                colours += "tail", "head"
                edges += (hub, tail), (point, tail), (tail, head), (head, image)
        graph, numbers = _coloured(colours, edges)
        points = len(self.sites) + 2
        found = {tuple(x[:points]) for x in graph.automorphism_group(color=numbers)}
        return sorted(filter(self.is_symmetry, found - {tuple(range(points))}))

    def is_symmetry(self, element: Element) -> bool:
        """Whether it leaves the expression as it is, with the signs of fermions."""
        for forms in self._forms:
            image = forms[flips(element)]
            for product, value in forms[0].items():
                moved, sign = sorted_product([(label, element[site]) for label, site in product])
                if image.get(moved) != sign * value:
                    return False
        return True

    def canonical(self) -> Labelling:
        """An order of the sites and a key, which do not depend on how the sites were numbered."""
        graph, numbers = _coloured(self._colours, self._edges)
        graph.vs["old"] = range(len(numbers))
        graph = graph.permute_vertices(graph.canonical_permutation(color=numbers))
        old = graph.vs["old"]
        text = repr(([self._colours[k] for k in old], sorted(map(sorted, graph.get_edgelist()))))
        order = tuple(k for k in old if k < len(self.sites))
        return Labelling(order, hashlib.sha256(text.encode()).hexdigest())

    def _vertex(self, colour: Any, *neighbours: int) -> int:
        vertex = len(self._colours)
        self._colours.append(repr(colour))
        self._edges += [(vertex, other) for other in neighbours]
        return vertex

    def _port(self, site: int, colour: Hashable) -> int:
        if (site, colour) not in self._ports:
            self._ports[site, colour] = self._vertex(("port", colour), site)
        return self._ports[site, colour]

    def _add_sums(
        self, expressions: list[Expression], role: str
    ) -> list[list[dict[Product, complex]]]:
        """The normal forms on each side, of each part with one product of traced numbers."""
        parts: dict[tuple[int, tuple], dict[Word, complex]] = {}
        for k, expression in enumerate(expressions):
            for (word, symbols), number in expression.terms.items():
                traced = tuple((x.identity, x.element, x.conjugated) for x in symbols)
                parts.setdefault((k, traced), {})[word] = number
        places = list(itertools.product(parts, self._sides))
        forms = snapped([normal_form(self.sites, parts[x], flipped=s > 0) for x, s in places])
        roots = {
            (k, side): self._vertex(role, len(self.sites) + side)
            for k, side in itertools.product(range(len(expressions)), self._sides)
        }
        for ((k, traced), side), form in zip(places, forms, strict=True):
            for product, value in form.items():
                for sign, ports in _orders(product):
                    neighbours = itertools.starmap(self._port, ports)
                    self._vertex(("term", sign * value + 0, traced), roots[k, side], *neighbours)
        return [forms[k : k + len(self._sides)] for k in range(0, len(forms), len(self._sides))]

    def _add_states(self, states: np.ndarray) -> None:
        modes, copies = modes_of(self.sites), [states]
        if len(self._sides) > 1:
            group = group_of(self.sites, (Symmetry(flip=True),))
            copies.append(group.moved(states, group.generators[0]))
        for side, copy in enumerate(copies):
            for levels in copy.tolist():
                filled = ((mode, k) for mode, k in zip(modes, levels, strict=True) if k)
                ports = (self._port(mode.site, (mode.spin, k)) for mode, k in filled)
                self._vertex("state", len(self.sites) + side, *ports)


def _orders(product: Product) -> Iterator[tuple[int, list[tuple[int, Hashable]]]]:
    """The sign and the ports of each order of like fermions, so that no order is preferred.

    If there are too many, the one order that is kept hides some symmetries, but invents none.
    """
    runs = [list(run) for _, run in itertools.groupby(product, lambda factor: factor[0])]
    count = math.prod(math.factorial(len(run)) for run in runs if run[0][0].odd)
    turning = [run[0][0].odd and count <= _MOST_ORDERS for run in runs]
    choices = [itertools.permutations(x) if y else [x] for x, y in zip(runs, turning, strict=True)]
    for order in itertools.product(*choices):
        sign = sorted_product([factor for run in order for factor in run])[1]
        yield sign, [(i, (x, k * x.odd)) for run in order for k, (x, i) in enumerate(run)]


def _coloured(colours: list[str], edges: list[tuple[int, int]]) -> tuple[Any, list[int]]:
    import igraph

    numbers = {colour: k for k, colour in enumerate(sorted(set(colours)))}
    return igraph.Graph(len(colours), edges), [numbers[colour] for colour in colours]
