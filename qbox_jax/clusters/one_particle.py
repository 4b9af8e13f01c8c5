"""The ground state and the one-particle states of one cluster, and their hopping matrix.

With |0> the bare ground state, |i> the bare one-particle states and psi the exact ones,

    X_ik = <i|psi_k> - <i|psi_0> <0|psi_k> / <0|psi_0>

falls into blocks if the cluster falls apart. So U diag(E_k - E_0) U^H, with U the polar factor of
X, is cluster additive (Hörmann and Schmidt, arXiv:2303.04774).

The top of a band often lies among states of two particles, so these are not the lowest levels.
They come from the Krylov space of the bare states. That space also holds the resolvent's action
on the bare states at every energy, which is all that a derivative needs.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..base.arrays import adjoint
from ..base.sizes import DEFAULT_MEMORY
from ..manybody.expression import Expression
from .animals import distinct
from .checkpoint import Arrays
from .cluster_heff import Block, Problem
from .jobs import stop_if_cancelled

_TOLERANCE = 1e-13
"""Of the residuals, relative to the width of H. The factors of the clusters magnify it."""
_RESOLVENT_TOLERANCE = 1e-10
_DEGENERATE = 1e-11
_DENSE_ROWS = 400
_LEAST_DEPTH, _MOST_VECTORS = 100, 6_000


class _Levels(NamedTuple):
    """Ritz pairs. The states are ``basis.T @ vectors``, with residuals ``leak @ vectors``."""

    energies: np.ndarray
    vectors: np.ndarray
    basis: Any
    leak: np.ndarray


def krylov_vectors(rows: int, bare: int) -> int:
    """The most vectors that are kept for so many bare states."""
    return min(rows, max(_LEAST_DEPTH * bare, min(_MOST_VECTORS, int(DEFAULT_MEMORY / 16 / rows))))


def bare_sectors(problem: Problem) -> dict[tuple[int, int], np.ndarray]:
    """The bare states that have each set of charges. State 0 is the ground state."""
    changes = [unit.charges[1:] - unit.charges[0] for unit in problem.units]
    charges = np.vstack([[0, 0], *changes]) + sum(unit.charges[0] for unit in problem.units)
    kinds, which = distinct(charges)
    return {(a, b): np.flatnonzero(which == k) for k, (a, b) in enumerate(kinds.tolist())}


def solve(problem: Problem, slopes: dict[int, Expression]) -> Arrays:
    """The job of one cluster. Each unit keeps its ground state first, and then its particles.

    Returns:
        ``energy`` of the ground state and ``hopping``, each followed along the first axis by its
        derivatives. ``intrusion``, the largest weight of another level in the bare states, over
        that of the chosen ones. ``lowest``, the lowest level seen, from the ground state.
        ``residual``, over its tolerance.
    """
    one = np.eye(len(problem.units), dtype=int)
    excited = [one[k] * x for k, unit in enumerate(problem.units) for x in range(1, unit.keep)]
    states = np.array([0 * one[0], *excited])
    products = np.ravel_multi_index(tuple(states.T), [unit.keep for unit in problem.units])
    total, checks = np.zeros((1 + len(slopes), len(states), len(states)), complex), []
    for charges, own in bare_sectors(problem).items():
        block = Block(problem, charges, [(products[own], np.eye(len(own)))])
        matrices = [block.matrix(problem.H), *map(block.slope, slopes.values())]
        bare = np.array([block.model_space(j) for j in (None, *slopes)])
        dtype = np.result_type(bare, *{x.dtype for x in matrices})
        for rows, columns in _components(matrices, bare[0]):
            parts = matrices if rows.all() else [x[rows][:, rows] for x in matrices]
            inside = own[columns]
            total[:, inside[:, None], inside], *found = _sector(
                [x.astype(dtype, copy=False) for x in parts],
                bare[:, :, columns][:, rows].astype(dtype),
                grounds=int(inside[0] == 0),
            )
            checks.append(found)
    energy, (intrusions, lowests, residuals) = total[:, 0, 0].real, np.transpose(checks)
    return {
        "energy": energy,
        "hopping": total[:, 1:, 1:] - energy[:, None, None] * np.eye(len(excited)),
        "intrusion": intrusions.max(),
        "lowest": lowests.min() - energy[0],
        "residual": residuals.max(),
    }


def _components(matrices: list[Any], bare: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Masks of each set of rows that a parity or the like sets apart, and of its bare states."""
    (rows, columns), firsts = np.nonzero(bare), abs(bare).argmax(axis=0)
    ties = scipy.sparse.csr_array((np.ones(len(rows)), (rows, firsts[columns])), matrices[0].shape)
    labels = connected_components(sum(map(abs, matrices), ties), directed=False)[1]
    for label in np.unique(labels[firsts]):
        yield labels == label, labels[firsts] == label


def _sector(
    matrices: list[Any], bare: np.ndarray, grounds: int
) -> tuple[np.ndarray, float, float, float]:
    """The effective H of one sector. ``grounds`` is 1 if it holds the bare ground state."""
    H, *slopes = matrices
    width = float(abs(H).sum(axis=1).max()) or 1.0
    for levels in _levels(H, bare[0], width):
        overlaps = (levels.basis @ bare[0].conj()).T @ levels.vectors
        _concentrate(levels, overlaps, _DEGENERATE * width)
        chosen, intrusion = _choose(overlaps, grounds)
        energies = levels.energies[chosen]
        gaps = energies - levels.energies[:, None]
        gaps[chosen[grounds:], grounds:] = 0  # a rotation among these changes nothing
        inverse = 1 / np.where(abs(gaps) > _DEGENERATE * width, gaps, np.inf)
        leaks = levels.leak @ levels.vectors
        residual = np.linalg.norm(leaks[:, chosen], axis=0).max() / (_TOLERANCE * width)
        if slopes:
            unresolved = abs((leaks[:, None] * inverse.T) @ overlaps.conj().T).max(initial=0)
            residual = max(residual, unresolved / _RESOLVENT_TOLERANCE)
        if residual <= 1:
            break
    states = levels.basis.T @ levels.vectors[:, chosen]
    pulls = np.array([(levels.basis @ (x @ states).conj()).conj() for x in slopes], H.dtype)
    elements = levels.vectors.conj().T @ pulls.reshape(len(slopes), *gaps.shape)
    moved = overlaps @ (elements * inverse) + adjoint(bare[1:]) @ states
    block = _additive(energies, overlaps[:, chosen], elements[:, chosen], moved, grounds)
    return block, intrusion, levels.energies[0], residual


def _levels(H: Any, start: np.ndarray, width: float) -> Iterator[_Levels]:
    """Of ever larger Krylov spaces; and at last of the whole sector, if that costs less."""
    rows, count = start.shape
    most = krylov_vectors(rows, count)
    can_be_whole = most == rows
    if rows > _DENSE_ROWS:
        yield from _krylov(H, start, width, rows // 2 if can_be_whole else most)
    if can_be_whole:
        energies, vectors = np.linalg.eigh(H.toarray())
        yield _Levels(energies, vectors, scipy.sparse.eye_array(rows), np.zeros((0, rows)))


def _krylov(H: Any, block: np.ndarray, width: float, most: int) -> Iterator[_Levels]:
    """Block Lanczos, with every block orthogonalised against all others."""
    rows, count = block.shape
    basis, band = np.empty((most + count, rows), H.dtype), np.zeros((most + count,) * 2, H.dtype)
    before, filled, due = 0, 0, 20 * count
    while True:
        stop_if_cancelled()
        first, filled = filled, filled + block.shape[1]
        basis[first:filled] = block.T
        image, near, known = H @ block, basis[before:filled], basis[:filled]
        band[before:filled, first:filled] = (near @ image.conj()).conj()
        image -= near.T @ band[before:filled, first:filled]
        block, triangle = scipy.linalg.qr(image, mode="economic", check_finite=False)
        turn, lengths, back = np.linalg.svd(triangle)
        kept = lengths > _TOLERANCE * width
        is_last = filled >= most or not kept.any()
        if filled >= due or is_last:
            energies, vectors = np.linalg.eigh(band[:filled, :filled], "U")
            leak = np.pad((lengths[:, None] * back)[kept], ((0, 0), (first, 0)))
            yield _Levels(energies, vectors, known, leak)
            due = filled + filled // 3
        if is_last:
            return
        block = block @ turn[:, kept]
        block -= known.T @ (known @ block.conj()).conj()
        block, before = (
            block @ np.linalg.inv(np.linalg.cholesky(adjoint(block) @ block, upper=True)),
            first,
        )


def _concentrate(levels: _Levels, overlaps: np.ndarray, tolerance: float) -> None:
    """Turn the states of each degenerate level, so that the fewest overlap the bare ones."""
    bounds = np.flatnonzero(np.diff(levels.energies, prepend=-np.inf, append=np.inf) > tolerance)
    for first, last in itertools.pairwise(bounds):
        if last - first > 1:
            turn = adjoint(np.linalg.svd(overlaps[:, first:last])[2])
            for array in levels.vectors, overlaps:
                array[:, first:last] = array[:, first:last] @ turn


def _choose(overlaps: np.ndarray, grounds: int) -> tuple[np.ndarray, float]:
    """The levels that belong to the bare states, and the intrusion of the others.

    Pivoting keeps two levels that share one bare state from both being chosen.
    """
    ground = abs(overlaps[0]).argmax(keepdims=True)[:grounds]
    amplitudes = overlaps[grounds:]
    if grounds:
        amplitudes = amplitudes - amplitudes[:, ground] * overlaps[0] / overlaps[0, ground]
    if not len(amplitudes):
        return ground, 0.0
    order = scipy.linalg.qr(amplitudes, mode="r", pivoting=True)[1]
    chosen, others = np.split(order, [len(amplitudes)])
    shares = np.linalg.solve(amplitudes[:, chosen], amplitudes[:, others])
    return np.append(ground, chosen), (abs(shares) ** 2).sum(axis=0).max(initial=0)


def _additive(
    energies: np.ndarray, overlaps: np.ndarray, shifts: np.ndarray, moved: np.ndarray, grounds: int
) -> np.ndarray:
    """The effective H and its derivatives, from those of H (``shifts``) and of the overlaps."""
    g = grounds
    X, dX = overlaps[g:, g:], moved[:, g:, g:]
    block = np.zeros((1 + len(moved), *overlaps.shape), overlaps.dtype)
    if g:
        column, row = overlaps[1:, :1] / overlaps[0, 0], overlaps[:1, 1:] / overlaps[0, 0]
        X = X - column @ overlaps[:1, 1:]
        dX = dX - moved[:, 1:, :1] @ row - column @ (moved[:, :1, 1:] - moved[:, :1, :1] @ row)
        block[:, 0, 0] = [energies[0], *shifts[:, 0, 0]]
    left, singular, right = np.linalg.svd(X)
    turned = adjoint(left) @ dX @ adjoint(right)
    U, dU = (
        left @ right,
        left @ ((turned - adjoint(turned)) / np.add.outer(singular, singular)) @ right,
    )
    half = dU * energies[g:] @ adjoint(U)
    block[0, g:, g:] = U * energies[g:] @ adjoint(U)
    block[1:, g:, g:] = half + adjoint(half) + U @ shifts[:, g:, g:] @ adjoint(U)
    return block
