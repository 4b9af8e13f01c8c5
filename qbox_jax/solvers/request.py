"""Which states a call asks for."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..base.arrays import Array, frozen, is_traced, numeric, one_of, whole_number
from ..base.errors import InputError

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """The first ``count`` levels in a window, ordered by energy or by distance to a target.

    Attributes:
        count: None for all of them.
        spanning: whether they are for an effective Hamiltonian, and must span the model space.
            With no ``places`` they are then chosen by their overlap with it, and by nothing else.
        places: which of the ``count`` levels to take.
        earlier: the states at the last points of a sweep, the latest first. The overlap is then
            with those, and not with the model space.
    """

    target: Array | None = None
    count: int | None = dataclasses.field(default=None, metadata=_STATIC)
    window: tuple[float, float] = dataclasses.field(default=(-np.inf, np.inf), metadata=_STATIC)
    spanning: bool = dataclasses.field(default=False, metadata=_STATIC)
    places: tuple[int, ...] | None = dataclasses.field(default=None, metadata=_STATIC)
    earlier: tuple[Array, ...] = ()

    @classmethod
    def of_levels(cls, lowest: Any, window: Any) -> "Request":
        """From the arguments of `solve`."""
        count = None if lowest is None else whole_number(lowest, "lowest", 1)
        return cls(None, count) if window is None else cls(None, count, _checked_window(window))

    @classmethod
    def of_states(cls, states: Any, dimension: int) -> "Request":
        """From the argument of `effective_hamiltonian`."""
        first = cls(None, dimension, spanning=True, places=tuple(range(dimension)))
        if isinstance(states, str):
            lowest = one_of(states, ("overlap", "lowest"), "states") == "lowest"
            return first if lowest else dataclasses.replace(first, places=None)
        given = numeric(frozen(states), "states")
        if given.ndim == 0 and given.dtype.kind in "iuf":
            return dataclasses.replace(first, target=given)
        if is_traced(given) or given.ndim != 1 or given.dtype.kind not in "iu":
            raise InputError(
                'states must be "overlap", "lowest", a real energy, a static list of level '
                f"numbers or an earlier result, not {states!r}"
            )
        places = tuple(sorted(set(given.tolist())))
        if not len(given) == len(places) == dimension or places[0] < 0:
            raise InputError(
                f"states must list {dimension} different level numbers, counted from 0, one for "
                f"each state of the model space; got {given.tolist()}"
            )
        return dataclasses.replace(first, count=places[-1] + 1, places=places)

    @property
    def by_overlap(self) -> bool:
        return self.spanning and self.places is None

    @property
    def has_window(self) -> bool:
        return bool(np.isfinite(self.window).any())

    @property
    def from_the_bottom(self) -> bool:
        """Whether it takes every level below its highest."""
        skips = self.places is not None and len(self.places) != self.count
        return self.target is None and self.window[0] == -np.inf and not (self.by_overlap or skips)

    def describe(self) -> str:
        if self.by_overlap:
            return "by overlap"
        where = f"in {self.window}" if self.target is None else f"near {self.target!s:.24}"
        return f"{self.count or 'all'} levels {where}"

    def states(self, size: int) -> int:
        """How many states it returns, as far as that is known beforehand."""
        if self.places is not None:
            return len(self.places)
        return min(self.count or (0 if self.has_window else size), size)


def _checked_window(window: Any) -> tuple[float, float]:
    if is_traced(window):
        raise InputError("a window sets the number of levels, so it cannot be traced: use lowest=")
    try:
        low, high = map(float, window)
    except (TypeError, ValueError):
        raise InputError(f"the window must be two real numbers (a, b), not {window!r}") from None
    numeric(np.clip([low, high], -1, 1), "the window")
    if low > high:
        raise InputError(f"the window ({low}, {high}) is reversed: its lower end comes first")
    return low, high
