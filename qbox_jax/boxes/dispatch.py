"""Choosing a method for the Q box, and redoing the energies at which a recursion lost digits."""

import functools
import os
from typing import NamedTuple

import jax
import numpy as np

from .. import sizes
from ..arrays import Array, is_traced, one_of
from ..chain.block_chain import BlockChain, is_cached, live_states
from ..errors import InputError
from .appendix import appendix_a, appendix_b
from .batching import chunk_length, in_chunks, in_segments, on_cpu, redone
from .blocks import Block, Elementwise, EnergyLast
from .frames import swept_qbox
from .near_far import pole_sum
from .pole_sum import Poles, plain_sum, poles_of
from .recursions import Links, ascending_series, continued_fraction, taylor

METHODS = ("auto", "continued_fraction", "vertex", "poles")

GROWTH_LIMITS = {"continued_fraction": (3e3, 30.0, 8.0), "vertex": (60.0, 15.0, 6.0)}
"""Up to this growth a recursion keeps Q, Q1 and Q2 to 1e-10; on the paper's model, to 2e-11."""


class Route(NamedTuple):
    """How one call computes Q. It is chosen once, by `choose_route`."""

    method: str  # never "auto"
    fallback: bool = True  # whether a stable method takes over where a recursion lost digits
    appendix: bool = False  # whether the derivatives come from the appendices, not from autodiff
    traced: bool = False  # whether the chain or the energies are unknown to Python


def choose_route(
    chain: BlockChain, energies: Array, method: str, fallback: bool, via: str = "autodiff"
) -> Route:
    """Check the caller's options, and replace ``"auto"`` by a method."""
    if not isinstance(fallback, bool | np.bool_):
        raise InputError(f"fallback must be True or False, and static under jit, not {fallback!r}")
    appendix = one_of(via, ("autodiff", "appendix"), "via") == "appendix"
    if one_of(method, METHODS, "method") == "auto":
        poles = fallback and not appendix and _poles_are_cheaper(chain, energies.size)
        method = "poles" if poles else "continued_fraction"
    return Route(method, bool(fallback), appendix, is_traced(chain, energies))


def _poles_are_cheaper(chain: BlockChain, recursions: int) -> bool:
    """Whether one diagonalisation of the chain costs less than so many recursions."""
    if is_cached(chain, "poles"):
        return True
    size, seconds = chain.dimension, sizes.recursion_seconds(chain.dimension, chain.depth)
    if is_traced(chain):
        states, budget = min(chain.size, chain.depth * size), recursions * seconds
    else:
        states, budget = int(live_states(chain).sum()), recursions * seconds + sizes.COMPILE_SECONDS
    return states <= sizes.CHAIN_STATES and sizes.diagonalisation_seconds(states) < budget


def stable_source(chain: BlockChain, count: int) -> Poles | BlockChain:
    """The cheaper stable way to so many energies: the poles, or the chain for a pivoted sweep."""
    cheap = not is_traced(chain) and _poles_are_cheaper(chain, sizes.STABLE_SWEEP_COST * count)
    return poles_of(chain) if cheap else chain


def segment_length(chain: BlockChain, energies: Array) -> int:
    """How many energies may have their Q, Q1 and Q2 in memory as an intermediate result."""
    size = chain.dimension
    return chunk_length(sizes.result_segment(size), 24 * size**2, chain.diagonal, energies)


def expansion(chain: BlockChain, energies: Array, order: int, route: Route) -> tuple[Array, ...]:
    """The Taylor coefficients of Q up to an order, at energies (m,)."""
    sum_poles = plain_sum if route.traced else pole_sum
    if route.method == "poles":
        return sum_poles(poles_of(chain), energies, order)
    values, growth = recursion(chain, energies, order, route)
    if not route.fallback:
        return values

    def stable(some: Array) -> tuple[Array, ...]:
        source = stable_source(chain, len(some))
        if isinstance(source, Poles):
            return sum_poles(source, some, order)
        return swept_qbox(chain, some, order)

    # The caller may differentiate a traced result, so it is held to the strictest limit.
    accurate = growth <= GROWTH_LIMITS[route.method][2 if route.traced else order]
    return redone(values, ~accurate, energies, stable, segment_length(chain, energies))


def recursion(
    chain: BlockChain, energies: Array, order: int, route: Route
) -> tuple[tuple[Array, ...], Array]:
    """The same by a recursion alone, and its growth at each energy."""

    def run(some: Array) -> tuple[tuple[Array, ...], Array]:
        return _recursion(chain, some, order, route.method, route.appendix)

    if route.traced or not on_cpu():
        return run(energies)
    # XLA runs a loop over small blocks on one core, so threads share the energies.
    return in_segments(run, energies, sizes.thread_segment(chain.dimension), os.cpu_count() or 1)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _recursion(
    chain: BlockChain, energies: Array, order: int, method: str, appendix: bool
) -> tuple[tuple[Array, ...], Array]:
    name, for_cpu = sizes.block_layout(chain.dimension)
    layout = {"elementwise": Elementwise, "energy last": EnergyLast, "matrix": Block}[name]
    links = Links.of(chain, energies.dtype, layout)

    def box(energy: Array) -> tuple[tuple[Array, ...], Array]:
        if appendix:
            return (appendix_b if method == "vertex" else appendix_a)(links, energy)
        if method == "vertex":
            return taylor(lambda e: ascending_series(links, e)[:2], energy, order)
        return continued_fraction(links, energy, order)

    workspace = sizes.WORKING_MATRICES * chain.dimension**2
    length = chunk_length(for_cpu, workspace, chain.diagonal, energies)
    return in_chunks(box if layout is EnergyLast else jax.vmap(box), energies, length)
