"""Diagonalising H whole, with each level as accurate as the elements that it touches."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..base.arrays import Array, adjoint, epsilon, hermitian_part, magnitude, namespace
from ..base.control import searchsorted, update_if, while_loop
from ..base.sizes import DENSE_ROWS
from ..chain import coupling
from ..chain.ritz import Ritz, amplitude_noise, degeneracy, multiplets, norms
from ..operators.layout import Layout
from ..operators.model_space import RandomSpace
from ..operators.probe import Scales
from ..operators.problem import Problem
from .proposal import Eigensystem, Origin, Proposal, Start, classified, distance
from .request import Request

_MOST_REFINEMENTS = 8


class _Refined(NamedTuple):
    energies: Array
    vectors: Array
    rounding: Array
    defects: Array  # |V^H (H V - V E)|
    residuals: Array
    accurate: Any


def graded_eigh(matrix: Array) -> _Refined:
    """`eigh`, refined where its error of eps |H| is not small against the distance of levels.

    A residual is accurate row by row, however large other rows are. Each pass turns pairs of
    distant levels to first order, and diagonalises each cluster of close ones on its own scale.
    That gains twelve digits (after Ogita and Aishima).
    """
    xp, diagonal = namespace(matrix), matrix.diagonal().real
    shift = diagonal[xp.argmin(abs(diagonal))]
    matrix = matrix - shift * xp.eye(len(matrix), dtype=diagonal.dtype)

    if xp is np and len(matrix) > DENSE_ROWS and (uniform := _ungraded(matrix, shift)):
        return uniform

    def refine(state: tuple[Any, _Refined]) -> tuple[Any, _Refined]:
        count, system = state
        vectors = update_if(xp, count > 0, lambda _: _refined(matrix, system), system.vectors)
        return count + 1, _measured(matrix, vectors, shift, count == 0)

    def go_on(state: tuple[Any, _Refined]) -> Any:
        return ~state[1].accurate & (state[0] <= _MOST_REFINEMENTS)

    first = _Refined(diagonal, _eigenvectors(matrix), diagonal, matrix.real, diagonal, np.False_)
    system = while_loop(xp, go_on, refine, (0, first))[1]
    return system._replace(energies=system.energies + shift)


def _ungraded(matrix: Array, shift: Array) -> _Refined | None:
    """Plain `eigh`, if all rows are of one size. Measuring its error would take as long again."""
    sizes = magnitude(matrix).sum(axis=0) + magnitude(shift)
    if sizes.max() > 100 * sizes.min():
        return None
    energies, vectors = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
    rounding = np.full_like(energies, degeneracy(abs(energies).max() + abs(shift)))
    return _Refined(energies + shift, vectors, rounding, 0 * rounding, rounding / 16, True)


def _eigenvectors(matrix: Array) -> Array:
    if isinstance(matrix, np.ndarray):
        return scipy.linalg.eigh(matrix, driver="evd", check_finite=False)[1]
    return namespace(matrix).linalg.eigh(matrix)[1]


def _measured(matrix: Array, vectors: Array, shift: Array, first: Any) -> _Refined:
    xp, eps = namespace(matrix), epsilon(matrix.dtype)
    product = matrix @ vectors
    energies = (vectors.conj() * product).real.sum(axis=0)
    order = xp.argsort(energies)
    energies, vectors, product = energies[order], vectors[:, order], product[:, order]
    product = product - vectors * energies
    magnitudes = magnitude(matrix) @ magnitude(vectors) + magnitude(shift) * magnitude(vectors)
    sizes, residuals = (magnitude(vectors) * magnitudes).sum(axis=0), norms(product)
    sizes += 64 * eps * norms(magnitudes)
    # A level that is exact by chance is still blurred by a neighbour that is not.
    gaps, rounding = abs(energies[:, None] - energies), degeneracy(sizes)
    rounding = xp.where(gaps <= rounding, rounding, 0).max(axis=1)
    defects = abs(adjoint(vectors) @ product)
    floor = eps * xp.outer(sizes**0.5, sizes**0.5)
    # Very close levels are mixed by the few roundings of `eigh` itself, which one pass removes.
    mixed = first & ((gaps > rounding) & (defects > eps**0.4 * gaps + floor)).any()
    small = eps**0.6 * distance(energies, rounding, energies) + 64 * eps * norms(magnitudes)
    fine = eps**0.6 * gaps + 64 * floor
    accurate = (defects <= fine).all() & (residuals <= small).all() & ~mixed
    return _Refined(energies, vectors, rounding, defects, residuals, accurate)


def _refined(matrix: Array, system: _Refined) -> Array:
    xp, (energies, vectors) = namespace(matrix), system[:2]
    radii = epsilon(matrix.dtype) ** -0.25 * system.residuals
    tops = xp.maximum.accumulate(energies + radii)
    bottoms = xp.minimum.accumulate((energies - radii)[::-1])[::-1]
    labels = xp.cumsum(xp.pad(tops[:-1] < bottoms[1:], (1, 0)))
    same = labels[:, None] == labels

    turn = adjoint(vectors) @ (matrix @ vectors - vectors * energies)
    turn = xp.where(same, 0, turn / xp.where(same, 1, energies - energies[:, None]))
    vectors = vectors + vectors @ turn
    vectors = 1.5 * vectors - 0.5 * vectors @ (adjoint(vectors) @ vectors)

    # All clusters in one call: each scaled to 1, and moved to an interval of its own.
    centres = energies[searchsorted(xp, labels, labels)]
    blocks = same * hermitian_part(adjoint(vectors) @ (matrix @ vectors - vectors * centres))
    bounds = (same * abs(blocks).sum(axis=0)).max(axis=1, keepdims=True)
    blocks = blocks / xp.where(bounds > 0, bounds, 1) + xp.diag(3 * labels).astype(energies.dtype)
    vectors = vectors @ (same * _eigenvectors(blocks))
    return vectors / norms(vectors)


def dense(problem: Problem, request: Request, _: Start, rows: np.ndarray | None = None) -> Proposal:
    """``rows`` are those that H connects to the model space, if the others are to be left out."""
    layout, xp = problem.layout, problem.layout.xp
    width = min(request.count or problem.size, problem.size, problem.operator._block_width)
    start = (problem.space or RandomSpace(problem.size, width)).vectors(problem.dtype)
    if not problem.traced:
        problem.scales  # noqa: B018  (the probe refuses a bad H)
    system = graded_eigh(hermitian_part(_elements(layout, rows)))
    energies, vectors = system[:2]
    scales = Scales(magnitude(energies).max(), energies.std())

    def expand(coefficients: Array) -> Array:
        if rows is None:
            return layout.place(coefficients)
        states = np.zeros((problem.size, coefficients.shape[1]), layout.dtype)
        states[rows] = coefficients
        return layout.place(states)

    amplitudes = adjoint(start if rows is None else start[rows]) @ vectors
    rounding = system.rounding
    errors = xp.outer(rounding**0.5, rounding**0.5) + 8 * system.defects
    noise = amplitude_noise(energies, amplitudes, multiplets(energies, rounding), errors)
    noise = noise + 256 * epsilon(layout.dtype)
    ritz = Ritz(energies, vectors, amplitudes, amplitudes[:0], rounding, noise)
    resolvent = coupling.sum_over_pairs(scales.width, expand)
    test = coupling.by_vectors(problem, expand, resolvent)
    found = classified(ritz, request, test if problem.space else coupling.all_remote)
    return Proposal(
        *(*found, scales, expand, Origin.WHOLE_SPACE),
        exhausted=True,
        decoupled=problem.size - found[1].sum(),
        eigensystem=Eigensystem(*system[:3]) if rows is None else None,
    )


def _elements(layout: Layout, rows: np.ndarray | None) -> Array:
    """H as a matrix, from its products with unit vectors."""
    size = layout.operator.size
    if layout.xp is not np:
        return layout.multiply(layout.xp.eye(size, dtype=layout.dtype))
    rows = np.arange(size) if rows is None else rows
    step = max(1, min(len(rows), 4 * DENSE_ROWS**2 // size))
    matrix = np.empty((len(rows), len(rows)), layout.dtype)
    for first in np.minimum(np.arange(0, len(rows), step), len(rows) - step):
        units = np.zeros((size, step), layout.dtype)
        units[rows[first : first + step], np.arange(step)] = 1
        matrix[:, first : first + step] = layout.gather(layout.multiply(layout.place(units)))[rows]
    return matrix
