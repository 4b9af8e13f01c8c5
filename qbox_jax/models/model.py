"""An operator on a `Space` that also has a natural model space."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from ..base.arrays import Array, numeric
from ..base.errors import InputError
from ..manybody.expression import Expression, elements
from ..manybody.operator import SpaceOperator
from ..manybody.space import Space

Numbers: TypeAlias = float | Sequence[float] | Array
"""One value for all sites or bonds, or one for each."""


@jax.tree_util.register_pytree_node_class
class Model(SpaceOperator[Space]):
    """A matrix-free H that knows its basis: what `heisenberg`, `hubbard` and `transmons` return.

    Its model space holds the states in which the diagonal expression ``cost(argument)`` is least.
    """

    _static = (*SpaceOperator._static, "_cost")

    def __init__(self, H: SpaceOperator, cost: Callable[[Any], Any], argument: Hashable) -> None:
        super().__init__(H.space, H.into, H._structure, H.params)
        self._cost = cost, argument

    @property
    def model_space(self) -> np.ndarray:
        """The indices of the model's natural model space, ascending."""
        return _cheapest(self.space, *self._cost).copy()

    @property
    def basis(self) -> np.ndarray:
        """The occupation numbers of each state, in lexicographic order.

        The shape is (n, sites), or (n, 2, sites) for the two spins of the Hubbard model.
        """
        return self.space.basis

    def index(self, states: Any) -> Any:
        """The rows of one state or of several, each written as in `basis` or as a label."""
        return self.space.index(states)


@functools.lru_cache(maxsize=16)
def _cheapest(space: Space, cost: Callable[[Any], Any], argument: Hashable) -> np.ndarray:
    values = space.operator(cost(argument)).diagonal()
    return np.flatnonzero(values < values.min() + 1 / 4)  # costs differ by 1/2 or more


def parameter(value: Any, count: int, name: str, each: str) -> list[Expression]:
    """So many real coefficients, from one for all or one for each."""
    array = numeric(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real")
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be one number, or one for each {each} ({count}), "
            f"but has shape {array.shape}"
        )
    return elements(array) * (1 if array.ndim else count)
