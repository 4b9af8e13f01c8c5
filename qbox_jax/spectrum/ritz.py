"""The levels of a chain, and which of them are coupled to the model space."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, adjoint, epsilon, is_traced, numeric
from ..chain.block_chain import BlockChain, cached, require_chain
from ..errors import InputError
from .banded import BandedChain


class Ritz(NamedTuple):
    """Levels of a chain, ascending."""

    energies: np.ndarray
    vectors: np.ndarray  # in the padded basis of the chain, ((depth + 1) d, k)
    residuals: np.ndarray  # what the subspaces left out add to |H psi - E psi|
    coupled: np.ndarray  # whether the amplitude in P is more than rounding could have made

    def take(self, which: Any) -> "Ritz":
        return Ritz(*(field[..., which] for field in self))


def banded(chain: BlockChain) -> BandedChain:
    return cached(chain, "banded", BandedChain)


def degeneracy(scale: Array) -> Array:
    """Levels that are closer than this are one multiplet."""
    return 128 * epsilon(scale.dtype) * scale


def multiplets(energies: Array, gap: Array) -> Array:
    """A number for each ascending level, shared by levels that follow within ``gap``."""
    xp = energies.__array_namespace__()
    return xp.cumsum(xp.diff(energies, prepend=energies[:1]) > gap)


def tail_residuals(chain: BlockChain, vectors: Array) -> Array:
    return (abs(chain.tail @ vectors[-chain.dimension :]) ** 2).sum(axis=0) ** 0.5


def ritz_pairs(chain: BlockChain, start: int, stop: int) -> Ritz:
    """Levels number start to stop - 1 of the chain, widened to whole multiplets.

    Rounding lets Lanczos find states of another symmetry, and copies of converged states. Both
    have no amplitude in P, so each multiplet is turned to the principal axes of its amplitudes.
    """
    matrix, size = banded(chain), chain.dimension
    start, stop = max(start, 0), min(stop, matrix.size)
    labels = multiplets(matrix.values, degeneracy(chain.scale))
    start = int(np.searchsorted(labels, labels[start]))
    stop = int(np.searchsorted(labels, labels[stop - 1], "right"))
    energies, vectors = matrix.pairs(start, stop)
    labels = labels[start:stop]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = labels == label
        vectors[:, members] @= adjoint(np.linalg.svd(vectors[:size, members])[2])
    vectors = matrix.padded(vectors)
    amplitudes = np.linalg.norm(vectors[:size], axis=0)
    # An error of size eps |H| borrows amplitude from each other level, divided by the gap to it.
    rounding = epsilon(chain.scale.dtype)
    gaps = np.maximum(abs(energies[:, None] - energies), degeneracy(chain.scale))
    borrowed = np.where(labels[:, None] == labels, 0, amplitudes * chain.scale / gaps)
    width = max(np.ptp(matrix.values), degeneracy(chain.scale))
    noise = rounding * (
        128 * borrowed.max(axis=1) + 512 * min(chain.scale / width, rounding**-0.25)
    )
    return Ritz(energies, vectors, tail_residuals(chain, vectors), amplitudes > noise)


def count_levels(chain: BlockChain, E: Any) -> np.ndarray:
    """How many levels of the chain lie below each real energy, with their multiplicity."""
    if is_traced(require_chain(chain), E):
        raise InputError("count_levels runs outside jit, vmap and grad")
    energies = numeric(E, "the energy")
    if energies.dtype.kind == "c":
        raise InputError("levels are counted below real energies, not complex ones")
    return banded(chain).count_below(energies)
