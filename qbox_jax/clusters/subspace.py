"""The states of a sparse H that belong to a model space, to rounding and with nothing compiled.

The factors of an expansion magnify the error of each cluster by 10^4 and more, and there are
hundreds of clusters, each with dozens of states. So the whole block is filtered from P by Chebyshev
polynomials, which need no inner products between their steps. The filter finds the lowest states.
Where other levels lie among those of P, the block is widened until it holds them too.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from .jobs import stop_if_cancelled

_TOLERANCE, _ROUNDING = 1e-14, 2e-13
"""Residuals, over the width of the spectrum: the aim, and what is taken if they fall no further."""
_SLOPE_TOLERANCE = 1e-12
_DEGENERATE = 1e-10
_ALWAYS_DENSE, _CHEAP_DENSE, _MOST_DENSE = 150, 1500, 6000
"""The rows up to which `eigh` is the faster, takes under a second, and is the last resort."""
_MOST_ELEMENTS = 2 * 10**7
"""Of a block that is widened."""
_LOST, _SLOW = 0.2, 0.06
"""The weight in P, and the rate of the filter, below which a block is widened."""
_LANCZOS_STEPS, _LONGEST_ROUND, _MOST_STEPS = 20, 200, 5000
_LEAST_GAP = 1e-4
_HARMLESS = 300
"""A factor by which rounding may grow."""

Purify: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Projects on a symmetry of H that all of P has. The filter lifts low states that lack it."""


class Subspace(NamedTuple):
    """The eigenstates that belong to P, and what `resolve` needs to know of the others.

    Attributes:
        other_energies, other_states: those that lie among them or just above.
        rest: an interval that holds all further levels coupled to P. NaN if none is known.
    """

    energies: np.ndarray
    states: np.ndarray
    other_energies: np.ndarray
    other_states: np.ndarray
    rest: np.ndarray
    converged: Any


def subspace(H: Any, P: np.ndarray, purify: Purify) -> Subspace:
    """As many states as P has columns, which lie most in P."""
    size, count = P.shape
    if is_dense(size, count):
        return _dense(H, P)
    random, block = np.random.default_rng(0), P
    bottom, top = _extremes(H, random.standard_normal((size,)), P[:, :0])
    bounds = bottom, top + 0.03 * (top - bottom)
    while True:
        width = 2 * block.shape[1] + 8
        can_widen = 8 * width <= size and size * width <= _MOST_ELEMENTS
        is_last = not can_widen and size > _MOST_DENSE
        found, block = _filtered(H, P, block, purify, bounds, is_last)
        if found.converged or is_last:
            return found
        # P is then spread over many levels, and more work would only confirm the intruder.
        is_spread = width > 8 * count + 50 and _LOST / 4 < least_weight(P, found.states) < 0.5
        if is_spread and size > _CHEAP_DENSE:
            return found
        if not can_widen:
            return _dense(H, P)
        guards = purify(random.standard_normal((size, width - block.shape[1] - count)))
        block = np.hstack([block, P, guards / np.linalg.norm(guards, axis=0)])


def is_dense(size: int, count: int) -> bool:
    return size <= max(_ALWAYS_DENSE, 4 * count)


def least_weight(P: np.ndarray, states: np.ndarray) -> float:
    """Of any combination of the states, in P."""
    return float(np.linalg.svd(P.conj().T @ states, compute_uv=False)[-1] ** 2)


def resolve(H: Any, found: Subspace, purify: Purify, blocks: np.ndarray) -> np.ndarray:
    """Q (H - E_k)^-1 Q on column k of each block, where Q removes the states. NaN if it fails."""
    blocks, series = _without(found.states, blocks), np.full(blocks.shape, np.nan)
    levels, vectors, width = found.other_energies, found.other_states, np.ptp(found.rest)
    if found.rest[0] > found.energies[-1]:
        series = np.array([_series(H, found, purify, x) for x in _without(vectors, blocks)])
    if np.isnan(series).any() and (H.shape[0] <= _MOST_DENSE or is_dense(*found.states.shape)):
        levels, vectors = np.linalg.eigh(H.toarray())
        series, width = np.zeros(blocks.shape), np.ptp(levels)
    gaps = levels[:, None] - found.energies
    gaps[abs(gaps) <= _DEGENERATE * width] = np.inf  # the states themselves, or foreign to P
    return _without(found.states, series + vectors @ (vectors.conj().T @ blocks / gaps))


def _dense(H: Any, P: np.ndarray) -> Subspace:
    levels, vectors = np.linalg.eigh(H.toarray())
    vectors, chosen = _chosen(P, levels, vectors, np.ptp(levels))
    energies, states, _ = _ritz(H, vectors[:, chosen])
    return Subspace(energies, states, levels[:0], P[:, :0], np.full(2, np.nan), True)


def _chosen(
    P: np.ndarray, levels: np.ndarray, vectors: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which vectors lie most in P, once those of one level are parted from those foreign to P."""
    if len(levels) == P.shape[1]:
        return vectors, np.arange(len(levels))
    amplitudes = P.conj().T @ vectors
    vectors, weights = vectors.astype(amplitudes.dtype), (abs(amplitudes) ** 2).sum(axis=0)
    starts = np.flatnonzero(np.diff(levels) > _DEGENERATE * width) + 1
    for level in np.split(np.arange(len(levels)), starts):
        if len(level) > 1 and weights[level].sum() > 1e-6:
            own = amplitudes[:, level]
            weights[level], rotation = np.linalg.eigh(own.conj().T @ own)
            vectors[:, level] = vectors[:, level] @ rotation
    return vectors, np.sort(np.argsort(-weights)[: P.shape[1]])


def _filtered(
    H: Any,
    P: np.ndarray,
    block: np.ndarray,
    purify: Purify,
    bounds: tuple[float, float],
    is_last: bool,
) -> tuple[Subspace, np.ndarray]:
    """What a block leads to, and what it has become. It gives up early unless it is the last."""
    (bottom, top), random = bounds, np.random.default_rng(1)
    rest, previous, expected, slow, lead = np.full(2, np.nan), np.inf, 0.0, 0.0, 0.0
    rounds = spent = 0
    while True:
        energies, block, residuals = _ritz(H, block)
        width = max(top, energies[-1]) - min(bottom, energies[0])
        vectors, chosen = _chosen(P, energies, block, width)
        cut = energies[chosen[-1]] + (energies[-1] - energies[chosen[-1]]) / 4
        needed = np.flatnonzero(energies <= cut + _DEGENERATE * width)
        error = np.linalg.norm(residuals, axis=0)[needed].max() / (width or 1)
        is_done = error <= _TOLERANCE or previous / 2 < error <= _ROUNDING
        is_lost = not is_last and least_weight(P, vectors[:, chosen]) < _LOST
        is_stuck = rounds >= 3 and not is_last and (is_lost or slow < _SLOW)
        if is_done or is_stuck or spent >= _MOST_STEPS:
            break
        if error > 10 * expected or slow < 0.3:
            # The residuals are made of the levels that the filter has removed least.
            edge, _ = _extremes(H, residuals @ random.standard_normal(len(energies)), block)
        gap = max(0.9 * (edge - energies[-1]), width * max(_LEAST_GAP, 0.05 * error))
        rest = energies[-1] + np.array([gap, max(top - energies[-1], 1.1 * gap)])
        fast, slow, slowest = _rates(np.array([min(bottom, energies[0]), cut, energies[-1]]), rest)
        # The lowest state grows fastest, and must not swamp the columns of the others.
        steps = min(
            _steps(4 * error / _TOLERANCE, slow, fast),
            _steps(_HARMLESS / math.sqrt(error), fast - slowest, fast),
            _LONGEST_ROUND,
        )
        doubled, before = _doubled(H, rest), block
        block = doubled @ before / 2
        for _ in range(steps - 1):
            before, block = block, _next(doubled, block, before)
        if (lead := lead + steps * (fast - slowest)) > math.log(_HARMLESS):
            block, lead = purify(block), 0.0
        block /= np.linalg.norm(block, axis=0)
        previous, expected = error, error / math.cosh(steps * slow)
        rounds, spent = rounds + 1, spent + steps
    if len(needed) < len(energies):
        rest = np.array([(cut + energies[len(needed)]) / 2, top])
    others, states = np.setdiff1d(needed, chosen), vectors[:, chosen]
    own, states = _ritz(H, states)[:2] if len(others) else (energies[chosen], states)
    converged = is_done and not is_lost
    return Subspace(own, states, energies[others], vectors[:, others], rest, converged), block


def _series(H: Any, found: Subspace, purify: Purify, block: np.ndarray) -> np.ndarray:
    """The resolvent on ``rest``: the Chebyshev series of 1 / (x - E), again on what it leaves."""
    rates, doubled = _rates(found.energies, found.rest), _doubled(H, found.rest)
    fast = _rates(np.append(found.energies, found.other_energies).min(), found.rest)
    known = np.hstack([found.states, found.other_states])
    solution, left = np.zeros(block.shape, np.result_type(block, H.dtype)), block
    scale, budget, previous = np.linalg.norm(block), 2 * _MOST_STEPS, np.inf
    while (error := float(np.linalg.norm(left) / (scale or 1))) > _SLOPE_TOLERANCE:
        if budget <= 0 or error > 0.99 * previous:
            return solution if error < 1e3 * _SLOPE_TOLERANCE else solution * np.nan
        gain, lead = 4 * error / _SLOPE_TOLERANCE / math.tanh(rates[-1]), fast - rates[-1]
        steps = min(_steps(gain, rates[-1], fast), _steps(1e10, lead, fast), _MOST_STEPS)
        factors = 4 / (np.ptp(found.rest) * np.sinh(rates))
        before, term = left, doubled @ left / 2
        solution += factors / 2 * before
        for _ in range(steps):
            factors = factors * -np.exp(-rates)
            solution += factors * term
            before, term = term, _next(doubled, term, before)
        if steps * lead > math.log(_HARMLESS):
            solution = purify(solution)
        solution = _without(known, solution)
        left = _without(known, block - H @ solution + solution * found.energies)
        budget, previous = budget - steps, error
    return solution


def _rates(energies: Any, rest: np.ndarray) -> Any:
    """The logarithm of the factor by which each step lifts a level over those in ``rest``."""
    return np.arccosh(1 + 2 * (rest[0] - energies) / np.ptp(rest))


def _steps(gain: float, rate: float, fastest: float) -> int:
    """Enough to gain a factor at this rate, unless the fastest level would overflow."""
    return max(2, math.ceil(min(math.log(gain) / max(rate, 1e-9), 300 / fastest)))


def _doubled(H: Any, rest: np.ndarray) -> Any:
    """H, with ``rest`` mapped onto [-2, 2]."""
    return (H - rest.mean() * scipy.sparse.eye_array(H.shape[0], format="csr")) * (4 / np.ptp(rest))


def _next(doubled: Any, term: np.ndarray, before: np.ndarray) -> np.ndarray:
    stop_if_cancelled()
    following = doubled @ term
    following -= before
    return following


def _without(states: np.ndarray, block: np.ndarray) -> np.ndarray:
    return block - states @ (states.conj().T @ block)


def _ritz(H: Any, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levels, states and residuals within the span of a well-conditioned block."""
    if np.linalg.cond(overlaps := block.conj().T @ block) > 100:
        block = np.ascontiguousarray(np.linalg.qr(block)[0])
        overlaps = block.conj().T @ block
    product = H @ block
    energies, rotation = scipy.linalg.eigh(block.conj().T @ product, overlaps)
    states = block @ rotation
    return energies, states, product @ rotation - states * energies


def _extremes(H: Any, vector: np.ndarray, states: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest Ritz value of a short Lanczos run, orthogonal to some states."""
    diagonal, couplings, before = [], [0.0], 0 * vector
    vector = _without(states, vector)
    vector = vector / np.linalg.norm(vector)
    for _ in range(_LANCZOS_STEPS):
        product = H @ vector
        diagonal.append(np.vdot(vector, product).real)
        rest = _without(states, product - diagonal[-1] * vector - couplings[-1] * before)
        couplings.append(float(np.linalg.norm(rest)))
        if couplings[-1] <= 1e-8 * np.linalg.norm(product):
            break
        before, vector = vector, rest / couplings[-1]
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, couplings[1:-1])
    return values[0], values[-1]
