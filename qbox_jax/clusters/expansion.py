"""All clusters of an effective lattice: their jobs, what they need, and sums with derivatives."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.devices import host_memory
from ..base.errors import MemoryLimitError
from ..base.sizes import USABLE_MEMORY
from ..manybody.expression import Expression
from . import cluster_heff
from .cluster_heff import Problem
from .conserved import conserved_by
from .enumeration import clusters_of, estimated_count
from .jobs import Job, run_jobs
from .kept import kept_states
from .lattice import Lattice, terms_by_units
from .named import NamedTerms
from .parameters import Parameters, number_in
from .products import Projector, Support
from .subspace import is_dense
from .sums import Sums

_BLOCKS_AT_ONCE = 9
"""Of a sector's states, while they are filtered or differentiated."""
_REMEMBERED = 0.2
"""The part of the memory that the states of all clusters may take, to serve a derivative."""


class Expansion:
    """Solves the clusters.

    Attributes:
        solved: for each cluster, the result of `cluster_heff.solve`.
    """

    def __init__(
        self,
        lattice: Lattice,
        size: int,
        counts: Sequence[tuple[int, int | None]],
        executor: Any,
        checkpoint: Any,
        progress: bool | None,
    ) -> None:
        self.lattice, self.parameters = lattice, Parameters(lattice.terms)
        self._running = {"executor": executor, "progress": progress}
        conserved = conserved_by(lattice, self.parameters)
        self.kept = kept_states(lattice, self.parameters, conserved, counts)
        known = self.parameters.known(lattice.terms)
        self._itemsize = 16 if any(x.imag for x in known.terms.values()) else 8
        self._require_room_for_any(size, conserved)
        self.clusters = clusters_of(lattice, size, counts)
        self.sums = Sums(lattice, self.kept, self.clusters)
        self.project = Projector(lattice, self.kept)
        self._problems = [
            Problem(
                units, self.parameters.known(x.expression) - sum(u.energy for u in units), conserved
            )
            for x, units in zip(self.clusters, self.sums.units, strict=True)
        ]
        self._costs, self._memory, stored, states = zip(
            *map(self._needs, self._problems), strict=True
        )
        _require(max(self._memory) + sum(stored), size, self._problems[np.argmax(self._memory)])
        remember = self.parameters.count > 0 and executor is None and checkpoint is None
        remember = remember and sum(states) < _REMEMBERED * host_memory()
        arguments = [(x if remember else _without_slopes(x), remember) for x in self._problems]
        identity = {"lattice": (lattice.sites, lattice.units, known), "keep or particles": counts}
        self.solved = self._run(cluster_heff.solve, arguments, identity, checkpoint)
        self.entries = [x["entries"] for x in self.solved]
        self._states = self.solved if remember else [{}] * len(self.solved)
        self._totals: dict[Support, np.ndarray] = {}
        self._leading: list[Support] = []
        self._ranking = self.sums.leading(self.entries)

    def leading(self, count: int) -> list[Support]:
        """About the ``count`` supports on which H_eff is largest."""
        self._leading += itertools.islice(self._ranking, max(0, count - len(self._leading)))
        return self._leading[:count]

    def totals(self, supports: Iterable[Support]) -> dict[Support, np.ndarray]:
        """As `Sums.totals`. The constant, on the support (), lacks `offset`."""
        wanted = list(supports)
        self._totals |= self.sums.totals(self.entries, [x for x in wanted if x not in self._totals])
        return {support: self._totals[support] for support in wanted}

    @property
    def offset(self) -> float:
        """The part of a cell's constant that no cluster was given, since it would add rounding."""
        constant = self.parameters.known(terms_by_units(self.lattice)[()])
        return sum(unit.energy for unit in self.kept) + number_in(constant)

    def values(self, named: NamedTerms) -> np.ndarray:
        """The couplings and then the constant, size by size."""
        values = named.values(self.totals(named.functionals))
        values[:, -1] += self.offset
        return values.real if named.hermitian else values.astype(complex)

    def with_derivatives(self, named: NamedTerms) -> Array:
        """The same as `values`, but traced if the lattice is."""
        values, count = self.values(named), self.parameters.count
        if not count:
            return values
        direct = np.zeros((count, *values.shape), complex)  # what passes through no cluster
        direct[self.project.turning] = named.turned(self.totals(named.functionals))
        for k, slope in self.parameters.slopes(terms_by_units(self.lattice)[()]).items():
            direct[k, :, -1] += number_in(slope)

        def flat(array: np.ndarray) -> np.ndarray:
            return (array.real if named.hermitian else array.astype(complex)).ravel().view(float)

        def push(tangents: np.ndarray) -> np.ndarray:
            slopes = self._differentiate(cluster_heff.push, lambda _: (tangents,))
            totals = (self.sums.totals(x, named.functionals) for x in zip(*slopes, strict=True))
            changes = np.array([named.values(x) for x in totals]) + np.tensordot(
                tangents, direct, 1
            )
            return np.array([flat(change) for change in changes])

        def pull(cotangents: np.ndarray) -> np.ndarray:
            rows = np.ascontiguousarray(cotangents).view(values.dtype).reshape(-1, *values.shape)
            parts = [{x: row @ own.conj() for x, own in named.functionals.items()} for row in rows]
            slopes = self._differentiate(
                cluster_heff.pull,
                lambda c: (np.array([self.sums.transpose(c, part) for part in parts]), count),
            )
            return np.sum(slopes, axis=0) + cotangents @ np.array([flat(x) for x in direct]).T

        traced = self.parameters.attach(flat(values), push, pull)
        return (traced if named.hermitian else traced[::2] + 1j * traced[1::2]).reshape(
            values.shape
        )

    def _differentiate(self, function: Any, more: Callable[[int], tuple[Any, ...]]) -> list[Any]:
        arguments = [
            (self._problems[c], self.parameters.slopes(x.expression), self._states[c], *more(c))
            for c, x in enumerate(self.clusters)
        ]
        return [result["slopes"] for result in self._run(function, arguments, {}, None)]

    def _run(
        self, function: Any, arguments: list[Any], identity: Mapping[str, Any], checkpoint: Any
    ) -> list[dict[str, np.ndarray]]:
        names = [cluster.name for cluster in self.clusters]
        jobs = list(map(Job, names, arguments, self._costs, self._memory))
        return run_jobs(function, jobs, identity, checkpoint=checkpoint, **self._running)

    def _needs(self, problem: Problem) -> tuple[int, int, int, int]:
        """Its work; and the bytes while it runs, of its entries, and of its states."""
        sectors, terms = problem.sectors(), len(problem.H.terms)
        running = max(
            self._itemsize * x.size * (_BLOCKS_AT_ONCE * x.wanted + terms)
            + self._itemsize * 4 * x.size**2 * is_dense(x.size, x.wanted)
            for x in sectors
        )
        products = math.prod(unit.keep for unit in problem.units)
        states = sum(x.size * x.wanted for x in sectors)
        entries = sum(count**2 for count in problem.multiplicities().values())
        running += self._itemsize * 4 * products**2
        return states * max(terms, 1), running, self._itemsize * entries, self._itemsize * states

    def _require_room_for_any(self, size: int, conserved: Any) -> None:
        """Before the clusters are listed, judge one that is made of the smallest unit."""
        unit = min(self.kept, key=lambda x: len(x.vectors))
        for n in range(2, min(size, 64) + 1):
            problem = Problem((unit,) * n, Expression({}), conserved)
            if (needed := self._needs(problem)[1]) > USABLE_MEMORY * host_memory():
                if estimated_count(self.lattice, n) > estimated_count(self.lattice, n - 1):
                    _require(needed, size, problem)
                return


def _require(needed: int, size: int, largest: Problem) -> None:
    if needed > (memory := USABLE_MEMORY * host_memory()):
        sector = max(largest.sectors(), key=lambda x: x.size * x.wanted)
        raise MemoryLimitError(
            f"size {size} needs at least {needed / 1e9:,.1f} GB, and {memory / 1e9:.1f} GB of this "
            f"machine can be used. A cluster of {len(largest.units)} units has a sector of "
            f"{sector.size:,} states, of which {sector.wanted:,} are wanted: choose a smaller "
            "size, or keep fewer states"
        )


def _without_slopes(problem: Problem) -> Problem:
    """So that a checkpoint knows it again, whether or not it is differentiated."""
    return problem._replace(units=tuple(unit._replace(slopes={}) for unit in problem.units))
