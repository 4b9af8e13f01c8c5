"""Choosing a method, and where it runs: in the kernel, in our own program or in the caller's."""

from typing import Any

import jax
import numpy as np

from ..base import sizes
from ..base.arrays import Array, is_traced, one_of
from ..base.errors import InputError
from ..chain.block_chain import BlockChain, is_cached, live_states
from .jax_form import Arrays, Batch, Quantity, by_recursion, stably
from .pole_sum import Poles, poles_of
from .programs import in_kernel, padded, padded_energies, program, trimmed, with_rows

METHODS = ("auto", "continued_fraction", "vertex", "poles")


def evaluate(
    quantity: Quantity,
    chain: BlockChain,
    energies: Array,
    method: str,
    fallback: bool,
    via: str = "autodiff",
    settings: tuple[Any, ...] = (),
) -> Arrays:
    """A quantity at energies (m,), after checking the caller's options.

    Unless something is traced, the results are as a rule NumPy's, so that work on them compiles
    nothing.
    """
    if not isinstance(fallback, bool | np.bool_):
        raise InputError(f"fallback must be True or False, and static under jit, not {fallback!r}")
    appendix = one_of(via, ("autodiff", "appendix"), "via") == "appendix"
    if one_of(method, METHODS, "method") == "auto":
        poles = fallback and not appendix and _poles_are_cheaper(chain, len(energies))
        method = "poles" if poles else "continued_fraction"
    batch, count = Batch(energies, settings), len(energies)
    recursion = program(by_recursion, quantity, method, appendix)
    if is_traced(chain, batch):
        if method == "poles":
            return program(stably, quantity)(poles_of(chain), batch)
        return recursion(chain, stable_source(chain, count) if fallback else None, batch)[0]
    with jax.core.eval_context():  # known inputs give known results, even while jit is tracing
        if method == "poles":
            return _stably(quantity, poles_of(chain), batch)
        longer = _padded_batch(quantity, chain, batch)
        values, lost = jax.tree.map(
            lambda x: trimmed(x, count), recursion(padded(chain), None, longer)
        )
        if not fallback or not (index := np.flatnonzero(lost)).size:
            return values
        source, some = stable_source(chain, len(index)), Batch(energies[index], settings)
        better = _stably(quantity, source, some, least=min(count, sizes.PADDED_GRID))
        return tuple(with_rows(x, index, rows) for x, rows in zip(values, better, strict=True))


def _stably(quantity: Quantity, source: Poles | BlockChain, batch: Batch, least: int = 0) -> Arrays:
    """`stably` for known inputs. The energies are padded as if there were at least so many."""
    if isinstance(source, Poles) and in_kernel():
        return quantity.in_lanes(source, batch.energies, *batch.settings)
    longer = _padded_batch(quantity, source, batch, least)
    compiled = program(stably, quantity, effort="less" if isinstance(source, Poles) else "full")
    values = compiled(padded(source), longer)
    return tuple(trimmed(x, len(batch.energies)) for x in values)


def _padded_batch(
    quantity: Quantity, source: Poles | BlockChain, batch: Batch, least: int = 0
) -> Batch:
    size, depth = (
        (len(source.PHP), 0) if isinstance(source, Poles) else (source.dimension, source.depth)
    )
    energies = padded_energies(batch.energies, quantity.numbers(size), least)
    return Batch(energies, batch.settings, *np.array([len(batch.energies), depth], np.int32))


def _poles_are_cheaper(chain: BlockChain, recursions: int) -> bool:
    """Whether one diagonalisation of the chain costs less than so many recursions."""
    if is_cached(chain, "poles"):
        return True
    size, seconds = chain.dimension, sizes.recursion_seconds(chain.dimension, chain.depth)
    if is_traced(chain):
        states, budget = min(chain.size, chain.depth * size), recursions * seconds
    else:
        states, budget = int(live_states(chain).sum()), recursions * seconds + sizes.COMPILE_SECONDS
    as_band = not is_traced(chain) and in_kernel()
    cost = sizes.band_seconds(size, states) if as_band else sizes.diagonalisation_seconds(states)
    return states <= sizes.CHAIN_STATES and cost < budget


def stable_source(chain: BlockChain, count: int) -> Poles | BlockChain:
    """The cheaper stable way to so many energies: the poles, or the chain for a pivoted sweep."""
    cheap = not is_traced(chain) and _poles_are_cheaper(chain, sizes.STABLE_SWEEP_COST * count)
    return poles_of(chain) if cheap else chain
