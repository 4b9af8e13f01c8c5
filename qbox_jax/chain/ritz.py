"""Ritz pairs, as every solver delivers them, and their multiplets."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, epsilon, magnitude, namespace
from ..base.control import group_sums, searchsorted, while_loop
from ..base.graded import degeneracy as degeneracy
from .banded import banded
from .block_chain import BlockChain, dense_matrix, live_states, positions, scales_of


class Ritz(NamedTuple):
    """N approximate eigenpairs of H in ascending order, each a column of every field.

    Attributes:
        vectors: in the solver's own basis.
        amplitudes: in the model space; shape (d, N).
        leaks: H psi - E psi in some orthonormal basis, so that its norms are the residuals.
        rounding: levels that are closer than this are one multiplet.
        noise: the amplitude that rounding can give a state which has none. Padding has inf.
    """

    energies: Array
    vectors: Array
    amplitudes: Array
    leaks: Array
    rounding: Array
    noise: Array

    def take(self, which: Any) -> "Ritz":
        return Ritz(*(field[..., which] for field in self))

    @property
    def labels(self) -> Array:
        return multiplets(self.energies, self.rounding)


def norms(columns: Array) -> Array:
    return (magnitude(columns) ** 2).sum(axis=0) ** 0.5


def multiplets(energies: Array, gap: Any) -> Array:
    """A number for each ascending level, shared by levels that follow within ``gap``."""
    xp = namespace(energies, gap)
    gap = xp.broadcast_to(gap, energies.shape)
    return xp.cumsum(xp.diff(energies, prepend=energies[:1]) > xp.minimum(gap, xp.roll(gap, 1)))


def amplitude_noise(energies: Array, amplitudes: Array, labels: Array, errors: Any) -> Array:
    """An error in H between two levels gives each the amplitude of the other over their gap."""
    xp = namespace(energies, amplitudes)
    apart = labels[:, None] != labels
    gaps = xp.where(apart, abs(energies[:, None] - energies), 1)
    borrowed = (apart * errors / gaps * norms(amplitudes)).max(axis=1, initial=0)
    means = group_sums(xp, borrowed, labels) / group_sums(xp, xp.ones_like(borrowed), labels)
    return xp.maximum(borrowed, means)


def from_projection(
    energies: Array, vectors: Array, amplitudes: Array, leaks: Array, norm: Array, width: Array
) -> Ritz:
    """The Ritz pairs of a projection of H that was computed with errors of eps |H|."""
    xp, eps = namespace(energies), epsilon(norm.dtype)
    rounding = xp.broadcast_to(degeneracy(norm), energies.shape)
    noise = amplitude_noise(energies, amplitudes, multiplets(energies, rounding), degeneracy(norm))
    # What the levels that are not among these lend. A constant added to H increases it.
    noise = noise + 512 * eps * norm / xp.maximum(width, eps**0.25 * norm)
    return Ritz(energies, vectors, amplitudes, leaks, rounding, noise)


def of_chain(chain: BlockChain, start: int = 0, stop: int | None = None) -> Ritz:
    """Levels number start to stop - 1 of a chain, widened to whole multiplets.

    A traced chain gives all its levels, and then its padding.
    """
    xp = namespace(chain)
    if xp is np:
        matrix = banded(chain)
        labels = multiplets(matrix.values, degeneracy(chain.scale))
        wanted = labels[max(start, 0) : stop]
        energies, vectors = matrix.pairs(*np.searchsorted(labels, [wanted[0], wanted[-1] + 1]))
    else:
        energies, vectors = xp.linalg.eigh(dense_matrix(chain))
    leaks = chain.tail @ vectors[positions(chain, 0)[-1]]  # the tail is zero where padding is
    norm, width = scales_of(chain)
    ritz = from_projection(energies, vectors, vectors[: chain.dimension], leaks, norm, 4 * width)
    padding = xp.arange(len(energies)) >= live_states(chain).sum()
    return ritz._replace(noise=xp.where(padding, xp.inf, ritz.noise))


def principal_axes(
    xp: ModuleType, ritz: Ritz, labels: Array, overlaps: Array
) -> tuple[Ritz, Array]:
    """Turn each group of levels until its overlaps (d, N) lie in as few states as they can.

    This is a pivoted QR decomposition by Householder reflections, of all groups at once. It
    returns the turned pairs and their overlaps.
    """
    count, eps = len(overlaps), epsilon(overlaps.dtype)
    columns = xp.arange(len(labels))
    place = columns - searchsorted(xp, labels, labels)
    after = searchsorted(xp, labels, labels, "right") - columns - 1

    def reflect(state: tuple[Any, Array]) -> tuple[Any, Array]:
        step, stack = state
        rest = stack[:count] * ((place >= step) & (place + after > step))
        squares = group_sums(xp, abs(rest) ** 2, labels)
        row, length = rest[xp.argmax(squares, axis=0), columns], squares.max(axis=0) ** 0.5
        phase = xp.where(abs(row) > eps**2 * length, row, 1)
        normal = (row + (place == step) * length * phase / abs(phase)) * (length > eps**2)
        square = group_sums(xp, abs(normal) ** 2, labels)
        dual = 2 * normal.conj() / xp.where(square > 0, square, 1)
        return step + 1, stack - group_sums(xp, stack * dual, labels) * normal

    steps = xp.minimum(count, place.max(initial=0))
    parts = overlaps, ritz.amplitudes, ritz.leaks, ritz.vectors
    stack = while_loop(xp, lambda x: x[0] < steps, reflect, (0, xp.vstack(parts)))[1]
    cuts = np.cumsum([len(part) for part in parts[:-1]])
    overlaps, amplitudes, leaks, vectors = xp.split(stack, cuts)
    return ritz._replace(vectors=vectors, amplitudes=amplitudes, leaks=leaks), overlaps
