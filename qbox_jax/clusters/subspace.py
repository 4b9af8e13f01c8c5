"""The states of a sparse H that belong to a model space, to rounding and with nothing compiled.

The factors of an expansion magnify the error of each cluster by 10^4 and more, and there are
hundreds of clusters, each with dozens of states. So the whole block is filtered from P by Chebyshev
polynomials, which need no inner products between their steps.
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
_ALWAYS_DENSE, MOST_DENSE = 150, 6000
"""Rows. Up to the first, `eigh` is the faster. Up to the second, it is what a failure leads to."""
_LOST = 0.2
"""With a weight in P below this, the lowest states are not those that belong to it."""
_LANCZOS_STEPS, _LONGEST_ROUND, _MOST_STEPS = 20, 200, 5000
_LEAST_GAP = 1e-4
_HARMLESS = 300
"""A factor by which rounding may grow."""

Purify: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Projects on a symmetry of H that all of P has. The filter lifts low states that lack it."""


class Subspace(NamedTuple):
    """Eigenstates, and the interval that holds the other levels coupled to them.

    The interval is NaN if the states are from `eigh`, and then need not be the lowest.
    """

    energies: np.ndarray
    states: np.ndarray
    rest: np.ndarray
    converged: Any


def subspace(H: Any, P: np.ndarray, purify: Purify) -> Subspace:
    """As many states as P has columns: the lowest, or else those that lie most in P."""
    size, count = P.shape
    if size <= max(_ALWAYS_DENSE, 4 * count):
        return _dense(H, P)
    if size > MOST_DENSE:
        return _lowest(H, P, purify, _MOST_STEPS, 0.0)
    as_dear_as_dense = size**3 // (4 * max(H.nnz, size) * count)
    found = _lowest(H, P, purify, min(_MOST_STEPS, max(_LONGEST_ROUND, as_dear_as_dense)), _LOST)
    return found if found.converged else _dense(H, P)


def least_weight(P: np.ndarray, states: np.ndarray) -> float:
    """Of any combination of the states, in P."""
    return float(np.linalg.svd(P.conj().T @ states, compute_uv=False)[-1] ** 2)


def resolve(H: Any, found: Subspace, purify: Purify, blocks: np.ndarray) -> np.ndarray:
    """Q (H - E_k)^-1 Q on column k of each block, where Q removes the states. NaN if it fails."""
    if np.isnan(found.rest[0]):
        levels, vectors = np.linalg.eigh(H.toarray())
        gaps = levels[:, None] - found.energies
        gaps[abs(gaps) <= _DEGENERATE * np.ptp(levels)] = np.inf  # these have no weight in P
        parts = vectors.conj().T @ _without(found.states, blocks)
        return _without(found.states, vectors @ (parts / gaps))
    return np.array(
        [_resolved(H, found, purify, _without(found.states, block)) for block in blocks]
    )


def _dense(H: Any, P: np.ndarray) -> Subspace:
    levels, vectors = np.linalg.eigh(H.toarray())
    starts = np.flatnonzero(np.diff(levels) > _DEGENERATE * np.ptp(levels)) + 1
    amplitudes = P.conj().T @ vectors
    vectors, weights = vectors.astype(amplitudes.dtype), (abs(amplitudes) ** 2).sum(axis=0)
    for level in np.split(np.arange(len(levels)), starts):
        if len(level) > 1 and weights[level].sum() > 1e-6:  # eigh mixes in states foreign to P
            own = amplitudes[:, level]
            weights[level], rotation = np.linalg.eigh(own.conj().T @ own)
            vectors[:, level] = vectors[:, level] @ rotation
    energies, states, _ = _ritz(H, vectors[:, np.argsort(-weights)[: P.shape[1]]])
    return Subspace(energies, states, np.full(2, np.nan), True)


def _lowest(H: Any, P: np.ndarray, purify: Purify, budget: int, least: float) -> Subspace:
    """It gives up after ``budget`` products, or when the weight in P falls below ``least``."""
    random = np.random.default_rng(0)
    bottom, top = _extremes(H, random.standard_normal(len(P)), P[:, :0])
    top += 0.03 * (top - bottom)
    energies, states, residuals = _ritz(H, P)
    rest, previous, expected, slow, lead = np.full(2, np.nan), np.inf, 0.0, 0.0, 0.0
    while True:
        width = max(top, energies[-1]) - min(bottom, energies[0])
        error = np.linalg.norm(residuals, axis=0).max() / (width or 1)
        is_done = error <= _TOLERANCE or previous / 2 < error <= _ROUNDING
        if least and least_weight(P, states) < least:
            return Subspace(energies, states, rest, False)
        if is_done or budget <= 0:
            return Subspace(energies, states, rest, is_done)
        if error > 10 * expected or slow < 0.3:
            # The residuals are made of the levels that the filter has removed least.
            edge, _ = _extremes(H, residuals @ random.standard_normal(len(energies)), states)
        gap = max(0.9 * (edge - energies[-1]), width * max(_LEAST_GAP, 0.05 * error))
        rest = energies[-1] + np.array([gap, max(top - energies[-1], 1.1 * gap)])
        fast, slow = _rates(np.array([min(bottom, energies[0]), energies[-1]]), rest)
        # The lowest state grows fastest, and must not swamp the columns of the others.
        steps = _steps(4 * error / _TOLERANCE, slow, _HARMLESS / math.sqrt(error), fast)
        doubled, before = _doubled(H, rest), states
        states = doubled @ before / 2
        for _ in range(steps - 1):
            before, states = states, _next(doubled, states, before)
        if (lead := lead + steps * (fast - slow)) > math.log(_HARMLESS):
            states, lead = purify(states), 0.0
        previous, expected, budget = error, error / math.cosh(steps * slow), budget - steps
        energies, states, residuals = _ritz(H, states / np.linalg.norm(states, axis=0))


def _resolved(H: Any, found: Subspace, purify: Purify, block: np.ndarray) -> np.ndarray:
    """By the Chebyshev series of 1 / (x - E), and again on what it leaves."""
    rates, doubled = _rates(found.energies, found.rest), _doubled(H, found.rest)
    solution, left = np.zeros(block.shape, np.result_type(block, H.dtype)), block
    scale, budget, previous = np.linalg.norm(block), 2 * _MOST_STEPS, np.inf
    while (error := np.linalg.norm(left) / (scale or 1)) > _SLOPE_TOLERANCE:
        if budget <= 0 or error > 0.99 * previous:
            return solution if error < 1e3 * _SLOPE_TOLERANCE else solution * np.nan
        needed = 10 * error / _SLOPE_TOLERANCE / math.tanh(rates[-1]) ** 2
        steps = _steps(needed, rates[-1], 1e10, rates[0], _MOST_STEPS)
        factors = 4 / (np.ptp(found.rest) * np.sinh(rates))
        before, term = left, doubled @ left / 2
        solution += factors / 2 * before
        for _ in range(steps):
            factors = factors * -np.exp(-rates)
            solution += factors * term
            before, term = term, _next(doubled, term, before)
        if steps * np.ptp(rates) > math.log(_HARMLESS):
            solution = purify(solution)
        solution = _without(found.states, solution)
        left = _without(found.states, block - H @ solution + solution * found.energies)
        budget, previous = budget - steps, error
    return solution


def _rates(energies: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The logarithm of the factor by which each step lifts a level over those in ``rest``."""
    return np.arccosh(1 + 2 * (rest[0] - energies) / np.ptp(rest))


def _steps(gain: float, slow: float, lead: float, fast: float, most: int = _LONGEST_ROUND) -> int:
    """Enough for the slowest level to gain so much, unless the fastest would lead it by more."""
    safe = min(math.log(lead) / max(fast - slow, 1e-9), 300 / fast, most)
    return max(2, math.ceil(min(math.log(gain) / slow, safe)))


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
