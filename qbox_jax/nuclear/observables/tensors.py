"""Spherical tensor operators of one and two nucleons."""

import dataclasses
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence

import jax
import numpy as np

from ...base.arrays import Array, namespace
from ...base.report import Report, Table, cells
from ..coupling import clebsch_gordan, orderings, pair_states, six_j, wigner_eckart
from ..interaction import STATIC
from ..orbits import Orbit
from .kinds import Kind
from .reduced import Term
from .strings import Strings, single_particle_states


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TensorOperator(Report):
    """A transition operator, by its reduced elements in Edmonds's convention.

    Attributes:
        kind: as ``"E2"``, ``"M1"`` or ``"GT"``. It gives the rank, the parity and the unit.
        one_body: <a||T||b> for the ``orbits``; shape (orbits, orbits).
        two_body: <ab; J||T||cd; J'> between the normalised antisymmetric states of ``pairs``;
            shape (pairs, pairs). None for an operator of one nucleon.
    """

    kind: str = dataclasses.field(metadata=STATIC)
    orbits: tuple[Orbit, ...] = dataclasses.field(metadata=STATIC)
    one_body: Array
    two_body: Array | None = None

    @property
    def pairs(self) -> list[tuple[int, int, int]]:
        """The (a, b, J) of each row and column of ``two_body``."""
        return pair_states(self.orbits)

    @property
    def _terms(self) -> list[Term]:
        rank = Kind.of(self.kind).rank

        def one_body(strings: Strings, two_mu: int) -> Array:
            a, b, factors = one_body_factors(self.orbits, rank, strings)
            return self.one_body[..., a, b] * factors

        if self.two_body is None:
            return [Term(1, 1, one_body)]
        two_body = functools.partial(_two_body_weights, self.orbits, rank, self.two_body)
        return [Term(1, 1, one_body), Term(2, 2, two_body)]

    def _table(self) -> Table:
        values = np.asarray(self.one_body)
        rows, columns = np.nonzero(np.triu(abs(values) > 1e-12))
        title = f"{self.kind} operator on {len(self.orbits)} orbits"
        if self.two_body is not None:
            title += f", with two-body elements of up to {np.abs(self.two_body).max(initial=0):.4g}"
        names = np.array([orbit.name for orbit in self.orbits])
        shown = {"a": cells(names[rows]), "b": cells(names[columns])}
        return Table(title, shown | {"<a||T||b>": cells(values[rows, columns], ".6f")})


def one_body_factors(
    orbits: Sequence[Orbit], rank: int, strings: Strings
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The orbits a and b of each string c+ c, and its M-scheme element if <a||T||b> is 1."""
    orbit, two_m = single_particle_states(orbits)
    states = [(orbits[a].two_j, int(m)) for a, m in zip(orbit, two_m, strict=True)]
    created, removed = strings.created[:, 0], strings.removed[:, 0]
    ends = zip(map(int, created), map(int, removed), strict=True)
    factors = [wigner_eckart(*states[x], 2 * rank, *states[y]) for x, y in ends]
    return orbit[created], orbit[removed], np.array(factors)


def _two_body_weights(
    orbits: tuple[Orbit, ...], rank: int, reduced: Array, strings: Strings, two_mu: int
) -> Array:
    """The M-scheme elements of strings c+ c+ c c, a block for each M of the removed pair."""
    xp, (orbit, two_m) = namespace(reduced), single_particle_states(orbits)
    pairs = pair_states(orbits)
    spins = np.array([J for _, _, J in pairs])
    column = {pair: k for k, pair in enumerate(pairs)}

    def amplitudes(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the distinct determinants of two nucleons in the coupled pairs; and which each is."""
        distinct, which = np.unique(states, axis=0, return_inverse=True)
        matrix = np.zeros((len(distinct), len(pairs)))
        for row, (x, y) in zip(matrix, distinct, strict=True):
            a, b = orbit[x], orbit[y]
            ends = orbits[a].two_j, int(two_m[x]), orbits[b].two_j, int(two_m[y])
            for J in range(spins.max() + 1):
                if (a, b, J) in column:
                    row[column[a, b, J]] = math.sqrt(1 + (a == b)) * clebsch_gordan(*ends, J)
        return matrix, which.ravel()

    projections, parts = two_m[strings.removed].sum(axis=1), [np.zeros((*reduced.shape[:-2], 0))]
    for M in np.unique(projections).tolist():
        (bras, f), (kets, i) = (amplitudes(states[projections == M]) for states in strings)
        doubled = range(0, 2 * spins.max() + 1, 2)
        table = [[wigner_eckart(x, M + two_mu, 2 * rank, y, M) for y in doubled] for x in doubled]
        block = bras @ (reduced * np.array(table)[np.ix_(spins, spins)]) @ kets.T
        parts.append(block[..., f, i])
    order = np.argsort(np.argsort(projections, kind="stable"))
    return xp.concatenate(parts, axis=-1)[..., order]


def between_pairs(orbits: Sequence[Orbit], rank: int, one_body: np.ndarray) -> np.ndarray:
    """<ab; J||t_1 + t_2||cd; J'> of one-body operators; shape (..., pairs, pairs)."""
    pairs = pair_states(orbits)
    by_spectator = defaultdict(list)
    for place, (a, b, J) in enumerate(pairs):
        for active, spectator, amplitude in orderings(orbits, a, b, J):
            by_spectator[spectator].append((place, active, J, amplitude))
    elements = np.zeros((*one_body.shape[:-2], len(pairs), len(pairs)))
    acts = np.abs(one_body).reshape(-1, len(orbits), len(orbits)).sum(axis=0)
    for spectator, members in by_spectator.items():
        jb = orbits[spectator].two_j
        for (row, a, J, left), (column, c, K, right) in itertools.product(members, members):
            if acts[a, c] and abs(J - K) <= rank:
                ja, jc = orbits[a].two_j, orbits[c].two_j
                size = (-1) ** ((ja + jb) // 2 + K + rank) * math.sqrt((2 * J + 1) * (2 * K + 1))
                factor = left * right * size * six_j(ja, 2 * J, jb, 2 * K, jc, 2 * rank)
                elements[..., row, column] += factor * one_body[..., a, c]
    return elements
