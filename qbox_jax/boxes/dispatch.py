"""Choosing a method for the Q box, and redoing the energies at which a recursion lost digits."""

import functools
import os

import jax
import jax.numpy as jnp

from ..arrays import Array, epsilon, is_traced, one_of
from ..chain.block_chain import BlockChain, is_cached, live_states
from ..linalg import inverse
from .appendix import appendix_a, appendix_b
from .batching import in_chunks, in_segments, repaired, segment_length, taylor
from .frames import swept_frame
from .near_far import pole_sum
from .pole_sum import poles_of
from .recursions import Links, ascending_series, continued_fraction
from .small import Lanes, Scalars, Small

METHODS = ("auto", "continued_fraction", "vertex", "poles")

_GROWTH_LIMITS = {"continued_fraction": (3e3, 30.0, 8.0), "vertex": (60.0, 15.0, 6.0)}
"""Up to this growth a recursion keeps Q, Q1 and Q2 to 1e-10; on the paper's model, to 2e-11."""
_LANES = range(3, 7)
"""The dimensions at which putting the energies on the last axis is fastest."""
_MOST_POLES = 12_000
"""Diagonalising more would take over 3 GB."""


def chunk_length(dimension: int) -> int:
    """How many energies to ``vmap`` at a time, so that the working set stays in the cache."""
    return 1024 if dimension <= 2 else max(8, min(256, 2**16 // dimension**2))


def poles_are_cheaper(chain: BlockChain, count: int, effort: float = 1) -> bool:
    """Whether one diagonalisation costs less than ``effort`` recursions for each energy.

    The times, in seconds, were measured on two CPU cores; only their ratio matters.
    """
    if is_cached(chain, "poles"):
        return True
    size, traced = chain.dimension, is_traced(chain)
    states = min(chain.size, chain.depth * size) if traced else int(live_states(chain).sum())
    recursions = effort * count * chain.depth * (1e-8 * size**2 + 1e-9 * size**3)
    compiling = 0 if traced else 1
    return states <= _MOST_POLES and 1e-10 * states**3 + 1e-7 * states**2 < recursions + compiling


def choose_method(chain: BlockChain, method: str, count: int) -> str:
    if one_of(method, METHODS, "method") != "auto":
        return method
    return "poles" if poles_are_cheaper(chain, count) else "continued_fraction"


def expansion(
    chain: BlockChain, energies: Array, order: int, method: str, appendix: bool = False
) -> tuple[Array, ...]:
    """Q and its Taylor coefficients up to ``order``, at energies (m,), by a named method."""
    if method == "poles":
        return pole_sum(poles_of(chain), energies, order)
    values, doubtful = recursion(chain, energies, order, method, appendix)

    def careful(some: Array) -> tuple[Array, ...]:
        if not is_traced(chain) and poles_are_cheaper(chain, len(some), effort=10):
            return pole_sum(poles_of(chain), some, order)
        return _pivoted(chain, some, order)

    return repaired(values, doubtful, energies, careful, segment_length(chain.dimension))


def recursion(
    chain: BlockChain, energies: Array, order: int, method: str, appendix: bool = False
) -> tuple[tuple[Array, ...], Array]:
    """The same by a recursion alone, and the energies at which it may have lost digits."""
    # The caller may differentiate a traced energy, so it is held to the strictest limit.
    limit = _GROWTH_LIMITS[method][2 if is_traced(energies) else order]

    def run(some: Array) -> tuple[tuple[Array, ...], Array]:
        return _recursion(chain, some, limit, order, method, appendix)

    if is_traced(chain, energies) or jax.default_backend() != "cpu":
        return run(energies)
    # XLA runs a loop over small blocks on one core.
    return in_segments(run, energies, 2048 if chain.dimension <= 2 else 512, os.cpu_count() or 1)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _recursion(
    chain: BlockChain, energies: Array, limit: float, order: int, method: str, appendix: bool
) -> tuple[tuple[Array, ...], Array]:
    size = chain.dimension
    form = Lanes if size in _LANES else Scalars if size <= 2 else Small
    links = Links.of(chain, energies.dtype, form)

    def one(energy: Array) -> tuple[tuple[Array, ...], Array]:
        if appendix:
            values, growth = (appendix_b if method == "vertex" else appendix_a)(links, energy)
        elif method == "vertex":
            values, growth = taylor(lambda e: ascending_series(links, e)[:2], energy, order)
        else:
            values, growth = continued_fraction(links, energy, order)
        return values, ~(growth <= limit)

    # Longer chunks fall out of the cache, and XLA splits them over threads at a loss.
    chunk = 2048 if form is Scalars else 128 if form is Lanes else max(16, 4096 // size**2)
    return in_chunks(one if form is Lanes else jax.vmap(one), energies, chunk)


@functools.partial(jax.jit, static_argnums=2)
def _pivoted(chain: BlockChain, energies: Array, order: int) -> tuple[Array, ...]:
    links = Links.of(chain, energies.dtype)

    def box(energy: Array) -> tuple[Array, None]:
        frame = swept_frame(links, energy)
        dressing = frame.K - links.top.array() @ frame.U + energy * frame.U
        return links.top.array() + dressing @ inverse(frame.U, epsilon(frame.U.dtype)), None

    one = jax.vmap(lambda energy: taylor(box, energy, order)[0])
    return in_chunks(one, jnp.asarray(energies), chunk_length(chain.dimension))
