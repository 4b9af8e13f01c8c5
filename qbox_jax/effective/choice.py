"""Which d states an effective Hamiltonian describes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..arrays import Array, is_traced, namespace, numeric, one_of
from ..chain.block_chain import BlockChain
from ..errors import InputError
from ..spectrum.ritz import Ritz, banded, degeneracy, multiplets, ritz_pairs, tail_residuals
from ..spectrum.search import Found
from ..spectrum.static import Candidates, first_coupled
from .spanning import best_span


@dataclasses.dataclass(frozen=True)
class Choice:
    """States by overlap, or by their places when ordered by energy or by distance to a target."""

    places: np.ndarray | None
    target: Array | None = None

    @classmethod
    def of(cls, states: Any, dimension: int) -> "Choice":
        if isinstance(states, str):
            lowest = one_of(states, ("overlap", "lowest"), "states") == "lowest"
            return cls(np.arange(dimension) if lowest else None)
        given = numeric(states, "states")
        if given.ndim == 0 and given.dtype.kind in "iuf":
            return cls(np.arange(dimension), given)
        if is_traced(given) or given.ndim != 1 or given.dtype.kind not in "iu":
            raise InputError(
                'states must be "overlap", "lowest", a real energy or a static list of level '
                f"numbers, not {states!r}"
            )
        if len(given) != dimension or len(set(given)) < dimension or given.min() < 0:
            raise InputError(
                f"states must list {dimension} different level numbers, counted from 0, one for "
                f"each state of the model space; got {given.tolist()}"
            )
        return cls(np.sort(given))

    @property
    def count(self) -> int:
        """How many levels must be found and put in order."""
        return 1 if self.places is None else int(self.places[-1]) + 1

    def _priority(self, energies: Array) -> Array:
        return energies if self.target is None else abs(energies - self.target)

    def __call__(self, chain: BlockChain) -> Found:
        """The choice among the levels of a chain."""
        ritz = ritz_pairs(chain, 0, banded(chain).size)
        ritz = ritz.take(ritz.coupled)
        labels = multiplets(ritz.energies, degeneracy(chain.scale))
        nothing, watched = ritz.take(slice(0)), np.zeros(len(labels), bool)
        if max(self.count, chain.dimension) > len(labels):
            return Found(chain, nothing, nothing, np.inf)
        picked = None
        if self.places is not None:
            order = np.argsort(self._priority(ritz.energies), kind="stable")[: self.count]
            picked = labels[order[self.places]]
            margin = self.target is not None  # a nearer level may still come from either side
            watched[max(order.min() - margin, 0) : order.max() + margin + 1] = True
        choice = _span(ritz.vectors[: chain.dimension], labels, picked)
        energies, vectors = ritz.energies @ abs(choice) ** 2, ritz.vectors @ choice
        levels = Ritz(
            energies, vectors, tail_residuals(chain, vectors), np.ones(len(energies), bool)
        )
        error = max(levels.residuals.max(), ritz.residuals[watched].max(initial=0))
        return Found(chain, levels.take(np.argsort(energies)), nothing, error)

    def among(self, levels: Candidates) -> Array:
        """The same under jit or vmap, as combinations (N, d) of the candidates."""
        if self.places is None:
            return _span(levels.amplitudes, levels.labels, None)
        states = first_coupled(levels, self._priority(levels.energies), self.count)[:, self.places]
        picked = levels.labels[jnp.argmax(abs(states), axis=0)]
        return _span(levels.amplitudes, levels.labels, picked) * states.any(axis=0).all()


def _span(amplitudes: Array, labels: Array, picked: Array | None) -> Array:
    """The best states of the multiplets picked, or of all."""
    xp = namespace(amplitudes, picked)
    if picked is None:
        return best_span(amplitudes, labels, xp.ones(amplitudes.shape, bool))
    # Multiplets that are taken in part come last, to fill what the others leave of P.
    allowed = picked[:, None] == labels
    spare = allowed.sum(axis=1) - (picked[:, None] == picked).sum(axis=1)
    return best_span(amplitudes, labels, allowed[xp.argsort(spare)])
