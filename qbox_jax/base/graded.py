"""The eigenpairs of a dense matrix, each as accurate as the elements that it touches."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .arrays import Array, adjoint, epsilon, hermitian_part, magnitude, namespace
from .control import searchsorted, update_if, while_loop
from .sizes import DENSE_ROWS

_MOST_REFINEMENTS = 8


class _Refined(NamedTuple):
    energies: Array
    vectors: Array
    rounding: Array
    defects: Array  # |V^H (H V - V E)|
    residuals: Array
    accurate: Any


def degeneracy(scale: Array) -> Array:
    """How far rounding can split a multiplet that sees elements of H of this size."""
    return 128 * epsilon(scale.dtype) * scale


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
    sizes, residuals = (magnitude(vectors) * magnitudes).sum(axis=0), _norms(product)
    sizes += 64 * eps * _norms(magnitudes)
    # A level that is exact by chance is still blurred by a neighbour that is not.
    gaps, rounding = abs(energies[:, None] - energies), degeneracy(sizes)
    rounding = xp.where(gaps <= rounding, rounding, 0).max(axis=1)
    defects = abs(adjoint(vectors) @ product)
    floor = eps * xp.outer(sizes**0.5, sizes**0.5)
    # Very close levels are mixed by the few roundings of `eigh` itself, which one pass removes.
    mixed = first & ((gaps > rounding) & (defects > eps**0.4 * gaps + floor)).any()
    spacing = xp.where(gaps > rounding[:, None], gaps, np.inf).min(axis=1)
    small = eps**0.6 * spacing + 64 * eps * _norms(magnitudes)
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
    return vectors / _norms(vectors)


def _norms(columns: Array) -> Array:
    return namespace(columns).linalg.norm(columns, axis=0)
