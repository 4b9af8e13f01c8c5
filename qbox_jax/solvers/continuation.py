"""The states that continue those of an earlier point of a sweep.

They are the ones that best span the earlier states. So those take the place of the model space
while a solver runs, and every solver and certificate that chooses by overlap serves unchanged.
"""

import dataclasses

import numpy as np

from ..base.arrays import Array, adjoint, is_traced, namespace
from ..base.blocks import dots, gram, lengths, minus_scaled, times, without
from ..base.errors import InputError
from ..chain.coupling import generic_combination
from ..chain.ritz import degeneracy
from ..operators.model_space import ModelSpace
from ..operators.problem import Problem
from .proposal import Origin, Proposal, aim, propose_states, rayleigh_ritz, seen_on_diagonal
from .request import Request

_FITS = 2
_SWEEPS = 6
_REACH = 100.0
"""The most by which a residual may exceed its aim, if a few sweeps are to bring it there."""


def guided(problem: Problem, earlier: Array) -> Problem:
    """The problem with the earlier states as its model space and, by default, as its start."""
    if len(earlier) != problem.size:
        raise InputError(
            f"the earlier result has states of {len(earlier):,} rows, but H has {problem.size:,}: "
            "states can be followed only within one basis"
        )
    orthonormal = is_traced(earlier) and np.finfo(earlier.dtype) == np.finfo(problem.dtype)
    problem = problem.with_space(
        (ModelSpace.unchecked if orthonormal else ModelSpace)(earlier, problem.size)
    )
    assert problem.space is not None
    start = problem.space.data if problem.start is None else problem.start
    return dataclasses.replace(problem, start=start.astype(problem.dtype, copy=False))


def main_rows(states: Array) -> Array:
    """The rows that hold most of the states, one for each."""
    xp, weights = namespace(states), (states * states.conj()).real.sum(axis=1)
    return xp.argpartition(-weights, states.shape[1] - 1)[: states.shape[1]]


def extrapolated(problem: Problem, earlier: tuple[Array, ...]) -> Array:
    """A guess at the new states from those of several points, the last one first.

    Each set is scaled to X_j with Psi^H X_j = 1, where Psi is the last, and is then smooth along
    the sweep. The guess is X = sum c_j X_j with sum c_j = 1. The parameter is not known, nor need
    its steps be equal, so the c_j minimise the residual H X - X Psi^H H X on one generic vector.
    Each point gains about as many digits as a step of Davidson or two, for one product.
    """
    layout, last = problem.layout, earlier[0]
    sets = [(last, np.eye(last.shape[1]))]
    for states in earlier[1:]:
        if np.linalg.svdvals(overlaps := gram(last, states))[-1] < 0.5:
            break
        sets.append((states, np.linalg.inv(overlaps)))

    def applied(vector: Array) -> np.ndarray:
        """X_j times a vector, as columns."""
        return np.array([states @ (scale @ vector) for states, scale in sets], problem.dtype).T

    probes = applied(generic_combination(last.shape[1], problem.dtype))
    images = layout.gather(layout.multiply_padded(layout.place(probes)))
    inside = gram(last, images)
    outside, shares = images - last @ inside, np.eye(len(sets))[0]
    for _ in range(_FITS):  # Psi^H H X depends on the c_j too, but weakly
        moved = applied(inside @ shares)
        residuals = outside - (moved - moved[:, :1])
        steps = np.linalg.lstsq(residuals[:, 1:] - residuals[:, :1], -residuals[:, 0], 1e-11)[0]
        shares = np.append(1 - steps.sum(), steps)
    parts = (times(states, scale * c) for (states, scale), c in zip(sets, shares, strict=True))
    return np.asarray(sum(parts), problem.dtype)


def polished(problem: Problem, request: Request, states: Array) -> Proposal | Array:
    """The proposal, if a few sweeps make a good guess converge; or else the improved guess.

    A sweep adds the multiple of r / (diag H - E) that leaves the least residual. Davidson's steps
    cost several times as much, and inside the spectrum their residuals do not fall steadily.
    """
    layout, scales = problem.layout, problem.scales
    if problem.diagonal is None or not layout.on_host or problem.depth is not None:
        return states
    diagonal, image = problem.diagonal[:, None], layout.multiply(states)
    others, inverse, reach = np.zeros(0, diagonal.dtype), None, _REACH
    for sweep in range(_SWEEPS + 1):
        squares, axes = np.linalg.eigh(gram(states, states))
        if not squares[0] > squares[-1] / 4:  # the guess is far off
            return request.earlier[0].astype(problem.dtype)
        axes = axes / squares**0.5
        energies, rotation = rayleigh_ritz(adjoint(axes) @ gram(states, image) @ axes)
        states, image = (times(x, axes @ rotation) for x in (states, image))
        defects = minus_scaled(image.copy(), states, energies)
        residuals, levels = lengths(defects), np.sort(np.append(energies, others))
        rounding = degeneracy(abs(energies) + scales.width)
        aims = aim(energies, rounding, levels, np.sort(others), scales, problem.tol)
        excess = (residuals / np.maximum(aims, np.finfo(aims.dtype).tiny ** 0.5)).max()
        if sweep and excess <= 1:  # the first sweep also tells the gaps
            pairs, exists = (energies, states, residuals), np.ones(len(energies), bool)
            return propose_states(problem, request, Origin.GUESS, pairs, exists, others, image)
        if sweep == _SWEEPS or not excess <= reach:
            break
        reach = max(0.8 * excess, 1)
        if inverse is None:
            # A gap on the diagonal says little if it is below the couplings, whose size this is.
            damping = seen_on_diagonal(states, diagonal, energies)[1] / 4
            gaps = diagonal - energies
            inverse = gaps / (gaps**2 + (damping**2 + rounding**2))
        steps = without(defects * inverse, states)
        moved = layout.multiply(steps)
        effects = minus_scaled(moved.copy(), steps, energies)
        sizes, squares = dots(steps, steps), dots(effects, effects)
        others = np.append(others, dots(steps, moved)[sizes > 0] / sizes[sizes > 0])
        factors = dots(effects, defects) / np.where(squares > 0, squares, 1)
        states, image = minus_scaled(states, steps, factors), minus_scaled(image, moved, factors)
    return states
