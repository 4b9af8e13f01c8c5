"""Strength functions, from the resolvent of the final nucleus."""

import dataclasses
import math
from typing import Any, Unpack

import jax
import numpy as np

from ...base.arrays import Array, is_traced, namespace, numeric, positive, whole_number
from ...base.errors import InputError
from ...base.report import Report, Table, cells
from ...boxes.resolvent import resolvent
from ...operators.resources import Resources
from ..hamiltonian import hamiltonian
from ..interaction import STATIC, Interaction
from ..levels import Levels, state_count, with_lawson_term
from ..limits import checked_limits
from .kinds import CHARGES, GL, GS, Constants, Kind, Pair
from .reduced import check_levels
from .strings import apply_strings, strings_between
from .tensors import TensorOperator
from .transitions import daughter, doubts, operator_for


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StrengthFunction(Report):
    """The sum over all final levels of B, each spread into a Lorentzian.

    Attributes:
        initial, final: the two nuclei.
        unit: that of B.
        energies: of the final nucleus above the initial level, in MeV.
        strength: at each of them, in ``unit`` for each MeV.
        total: the sum of every B, whatever its energy.
        width: the full width of the Lorentzian at half its height, in MeV.
    """

    kind: str = dataclasses.field(metadata=STATIC)
    initial: str = dataclasses.field(metadata=STATIC)
    final: str = dataclasses.field(metadata=STATIC)
    unit: str = dataclasses.field(metadata=STATIC)
    energies: Array
    strength: Array
    total: Array
    width: Array | float
    notes: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    def _table(self) -> Table:
        nuclei = " to ".join(dict.fromkeys([self.initial, self.final]))
        title = f"{self.kind} strength of {nuclei}: in all {self.total:.6g} {self.unit}".rstrip()
        columns = {"E, MeV": cells(self.energies, ".3f"), "dB/dE": cells(self.strength, ".6g")}
        return Table(title, columns, self.notes)


def strength_function(
    interaction: Interaction,
    initial: Levels,
    kind: str | TensorOperator,
    energies: Any,
    *,
    width: Array | float = 0.5,
    level: int = 0,
    limits: Any = None,
    beta_cm: Array | float = 0.0,
    charges: Pair = CHARGES,
    gl: Pair = GL,
    gs: Pair = GS,
    hw: Array | float | None = None,
    quenching: Array | float = 1.0,
    tol: float = 1e-3,
    depth: int | None = None,
    **resources: Unpack[Resources],
) -> StrengthFunction:
    """The strength from one level, as a function of energy. No final level is computed.

    Args:
        interaction: for the final nucleus.
        initial, level: a result of `levels`, and the number of one of them, from 0.
        kind: as in `transitions`. ``"GT-"`` and ``"F-"`` turn a neutron into a proton, as do
            ``"GT"`` and ``"F"``; ``"GT+"`` and ``"F+"`` do the reverse.
        energies: of the final nucleus above the initial level, in MeV.
        width: the full width of each level at half its height, in MeV.
        limits, beta_cm: for the final nucleus, as in `levels`; by default the initial limits.
        charges, gl, gs, hw, quenching: as in `transitions`.
        tol, depth, **resources: as in `resolvent`, which warns if it does not converge.

    Returns:
        A `StrengthFunction`, whose ``strength`` has the shape of ``energies``. It has first
        derivatives.

    Examples:
        >>> sd = qj.nuclear.built_in("sdi-sd")
        >>> oxygen = qj.nuclear.levels(sd, "20O", 1)
        >>> found = qj.nuclear.strength_function(sd, oxygen, "GT-", np.linspace(-10, 20, 61))
        >>> print(found.final, found.total.round(6))  # 3 (N - Z)
        20F 12.0
    """
    check_levels(initial)
    old, parent = initial._sector, initial._nucleus
    if not isinstance(interaction, Interaction):
        raise InputError(f"expected an Interaction first, not {type(interaction).__name__}")
    if (interaction.orbits, interaction.core) != (old.orbits, initial.core):
        raise InputError("the interaction and the levels must have the same orbits and core")
    if whole_number(level, "level") >= len(initial.energies):
        raise InputError(f"there is no level {level}: the last is {len(initial.energies) - 1}")
    grid, width = numeric(energies, "energies"), positive(width, "the width")
    if grid.dtype.kind == "c":
        raise InputError("energies must be real: the width gives the imaginary part")
    operator = operator_for(initial, kind, Constants(charges, gl, gs, quenching, hw))
    which = Kind.of(operator.kind)
    final = daughter(parent, (which.direction or 1) * which.is_beta)
    if min(final) < 0:
        raise InputError(f"{parent.name} has no nucleon for {operator.kind} to act on")
    limits = initial.limits if limits is None else limits
    checked_limits(old.orbits, limits)
    force, origin = with_lawson_term(interaction, parent.mass, beta_cm), initial.energies[level]
    if initial.cm_quanta is not None:
        origin = origin + beta_cm * parent.mass * initial.cm_quanta[level]
    state, parity = initial.states[:, level : level + 1], old.parity * which.parity
    strength, total = np.zeros(grid.shape), np.zeros(())
    for change, repeats in _components(which.rank, old.two_m, initial.two_j[level]).items():
        if not state_count(interaction, final, parity, old.two_m + change, limits):
            continue
        H = hamiltonian(interaction, final, parity=parity, two_m=old.two_m + change, limits=limits)
        vector: Any = 0.0
        for term in operator._terms:
            strings = strings_between(H._sector, old, term.created, term.removed)
            vector += apply_strings(H._sector, term.weights(strings, change), strings, old, state)
        shifted, options = origin + grid + 0.5j * width, {"tol": tol, "depth": depth, **resources}
        G = resolvent(H.with_interaction(force), vector, shifted, **options)  # type: ignore[arg-type]
        strength = strength - repeats / math.pi * namespace(G).asarray(G)[..., 0, 0].imag
        total = total + repeats * (vector**2).sum()
        resources = {**resources, "checkpoint": None}
    notes = () if is_traced(initial) else doubts(initial)
    names = operator.kind, parent.name, final.name, which.unit
    return StrengthFunction(*names, grid, strength, total, width, notes)


def _components(rank: int, two_m: int, two_j: Any) -> dict[int, int]:
    """The changes of 2M to compute, and how many components of the operator each stands for.

    Summed over the components, the strength from any one M is that from the level.
    """
    if two_m or two_j is None:
        return dict.fromkeys(range(-2 * rank, 2 * rank + 1, 2), 1)
    if not is_traced(two_j) and two_j == 0:  # all are alike, and the largest M has fewest states
        return {2 * rank: 2 * rank + 1}
    return {change: 2 if change else 1 for change in range(0, 2 * rank + 1, 2)}
