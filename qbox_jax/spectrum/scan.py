"""The eigenvalues F_k(E) of the Z box, and the functions that mark the levels (Section VI A)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.arrays import Array, adjoint, hermitian_part, positive
from ..base.errors import InputError
from ..base.linalg import eigh
from ..base.report import Report, Table, cells
from ..boxes import lanes
from ..boxes.batching import as_energies, delivered, require_room
from ..boxes.dispatch import evaluate
from ..boxes.frames import Frame, stable_frames
from ..boxes.jax_form import Arrays, Quantity
from ..boxes.pole_sum import Poles
from ..boxes.shards import over_shards
from ..boxes.tangent import branches_with_tangent
from ..chain.block_chain import BlockChain, split_tangent
from ..operators.shards import is_remote


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EnergyScan(Report):
    """The d branches of the Z box. Each field but the first has shape ``energies.shape + (d,)``.

    Attributes:
        energies: as given.
        F: the eigenvalues F_k of Z, Eq. (VI.10), ascending. F_k = E at levels and at poles.
        dF: dF_k/dE, which is 0 at a level and 2 at a pole, Eqs. (VI.13) and (VI.14).
        g: ((F_k - E) / f0)^2 + dF_k^2, Eq. (VI.15), which vanishes only at levels.
        f: 1 / (g_k^2 + delta^2), Eq. (VI.16), which is 1 / delta^2 at levels. It has lower peaks
            at the other minima of g_k.
    """

    energies: Array
    F: Array
    dF: Array
    g: Array
    f: Array

    def _table(self) -> Table:
        if is_remote(self.g):  # gathering would hang unless every process printed
            return Table(f"EnergyScan of {self.energies.size} energies in several processes", {})
        energies = np.ravel(self.energies)
        if not energies.size:
            return Table("EnergyScan of no energies", {})
        g = np.asarray(self.g).reshape((energies.size, -1))
        columns = {
            "branch": cells(range(g.shape[1])),
            "least g": cells(g.min(axis=0), ".3e"),
            "at E": cells(energies[g.argmin(axis=0)], ".10g"),
        }
        span = f"from {energies.min():.6g} to {energies.max():.6g}"
        return Table(f"EnergyScan of {energies.size} energies {span}", columns)


@over_shards
def scan(
    chain: BlockChain,
    energies: Any,
    *,
    f0: float = 1.0,
    delta: float = 1e-2,
    method: str = "auto",
    fallback: bool = True,
) -> EnergyScan:
    """F_k, F'_k, g_k and f_k at real energies.

    A level with little weight in P makes a peak too narrow for any grid: use `find_levels`.

    Args:
        chain: from `tridiagonalize`.
        energies: real, of any shape. If they are sharded, so are the work and the result.
        f0: the energy that makes F_k - E dimensionless in g_k.
        delta: caps the peaks of f_k at 1 / delta^2.
        method, fallback: as in `zbox`.

    Returns:
        The d branches F (in the unit of H), dF, g and f, each of shape ``energies.shape + (d,)``.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> scan = qj.scan(chain, np.linspace(0, 1, 101))
        >>> print(f"{scan.energies[scan.f[:, 0].argmax()]:.2f}")
        0.37
    """
    chain, carrier = split_tangent(chain)
    points = as_energies(energies, chain.scale.dtype)
    if points.dtype.kind == "c":
        raise InputError("a scan needs real energies; qbox and zbox take complex ones")
    f0, delta = positive(f0, "f0"), positive(delta, "delta")
    require_room(points, _SCAN.numbers(chain.dimension), chain.scale)
    flat = points.ravel()
    values = evaluate(_SCAN, chain, flat, method, fallback, settings=(f0, delta))
    if carrier is not None:
        branches = branches_with_tangent((values[0], values[1]), chain, carrier, flat)
        values = _with_peaks(branches, flat, f0, delta)
    return EnergyScan(points, *delivered(values, points.shape))


def g_k(F: Array, dF: Array, energy: Array, f0: Array) -> Array:
    """g_k = ((F_k - E) / f0)^2 + F'_k^2, Eq. (VI.15)."""
    return ((F - energy) / f0) ** 2 + dF**2


def _with_peaks(branches: Arrays, energies: Array, f0: Array, delta: Array) -> Arrays:
    F, dF = branches
    g = g_k(F, dF, energies[:, None], f0)
    return F, dF, g, 1 / (g**2 + delta**2)


def branches_at(source: Poles | BlockChain, energy: Array) -> tuple[Array, Array]:
    """F_k and F'_k at one real energy, however near a pole it is."""
    return _branches(energy, *stable_frames(source, energy))[0]


def _branches(
    energy: Array, frame: Frame, tangent: Frame
) -> tuple[tuple[Array, Array], Array, Array]:
    """F_k and F'_k, Eqs. (VI.10) and (VI.12), as a `Formula` of the Z box.

    F_k - E are the eigenvalues of the Hermitian-definite pencil (K^H U, S). Its eigenvectors v are
    normalised by S, so F'_k = 1 + v^H ((K^H U)' - (F_k - E) S') v. That is Eq. (VI.12) with the
    left eigenvector of Z on the left.
    """
    factor = lax.linalg.cholesky(jnp.asarray(frame.S))
    unit = jnp.eye(len(factor), dtype=factor.dtype)
    whiten = lax.linalg.triangular_solve(factor, unit, left_side=True, lower=True)
    shifts, axes = eigh(hermitian_part(whiten @ (frame.left_K @ frame.U) @ adjoint(whiten)))
    vectors = adjoint(whiten) @ axes
    moved = (tangent.left_K @ frame.U + frame.left_K @ tangent.U) @ vectors
    # The diagonal of a product, although a sum over rows is cheaper: on a CPU, JAX 0.10 fuses that
    # sum with the product by a zero tangent.U into a kernel that reads uninitialised memory.
    slopes = jnp.diagonal(adjoint(vectors) @ (moved - tangent.S @ vectors * shifts)).real
    return (energy + shifts, 1 + slopes), jnp.abs(whiten).max() ** 2, jnp.abs(shifts).max()


# F' is wanted to 1e-6 only, so fewer energies than for dZ/dE need the slower frame.
_SCAN = Quantity(
    lanes.scan, lambda d: 4 * d, formula=_branches, cancellation=3e4, finish=_with_peaks
)
