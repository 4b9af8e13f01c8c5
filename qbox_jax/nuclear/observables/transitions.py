"""Moments, transition strengths and one-body transition densities."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping

import jax
import numpy as np

from ...base.arrays import Array, namespace, whole_number
from ...base.errors import InputError
from ...base.report import Report, Table, cells
from ..coupling import wigner_eckart
from ..interaction import STATIC
from ..labels import as_array
from ..levels import Levels
from ..nucleus import Nucleus
from .kinds import CHARGES, GL, GS, Constants, Kind, Pair, unit_operators
from .reduced import Term, by_spin, check_levels, multiplicities, reduced_elements
from .strings import Strings
from .tensors import TensorOperator, one_body_factors

FAINT = 5e-7
"""Tables leave out what would print as zero."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Moments(Report):
    """The moments of each level. One is 0 where J forbids it, and NaN where J is not sharp.

    Attributes:
        mu: the magnetic dipole moments, in nuclear magnetons.
        Q: the spectroscopic quadrupole moments, in e fm^2.
    """

    mu: Array
    Q: Array
    levels: Levels

    def _table(self) -> Table:
        columns = level_columns("level", self.levels, np.arange(len(self.mu)))
        columns |= {"mu, mu_N": cells(self.mu, "z.4f"), "Q, e fm^2": cells(self.Q, "z.4f")}
        return Table(f"Moments of {self.levels.nucleus}", columns, doubts(self.levels))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transitions(Report):
    """The strengths from each initial level to each final one; shape (final, initial).

    Attributes:
        B: |<f||T||i>|^2 / (2 J_i + 1), in ``unit``. It is 0 where the spins forbid the
            transition, and NaN where J is not sharp.
        reduced: <f||T||i>. Its sign follows the arbitrary signs of the two states.
        weisskopf: B in Weisskopf units. None for beta decay.
    """

    kind: str = dataclasses.field(metadata=STATIC)
    unit: str = dataclasses.field(metadata=STATIC)
    B: Array
    reduced: Array
    weisskopf: Array | None
    initial: Levels
    final: Levels

    @property
    def _within_one_set(self) -> bool:
        first, second = ((x._sector, np.asarray(x.energies)) for x in (self.initial, self.final))
        return first[0] == second[0] and np.array_equal(first[1], second[1])

    def _pairs(self, downwards: bool) -> tuple[np.ndarray, np.ndarray]:
        """The initial and the final level of each strength that is not zero."""
        shown = ~(np.asarray(self.B) < FAINT)
        if downwards and self._within_one_set:
            shown = np.triu(shown, 1)
        elif downwards:
            shown &= np.asarray(self.initial.energies) > np.asarray(self.final.energies)[:, None]
        initial, final = np.nonzero(shown.T)
        return initial, final

    def _table(self, downwards: bool = False) -> Table:
        i, f = self._pairs(downwards or self._within_one_set)
        columns = level_columns("from", self.initial, i) | level_columns("to", self.final, f)
        columns[f"B, {self.unit}" if self.unit else "B"] = cells(np.asarray(self.B)[f, i], ".6f")
        if self.weisskopf is not None:
            columns["B, W.u."] = cells(np.asarray(self.weisskopf)[f, i], ".4g")
        nuclei = " to ".join(dict.fromkeys([self.initial.nucleus, self.final.nucleus]))
        title = f"B({self.kind}) of {nuclei}" + ("" if len(i) else ": none between these levels")
        return Table(title, columns, doubts(self.initial, self.final))


def level_columns(heading: str, levels: Levels, places: np.ndarray) -> dict[str, list[str]]:
    """The levels' names, as 2+(1) for the first of that J, and their excitation energies."""
    seen, names = Counter[str](), []
    for spin in levels._spins:
        seen[spin] += 1
        names.append(f"{spin}({seen[spin]})")
    energies = cells(np.asarray(levels.excitations)[places], ".3f")
    return {heading: [names[k] for k in places], f"Ex ({heading})": energies}


def doubts(*given: Levels) -> tuple[str, ...]:
    """In words, why observables of these levels cannot be trusted."""
    notes = []
    if not all(np.all(one.converged) for one in given):
        notes.append("some of the levels have not converged, and neither have their observables")
    if any((as_array(one.two_j) < 0).any() for one in given):
        notes.append("a level with no sharp J has no reduced elements, so they are NaN")
    return tuple(notes)


def transitions(
    initial: Levels,
    kind: str | TensorOperator,
    final: Levels | None = None,
    *,
    charges: Pair = CHARGES,
    gl: Pair = GL,
    gs: Pair = GS,
    hw: Array | float | None = None,
    quenching: Array | float = 1.0,
) -> Transitions:
    """Reduced transition probabilities. They are differentiable in the levels and the constants.

    Args:
        initial: a result of `levels`.
        kind: ``"E1"``, ``"E2"``, ``"M1"`` and so on; ``"GT"`` for the sum of sigma t, or ``"F"``
            for that of t, with <p|t|n> = 1 and no g_A. Or an operator from `Reduction.operator`,
            which has its constants in it.
        final: levels of the other parity, another J or the daughter. By default the initial ones.
        charges, gl, gs: the effective charges and the orbital and spin g factors, each for protons
            and for neutrons.
        hw: the oscillator energy in MeV. By default the one that the interaction states, or else
            45 A^(-1/3) - 25 A^(-2/3).
        quenching: a factor on the Gamow-Teller operator.

    Returns:
        `Transitions`, with ``B[final, initial]`` in e^2 fm^2L, in mu_N^2 fm^(2L - 2), or with no
        unit for beta decay.

    Examples:
        >>> neon = qj.nuclear.levels(qj.nuclear.built_in("sdi-sd"), "20Ne", 2)
        >>> print(qj.nuclear.transitions(neon, "E2").B[0, 1].round(1))  # from 2+ to 0+
        60.7
    """
    final = initial if final is None else final
    check_levels(initial, final)
    operator = operator_for(initial, kind, Constants(charges, gl, gs, quenching, hw))
    which = Kind.of(operator.kind)
    check_change(which, initial, final)
    reduced = reduced_elements(final, operator._terms, 2 * which.rank, initial)
    B = reduced**2 / multiplicities(initial)
    weisskopf = None if which.is_beta else B / which.weisskopf_unit(initial._nucleus.mass)
    return Transitions(which.name, which.unit, B, reduced, weisskopf, initial, final)


def moments(
    levels: Levels,
    *,
    charges: Pair = CHARGES,
    gl: Pair = GL,
    gs: Pair = GS,
    hw: Array | float | None = None,
    operators: Mapping[str, TensorOperator] | None = None,
) -> Moments:
    """Magnetic dipole and electric quadrupole moments. They are differentiable, as `transitions`.

    Args:
        levels: a result of `levels`.
        charges, gl, gs, hw: as in `transitions`.
        operators: effective ones from `Reduction.operator`, under the keys ``"M1"`` and ``"E2"``.

    Returns:
        `Moments`, with ``mu`` in nuclear magnetons and ``Q`` in e fm^2, each of shape (levels,).

    Examples:
        >>> oxygen = qj.nuclear.levels(qj.nuclear.built_in("sdi-sd"), "17O", 1)
        >>> print(qj.nuclear.moments(oxygen).mu.round(3))  # Schmidt's value
        [-1.913]
    """
    operators = dict(operators or {})
    for name, one in operators.items():
        if name not in ("M1", "E2") or getattr(one, "kind", None) != name:
            raise InputError('operators must hold an M1 operator as "M1", or an E2 one as "E2"')

    def moment(name: str, rank: int, scale: float) -> Array:
        kind = operators.get(name, name)
        reduced = transitions(levels, kind, charges=charges, gl=gl, gs=gs, hw=hw).reduced
        stretched = by_spin(lambda j: wigner_eckart(j, j, 2 * rank, j, j), levels)
        return math.sqrt(scale * math.pi) * stretched * reduced.diagonal()

    return Moments(moment("M1", 1, 4 / 3), moment("E2", 2, 16 / 5), levels)


def transition_densities(initial: Levels, rank: int, final: Levels | None = None) -> Array:
    """One-body transition densities, <f||[c+_a c~_b]_rank||i> / sqrt(2 rank + 1).

    Any one-body operator of that rank has <f||T||i> = sum_ab density[f, i, a, b] <a||T||b>.

    Args:
        initial, final: as in `transitions`. A nucleon may change its charge between them.
        rank: of the operator.

    Returns:
        Shape (final, initial, orbits, orbits), for the orbits in ``initial.orbits``.

    Examples:
        >>> oxygen = qj.nuclear.levels(qj.nuclear.built_in("sdi-sd"), "18O", 2)
        >>> qj.nuclear.transition_densities(oxygen, 2).shape
        (2, 2, 6, 6)
    """
    final = initial if final is None else final
    check_levels(initial, final)
    rank, orbits = whole_number(rank, "the rank"), initial._sector.orbits
    change = np.subtract(final._sector.nucleons, initial._sector.nucleons)
    if change.sum() or abs(change[0]) > 1:
        raise InputError(f"no one-body operator leads from {initial.nucleus} to {final.nucleus}")

    def weights(strings: Strings, two_mu: int) -> np.ndarray:
        a, b, factors = one_body_factors(orbits, rank, strings)
        each = np.zeros((len(orbits), len(orbits), len(factors)))
        each[a, b, np.arange(len(factors))] = factors
        return each

    return reduced_elements(final, [Term(1, 1, weights)], 2 * rank, initial).transpose(2, 3, 0, 1)


def operator_for(levels: Levels, kind: str | TensorOperator, given: Constants) -> TensorOperator:
    """The operator of that name for the orbits of these levels, or the one given."""
    orbits = levels._sector.orbits
    if isinstance(kind, TensorOperator):
        if kind.orbits != orbits:
            raise InputError("the operator and the levels have different orbits")
        return kind
    which, constants = Kind.of(kind), given._replace(hw=levels.hw if given.hw is None else given.hw)
    factors = constants.factors(which) * constants.length_scale(which)
    one_body = namespace(factors).tensordot(factors, unit_operators(which, orbits, levels.core), 1)
    return TensorOperator(which.signed_name, orbits, one_body)


def daughter(parent: Nucleus, direction: int) -> Nucleus:
    return Nucleus(parent.protons + direction, parent.neutrons - direction)


def check_change(kind: Kind, initial: Levels, final: Levels) -> None:
    """Refuse levels that the operator cannot join, whatever their spins."""
    parent, ends = initial._nucleus, f"from {initial.nucleus} to {final.nucleus}"
    if kind.is_beta:
        directions = [kind.direction] if kind.direction else [1, -1]
        reached = [x for x in (daughter(parent, d) for d in directions) if min(x) >= 0]
        if final._nucleus not in reached:
            names = " or ".join(one.name for one in reached) or "a daughter"
            raise InputError(f"{kind.name} cannot lead {ends}: give levels of {names} as final")
    elif final._nucleus != parent:
        raise InputError(f"{kind.name} keeps the nucleus, so it cannot lead {ends}")
    if initial.parity * final.parity != kind.parity:
        verb, which = ("keeps", "same") if kind.parity > 0 else ("changes", "opposite")
        raise InputError(f"{kind.name} {verb} the parity: give final levels of the {which} parity")
