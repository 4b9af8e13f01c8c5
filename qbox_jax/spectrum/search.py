"""Deepening a chain until the levels asked for have converged."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..chain.block_chain import BlockChain
from ..chain.lanczos import Lanczos
from .ritz import Ritz, banded, degeneracy, ritz_pairs


class Found(NamedTuple):
    """A chain, the levels asked for, those that rounding may have made, and the worst residual."""

    chain: BlockChain
    levels: Ritz
    doubtful: Ritz
    error: float


Finder = Callable[[BlockChain], Found]


@dataclasses.dataclass(frozen=True)
class Request:
    """The lowest levels, those in a window, or the lowest in a window.

    With ``every_state`` a level counts however little of it lies in the model space, for as long
    as the basis is orthogonal, so that the chain holds no copies.
    """

    lowest: int | None
    window: tuple[float, float]
    every_state: bool = False

    def __call__(self, chain: BlockChain) -> Found:
        matrix, slack = banded(chain), degeneracy(chain.scale) / 4
        low, high = self.window[0] - slack, self.window[1] + slack
        first, last = matrix.count_below(np.array([low, high]))
        every = self.every_state and chain._lanczos is not None and chain._lanczos.orthogonal
        margin = 1
        while True:
            stop = last if self.lowest is None else min(last, first + self.lowest - 1)
            ritz = ritz_pairs(chain, first - margin, stop + margin)
            real = ritz.coupled | every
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
        return Found(
            chain, ritz.take(chosen), ritz.take(~real & inside & (ritz.energies <= top)), error
        )


def converge(lanczos: Lanczos, find: Finder, wanted: int, depth: int | None) -> Found:
    """Add blocks until what ``find`` picks has converged, or the depth reaches its limit."""

    def examine(chain: BlockChain) -> tuple[Found, float]:
        found = find(chain)
        lanczos.reserve(len(found.levels.energies))
        return found, 2 * found.error / lanczos.threshold if found.error else 0

    return lanczos.deepen(examine, 2 * wanted, depth)


def localised(chain: BlockChain, doubtful: Ritz) -> np.ndarray:
    """Which levels with no measurable amplitude in P are coupled to it all the same.

    Rounding changes an amplitude by eps sum_i |R_i| |psi_i|, with R the resolvent acting on P. The
    sum is tiny for a state that is merely far from P, and not for one of another symmetry.
    """
    lanczos = chain._lanczos
    if lanczos is None or not lanczos.orthogonal or not len(doubtful.energies):
        return np.zeros(len(doubtful.energies), bool)
    matrix = banded(chain)
    source = np.zeros(matrix.size, complex)
    source[: chain.dimension] = np.random.default_rng(0).uniform(1, 2, chain.dimension)
    shifted = doubtful.energies + 1e-4j * lanczos.probe.width
    reach = matrix.padded(np.stack([matrix.solve(energy, source) for energy in shifted], axis=1))
    reach = reach / np.linalg.norm(reach, axis=0)
    resolvent: Array = lanczos.expand(reach if lanczos.layout.dtype.kind == "c" else reach.real)
    sensitivity = (abs(resolvent) * abs(lanczos.expand(doubtful.vectors))).sum(axis=0)
    return np.asarray(sensitivity) < 1e-6
