"""What `reduce` returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, is_traced, namespace
from ...base.errors import InputError
from ...base.report import Report, Table, cells
from ..interaction import Interaction
from ..labels import halved
from ..levels import Levels
from ..observables.kinds import CHARGES, GL, GS, Constants, Kind, Pair
from ..observables.tensors import TensorOperator
from ..oscillator import oscillator_energy
from .embedding import Embedding


class Channel(NamedTuple):
    """One J, parity and charge of one or two nucleons.

    Attributes:
        nucleons: "p", "n", "pp", "pn" or "nn".
        dimension: its states in the full space.
        energies, weights, smallest_singular_value: as in `EffectiveHamiltonian`.
    """

    nucleons: str
    two_j: int
    parity: int
    dimension: int
    energies: np.ndarray
    weights: np.ndarray
    smallest_singular_value: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reduction(Report):
    """An effective interaction, and the levels of the full space that it has.

    Attributes:
        interaction: for the kept orbits, with no scaling left.
        mass: the mass number at which the elements were taken.
        channels: those of one nucleon, then those of two.
        converged, notes: one flag for the whole, and the warnings in words.
    """

    interaction: Interaction
    mass: int
    channels: tuple[Channel, ...]
    converged: bool
    notes: tuple[str, ...]
    _embedding: Embedding

    def operator(
        self,
        kind: str,
        *,
        charges: Pair = CHARGES,
        gl: Pair = GL,
        gs: Pair = GS,
        hw: Array | float | None = None,
        quenching: Array | float = 1.0,
    ) -> TensorOperator:
        """The effective operator, which gives one or two nucleons the full space's transitions.

        Args:
            kind, charges, gl, gs, hw, quenching: the operator in the full space, as in
                `transitions`. By default hw is that of ``mass``.

        Returns:
            A `TensorOperator` on the kept orbits, with one-body and two-body parts, which
            `transitions`, `moments` and `strength_function` take.

        Examples:
            >>> sd = qj.nuclear.built_in("sdi-sd")
            >>> small = qj.nuclear.reduce(sd, "0d5/2,1s1/2")
            >>> full, cut = (qj.nuclear.levels(one, "18O", 2) for one in (sd, small.interaction))
            >>> for found, kind in (full, "E2"), (cut, small.operator("E2")), (cut, "E2"):
            ...     print(qj.nuclear.transitions(found, kind).B[0, 1].round(3))
            4.096
            4.096
            3.652
        """
        which = Kind.of(kind)
        constants = self._constants(charges, gl, gs, quenching, hw)
        factors = constants.factors(which) * constants.length_scale(which)
        xp, parts = namespace(factors), self._embedding.effective(which)
        one_body, two_body = (xp.tensordot(factors, part, 1) for part in parts)
        return TensorOperator(which.signed_name, self.interaction.orbits, one_body, two_body)

    def effective_charges(
        self,
        kind: str = "E2",
        initial: Levels | None = None,
        final: Levels | None = None,
        *,
        charges: Pair = CHARGES,
        gl: Pair = GL,
        gs: Pair = GS,
        quenching: Array | float = 1.0,
    ) -> dict[str, Any]:
        """The constants with which the one-body operator best stands in for the effective one.

        They are fitted to its reduced elements by least squares. A combination that those leave
        open, such as e_p - e_n between levels with T = 0, keeps its value from the full space.

        Args:
            kind, charges, gl, gs, quenching: the operator in the full space.
            initial, final: levels in the kept orbits, as in `transitions`, whose elements are
                fitted. By default those between all states of two nucleons are.

        Returns:
            Keywords for `transitions`: ``charges`` for an electric operator, ``gl`` and ``gs`` for
            a magnetic one, or ``quenching`` for GT.

        Examples:
            >>> small = qj.nuclear.reduce(qj.nuclear.built_in("sdi-sd"), "0d5/2,1s1/2")
            >>> neon = qj.nuclear.levels(small.interaction, "20Ne", 3)
            >>> print(small.effective_charges("E2", neon)["charges"].round(2))
            [1.71 0.71]
        """
        which = Kind.of(kind)
        if which.family == "F":
            raise InputError("the Fermi operator has no constant to fit")
        if initial is None and final is not None:
            raise InputError("give the initial levels before the final ones")
        factors = self._constants(charges, gl, gs, quenching, None).factors(which)
        if is_traced(factors, initial, final):
            raise InputError("effective_charges runs outside jit, vmap and grad")
        fitted = self._embedding.implied_factors(which, np.asarray(factors), initial, final)
        if which.family == "GT":
            return {"quenching": fitted[0]}
        return {"charges": fitted} if which.family == "E" else {"gl": fitted[:2], "gs": fitted[2:]}

    def _constants(self, charges: Pair, gl: Pair, gs: Pair, quenching: Any, hw: Any) -> Constants:
        hw = oscillator_energy(self.interaction, self.mass) if hw is None else hw
        return Constants(charges, gl, gs, quenching, hw)

    def _table(self) -> Table:
        found = self.channels
        columns = {
            "channel": [channel_name(*one[:3]) for one in found],
            "states kept": [f"{len(one.energies)} of {one.dimension}" for one in found],
            "lowest E, MeV": cells([one.energies[0] for one in found], ".6f"),
            "least weight": cells([one.weights.min() for one in found], ".3f"),
        }
        names = ", ".join(orbit.name for orbit in self.interaction.orbits)
        return Table(f"Effective interaction at A = {self.mass} for {names}", columns, self.notes)


def channel_name(nucleons: str, two_j: int, parity: int) -> str:
    return f"{nucleons} {halved(two_j)}{'+' if parity > 0 else '-'}"
