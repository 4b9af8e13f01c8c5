"""Eigenpairs in the full space, with their true residuals."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, adjoint, kernel
from ..chain.block_chain import BlockChain
from ..chain.steps import gram, rescale, residual_limit
from ..operators.problem import Problem
from .ritz import Ritz
from .static import Candidates


class Eigenstates(NamedTuple):
    """What both the deepening and the static search deliver. It carries no derivative."""

    energies: Array
    amplitudes: Array  # in P, (d, k)
    residuals: Array
    threshold: Array
    states: Array | None  # (n, k)


def threshold_of(chain: BlockChain, tol: float) -> float:
    scale = float(chain.scale)
    width = scale if chain._width is None else chain._width
    return residual_limit(scale, width, tol, chain.scale.dtype)


@kernel()
def residual_norms(product: Array, states: Array, energies: Array) -> Array:
    defects = product - states * energies.astype(states.dtype)
    return gram(defects, defects).diagonal().real ** 0.5


def _orthonormalised(states: Array) -> Array:
    """In order, so that a converged state takes nothing from an unconverged one above it."""
    overlaps = np.asarray(gram(states, states))
    try:
        factor = np.linalg.inv(np.linalg.cholesky(overlaps, upper=True))
    except np.linalg.LinAlgError:  # unconverged copies of one state
        factor = np.diag(overlaps.diagonal() ** -0.5)
    return rescale(states, factor)


def from_chain(chain: BlockChain, levels: Ritz, tol: float) -> Eigenstates:
    lanczos, states, residuals = chain._lanczos, None, levels.residuals
    if lanczos is not None:
        states = lanczos.expand(levels.vectors)
        if not lanczos.orthogonal:
            states = _orthonormalised(states)
        product = lanczos.layout.multiply(states)
        residuals = np.asarray(residual_norms(product, states, levels.energies))
        states = lanczos.layout.trim(states)
    amplitudes = levels.vectors[: chain.dimension]
    return Eigenstates(levels.energies, amplitudes, residuals, threshold_of(chain, tol), states)


def from_candidates(problem: Problem, levels: Candidates, choice: Array) -> Eigenstates:
    """A zero column, which stands for a level that does not exist, gets an infinite residual."""
    xp = choice.__array_namespace__()
    energies, states = levels.states(choice)
    residuals = residual_norms(problem.operator @ states, states, energies)
    missing = (adjoint(choice) @ choice).diagonal().real < 0.5
    # Above every true level, so that the order holds.
    energies = xp.where(missing, 8 * levels.scale + 1, energies)
    residuals = xp.where(missing, xp.inf, residuals)
    order = xp.argsort(energies)
    amplitudes = (levels.amplitudes @ choice)[:, order]
    return Eigenstates(
        energies[order], amplitudes, residuals[order], levels.threshold, states[:, order]
    )
