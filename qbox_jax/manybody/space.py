"""A many-body space: sites, a sector of them, and its basis."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.arrays import frozen, is_traced, numeric
from ..base.errors import InputError
from .assembly import assemble
from .basis import Basis
from .charges import checked_particles, checked_sz, sector_of
from .expression import Expression, as_expression, spelled
from .limits import require_memory
from .operator import SpaceOperator
from .sector import Cut, Sector, best_cut, cut_at
from .sites import Site

_LEAST_VECTORS = 3


class Space(Basis):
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
    ) -> "SpaceOperator[Space]":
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

    def _levels(self, rows: np.ndarray) -> np.ndarray:
        return self._cut.levels(rows)

    def _rows(self, levels: np.ndarray) -> np.ndarray:
        return self._cut.rows(levels)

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
    require_memory(size, needed, f"for {_LEAST_VECTORS} vectors", advice)
    needed += best_cut(sector)[1] * (48 + 3 * len(sector.modes))
    require_memory(size, needed, f"for its tables and {_LEAST_VECTORS} vectors", advice)
    return sector, size
