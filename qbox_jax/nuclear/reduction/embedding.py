"""Effective operators, from the same unitary map that gives the effective interaction."""

from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ..levels import Levels
from ..observables.kinds import Kind, unit_operators
from ..observables.reduced import check_levels, reduced_elements
from ..observables.tensors import TensorOperator, between_pairs
from ..observables.transitions import check_change
from ..orbits import Orbit

_DETERMINED = 0.1
"""A combination of charges that acts less than this, against the strongest, is not fitted: it
would absorb what no one-body operator can give, and take any value."""


class Embedding(NamedTuple):
    """The state of the full space that each state of the kept orbits stands for, as a column.

    Attributes:
        singles: for one nucleon; shape (orbits, kept orbits).
        doubles: for two, in the order of `pair_states`; shape (pairs, kept pairs).
    """

    orbits: tuple[Orbit, ...]
    kept: tuple[Orbit, ...]
    core: tuple[int, int]
    singles: np.ndarray
    doubles: np.ndarray

    def effective(self, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """The one-body and two-body parts that each of `unit_operators` gives in the kept orbits.

        The second is what two nucleons have beyond the first.
        """
        units = unit_operators(kind, self.orbits, self.core)
        one_body = self.singles.T @ units @ self.singles
        whole = self.doubles.T @ between_pairs(self.orbits, kind.rank, units) @ self.doubles
        return one_body, whole - between_pairs(self.kept, kind.rank, one_body)

    def implied_factors(
        self, kind: Kind, factors: np.ndarray, initial: Levels | None, final: Levels | None
    ) -> np.ndarray:
        """The factors nearest to these with which the bare operator best fits the effective one."""
        units = unit_operators(kind, self.kept, self.core)
        one_body, two_body = (np.tensordot(factors, part, 1) for part in self.effective(kind))
        if initial is None:
            bare = between_pairs(self.kept, kind.rank, units)
            wanted = between_pairs(self.kept, kind.rank, one_body) + two_body
        else:
            final = initial if final is None else final
            check_levels(initial, final)
            check_change(kind, initial, final)
            if initial._sector.orbits != self.kept:
                raise InputError("the levels must be those of the reduced interaction")
            operators = (
                TensorOperator(kind.name, self.kept, *x) for x in [[units], [one_body, two_body]]
            )
            bare, wanted = (
                np.nan_to_num(reduced_elements(final, one._terms, 2 * kind.rank, initial))
                for one in operators
            )
        matrix = bare.reshape(len(factors), -1).T
        if abs(matrix).max() < 1e-9:
            raise InputError(f"the one-body {kind.name} operator joins none of these states")
        misfit = wanted.ravel() - matrix @ factors
        return factors + np.linalg.lstsq(matrix, misfit, rcond=_DETERMINED)[0]
