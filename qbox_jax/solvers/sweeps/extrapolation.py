"""The next states of a sweep: extrapolated from its last points, and then refined cheaply."""

import numpy as np

from ...base.arrays import Array, adjoint, epsilon, magnitude
from ...base.blocks import dots, gram, lengths, minus_scaled, times, without
from ...base.sizes import GRAM_ROWS
from ...chain.coupling import generic_combination
from ...chain.ritz import degeneracy
from ...operators.problem import Problem
from ..proposal import (
    Origin,
    Proposal,
    aim,
    local_limit,
    propose_states,
    rayleigh_ritz,
    seen_on_diagonal,
)
from ..request import Request
from .continuation import main_rows

_FITTED_ROWS = 64
"""For each state. They settle a few coefficients as well as all rows do."""
_FITS = 3
_REACH = 1e3
"""The most by which a residual may exceed its aim. From farther off Davidson is faster."""
_ROUNDS = 2
_STEPS = 12
"""Of one round. Each keeps two vectors for a state, so this stays within Davidson's memory."""


def extrapolated(problem: Problem, earlier: tuple[Array, ...]) -> Array:
    """From the states of several points, the last one first.

    Each set is mixed into X_j with W X_j = 1, for one left inverse W of the last, and is then
    smooth along the sweep. The guess is X = sum c_j X_j with sum c_j = 1. The parameter is not
    known, nor need its steps be equal, so the c_j minimise the residual H X - X W H X on one
    generic vector. On a fine grid each point gains a digit or two, for one product.
    """
    layout, (size, count) = problem.layout, earlier[0].shape
    rows = main_rows(earlier[0], min(_FITTED_ROWS * count, size))
    parts = np.array([states[rows] for states in earlier])
    inverse = np.linalg.pinv(parts[0], 1e-3)
    overlaps = inverse @ parts
    near = int(np.cumprod(np.linalg.svdvals(overlaps)[:, -1] > 0.5).sum())
    if near < 2:
        return earlier[0].astype(problem.dtype)
    mixings = np.linalg.inv(overlaps[:near])
    parts, vectors = parts[:near] @ mixings, mixings @ generic_combination(count, problem.dtype)
    probes = np.array([x @ y for x, y in zip(earlier, vectors, strict=False)], problem.dtype)
    images = layout.gather(layout.multiply_padded(layout.place(probes.T)))[rows]
    inside = inverse @ images
    outside, shares = images - parts[0] @ inside, np.eye(near)[0]
    for _ in range(_FITS):  # W H X depends on the c_j too, but weakly
        residuals = outside - ((parts - parts[0]) @ (inside @ shares)).T
        steps = np.linalg.lstsq(residuals[:, 1:] - residuals[:, :1], -residuals[:, 0], 1e-11)[0]
        shares = np.append(1 - steps.sum(), steps)
    guess, mixings = np.zeros((size, count), problem.dtype), mixings * shares[:, None, None]
    for first in range(0, size, GRAM_ROWS):  # the sum stays in the cache
        some = slice(first, first + GRAM_ROWS)
        for states, mixing in zip(earlier, mixings, strict=False):
            guess[some] += states[some] @ mixing
    return guess


def polished(problem: Problem, request: Request, states: Array) -> Proposal | Array:
    """The proposal, if a good guess converges by corrections alone; or else a start for Davidson.

    Its steps cost several times as much, and inside the spectrum their residuals rise and fall.
    """
    layout, scales = problem.layout, problem.scales
    if problem.diagonal is None or not layout.on_host or problem.depth is not None:
        return states
    image, others, moved = layout.multiply(states), np.zeros(0, problem.diagonal.dtype), True
    for done in range(_ROUNDS + 1):
        if moved:
            squares, axes = np.linalg.eigh(gram(states, states))
            if not squares[0] > squares[-1] / 4:  # the guess is far off
                return request.earlier[0].astype(problem.dtype)
            axes = axes / squares**0.5
            energies, rotation = rayleigh_ritz(adjoint(axes) @ gram(states, image) @ axes)
            states, image = (times(x, axes @ rotation) for x in (states, image))
            seen, spread = seen_on_diagonal(states, problem.diagonal[:, None], energies)
        defects = minus_scaled(image.copy(), states, energies)
        residuals, levels = lengths(defects), np.sort(np.append(energies, others))
        rounding = degeneracy(abs(energies) + scales.width)
        aims = aim(energies, rounding, levels, np.sort(others), scales, problem.tol)
        floor = 32 * epsilon(problem.dtype) * (magnitude(energies) + spread).max()
        aims = np.minimum(
            aims, np.maximum(local_limit(seen, spread, scales, problem.tol) / 2, floor)
        )
        if done and (residuals <= aims).all():  # the first round is needed for the gaps
            pairs, exists = (energies, states, residuals), np.ones(len(energies), bool)
            return propose_states(problem, request, Origin.GUESS, pairs, exists, others, image)
        if done == _ROUNDS or not (residuals <= _REACH * aims).all():
            break
        steps = without(_corrections(problem, energies, spread, defects, 0.7 * aims), states)
        states, before = states + steps, dots(steps, image)
        image, sizes = layout.multiply(states), dots(steps, steps)
        # The mean energy of a correction stands for the levels nearby, as Ritz values do.
        others = np.append(others, (dots(steps, image) - before)[sizes > 0] / sizes[sizes > 0])
        moved = bool(sizes.max() > epsilon(problem.dtype))
    return states


def _corrections(
    problem: Problem, energies: Array, spread: Array, defects: Array, aims: Array
) -> Array:
    """Solve (H - E) t = -r for each state, by generalised conjugate residuals.

    The diagonal preconditions. Here the vectors are rows, so that finished ones leave cheaply.
    """
    assert problem.diagonal is not None
    gaps, residuals = problem.diagonal - energies[:, None], np.array(defects.T, order="C")
    # A gap on the diagonal says little if it is far below the couplings, whose size is the spread.
    inverse = gaps / (gaps**2 + ((spread[:, None] / 4) ** 2 + np.finfo(gaps.dtype).tiny ** 0.5))
    total, active = np.zeros_like(residuals), np.arange(len(energies))
    taken: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_STEPS):
        step = residuals * inverse
        effect = step * -energies[active, None]
        effect += problem.layout.multiply_padded(step.T).T
        for old_step, old_effect in taken:
            share = _share(old_effect, effect)
            step -= share * old_step
            effect -= share * old_effect
        share = _share(effect, residuals)
        residuals -= share * effect
        total[active] -= share * step
        taken.append((step, effect))
        if not (keep := lengths(residuals.T) > aims[active]).any():
            break
        if not keep.all():
            active, residuals, inverse = active[keep], residuals[keep], inverse[keep]
            taken = [(x[keep], y[keep]) for x, y in taken]
    return np.ascontiguousarray(total.T)


def _share(directions: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The multiple of each row that comes closest to its partner."""
    squares = np.vecdot(directions, directions).real
    return (np.vecdot(directions, vectors) / (squares + (squares == 0)))[:, None]
