"""`effective_lattice`: the effective model of an infinite lattice, and its couplings."""

import dataclasses
import os
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, forbid_derivative, is_traced, namespace, whole_number
from ..base.errors import InputError
from ..base.report import Report, Table, cells
from ..base.trees import register_result
from ..effective.couplings import Coefficients
from ..manybody.expression import Expression
from .convergence import Convergence
from .doubts import warn_of_clusters, warn_of_series, warn_unless_held
from .expansion import Expansion
from .lattice import Lattice
from .named import NamedTerms
from .products import Support, described, spelled_units

_CONSTANT = "(constant)"
_CANDIDATES, _TERMS_SHOWN = 16, 8
"""How many supports beyond the named ones are summed, and how many of those are listed."""
_JUDGED = 0.05
"""Without names, the terms that must settle: those over this part of the largest coupling."""


class Term(NamedTuple):
    """What acts on one set of units, and is traceless on each of them.

    Attributes:
        units: each as (x, y, ..., its place in the lattice's ``units``).
        size: the root mean square of its eigenvalues.
        text: its largest products of one operator for each unit.
    """

    units: Support
    size: float
    text: str


@register_result
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LatticeCouplings(Report):
    """H_eff = the sum over all cells of constant + values[name] term + what was not named.

    Attributes:
        values: the coefficient of each term. They are real if all terms are Hermitian.
        constant: for each cell.
        convergence: all of these size by size, with their last ``change``.
        converged: whether they all settle, each term lies in some cluster, and every cluster was
            solved without an intruder. How far they have settled is ``convergence.change``.
        unnamed: the largest terms that are left, each with its ``units``, ``size`` and ``text``.
        notes: the warnings.
    """

    values: Coefficients
    constant: Array
    convergence: Convergence
    converged: bool = dataclasses.field(metadata={"remark": True})
    unnamed: tuple[Term, ...] = dataclasses.field(metadata={"remark": True})
    notes: tuple[str, ...] = dataclasses.field(metadata={"remark": True})

    def _tables(self) -> list[Table]:
        values, series = {**self.values, _CONSTANT: self.constant}, self.convergence
        columns = {
            "term": list(map(str, values)),
            "value": [cells(x, ".10g")[0] for x in values.values()],
            "last change": [cells(series.change[name], ".1e")[0] for name in values],
            "settled": cells([series.settled[name] for name in values]),
        }
        title = f"Couplings of the lattice, from clusters of up to {series.sizes[-1]} units"
        rest = _listed("The largest terms that were not named", self.unnamed, self.notes)
        return [Table(title, columns, most=40), rest]


class EffectiveLattice(Report):
    """What `effective_lattice` returns.

    Attributes:
        size: the units in the largest cluster.
        clusters: how many were solved.
        weight: the least that a state of any cluster has in the products of kept states.
        terms: the largest terms of H_eff, each with its ``units``, ``size`` and ``text``.
        converged: whether the constant and the large terms settle, and every cluster was solved
            without an intruder.
        notes: the warnings.
    """

    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self.size = expansion, expansion.sums.size
        self.clusters = len(expansion.clusters)
        self.weight = float(min(x["weight"] for x in expansion.solved))
        self._faults = warn_of_clusters(expansion)
        totals = expansion.totals([(), *expansion.leading(_CANDIDATES)])
        self.terms = self._largest({support: x[-1] for support, x in totals.items()})
        # A term is followed along its own last direction, so that a change of sign shows.
        judged = {_CONSTANT: ()} | {spelled_units(x.units): x.units for x in _judged(self.terms)}
        functionals, values = {}, OrderedDict()
        for k, (name, support) in enumerate(judged.items()):
            last = totals[support][-1]
            direction = last.conj() / np.linalg.norm(last) if support else np.ones(1)
            functionals[support] = np.outer(np.arange(len(judged)) == k, direction)
            values[name] = (totals[support] @ direction).real + expansion.offset * (not support)
        self._series = Convergence(tuple(range(1, self.size + 1)), values)
        self.notes = self._faults + warn_of_series(expansion, self._series, functionals)
        self.converged = not self.notes and all(self._series.settled.values())

    @property
    def constant(self) -> Array:
        """The mean of H_eff over all kept states, for each cell."""
        return self._expansion.with_derivatives(self._named({}))[-1, -1]

    @property
    def convergence(self) -> Convergence:
        """The constant and the size of each large term, size by size. They have no derivative."""
        message = "the sizes of unnamed terms have no derivative: use couplings(...).convergence"
        return forbid_derivative(message, self._expansion.parameters.traced, self._series)

    def couplings(self, terms: Mapping[Any, Expression]) -> LatticeCouplings:
        """The coefficients of some terms in the infinite lattice.

        All terms and their translations are fitted together, those on most units first. So a bond
        gets its own coefficient, whether or not the bonds in other directions are named.

        Args:
            terms: by name, an expression on the sites of the lattice, such as one bond. It is
                projected on the kept states.

        Returns:
            ``.values[name]`` in the unit of H, the ``.constant`` of a cell, their ``.convergence``,
            and the largest ``.unnamed`` terms.

        Examples:
            >>> from qbox_jax.ops import Fermion, dot, hop, n
            >>> i, j = (0, 0), (1, 0)
            >>> chain = qj.Lattice([Fermion()], 20 * n(i, "up") * n(i, "down") - hop(i, j))
            >>> spins = qj.effective_lattice(chain, 4, keep=2, particles=1)
            >>> print(spins.couplings({"J": dot(i, j)}).values["J"].round(5))
            0.19804
        """
        expansion, named = self._expansion, self._named(terms)
        others = expansion.leading(_CANDIDATES + len(named.functionals) - 1)
        totals = expansion.totals([*named.functionals, *others])
        left = {support: x[-1] for support, x in totals.items()} | named.remainders(totals)
        names, sizes = [*terms, _CONSTANT], self._series.sizes
        known = Convergence(sizes, OrderedDict(zip(names, expansion.values(named).T, strict=True)))
        notes = self._faults + warn_unless_held(expansion, named)
        notes += warn_of_series(expansion, known, named.functionals)
        table = expansion.with_derivatives(named)
        xp = namespace(table)
        *values, constant = xp.unstack(table[-1])
        return LatticeCouplings(
            Coefficients(zip(terms, values, strict=True)),
            constant,
            Convergence(sizes, OrderedDict(zip(names, xp.unstack(table, axis=1), strict=True))),
            converged=not notes and all(known.settled.values()),
            unnamed=self._largest(left, self.terms[0].size if self.terms else 0),
            notes=notes,
        )

    def _named(self, terms: Mapping[Any, Expression]) -> NamedTerms:
        named = NamedTerms(self._expansion.lattice, self._expansion.project, terms)
        if _CONSTANT in terms:
            raise InputError(f"the name {_CONSTANT!r} is taken: choose another")
        return named

    def _largest(self, parts: Mapping[Support, np.ndarray], scale: float = 0) -> tuple[Term, ...]:
        """Without what is only rounding."""
        sizes = {support: float(np.linalg.norm(x)) for support, x in parts.items() if support}
        floor = 1e-10 * max([scale, *sizes.values()])
        order = sorted(
            (x for x in sizes if sizes[x] > floor), key=lambda x: (-float(f"{sizes[x]:.6e}"), x)
        )
        keeps = [unit.keep for unit in self._expansion.kept]
        return tuple(
            Term(x, sizes[x], described([keeps[unit[-1]] for unit in x], parts[x]))
            for x in order[:_CANDIDATES]
        )

    def _tables(self) -> list[Table]:
        title = (
            f"Effective lattice from {self.clusters:,} clusters of up to {self.size} units; "
            f"{'converged' if self.converged else 'not converged'}. Its largest terms"
        )
        return [_listed(title, self.terms, self.notes), *self._series._tables()]


def effective_lattice(
    lattice: Lattice,
    size: int,
    keep: int | Sequence[int],
    particles: int | Sequence[int | None] | None = None,
    *,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> EffectiveLattice:
    """The effective model of an infinite lattice, by a linked-cluster expansion of the exact H_eff.

    Each unit keeps its lowest states. The Hermitian H_eff of their products is found on every
    connected cluster, and subclusters are subtracted. `jax.grad` and `jacfwd` pass through the
    couplings; `jit`, `vmap` and second derivatives do not.

    Args:
        lattice: a `Lattice`.
        size: the units in the largest cluster.
        keep: how many states a unit keeps, of the terms that lie within it: one number, or one for
            each unit of the cell. It must not cut a multiplet.
        particles: how many those states hold, likewise. By default, any number.
        executor: of `concurrent.futures`, or a Dask client. By default, threads.
        checkpoint: a file of solved clusters. It resumes a run, and serves a larger size.
        progress: whether to show a bar. By default, in a long run on a terminal.

    Returns:
        The model, whose ``.couplings({name: expression})`` are in the unit of H.

    Examples:
        >>> from qbox_jax.ops import Fermion, hop, n
        >>> i, j = (0, 0), (1, 0)
        >>> chain = qj.Lattice([Fermion()], 20 * n(i, "up") * n(i, "down") - hop(i, j))
        >>> qj.effective_lattice(chain, 4, keep=2, particles=1).terms[0].text
        '0.198 Sz Sz + 0.09902 Sm Sp + 0.09902 Sp Sm'
    """
    if not isinstance(lattice, Lattice):
        raise InputError(f"lattice must be a qj.Lattice, not {type(lattice).__name__}")
    keeps = [whole_number(x, "keep", 1) for x in _for_each(lattice, keep, "keep")]
    held = [
        None if x is None else whole_number(x, "particles")
        for x in _for_each(lattice, particles, "particles")
    ]
    counts, size = list(zip(keeps, held, strict=True)), whole_number(size, "size", 1)
    return EffectiveLattice(Expansion(lattice, size, counts, executor, checkpoint, progress))


def _for_each(lattice: Lattice, given: Any, name: str) -> list[Any]:
    count = len(lattice.units)
    if is_traced(given) or not (isinstance(given, Sequence) or np.ndim(given)):
        return [given] * count
    if len(given) != count:
        raise InputError(
            f"{name} must be one number, or one for each of the {count} units of a cell, not "
            f"{given!r}"
        )
    return list(given)


def _judged(terms: Sequence[Term]) -> list[Term]:
    """The large ones, and of those that are equally large only one."""
    floor = _JUDGED * max((term.size for term in terms if len(term.units) > 1), default=0)
    distinct = {f"{term.size:.6e}": term for term in terms[::-1] if term.size > floor}
    return list(distinct.values())[::-1]


def _listed(title: str, terms: Sequence[Term], notes: tuple[str, ...]) -> Table:
    shown = terms[:_TERMS_SHOWN]
    columns = {
        "units": [spelled_units(term.units) for term in shown],
        "size": cells([term.size for term in shown], ".2e"),
        "largest products": [term.text for term in shown],
    }
    return Table(title if shown else f"{title}: none", columns, notes)
