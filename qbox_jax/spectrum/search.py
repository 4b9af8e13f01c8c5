"""Deepening a chain until the levels asked for have converged."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..chain.block_chain import BlockChain
from ..chain.lanczos import Lanczos
from .ritz import Ritz, banded, degeneracy, ritz_pairs

_ALWAYS_EXHAUSTED = 256
"""So small a space is cheaper to exhaust than to watch."""


class Found(NamedTuple):
    """The levels asked for, those that rounding may have made, and the worst residual."""

    levels: Ritz
    doubtful: Ritz
    error: float


Finder = Callable[[BlockChain], Found]


@dataclasses.dataclass(frozen=True)
class Request:
    """The lowest levels, those in a window, or the lowest in a window.

    With ``every_state`` the chain is known to hold no copies, and a level counts however little
    of it lies in the model space.
    """

    lowest: int | None
    window: tuple[float, float]
    every_state: bool = False

    def __call__(self, chain: BlockChain) -> Found:
        matrix, slack = banded(chain), degeneracy(chain.scale) / 4
        low, high = self.window[0] - slack, self.window[1] + slack
        first, last = matrix.count_below(np.array([low, high]))
        margin = 1
        while True:
            stop = last if self.lowest is None else min(last, first + self.lowest - 1)
            ritz = ritz_pairs(chain, first - margin, stop + margin)
            real = ritz.coupled | self.every_state
            inside = (ritz.energies >= low) & (ritz.energies <= high)
            chosen = np.flatnonzero(real & inside)[: self.lowest]
            full = len(chosen) == self.lowest
            # A level may still enter the window until its nearest neighbours have settled.
            below = np.flatnonzero(real & (ritz.energies < low))[-1:]
            above = np.flatnonzero(real & (ritz.energies > high))[: 0 if full else 1]
            if (below.size or margin >= first) and (
                full or above.size or stop + margin >= matrix.size
            ):
                break
            margin *= 4
        error = ritz.residuals[np.concatenate([below, chosen, above])].max(initial=0)
        if not (full or above.size or chain.exhausted):  # more levels may come from above
            error = max(error, ritz.residuals[real][-1:].max(initial=0))
            error = np.inf if self.lowest and high == np.inf else error
        top = ritz.energies[chosen[-1]] if full else high
        return Found(ritz.take(chosen), ritz.take(~real & inside & (ritz.energies <= top)), error)


def deepest(lanczos: Lanczos) -> int:
    """The default limit on the depth: a chain of more states is slow to diagonalise."""
    size = lanczos.operator.size
    return size if size <= 16_384 else max(12_000 // lanczos.space.dimension, 50)


def converge(lanczos: Lanczos, find: Finder, wanted: int, depth: int | None) -> Found:
    """Add blocks until what ``find`` picks has converged, or the depth reaches its limit."""
    size, width = lanczos.operator.size, lanczos.space.dimension
    limit = deepest(lanczos) if depth is None else depth
    target = limit if size <= _ALWAYS_EXHAUSTED else max(2 * wanted, 48) // width
    while True:
        lanczos.advance(min(target, limit))
        found = find(lanczos.chain())
        if found.error <= lanczos.threshold / 2 or lanczos.exhausted or lanczos.depth >= limit:
            return found
        # Look often when steps are dear, and seldom when looking is.
        looking = (lanczos.states_held**2 + 2e5) / size
        target = lanczos.depth + max(1, int(min(max(looking, 0.02 * target), 0.3 * target + 4)))


def localised(lanczos: Lanczos, doubtful: Ritz) -> np.ndarray:
    """Which levels with no measurable amplitude in P are coupled to it all the same.

    Rounding changes an amplitude by eps sum_i |R_i| |psi_i|, with R the resolvent acting on P. The
    sum is tiny for a state that is merely far from P, and not for one of another symmetry.
    """
    chain = lanczos.chain()
    matrix = banded(chain)
    source = np.zeros(matrix.size, complex)
    source[: chain.dimension] = np.random.default_rng(0).uniform(1, 2, chain.dimension)
    shifted = doubtful.energies + 1e-4j * lanczos.width
    reach = matrix.padded(np.stack([matrix.solve(energy, source) for energy in shifted], axis=1))
    reach = reach / np.linalg.norm(reach, axis=0)
    resolvent: Array = lanczos.expand(reach if lanczos.dtype.kind == "c" else reach.real)
    sensitivity = (abs(resolvent) * abs(lanczos.expand(doubtful.vectors))).sum(axis=0)
    return np.asarray(sensitivity) < 1e-6
