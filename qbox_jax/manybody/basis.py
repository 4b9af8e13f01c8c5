"""The interface of a basis: numbered states of some sites, written as levels or as text."""

import abc
import functools
import math
from typing import Any

import numpy as np

from ..base.arrays import is_traced, numeric
from ..base.errors import InputError
from . import labels
from .limits import require_memory
from .sites import Fermion, Mode, Site, modes_of


class Basis(abc.ABC):
    """What an operator knows of its space. A kind of basis supplies `_levels` and `_rows`."""

    sites: tuple[Site, ...]
    size: int

    @abc.abstractmethod
    def _levels(self, rows: np.ndarray) -> np.ndarray:
        """The level of each mode in these states: shape (rows, modes)."""

    @abc.abstractmethod
    def _rows(self, levels: np.ndarray) -> np.ndarray:
        """The inverse of `_levels`, with -1 for a state that is not in the basis."""

    @property
    def basis(self) -> np.ndarray:
        """The level of each site in each state, in lexicographic order: shape (n, sites).

        If a site is a `Fermion`, the shape is (n, 2, sites): first the up particles and the other
        sites, then the down particles.
        """
        needed = self.size * (32 + 3 * len(self._modes))
        require_memory(self.size, needed, "to list its basis", "use labels(rows), index or where")
        return self._states(np.arange(self.size))

    def index(self, states: Any) -> Any:
        """The rows of some states.

        Args:
            states: one state or several, each written as in `basis` or as in `labels`.

        Returns:
            An integer, or an array of them.

        Examples:
            >>> qj.Space([qj.ops.Spin(1 / 2)] * 4, sz=0).index(["↑↓↑↓", "dudu"])
            array([4, 1])
        """
        if is_traced(states):
            raise InputError("states must be known while tracing: they cannot be arguments of jit")
        shape, modes = self._state_shape, self._modes
        if isinstance(states, str) or _is_text(states):
            given = np.asarray(states)
            found = [labels.parsed(self.sites, text) for text in given.ravel().tolist()]
            array = np.array(found).reshape(*given.shape, len(self.sites))
            if len(shape) == 2:
                array = np.stack(np.divmod(array, self._radices), axis=-2)
        else:
            given = array = np.asarray(numeric(states, "states"))
        if array.shape[-len(shape) :] != shape:
            raise InputError(f"a state has shape {shape}, but states has shape {array.shape}")
        outer, flat = array.shape[: -len(shape)], array.reshape(-1, math.prod(shape))
        limits = np.ones(flat.shape[1], int)
        limits[self._digits] = [mode.dimension for mode in modes]
        levels = np.clip(flat.real, 0, limits - 1).astype(int)
        rows = self._rows(levels[:, self._digits])
        missing = (rows < 0) | (levels != flat).any(axis=1)
        if missing.any():
            state = given[np.unravel_index(np.argmax(missing), outer)].tolist()
            raise InputError(f"the state {state} is not in the basis of {self}")
        return rows.reshape(outer)[()]

    def labels(self, rows: Any) -> list[str]:
        """Some basis states as text.

        Args:
            rows: their indices.

        Returns:
            A string for each. A spin 1/2 is ↑ or ↓, a larger one its m, a `Fermion` 0, ↑, ↓ or 2,
            and any other site its level.

        Examples:
            >>> qj.Space([qj.ops.Fermion()] * 2, particles=(1, 1)).labels([0, 1, 2, 3])
            ['02', '↓↑', '↑↓', '20']
        """
        rows = np.ravel(numeric(rows, "rows"))
        if rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= self.size):
            raise InputError(f"rows must be integers from 0 to {self.size - 1}")
        states = self._states(rows.astype(int))
        if states.ndim == 3:
            states = states[:, 0] * self._radices + states[:, 1]
        return labels.written(self.sites, states)

    @property
    def _state_shape(self) -> tuple[int, ...]:
        count = len(self.sites)
        return (count,) if len(self._modes) == count else (2, count)

    @property
    def _radices(self) -> list[int]:
        return [2 if isinstance(site, Fermion) else 1 for site in self.sites]

    @property
    def _digits(self) -> list[int]:
        """The place of each mode in a flattened state."""
        return [mode.site + len(self.sites) * (mode.spin == "down") for mode in self._modes]

    def _states(self, rows: np.ndarray) -> np.ndarray:
        levels, width = self._levels(rows), math.prod(self._state_shape)
        if levels.shape[1] < width:
            filled, levels = levels, np.zeros((len(rows), width), levels.dtype)
            levels[:, self._digits] = filled
        return levels.reshape(len(rows), *self._state_shape)

    @functools.cached_property
    def _modes(self) -> tuple[Mode, ...]:
        return modes_of(self.sites)


def _is_text(states: Any) -> bool:
    if isinstance(states, np.ndarray):
        return states.dtype.kind == "U"
    return isinstance(states, list | tuple) and any(isinstance(x, str) for x in states)
