"""A many-body space: sites, their charges, symmetries and constraints, and its basis."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..base.arrays import Array, floating, frozen, is_traced, numeric
from ..base.errors import InputError
from .allowed import Allowed
from .assembly import assemble
from .basis import Basis
from .charges import checked_particles, checked_sz, sector_of
from .constraints import checked_constraints, equations_of
from .expression import Expression, as_expression, spelled
from .limits import require_memory
from .operator import SpaceOperator
from .sector import Cut, Sector, best_cut, cut_at
from .sites import Site
from .symmetric.group import group_of
from .symmetric.operator import ReducedOperator
from .symmetric.orbits import Orbits, orbits_of
from .symmetric.reduction import reduction_of
from .symmetric.symmetry import Symmetry, checked_symmetries

_LEAST_VECTORS = 3


class Space(Basis):
    """The states of some sites, or those of them with given quantum numbers.

    Args:
        sites: a list of `Spin`, `Fermion`, `SpinlessFermion`, `Boson` and `Level`, in any mixture.
        sz: the total S_z of the spins and the fermions with spin.
        particles: the total number of fermions and bosons; or (up, down), which counts only the
            fermions with spin.
        symmetries: a list of `Symmetry`, each with its sector. They need not commute. A state of
            the basis is then a sum over an orbit, and `basis` and `labels` show its first member.
        constraints: pairs (expression, value). Only the states in which each diagonal expression
            has its value are kept, and operators are projected onto them.

    Attributes:
        size: the number of states, n. With symmetries or constraints there may be none.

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
        symmetries: Iterable[Symmetry] | None = None,
        constraints: Iterable[tuple[Expression, complex]] | None = None,
    ) -> None:
        self.sites = checked_sites(sites)
        self.sz = None if sz is None else checked_sz(sz)
        self.particles = None if particles is None else checked_particles(particles)
        self._sector = _sector(self.sites, self.sz, self.particles)
        self.symmetries = checked_symmetries(symmetries, self.sites, self.sz, self.particles)
        self._group = group_of(self.sites, self.symmetries)
        self.constraints = checked_constraints(constraints)
        equations = equations_of(self.constraints, self.sites) if self.constraints else ()
        self._allowed = Allowed(self._sector, equations) if equations else None
        self._is_reduced = self._group.order > 1 or self._allowed is not None
        self.size = self._orbits.size if self._is_reduced else _checked_size(self._sector)

    @functools.cached_property
    def full(self) -> "Space":
        """The space of the same sites, S_z and particles, without symmetries or constraints."""
        return Space(self.sites, sz=self.sz, particles=self.particles)

    def to_full(self, vectors: Any) -> Array:
        """States of this space, in the basis of `full`.

        Args:
            vectors: shape (n,) or (n, k). They may be traced.

        Returns:
            Shape (full.size,) or (full.size, k), with the same norms.

        Examples:
            >>> odd = qj.Symmetry([1, 0], sector=1)
            >>> singlet = qj.Space([qj.ops.Spin(1 / 2)] * 2, sz=0, symmetries=[odd])
            >>> singlet.to_full([1.0]).round(4)
            array([ 0.7071, -0.7071])
        """
        return _mapped(self._embedding, vectors, self)

    def from_full(self, vectors: Any) -> Array:
        """The part of some states of `full` that lies in this space: the adjoint of `to_full`.

        Args:
            vectors: shape (full.size,) or (full.size, k). They may be traced.

        Returns:
            Shape (n,) or (n, k). They are not normalised again.

        Examples:
            >>> odd = qj.Symmetry([1, 0], sector=1)
            >>> singlet = qj.Space([qj.ops.Spin(1 / 2)] * 2, sz=0, symmetries=[odd])
            >>> singlet.from_full([0, 1]).round(4)
            array([-0.7071])
        """
        return _mapped(self._embedding.T.conj(copy=False), vectors, self.full)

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
            into: another sector of the same sites, if the expression leads there. Without it, the
                expression must have the symmetries of the space. With it, be it this space itself,
                the result is projected onto the sector of the symmetries of ``into``.

        Returns:
            An `Operator` of shape (into.size, size), with ``@``, ``diagonal()``, ``to_sparse()``
            and ``space``.

        Examples:
            >>> sites = [qj.ops.SpinlessFermion()] * 2
            >>> one, two = qj.Space(sites, particles=1), qj.Space(sites, particles=2)
            >>> one.operator(qj.ops.cdag(1), into=two).to_sparse().toarray()
            array([[ 0., -1.]])
        """
        projects, into = into is not None, self if into is None else into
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
        structure, coefficients = assemble(as_expression(expression), self._sector, into._sector)
        if not (self._is_reduced or into._is_reduced):
            return SpaceOperator(self, into, structure, coefficients)
        reduction = reduction_of(structure, self._orbits, (self if into == self else into)._orbits)
        if not projects:
            coefficients = reduction.average.require_invariant(coefficients)
        elif into != self:
            reduction.average.require_arrival(coefficients)
        return ReducedOperator(self, into, structure, coefficients, reduction)

    @functools.cached_property
    def _orbits(self) -> Orbits:
        if self._allowed is not None:
            self._allowed.require_basis(self._group)
        return orbits_of(self._sector, self._group, self._allowed)

    @property
    def _embedding(self) -> Any:
        size = self.full.size  # refuses a full space that is too large
        return self._orbits.embedding if self._is_reduced else scipy.sparse.eye_array(size)

    @property
    def _cut(self) -> Cut:
        return cut_at(self._sector, best_cut(self._sector)[0])

    def _levels(self, rows: np.ndarray) -> np.ndarray:
        return (self._orbits if self._is_reduced else self._cut).levels(rows)

    def _rows(self, levels: np.ndarray) -> np.ndarray:
        return self._orbits.locate(levels)[0] if self._is_reduced else self._cut.rows(levels)

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self._sector, self._group, self._allowed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        text = _described(self.sites, self.sz, self.particles, self.symmetries)
        if self._allowed is None:
            return text
        return f"{text[:-1]}, constraints=<{len(self.constraints)} given>)"


def _mapped(matrix: Any, vectors: Any, space: Space) -> Array:
    """A sparse matrix times vectors of this space."""
    vectors = numeric(vectors, "vectors")
    if vectors.ndim not in (1, 2) or len(vectors) != space.size:
        raise InputError(
            f"vectors of {space} have shape ({space.size},) or ({space.size}, k), not "
            f"{vectors.shape}"
        )
    dtype = np.result_type(
        floating(vectors.dtype), np.complex64 if matrix.dtype.kind == "c" else np.float32
    )
    if not is_traced(vectors):
        return (matrix @ np.asarray(vectors, dtype)).astype(dtype, copy=False)
    entries = matrix.tocoo()
    parts = (vectors[entries.col].T * entries.data.astype(dtype)).T
    return jnp.zeros((matrix.shape[0], *vectors.shape[1:]), dtype).at[entries.row].add(parts)


def _described(
    sites: tuple[Site, ...], sz: float | None, particles: Any, symmetries: Iterable[Symmetry] = ()
) -> str:
    runs = [(site, len(list(run))) for site, run in itertools.groupby(sites)]
    parts = [" + ".join(f"[{site}]" + f" * {count}" * (count > 1) for site, count in runs)]
    parts += [] if sz is None else [f"sz={sz:g}"]
    parts += [] if particles is None else [f"particles={particles}"]
    parts += [f"symmetries={list(symmetries)}"] if symmetries else []
    return f"Space({', '.join(parts)})"


def checked_sites(given: Any) -> tuple[Site, ...]:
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
def _sector(sites: tuple[Site, ...], sz: float | None, particles: Any) -> Sector:
    sector = sector_of(sites, sz, particles)
    if not sector.size:
        raise InputError(f"{_described(sites, sz, particles)} has no states")
    return sector


@functools.lru_cache(maxsize=64)
def _checked_size(sector: Sector) -> int:
    size = sector.size
    advice, needed = "choose fewer sites or a smaller sector", 8 * _LEAST_VECTORS * size
    require_memory(size, needed, f"for {_LEAST_VECTORS} vectors", advice)
    needed += best_cut(sector)[1] * (48 + 3 * len(sector.modes))
    require_memory(size, needed, f"for its tables and {_LEAST_VECTORS} vectors", advice)
    return size
