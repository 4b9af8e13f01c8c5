"""The Q box, its derivatives, its poles and the terms of its series (Section III)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import sizes
from ..arrays import Array, epsilon, is_traced, warn
from ..chain.block_chain import BlockChain, live_rows, require_chain, split_tangent
from ..errors import ConvergenceWarning
from ..report import Report, Table, cells
from .batching import as_energies, chunk_length, in_chunks, shaped
from .dispatch import choose_route, expansion
from .pole_sum import poles_of
from .recursions import Links, ascending_series
from .shards import over_shards
from .tangent import with_tangent


class QBoxDerivatives(NamedTuple):
    """Q, Q1 = dQ/dE and Q2 = (d^2 Q / dE^2) / 2, each of shape ``E.shape + (d, d)``."""

    Q: Array
    Q1: Array
    Q2: Array


@over_shards
def qbox(chain: BlockChain, E: Any, method: str = "auto", *, fallback: bool = True) -> Array:
    """Q(E) = PHP + PHQ (E - QHQ)^-1 QHP, Eq. (II.16).

    Args:
        chain: from `tridiagonalize`. ``chain.truncate(k)`` gives the paper's K_max = k.
        E: one energy, or an array of any shape, real or complex. If it is sharded, so are the work
            and the result.
        method: ``"continued_fraction"``, Eq. (III.51); ``"vertex"``, Eq. (III.80); ``"poles"``;
            or ``"auto"`` for the cheapest.
        fallback: whether an energy at which a recursion loses digits is redone by a stable method.
            Among the poles of Q that is most energies, so compare methods with ``False``: the
            recursion then runs alone, and ``"auto"`` means the continued fraction.

    Returns:
        Q in the unit of H, of shape ``E.shape + (d, d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> print(qj.qbox(chain, 4.0))
        [[0.5]]
    """
    return _expand(chain, E, 0, method, fallback, "autodiff")[0]


@over_shards
def qbox_derivatives(
    chain: BlockChain, E: Any, method: str = "auto", via: str = "autodiff", *, fallback: bool = True
) -> QBoxDerivatives:
    """Q, Q1 and Q2. For higher orders, apply ``jax.jacfwd`` to `qbox`.

        Q1 = dQ/dE = -PHQ (E - QHQ)^-2 QHP                  (V.2)
        Q2 = (d^2 Q / dE^2) / 2 = PHQ (E - QHQ)^-3 QHP      (V.6)

    Args:
        chain: from `tridiagonalize`.
        E: one energy, or an array of any shape, real or complex, in the unit of H.
        method, fallback: as in `qbox`.
        via: ``"autodiff"``; or ``"appendix"``, which differentiates the continued fraction by
            Appendix A and the vertex series by Appendix B. ``method="auto"`` then means the former.
            The pole sum has closed forms.

    Returns:
        Q in the unit of H, Q1 with no unit and Q2 in its inverse, each of shape ``E.shape + (d,
        d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> Q, Q1, Q2 = qj.qbox_derivatives(chain, 4.0)
        >>> print(Q, Q1, Q2)
        [[0.5]] [[-0.25]] [[0.125]]
    """
    return QBoxDerivatives(*_expand(chain, E, 2, method, fallback, via))


def _expand(
    chain: BlockChain, E: Any, order: int, method: str, fallback: bool, via: str
) -> tuple[Array, ...]:
    chain, carrier = split_tangent(chain)
    energies = as_energies(E, chain.scale.dtype)
    route, flat = choose_route(chain, energies, method, fallback, via), energies.ravel()
    values = with_tangent(expansion(chain, flat, order, route), chain, carrier, flat)
    return shaped(values, energies.shape)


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
    return poles_of(require_chain(chain)).energies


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
    energies = as_energies(E, require_chain(chain).scale.dtype)
    series, growth = _series(chain, energies.ravel())
    if not is_traced(growth) and not np.all(np.square(growth) * epsilon(growth.dtype) < 1e-4):
        warn(
            f"E = {energies.ravel()[np.argmax(growth)]} is at a level of a shortened chain, where "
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
