"""A shell-model interaction in proton-neutron form."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from ..base.arrays import Array
from ..base.report import Report, Table, cells
from .coupling import Label
from .orbits import Orbit

STATIC = {"static": True}
"""Marks a field of a dataclass that is no leaf of its pytree."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Interaction(Report):
    """One- and two-body elements, in MeV. As a pytree, its leaves are those two arrays.

    Attributes:
        one_body: <a|h|b> for each of ``one_body_labels``.
        two_body: <ab; J|V|cd; J> between normalised antisymmetric states, for each of
            ``two_body_labels``, before any scaling with the mass number A.
        orbits: protons first. Labels count them from 0.
        core: its protons and neutrons. A negative number means that the valence particles of that
            species are holes in it.
        one_body_labels: (a, b) with a <= b.
        two_body_labels: (a, b, c, d, J) with a <= b, c <= d and (a, b) <= (c, d).
        scaling: (A0, p), if V is multiplied by (A / A0)^p.
        zero_body: a constant that the file gives. Energies leave it out.
        one_body_hw: if given, the one-body elements are multiplied by this and by (A - 1) / A.
        kinetic: (hw, K), if K hw / A is added to each two-body element.
        hw: the oscillator energy of the orbits, if the file states it apart from those two.
    """

    one_body: Array
    two_body: Array
    orbits: tuple[Orbit, ...] = dataclasses.field(metadata=STATIC)
    core: tuple[int, int] = dataclasses.field(metadata=STATIC)
    one_body_labels: tuple[tuple[int, int], ...] = dataclasses.field(metadata=STATIC)
    two_body_labels: tuple[Label, ...] = dataclasses.field(metadata=STATIC)
    scaling: tuple[float, float] | None = dataclasses.field(default=None, metadata=STATIC)
    zero_body: float = dataclasses.field(default=0.0, metadata=STATIC)
    one_body_hw: float | None = dataclasses.field(default=None, metadata=STATIC)
    kinetic: tuple[float, tuple[float, ...]] | None = dataclasses.field(
        default=None, metadata=STATIC
    )
    hw: float | None = dataclasses.field(default=None, metadata=STATIC)

    def replace(self, **changes: Any) -> Self:
        """A copy with other values of some fields."""
        return dataclasses.replace(self, **changes)

    def at_mass(self, mass: int) -> Self:
        """The interaction as it acts in nuclei of this mass number, with no scaling left."""
        one_body, two_body = self.one_body, self.two_body
        if self.one_body_hw is not None:
            one_body = one_body * (self.one_body_hw * (mass - 1) / mass)
        if self.scaling is not None:
            two_body = two_body * (mass / self.scaling[0]) ** self.scaling[1]
        if self.kinetic is not None:
            two_body = two_body + np.array(self.kinetic[1]) * (self.kinetic[0] / mass)
        fixed = {"scaling": None, "one_body_hw": None, "kinetic": None, "hw": self._stated_hw}
        return self.replace(one_body=one_body, two_body=two_body, **fixed)

    @property
    def _stated_hw(self) -> float | None:
        return self.hw or self.one_body_hw or (self.kinetic[0] if self.kinetic else None)

    def _table(self) -> Table:
        values = dict(zip(self.one_body_labels, np.asarray(self.one_body), strict=True))
        energies = [values.get((a, a), 0.0) for a in range(len(self.orbits))]
        title = (
            f"Interaction with {len(self.two_body_labels)} two-body elements, on a core of "
            f"{abs(self.core[0])} protons and {abs(self.core[1])} neutrons"
        )
        names = [orbit.name for orbit in self.orbits]
        return Table(title, {"orbit": names, "one-body term": cells(energies, ".6g")})


def from_elements(
    orbits: Sequence[Orbit],
    core: tuple[int, int],
    one_body: Mapping[tuple[int, int], float],
    two_body: Mapping[Label, float],
    **more: Any,
) -> Interaction:
    """From values by their canonical labels, kept in the order given."""
    values = (np.array(list(part.values()), float) for part in (one_body, two_body))
    return Interaction(
        next(values), next(values), tuple(orbits), core, tuple(one_body), tuple(two_body), **more
    )
