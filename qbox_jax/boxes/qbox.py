"""The Q box, Q(E) = PHP + PHQ (E - QHQ)^-1 QHP, and its derivatives (Section III)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, epsilon, is_traced, one_of, warn
from ..chain.block_chain import BlockChain, live_rows, require_chain, split_response
from ..errors import ConvergenceWarning
from ..report import Report, Table, cells
from .batching import as_energies, in_chunks, shaped
from .dispatch import choose_method, chunk_length, expansion
from .pole_sum import poles_of
from .recursions import Links, ascending_series
from .response import with_response
from .shares import over_shares


class QBoxDerivatives(NamedTuple):
    """Q, Q1 = dQ/dE and Q2 = (d^2 Q / dE^2) / 2, each of shape ``E.shape + (d, d)``."""

    Q: Array
    Q1: Array
    Q2: Array


@over_shares
def qbox(chain: BlockChain, E: Any, method: str = "auto") -> Array:
    """The Q box at real or complex energies, with shape ``E.shape + (d, d)``.

    Args:
        chain: from `tridiagonalize`. ``chain.truncate(k)`` gives the paper's K_max = k.
        E: one energy, or an array of any shape. If it is sharded, so are the work and the result.
        method: ``"continued_fraction"`` (Section III C), ``"vertex"`` (Section III D),
            ``"poles"``, or ``"auto"`` for the cheapest. An energy at which a recursion meets a
            nearly singular pivot is redone by a stable method.
    """
    chain, response = split_response(chain)
    energies = as_energies(E, chain.scale.dtype)
    method = choose_method(chain, method, energies.size)
    values = expansion(chain, energies.ravel(), 0, method)
    return shaped(with_response(values, chain, response, energies.ravel())[0], energies.shape)


@over_shares
def qbox_derivatives(
    chain: BlockChain, E: Any, method: str = "auto", via: str = "autodiff"
) -> QBoxDerivatives:
    """Q, Q1 and Q2. For higher orders, apply ``jax.jacfwd`` to `qbox`.

    With ``via="appendix"`` the continued fraction is differentiated by Appendix A and the vertex
    series by Appendix B; ``"auto"`` then means the former. The pole sum has closed forms.
    """
    chain, response = split_response(chain)
    energies = as_energies(E, chain.scale.dtype)
    appendix = one_of(via, ("autodiff", "appendix"), "via") == "appendix"
    if appendix and method == "auto":
        method = "continued_fraction"
    method = choose_method(chain, method, energies.size)
    values = expansion(chain, energies.ravel(), 2, method, appendix)
    values = with_response(values, chain, response, energies.ravel())
    return QBoxDerivatives(*shaped(values, energies.shape))


def poles(chain: BlockChain) -> Array:
    """The poles of the chain's Q box, ascending: the levels of QHQ that couple to P."""
    return poles_of(require_chain(chain)).energies


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class VertexSeries(Report):
    """The ascending series. Each field has shape ``E.shape + (depth, d, d)``.

    Attributes:
        vertices: the renormalised vertices from P to Q_k.
        propagators: the renormalised propagators within Q_k.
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


@over_shares
def vertex_series(chain: BlockChain, E: Any) -> VertexSeries:
    """The terms of Q in renormalised vertices and propagators (Section III D).

    Term k has a pole at each level of Q_1 + ... + Q_k, which term k + 1 cancels. Near one, the
    terms and the later sums lose digits, and a warning says so; `qbox` is not affected.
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

    return in_chunks(jax.vmap(one), energies, chunk_length(chain.dimension))
