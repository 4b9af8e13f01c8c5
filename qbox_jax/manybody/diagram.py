"""The states that solve some equations, as the paths of a decision diagram.

The modes get their levels one by one. What is then left of an equation is a sum of the tails of
its monomials, and a node is the list of their coefficients. Beginnings of states that leave the
same are one node, so the states are counted without being visited. A node is dropped as soon as
its tails cannot add up to zero.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ..base.errors import MemoryLimitError
from .constraints import Equation, charge_equations, widened
from .monomials import Band
from .sector import Sector

_MOST_NUMBERS = 2**26
"""Of the nodes of one layer. More take gigabytes, and seconds for each mode."""


class Diagram:
    """Layer k decides the level of the mode ``order[k]``. The states are numbered as the paths are.

    Attributes:
        children: for each layer, shape (nodes, levels). Where no state goes on, it is -1.
        size: the number of states.
    """

    def __init__(self, order: list[int], children: list[np.ndarray]) -> None:
        counts = _counts(children, object)  # Python integers, which do not overflow
        self.order, self.size = order, int(counts[0][0])
        self.children = [
            np.where((below == 0)[targets], -1, targets)
            for targets, below in zip(children, counts[1:], strict=True)
        ]

    @functools.cached_property
    def _below(self) -> list[np.ndarray]:
        return _counts(self.children, np.int64)[1:]

    def levels(self, start: int, stop: int) -> np.ndarray:
        """Those of the states from ``start`` to before ``stop``: shape (modes, states)."""
        dtype = np.min_scalar_type(-max(x.shape[1] for x in self.children))
        levels, length = np.empty((len(self.order), stop - start), dtype), stop - start
        nodes, before = np.zeros(1, int), -start
        for mode, children, below in zip(self.order, self.children, self._below, strict=True):
            steps = np.flatnonzero((nodes := children[nodes].ravel()) >= 0)
            ends = np.cumsum(np.append(before, below[nodes[steps]]))
            first, last = np.searchsorted(ends, 0, "right") - 1, np.searchsorted(ends, length)
            steps, ends = steps[first:last], ends[first : last + 1]
            own = (steps % children.shape[1]).astype(dtype)
            levels[mode] = np.repeat(own, np.diff(ends.clip(0, length)))
            nodes, before = nodes[steps], ends[0]
        return levels


@functools.lru_cache(maxsize=4)
def diagram_of(sector: Sector, equations: tuple[Equation, ...]) -> Diagram:
    """Of the states of a sector that solve the equations."""
    order = _order(sector, equations)
    tails = _Tails((*equations, *charge_equations(sector)), order)
    live: list[int] = []
    nodes, children = np.zeros((0, 1), tails.dtype), []
    for layer, mode in enumerate(order):
        count = sector.reachable[mode]
        live, step = tails.step(live, layer, count)
        if (numbers := (len(live) + 2) * count * nodes.shape[1]) > _MOST_NUMBERS:
            raise MemoryLimitError(
                f"counting the states of these constraints takes {numbers:,} partial sums after "
                f"{layer} of {len(order)} steps, and the limit is {_MOST_NUMBERS:,}: choose fewer "
                "sites, or constraints that join fewer of them or have whole weights"
            )
        nodes = step @ np.vstack([nodes, np.ones(nodes.shape[1])])
        nodes = nodes.reshape(len(live), count * nodes.shape[1])
        kept = np.flatnonzero(tails.feasible(live, layer, nodes))
        unfinished = tails.last[tails.owners[live]] > layer
        live, width = np.compress(unfinished, live).tolist(), nodes.shape[1]
        nodes = nodes[unfinished].take(kept, axis=1)
        _, first, merged = np.unique(tails.keys(live, nodes), True, True)
        targets = np.full(width, -1, np.int32)
        targets[kept], nodes = merged, nodes.take(first, axis=1)
        children.append(np.ascontiguousarray(targets.reshape(count, width // count).T))
    return Diagram(order, children)


def _counts(children: list[np.ndarray], dtype: type) -> list[np.ndarray]:
    """The number of states below each node of each layer, and a last 0, which -1 picks."""
    counts: list[np.ndarray] = [np.array([1, 0], dtype)]
    for targets in children[::-1]:
        counts.append(np.append(counts[-1][targets].sum(axis=1), 0))
    return counts[::-1]


class _Tails:
    """All tails of the monomials. Tail number e is the constant of equation e.

    Attributes:
        heads: of each tail, the layer of its first band, that band, and the tail that follows.
        owners, discs: of each tail, its equation and its `extent`.
        starting: for each layer, the monomials that begin there, each with its coefficient.
        last: the layer at which each equation is decided.
        ahead: (layers, equations, 2); the disc of the monomials that begin after a layer.
    """

    def __init__(self, equations: Sequence[Equation], order: list[int]) -> None:
        layer_of, count = np.argsort(order).tolist(), len(equations)
        self.heads: list[tuple[int, Band | None, int]] = [(-1, None, e) for e in range(count)]
        self.starting: list[list[tuple[int, complex]]] = [[] for _ in order]
        self.last = np.zeros(count, int)
        self.dtype: np.dtype = np.dtype(float)
        self.roundings = np.array([x.rounding for x in equations])
        known: dict[tuple[Band, int], int] = {}
        owners, discs = list(range(count)), [(1.0, 0.0)] * count
        begun = np.zeros((len(order) + 1, count, 2), complex)
        for e, equation in enumerate(equations):
            layers = [layer_of[band.mode] for monomial, _ in equation.terms for band in monomial]
            self.last[e], first = max(layers, default=0), min(layers, default=0)
            for monomial, number in equation.terms:
                tail = e
                for band in sorted(monomial, key=lambda band: -layer_of[band.mode]):
                    if (band, tail) not in known:
                        known[band, tail] = len(owners)
                        self.heads.append((layer_of[band.mode], band, tail))
                        owners.append(e)
                        discs.append(widened(discs[tail], band))
                        self.dtype = np.result_type(self.dtype, band.weights)
                    tail = known[band, tail]
                start = self.heads[tail][0] if monomial else first
                self.starting[start].append((tail, number))
                begun[start, e] += number * discs[tail][0], abs(number) * discs[tail][1]
                self.dtype = np.dtype(complex) if number.imag else self.dtype
        self.owners, self.discs = np.array(owners, int), np.reshape(discs, (-1, 2))
        self.ahead = self._typed(np.cumsum(begun[:0:-1], axis=0)[::-1])

    def step(self, live: list[int], layer: int, count: int) -> tuple[list[int], Any]:
        """The tails after a layer, and the matrix from the coefficients before it, and a 1.

        It has a row for each of the new tails and each of the ``count`` levels.
        """
        entries = [(tail, column, 1 + 0j) for column, tail in enumerate(live)]
        entries += [(tail, len(live), number) for tail, number in self.starting[layer]]
        places: dict[int, int] = {}
        rows, values = np.empty(len(entries), int), np.empty((len(entries), count), complex)
        for k, (tail, _, number) in enumerate(entries):
            start, band, rest = self.heads[tail]
            values[k] = number * band.weights[:count] if band and start == layer else number
            rows[k] = places.setdefault(rest if start == layer else tail, len(places))
        columns = np.repeat(np.array([column for _, column, _ in entries], int), count)
        where = (count * rows[:, None] + np.arange(count)).ravel(), columns
        shape = count * len(places), len(live) + 1
        return list(places), scipy.sparse.csr_array((self._typed(values).ravel(), where), shape)

    def feasible(self, live: list[int], layer: int, nodes: np.ndarray) -> np.ndarray:
        """For each node, whether every equation may yet come to zero."""
        equations, rows = np.unique(self.owners[live], return_inverse=True)
        where, shape = (rows, np.arange(len(live))), (len(equations), len(live))
        centres, radii = (scipy.sparse.csr_array((x, where), shape) for x in self.discs[live].T)
        centre, radius = self.ahead[layer, equations].T[..., None]
        radius = radius.real + self.roundings[equations, None]
        return (abs(centres @ nodes + centre) <= radii @ abs(nodes) + radius).all(axis=0)

    def keys(self, live: list[int], nodes: np.ndarray) -> np.ndarray:
        """A hash that ignores rounding. Among a million, two agree with a chance of 3e-8."""
        # Not a power of two, which would leave the low bits of whole numbers empty.
        steps = nodes * (np.pi / self.roundings[self.owners[live], None])
        steps = np.vstack([steps.real, steps.imag]) if self.dtype.kind == "c" else steps
        factors = np.random.default_rng(0).integers(-(2**63), 2**63, len(steps)) | 1
        return np.einsum("t,tn->n", factors, np.rint(steps).astype(np.int64))

    def _typed(self, numbers: np.ndarray) -> np.ndarray:
        return numbers if self.dtype.kind == "c" else numbers.real


def _order(sector: Sector, equations: tuple[Equation, ...]) -> list[int]:
    """An order of the modes in which few are waiting for the rest of their term or equation."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to load

    count = len(sector.modes)
    groups = [{band.mode for band in x} for equation in equations for x, _ in equation.terms]
    groups += [{band.mode for x, _ in equation.terms for band in x} for equation in equations]
    groups = [group for group in groups if 1 < len(group) <= max(2, count // 4)]
    joined = np.eye(count, dtype=bool)
    for group in map(list, groups):
        joined[np.ix_(group, group)] = True

    def cost(order: list[int]) -> int:
        needed_until = count - 1 - joined[np.ix_(order, order)][:, ::-1].argmax(axis=1)
        waiting = np.cumsum(1 - np.bincount(needed_until, minlength=count))
        return sum(2 ** max(x, 4) for x in waiting.tolist())

    by_site = sorted(range(count), key=lambda m: sector.modes[m].site)
    banded = reverse_cuthill_mckee(scipy.sparse.csr_array(joined), symmetric_mode=True).tolist()
    plain = min(list(range(count)), by_site, key=cost)
    return banded if 8 * cost(banded) < cost(plain) else plain  # it folds rings, to little use
