"""The lowest levels of a nucleus, with their spins, isospins and occupations."""

import dataclasses
from typing import Any, Unpack

import jax
import numpy as np

from ..base.arrays import Array, frozen, is_traced, namespace, numeric, whole_number
from ..base.errors import InputError
from ..base.report import Report, Table, cells
from ..operators.resources import Resources
from .basis import Sector
from .hamiltonian import ShellHamiltonian, census, hamiltonian, require_memory
from .interaction import STATIC, Interaction
from .labels import Doubled, as_array, halved
from .limits import Limit, checked_limits
from .nucleus import Nucleus
from .orbits import Orbit, parse_name
from .oscillator import oscillator_energy
from .scalars import centre_of_mass, has_spurious_states, weighted_sum
from .search import by_own_energy, lowest_states

TOLERANCE = 1e-5
"""That leaves observables within about 1e-5 of the largest, and levels within 1e-7 MeV."""
_SPIN_TOLERANCE = 1e-7
"""The same, for a spectrum that a multiple of J^2 has widened."""
_FINE_TOLERANCE = 1e-9
"""For derivatives; and with the Lawson term, where the energies too err by the residual."""
_PURE = 1e-6
"""Fewer quanta of the centre of mass than this are no more than the error of a state."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Levels(Report):
    """Levels of one nucleus and parity, ascending.

    Attributes:
        energies: in MeV from the core, without ``zero_body`` and without the Lawson term.
        excitations: above the first of them.
        two_j, two_t: twice J and twice T; None where the state has no sharp value, or -1 under jit.
        occupations: the mean number of nucleons in each of ``orbits``; shape (k, orbits).
        residuals, converged, states: as in `Spectrum`.
        cm_quanta: the mean oscillator quanta of the centre of mass: 0 in a proper state, and 1 or
            more in a spurious one. None in a space that has no spurious states.
        core, limits, hw: the interaction's core, the limits as text, and the oscillator energy in
            MeV that observables take by default.
    """

    nucleus: str = dataclasses.field(metadata=STATIC)
    parity: int = dataclasses.field(metadata=STATIC)
    two_m: int = dataclasses.field(metadata=STATIC)
    dimension: int = dataclasses.field(metadata=STATIC)
    zero_body: float = dataclasses.field(metadata=STATIC)
    orbits: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    energies: Array
    excitations: Array
    two_j: Doubled
    two_t: Doubled
    occupations: Array
    residuals: Array
    converged: Array
    states: Array
    notes: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    cm_quanta: Array | None = None
    core: tuple[int, int] = dataclasses.field(default=(0, 0), metadata=STATIC)
    limits: tuple[str, ...] = dataclasses.field(default=(), metadata=STATIC)
    hw: float | None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def _nucleus(self) -> Nucleus:
        return Nucleus.named(self.nucleus)

    @property
    def _sector(self) -> Sector:
        orbits = tuple(Orbit(*parse_name(name)) for name in self.orbits)  # type: ignore[arg-type]
        Z, N = (abs(x - abs(core)) for x, core in zip(self._nucleus, self.core, strict=True))
        return Sector(orbits, (Z, N), self.parity, self.two_m, checked_limits(orbits, self.limits))

    @property
    def _spins(self) -> list[str]:
        """As 5/2+."""
        sign = "+" if self.parity > 0 else "-"
        return [halved(two_j) + sign for two_j in as_array(self.two_j).tolist()]

    def _table(self) -> Table:
        columns = {
            "E, MeV": cells(self.energies, ".6f"),
            "Ex, MeV": cells(self.excitations, ".3f"),
            "J": self._spins,
            "T": [halved(two_t) for two_t in self.two_t],
        }
        for name, column in zip(self.orbits, self.occupations.T, strict=True):
            columns[name] = cells(column, ".2f")
        if self.cm_quanta is not None:
            columns["c.m. quanta"] = cells(abs(self.cm_quanta), ".4f")
        if not self.converged.all():
            columns["converged"] = cells(self.converged)
        title = f"{self.nucleus}, M = {halved(self.two_m)}, dimension {self.dimension:,}"
        if self.zero_body:
            title += f"; the zero-body term, {self.zero_body:.6f} MeV, is not included"
        return Table(title, columns, self.notes)


def levels(
    interaction: Interaction,
    nucleus: str | tuple[int, int],
    count: int = 10,
    *,
    parity: int | None = None,
    two_m: int | None = None,
    two_j: int | None = None,
    limits: Any = None,
    beta_cm: Array | float = 0.0,
    tol: float | None = None,
    depth: int | None = None,
    **resources: Unpack[Resources],
) -> Levels:
    """The lowest ``count`` levels of a nucleus. They are differentiable in the interaction.

    Args:
        interaction: an `Interaction`, in MeV.
        nucleus: a name such as "24Mg", or (Z, N).
        count: how many levels.
        parity, two_m, limits: as in `hamiltonian`.
        two_j: twice J, for levels of that J alone. By default, of every J and T.
        beta_cm: the Lawson term, in MeV, as in KSHELL: each quantum of the centre of mass is lifted
            by ``beta_cm`` times the mass number. The energies leave the term out.
        tol: as in `solve`. By default 1e-5; 1e-7 with ``two_j``; 1e-9 with ``beta_cm`` or a
            derivative.
        depth, **resources: as in `solve`.

    Returns:
        `Levels`, with energies in MeV of shape (count,) and states of shape (n, count).

    Examples:
        >>> sd = qj.nuclear.built_in("sdi-sd")
        >>> qj.nuclear.levels(sd, "20Ne", 3).two_j
        (0, 4, 8)
        >>> qj.nuclear.levels(sd, "20Ne", 2, two_j=16).two_j
        (16, 16)
    """
    asked = whole_number(count, "the number of levels", 1)
    counted = census(interaction, nucleus, parity, projection(two_j, two_m), limits)
    sector, which = counted.sector, Nucleus.of(nucleus)
    if two_j is None:
        count = min(asked, counted.dimension)
    elif not (count := min(asked, level_count(interaction, which, sector.parity, two_j, limits))):
        raise InputError(f"{which.name} has no level with J = {halved(two_j)} and this parity")
    require_memory(counted, which, count, resources.get("memory"))
    H = hamiltonian(interaction, which, parity=sector.parity, two_m=sector.two_m, limits=limits)
    lifted = with_lawson_term(interaction, which.mass, beta_cm)
    plain = two_j is None and _is_zero(beta_cm) and not is_traced(interaction)
    if tol is None:
        tol = TOLERANCE if two_j is None else _SPIN_TOLERANCE
        tol = tol if _is_zero(beta_cm) and not is_traced(interaction) else _FINE_TOLERANCE
    found = lowest_states(H, lifted, count, two_j, {"tol": tol, "depth": depth, **resources})
    notes = found.pop("notes")
    if not plain:
        found = by_own_energy(H, found)
    states, xp = found["states"], namespace(found)
    if count < asked:
        notes += (f"{asked} levels were asked for, but there are only {count}",)
    if parity is None and sector.parity > 0 and level_count(interaction, which, -1, two_j, limits):
        notes += (
            "levels of negative parity are left out, and may lie lower: use parity=-1 (--parity)",
        )
    quanta = _cm_quanta(H, interaction, which.mass, states, wanted=not _is_zero(beta_cm))
    if _is_zero(beta_cm) and has_spurious_states(sector.orbits):
        notes += _spurious(frozen(quanta))
    squares = states**2
    return Levels(
        nucleus=which.name,
        parity=sector.parity,
        two_m=sector.two_m,
        dimension=H.size,
        zero_body=interaction.zero_body,
        orbits=tuple(orbit.name for orbit in sector.orbits),
        excitations=found["energies"] - found["energies"][0],
        occupations=xp.stack([column @ squares for column in H.occupations.T], axis=1),
        notes=notes,
        cm_quanta=quanta,
        core=interaction.core,
        limits=tuple(_as_text(sector.orbits, limit) for limit in sector.limits),
        hw=oscillator_energy(interaction, which.mass),
        **found,
    )


def projection(two_j: int | None, two_m: int | None) -> int | None:
    """The 2M at which to look for levels. At M = J the basis is smallest and has no lower J."""
    if two_j is None:
        return two_m
    two_j = whole_number(two_j, "2J")
    if two_m not in (None, two_j):
        raise InputError(f"levels of one J are found at M = J: leave out 2M = {two_m}")
    return two_j


def state_count(
    interaction: Interaction, nucleus: Any, parity: int, two_m: int | None, limits: Any
) -> int:
    """The dimension, or 0 where `dimension` refuses. The arguments must have been checked."""
    try:
        return census(interaction, nucleus, parity, two_m, limits).dimension
    except InputError:
        return 0


def level_count(
    interaction: Interaction, nucleus: Any, parity: int, two_j: int | None, limits: Any
) -> int:
    """How many levels there are of one parity, and of one J if that is given."""
    higher = 0 if two_j is None else state_count(interaction, nucleus, parity, two_j + 2, limits)
    return state_count(interaction, nucleus, parity, two_j, limits) - higher


def with_lawson_term(interaction: Interaction, mass: int, beta_cm: Array | float) -> Interaction:
    """The interaction at this mass number, plus beta_cm H_cm."""
    beta, own = numeric(beta_cm, "beta_cm"), interaction.at_mass(mass)
    if beta.shape or beta.dtype.kind not in "iuf" or (not is_traced(beta) and beta < 0):
        raise InputError(f"beta_cm must be a number that is not negative, not {beta_cm!r}")
    if _is_zero(beta):
        return own
    return weighted_sum([(1.0, own), (beta, centre_of_mass(own.orbits, own.core))])


def _is_zero(value: Array | float) -> bool:
    return not is_traced(value) and bool(value == 0)


def _cm_quanta(
    basis: ShellHamiltonian, interaction: Interaction, mass: int, states: Array, *, wanted: bool
) -> Array | None:
    if not (wanted or has_spurious_states(interaction.orbits)):
        return None
    try:
        H_cm = basis.with_interaction(centre_of_mass(interaction.orbits, interaction.core))
    except InputError:  # the core does not define it
        return None
    return namespace(states).einsum("nk,nk->k", states, H_cm @ states) / max(mass, 1)


def _spurious(quanta: Array | None) -> tuple[str, ...]:
    if quanta is None:
        return ("these orbits have spurious centre-of-mass states, which may be among the levels",)
    if not is_traced(quanta) and np.max(quanta) < _PURE:
        return ()
    return (
        "these orbits have spurious centre-of-mass states, which mix into the levels: lift them "
        "with the Lawson term, as beta_cm=10 (--beta-cm 10)",
    )


def _as_text(orbits: tuple[Orbit, ...], limit: Limit) -> str:
    names = ",".join(orbits[place].name for place in limit.orbits)
    room = sum(orbits[place].two_j + 1 for place in limit.orbits)
    return f"{names}={limit.least}-{min(limit.most, room)}"
