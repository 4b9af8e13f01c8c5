"""A many-body space: sites, a sector of them, and its basis."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.arrays import frozen, is_traced, numeric
from ..base.devices import host_memory
from ..base.errors import InputError, MemoryLimitError
from . import labels
from .assembly import assemble
from .charges import checked_particles, checked_sz, sector_of
from .expression import Expression, as_expression, spelled
from .operator import SpaceOperator
from .sector import Cut, Sector, best_cut, cut_at
from .sites import Fermion, Site

_LEAST_VECTORS = 3


class Space:
    """The states of some sites, or those of them with a given S_z and number of particles.

    Args:
        sites: a list of `Spin`, `Fermion`, `SpinlessFermion`, `Boson` and `Level`, in any mixture.
        sz: the total S_z of the spins and the fermions with spin.
        particles: the total number of fermions and bosons; or (up, down), which counts only the
            fermions with spin.

    Attributes:
        size: the number of states, n.

    Examples:
        >>> from qbox_jax.ops import Spin, Sx, Sy, Sz
        >>> space = qj.Space([Spin(1 / 2)] * 4, sz=0)
        >>> H = space.operator(sum(S(i) * S((i + 1) % 4) for i in range(4) for S in (Sx, Sy, Sz)))
        >>> print(qj.solve(H, lowest=2).energies.round(8))
        [-2. -1.]
    """

    def __init__(
        self,
        sites: Iterable[Site],
        *,
        sz: float | None = None,
        particles: int | tuple[int, int] | None = None,
    ) -> None:
        self.sites = _checked_sites(sites)
        self.sz = None if sz is None else checked_sz(sz)
        self.particles = None if particles is None else checked_particles(particles)
        self._sector, self.size = _sector(self.sites, self.sz, self.particles)

    @property
    def basis(self) -> np.ndarray:
        """The level of each site in each state, in lexicographic order: shape (n, sites).

        If a site is a `Fermion`, the shape is (n, 2, sites): first the up particles and the other
        sites, then the down particles.
        """
        needed = self.size * (32 + 3 * len(self._sector.modes))
        _require_memory(self.size, needed, "to list its basis", "use labels(rows), index or where")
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
        shape, modes = self._state_shape, self._sector.modes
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
        rows = self._cut.rows(levels[:, self._digits])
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

    def where(self, expression: Expression, value: float) -> np.ndarray:
        """The states in which a diagonal expression has a value, for use as a model space.

        Args:
            expression: made of operators such as ``n`` and ``Sz``.
            value: it is matched to within rounding.

        Returns:
            The rows, ascending. There may be none.

        Examples:
            >>> from qbox_jax.ops import Fermion, n
            >>> space = qj.Space([Fermion()] * 2, particles=(1, 1))
            >>> space.where(sum(n(i, "up") * n(i, "down") for i in range(2)), 0)
            array([1, 2])
        """
        operator, wanted = frozen(self.operator(expression)), numeric(frozen(value), "value")
        if is_traced(operator, wanted):
            raise InputError("where needs numbers that are known while tracing: they set the size")
        if wanted.ndim:
            raise InputError(f"value must be one number, but has shape {wanted.shape}")
        structure, coefficients = operator._structure, np.asarray(operator.params)
        if (word := structure.off_diagonal.culprit(coefficients)) is not None:
            raise InputError(
                f"where needs a diagonal expression, but the term {spelled(structure.words[word])} "
                "changes the state"
            )
        scale = abs(coefficients) @ structure.sizes + abs(wanted)
        rounding = 64 * np.finfo(coefficients.dtype).eps * scale
        return np.flatnonzero(abs(operator.diagonal() - wanted) <= rounding)

    def operator(
        self, expression: Expression | complex, into: "Space | None" = None
    ) -> SpaceOperator:
        """An expression as a matrix-free operator. It need not be Hermitian.

        Args:
            expression: made with `qbox_jax.ops`. Other coefficients for the same terms reuse the
                tables and the compiled code.
            into: another sector of the same sites, if the expression leads there.

        Returns:
            An `Operator` of shape (into.size, size), with ``@``, ``diagonal()``, ``to_sparse()``
            and ``space``.

        Examples:
            >>> sites = [qj.ops.SpinlessFermion()] * 2
            >>> one, two = qj.Space(sites, particles=1), qj.Space(sites, particles=2)
            >>> one.operator(qj.ops.cdag(1), into=two).to_sparse().toarray()
            array([[ 0., -1.]])
        """
        into = self if into is None else into
        if not isinstance(into, Space):
            raise InputError(f"into must be a Space, not {type(into).__name__}")
        if into.sites != self.sites or into._sector.names != self._sector.names:
            raise InputError(
                f"into must have the same sites, and fix the same quantities: {into} and {self} "
                "do not"
            )
        if not isinstance(expression, Expression) and (
            getattr(expression, "ndim", 0) > 0 or not hasattr(expression, "real")
        ):
            raise InputError(
                f"an operator is made from an expression of qj.ops, not {type(expression).__name__}"
            )
        made = assemble(as_expression(expression), self._sector, into._sector)
        return SpaceOperator(self, into, *made)

    @property
    def _cut(self) -> Cut:
        return cut_at(self._sector, best_cut(self._sector)[0])

    @property
    def _state_shape(self) -> tuple[int, ...]:
        count = len(self.sites)
        return (count,) if len(self._sector.modes) == count else (2, count)

    @property
    def _radices(self) -> list[int]:
        return [2 if isinstance(site, Fermion) else 1 for site in self.sites]

    @property
    def _digits(self) -> list[int]:
        """The place of each mode in a flattened state."""
        return [mode.site + len(self.sites) * (mode.spin == "down") for mode in self._sector.modes]

    def _states(self, rows: np.ndarray) -> np.ndarray:
        levels, width = self._cut.levels(rows), math.prod(self._state_shape)
        if levels.shape[1] < width:
            filled, levels = levels, np.zeros((len(rows), width), levels.dtype)
            levels[:, self._digits] = filled
        return levels.reshape(len(rows), *self._state_shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._sector == other._sector

    def __hash__(self) -> int:
        return hash(self._sector)

    def __repr__(self) -> str:
        return _described(self.sites, self.sz, self.particles)


def _described(sites: tuple[Site, ...], sz: float | None, particles: Any) -> str:
    runs = [(site, len(list(run))) for site, run in itertools.groupby(sites)]
    parts = [" + ".join(f"[{site}]" + f" * {count}" * (count > 1) for site, count in runs)]
    parts += [] if sz is None else [f"sz={sz:g}"]
    parts += [] if particles is None else [f"particles={particles}"]
    return f"Space({', '.join(parts)})"


def _checked_sites(given: Any) -> tuple[Site, ...]:
    sites = tuple(given) if isinstance(given, Iterable) else ()
    if not sites:
        raise InputError(f"sites must be a list such as [qj.ops.Spin(1/2)] * 4, not {given!r}")
    for i, site in enumerate(sites):
        if not isinstance(site, Site):
            raise InputError(
                f"site {i} must be a Spin(s), Fermion(), SpinlessFermion(), Boson(levels) or "
                f"Level(count) of qj.ops, not {site!r}"
            )
    return sites


@functools.lru_cache(maxsize=64)
def _sector(sites: tuple[Site, ...], sz: float | None, particles: Any) -> tuple[Sector, int]:
    sector = sector_of(sites, sz, particles)
    if not (size := sector.size):
        raise InputError(f"{_described(sites, sz, particles)} has no states")
    advice, needed = "choose fewer sites or a smaller sector", 8 * _LEAST_VECTORS * size
    _require_memory(size, needed, f"for {_LEAST_VECTORS} vectors", advice)
    needed += best_cut(sector)[1] * (48 + 3 * len(sector.modes))
    _require_memory(size, needed, f"for its tables and {_LEAST_VECTORS} vectors", advice)
    return sector, size


def _require_memory(size: int, needed: int, purpose: str, advice: str) -> None:
    if needed > (memory := host_memory()):
        raise MemoryLimitError(
            f"this space has {_amount(size)} states, and needs {_amount(-(-needed // 10**9))} GB "
            f"{purpose}, but this machine has {memory / 1e9:.1f} GB: {advice}"
        )


def _amount(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 10^{math.log10(number):.0f}"


def _is_text(states: Any) -> bool:
    if isinstance(states, np.ndarray):
        return states.dtype.kind == "U"
    return isinstance(states, list | tuple) and any(isinstance(x, str) for x in states)
