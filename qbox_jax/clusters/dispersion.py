"""The result of `quasiparticles`."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from ..base.arrays import Array, hermitian_part, is_traced, namespace, numeric
from ..base.errors import InputError
from ..base.report import Report, Table, cells
from ..base.trees import register_result
from .convergence import Convergence


@register_result
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Quasiparticles(Report):
    """The ground state of an infinite lattice, and the bands above it, in the unit of H.

    Attributes:
        energies: of the ground state for each cell, from clusters of up to 1, 2, ... units.
        hoppings: <m, 0|H|n, R> likewise, of shape (sizes, vectors, bands, bands). m and n run over
            the excited states of a cell, unit after unit.
        vectors: the lattice vectors R, in cells.
        converged: whether the energy and the bands settle, and every cluster was solved without an
            intruder. How far they have settled is ``convergence.change``.
        notes: the warnings.
    """

    energies: Array
    hoppings: Array
    vectors: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    converged: bool = dataclasses.field(default=False, metadata={"remark": True})
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"remark": True})

    @property
    def energy(self) -> Array:
        """Of the ground state, for each cell."""
        return self.energies[-1]

    def dispersion(self, k: Any) -> Array:
        """The energies of one particle above the ground state, ascending.

        Args:
            k: shape (..., dimension), in radians a cell: the state is the sum of exp(i k . R) |R>.
                On a chain, the last axis may be left out, unless the one before has length 1.

        Returns:
            Shape ``k.shape[:-1] + (bands,)``.
        """
        return self._at(k, _bands, -1)

    def bloch(self, k: Any) -> Array:
        """H(k), the sum of exp(i k . R) H(R), whose eigenvalues are the `dispersion`.

        Args:
            k: as for `dispersion`.

        Returns:
            Shape ``k.shape[:-1] + (bands, bands)``.
        """
        return self._at(k, _bloch, -1)

    @property
    def convergence(self) -> Convergence:
        """As `convergence_at`, for the k whose components are 0 or pi."""
        return self.convergence_at(zone(len(self.vectors[0]), 2))

    def convergence_at(self, k: Any) -> Convergence:
        """The "energy" and the "dispersion" size by size, with their last ``change``.

        Args:
            k: as for `dispersion`.
        """
        bands = self._at(k, _bands, None)
        sizes = tuple(range(1, len(bands) + 1))
        return Convergence(sizes, {"energy": self.energies, "dispersion": bands})

    def _at(self, k: Any, function: Any, place: int | None) -> Array:
        """Compiled only if something is traced, and then as a whole."""
        given, dimension = numeric(k, "k"), len(self.vectors[0])
        k = given[..., None] if dimension == 1 and given.shape[-1:] != (1,) else given
        if k.shape[-1:] != (dimension,) or k.dtype.kind == "c":
            raise InputError(
                f"k must be real, and hold a component for each of the lattice's {dimension} "
                f"directions along its last axis, but is {given.dtype} of shape {given.shape}"
            )
        if not is_traced(k) and not np.isfinite(k := np.asarray(k)).all():
            raise InputError("k holds NaN or inf")
        if is_traced(k, self.hoppings):
            function = jax.jit(function, static_argnums=3)
        return function(k, np.array(self.vectors, float), self.hoppings, place)

    def _table(self) -> Table:
        series = self.convergence_at(zone(len(self.vectors[0])))
        bands = np.asarray(series.values["dispersion"])
        columns = {
            "size": cells(series.sizes),
            "energy": cells(self.energies, ".10g"),
            "bottom of the bands": cells(bands.min(axis=(1, 2)), ".8g"),
            "top": cells(bands.max(axis=(1, 2)), ".8g"),
            "their largest change": ["", *cells(abs(np.diff(bands, axis=0)).max((1, 2)), ".1e")],
        }
        title = (
            f"Quasiparticles in {bands.shape[2]} band{'s' * (bands.shape[2] > 1)}, at "
            f"{bands.shape[1]} momenta; {'converged' if self.converged else 'not converged'}"
        )
        return Table(title, columns, self.notes, most=20)


def _bloch(k: Array, vectors: Array, hoppings: Array, place: int | None) -> Array:
    """For the size at this place, or with a first axis for all sizes."""
    xp = namespace(k, hoppings)
    chosen = xp.asarray(hoppings) if place is None else xp.asarray(hoppings)[place]
    matrices = xp.tensordot(xp.exp(1j * (k @ vectors.T)), chosen, (-1, chosen.ndim - 3))
    return hermitian_part(xp.moveaxis(matrices, -3, 0) if place is None else matrices)


def _bands(k: Array, vectors: Array, hoppings: Array, place: int | None) -> Array:
    return namespace(k, hoppings).linalg.eigvalsh(_bloch(k, vectors, hoppings, place))


def zone(dimension: int, points: int | None = None) -> np.ndarray:
    """A grid of momenta. By default it holds those of high symmetry of the usual lattices."""
    points = points or {1: 48, 2: 24, 3: 12}.get(dimension, 2)
    return 2 * np.pi / points * np.array(list(itertools.product(range(points), repeat=dimension)))
