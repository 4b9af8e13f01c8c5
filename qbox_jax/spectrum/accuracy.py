"""Whether an energy is a level of H, to the accuracy asked.

`judge` sets ``converged`` for `minimize_g`, `find_levels` and `iterate`. Three errors must each be
under ``tol`` times the distance to the next level, or be all rounding:

1. the distance from the energy to the nearest level of the chain;
2. what the end of the chain does to that level: r^2 / gap, for a state that leaks r through it;
3. what was lost in building the chain: rounding, and couplings too weak to keep.

Neither the distance nor the rounding that is forgiven grows with a few huge elements of H.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, epsilon, frozen, is_traced, namespace
from ..boxes.programs import program
from ..chain.banded import banded
from ..chain.block_chain import BlockChain, dense_matrix, live_states, positions, scales_of
from ..chain.ritz import degeneracy, multiplets, norms
from ..solvers.proposal import distance
from ..solvers.request import Request

_ROUNDINGS = 64


class Match(NamedTuple):
    """The level of the chain that is nearest to each energy.

    Attributes:
        number: its place among the levels of the chain.
        gap: from it to the next level outside its multiplet; inf if there is none.
        unit: what ``tol`` refers to: the gap, but no more than the size of H - E on P allows.
        rounding: the error that rounding may have given it.
        floor: the error that is forgiven as rounding.
        found: whether the energy is that level, to the accuracy asked.
    """

    number: Array
    gap: Array
    unit: Array
    rounding: Array
    floor: Array
    found: Array


class Verdict(NamedTuple):
    """For each energy, whether it passes each of the three tests.

    Attributes:
        found: whether it is a level of the chain.
        deep: whether the chain is long enough for that level.
        sharp: whether the chain has kept enough digits for it.
        residual: a level of H lies within this distance of the chain's.
    """

    found: Array
    deep: Array
    sharp: Array
    residual: Array

    @property
    def converged(self) -> Array:
        return self.found & self.deep & self.sharp


def judge(chain: BlockChain, energies: Array, tol: Any, widths: Any = np.inf) -> Verdict:
    """Judge energies of shape (m,). ``widths`` of the intervals searched can only tighten it."""
    arguments = frozen(chain), *frozen((energies, tol, widths))
    if is_traced(chain):  # one program, also under a vmap that has no jit around it
        return program(_judge)(*arguments)
    return _judge(*arguments)


def _judge(chain: BlockChain, energies: Array, tol: Any, widths: Any) -> Verdict:
    xp = namespace(chain, energies, tol, widths)
    match = nearest_levels(chain, energies, tol, widths)
    limit = tol * match.unit + match.floor
    leaks = _leaks(chain, match.number)
    # A short chain overrates the gap, which is no wider than the hopping that would follow.
    deep = _shift(leaks, xp.minimum(match.gap, xp.linalg.norm(chain.tail))) <= limit
    dropped = _dropped(chain)
    sharp = match.rounding + _shift(dropped, match.unit) <= limit
    if xp is np and chain._run is not None and (doubted := match.found & deep & ~sharp).any():
        sharp[doubted] = _holds_in_h(chain, energies[doubted], match.unit[doubted], tol)
    return Verdict(match.found, deep, sharp, leaks + dropped + match.rounding)


def nearest_levels(chain: BlockChain, energies: Array, tol: Any, widths: Any = np.inf) -> Match:
    """The first test alone, which is cheap enough for every step of an iteration."""
    xp, eps = namespace(chain, energies, tol, widths), epsilon(chain.scale.dtype)
    levels = xp.asarray(_levels(chain))
    count = xp.isfinite(levels).sum()
    number = xp.searchsorted(
        (levels[1:] + levels[:-1]) / 2, xp.where(energies < np.inf, energies, 0)
    )
    level = levels[number]
    norm = xp.maximum(xp.maximum(abs(levels[0]), abs(levels[count - 1])), chain.scale)
    gap = distance(level, degeneracy(chain.scale), levels)
    seen = _size_on_p(chain, level)
    unit = xp.minimum(gap, 10 * seen)
    # A quarter of the levels lie within `bulk`. An H that is far larger than that has a wall.
    quarter = (count + 3) // 4
    above = xp.where(number + quarter < count, levels[(number + quarter) % count] - level, np.inf)
    below = xp.where(number >= quarter, level - levels[(number - quarter) % count], np.inf)
    bulk = xp.maximum(xp.minimum(above, below), gap)
    ordinary = abs(level) + xp.minimum(100 * bulk, 1e6 * seen)
    floor = _ROUNDINGS * eps * xp.minimum(norm, ordinary)
    rounding = 4 * eps * norm + 0 * level
    limit = tol * xp.minimum(unit, widths) + xp.maximum(floor, 4 * rounding)
    return Match(number, gap, unit, rounding, floor, abs(energies - level) <= limit)


def reason(chain: BlockChain, deep: Any) -> str:
    """Why a level of the chain is not known to be one of H."""
    if not deep:
        return f"at depth {chain.depth} the chain is too short; allow a greater depth"
    return (
        "the chain has lost digits beside elements of H that are huge against the spacing of its "
        "levels; pass H itself to qj.solve"
    )


def _levels(chain: BlockChain) -> Array:
    """Ascending. A traced chain has inf for its padding."""
    if not is_traced(chain):
        return banded(chain).values
    values = jax.numpy.linalg.eigh(dense_matrix(chain))[0]
    return jax.numpy.where(np.arange(len(values)) < live_states(chain).sum(), values, np.inf)


def _leaks(chain: BlockChain, numbers: Array) -> Array:
    """|H psi - E psi| of some levels of the chain, from the last block of their states.

    The states of a multiplet mix freely, so each gets the norm over all of them.
    """
    xp, last = namespace(chain, numbers), positions(chain, 0)[-1]
    if not is_traced(chain) and (chain.exhausted or not len(numbers)):
        return xp.zeros(len(numbers))
    labels = multiplets(_levels(chain), degeneracy(chain.scale))
    if is_traced(chain):
        leaks = norms(chain.tail @ xp.linalg.eigh(dense_matrix(chain))[1][last])
        return jax.ops.segment_sum(leaks**2, labels, len(labels))[labels[numbers]] ** 0.5
    labels, start, stop = np.asarray(labels), 0, len(labels)
    if xp is np:
        start, stop = np.searchsorted(labels, labels[[numbers.min(), numbers.max()]] + [0, 1])
    leaks = norms(np.asarray(chain.tail) @ banded(chain).pairs(start, stop)[1][last])
    return xp.asarray(np.bincount(labels[start:stop], leaks**2)[labels[:stop]] ** 0.5)[numbers]


def _size_on_p(chain: BlockChain, energies: Array) -> Array:
    """The Frobenius norm of (H - E) P."""
    xp = namespace(chain, energies)
    PHP = xp.asarray(chain.diagonal)[0]
    QHP = xp.asarray(chain.coupling)[0] if chain.depth else xp.asarray(chain.tail)
    inside = ((xp.linalg.eigvalsh(PHP) - energies[:, None]) ** 2).sum(axis=1)
    return (inside + (abs(QHP) ** 2).sum()) ** 0.5


def _dropped(chain: BlockChain) -> Array:
    """A bound on the couplings that were taken for noise, if the chain has lost rank."""
    xp = namespace(chain)
    held = live_states(chain).sum() + (xp.asarray(chain.tail) != 0).any(axis=-1).sum()
    lost = held < min(chain.size, (chain.depth + 2) * chain.dimension)
    scales = jax.tree.map(xp.asarray, scales_of(chain))
    return lost * scales.deflation_limit(1.0, chain.scale.dtype)


def _shift(residual: Any, gap: Array) -> Array:
    """How far a residual moves a level: to second order, but never by more than itself."""
    xp = namespace(residual, gap)
    larger = xp.maximum(residual, gap)
    return residual**2 / xp.where(larger > 0, larger, 1)


def _holds_in_h(chain: BlockChain, energies: Array, units: Array, tol: float) -> Array:
    """The third test by products with H, where the bounds that the chain gives are too cautious."""
    from ..solvers.plan import chain_eigenstates

    eps, slack = epsilon(chain.scale.dtype), tol * units.max() + 64 * degeneracy(chain.scale)
    window = float(energies.min() - slack), float(energies.max() + slack)
    pairs = chain_eigenstates(chain, Request(window=window), tol, vectors=True).pairs
    if not len(pairs.energies):
        return np.zeros(len(energies), bool)
    nearest = np.abs(energies[:, None] - pairs.energies).argmin(axis=1)
    levels, residuals, errors, isolation = (
        np.asarray(x)[nearest]
        for x in (pairs.energies, pairs.residuals, pairs.errors, pairs.isolation)
    )
    # This leaves the rounding of the elements that the state touches.
    rounding = np.maximum(errors - 2 * residuals**2 / isolation, eps * abs(levels))
    return abs(energies - levels) + _shift(residuals, units) <= tol * units + _ROUNDINGS * rounding
