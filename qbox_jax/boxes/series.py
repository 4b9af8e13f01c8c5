"""The poles of the Q box, and the terms of its ascending series (Section III)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import sizes
from ..base.arrays import Array, epsilon, frozen, is_traced, warn
from ..base.errors import ConvergenceWarning
from ..base.report import Report, Table, cells
from ..chain.block_chain import BlockChain, live_rows, split_tangent
from ..chain.tangent import with_moving_blocks
from .batching import as_energies, chunk_length, in_chunks, require_room, shaped
from .pole_sum import poles_of
from .recursions import Links, ascending_series
from .shards import over_shards
from .tangent import poles_with_tangent, with_tangent


def poles(chain: BlockChain) -> Array:
    """The poles of the Q box, ascending: the levels of QHQ, Eq. (II.20), coupled to P.

    Args:
        chain: from `tridiagonalize`.

    Returns:
        Energies, of shape (k,), each as often as it is degenerate.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> print(qj.poles(chain))
        [2.]
    """
    chain, carrier = split_tangent(chain)
    return poles_with_tangent(poles_of(chain).energies, chain, carrier)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class VertexSeries(Report):
    """The ascending series. Each field has shape ``E.shape + (depth, d, d)``.

    Attributes:
        vertices: the renormalised vertices Hbar_k from P to Q_k, Eq. (III.78).
        propagators: the renormalised propagators 1 / ebar_k within Q_k, Eq. (III.69).
        terms: vertex, propagator and returning vertex multiplied, for k = 1, ..., depth.
        partial_sums: PHP and the terms up to k, which is Q with K_max = k.
    """

    vertices: Array
    propagators: Array
    terms: Array
    partial_sums: Array

    def _table(self) -> Table:
        terms = np.moveaxis(np.abs(self.terms), -3, 0)
        largest = terms.max(axis=tuple(range(1, terms.ndim)), initial=0)
        columns = {"k": cells(range(1, len(terms) + 1)), "largest element": cells(largest, ".3e")}
        return Table("VertexSeries: the size of each term", columns)


@over_shards
def vertex_series(chain: BlockChain, E: Any) -> VertexSeries:
    """The terms of Q = PHP + sum_k Hbar_k ebar_k^-1 Hbar_k^H, Eq. (III.80).

    Term k has a pole at each level of Q_1 + ... + Q_k, which term k + 1 cancels. Near one, the
    terms and the later sums lose digits, and a warning says so; `qbox` is not affected.

    Args:
        chain: from `tridiagonalize`.
        E: one energy, or an array of any shape, real or complex, in the unit of H.

    Returns:
        The vertices, propagators, terms and partial sums, each of shape ``E.shape + (depth, d,
        d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> print(qj.vertex_series(chain, 4.0).partial_sums[-1])
        [[0.5]]
    """
    constant, carrier = split_tangent(chain)
    energies = as_energies(E, chain.scale.dtype)
    require_room(energies, 4 * chain.depth * chain.dimension**2, chain.diagonal)
    flat = energies.ravel()
    series, growth = _series(constant if carrier is None else with_moving_blocks(chain), flat)
    if carrier is not None and chain.depth:
        # The whole sum has a derivative even where dH undoes a loss of rank, unlike the blocks.
        (Q,) = with_tangent(
            (_series(constant, flat)[0].partial_sums[:, -1],), constant, carrier, flat
        )
        whole = jnp.arange(1, chain.depth + 1) >= (chain.ranks > 0).sum()
        sums = jnp.where(whole[:, None, None], Q[:, None], series.partial_sums)
        series = dataclasses.replace(series, partial_sums=sums)
    growth = frozen(growth)
    if not is_traced(growth) and not np.all(np.square(growth) * epsilon(growth.dtype) < 1e-4):
        warn(
            f"E = {frozen(flat)[np.argmax(growth)]} is at a level of a shortened chain, where "
            "a pivot is singular and the terms cancel: use qbox for their sum",
            ConvergenceWarning,
        )
    return shaped(series, energies.shape)


@jax.jit
def _series(chain: BlockChain, energies: Array) -> tuple[VertexSeries, Array]:
    links = Links.of(chain, energies.dtype)

    def one(energy: Array) -> tuple[VertexSeries, Array]:
        _, _, factors, growth = ascending_series(links, energy)
        vertices, propagators, returning = (factor.array() for factor in factors)
        propagators *= live_rows(chain.coupling)[:, :, None]
        terms = vertices @ propagators @ returning
        sums = chain.diagonal[0] + jnp.cumsum(terms, axis=0)
        return VertexSeries(vertices, propagators, terms, sums), growth

    workspace = (sizes.WORKING_MATRICES + 8 * chain.depth) * chain.dimension**2
    length = chunk_length(sizes.matrix_chunk(chain.dimension), workspace, chain.diagonal, energies)
    return in_chunks(jax.vmap(one), energies, length)
