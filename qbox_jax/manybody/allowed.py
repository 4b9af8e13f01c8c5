"""The states that constraints allow, as candidates for a basis of orbits."""

import dataclasses
import functools

import numpy as np

from ..base.errors import InputError
from .constraints import Equation
from .diagram import Diagram, diagram_of
from .limits import require_memory
from .sector import Sector
from .symmetric.group import Group
from .symmetric.symmetry import Symmetry


@dataclasses.dataclass(frozen=True)
class Allowed:
    """The states of a sector that solve some equations."""

    sector: Sector
    equations: tuple[Equation, ...]

    def __hash__(self) -> int:
        return hash((self.sector, self.equations[:1]))  # every call of a compiled function asks

    @functools.cached_property
    def _diagram(self) -> Diagram:
        return diagram_of(self.sector, self.equations)

    @property
    def size(self) -> int:
        return self._diagram.size

    def levels(self, rows: np.ndarray) -> np.ndarray:
        """Shape (rows, modes). It is quick for rows that lie together."""
        if not len(rows):
            return np.zeros((0, len(self.sector.modes)), np.int8)
        return self._diagram.levels(rows.min(), rows.max() + 1).T[rows - rows.min()]

    def require_basis(self, group: Group) -> None:
        """Refuse a basis of orbits that is too large, or whose group leaves these states."""
        estimate = self.size // group.order
        needed = estimate * (48 + len(self.sector.modes) // 4)
        advice = "choose fewer sites, or more constraints or symmetries"
        require_memory(estimate, needed, "for its basis and 3 vectors", advice)
        for symmetry in group.symmetries:
            self.require_invariant(symmetry, group)

    def require_invariant(self, symmetry: Symmetry, group: Group) -> None:
        """It keeps the set of states if the images of the equations exclude none of them."""
        element = group.place(symmetry)
        move = group.images[element].tolist(), group.reverses[element].tolist()
        both = tuple(dict.fromkeys([*self.equations, *(x.moved(*move) for x in self.equations)]))
        if lost := self.size - diagram_of(self.sector, both).size:
            raise InputError(
                f"the constraints break the symmetry {symmetry}: it takes {lost:,} of the "
                f"{self.size:,} allowed states to forbidden ones. Leave that symmetry out, or add "
                "the images of the constraints"
            )
