"""The eigenvalues of operators that commute with H, in states that may mix them.

Among close levels, the first operator is diagonalised, then the next within each eigenvalue of the
first, and H last. So no gap has to be called zero. A value counts only if its state is an
eigenstate of the operator in the whole space, and not merely among these states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, adjoint, epsilon, frozen, hermitian_part, is_traced, namespace
from .operator import Operator

_CLOSE = 1e4
"""Levels within so many times their error may have mixed."""
_TURN = np.exp(0.4j)
"""After this turn, different roots of unity have different real parts."""


class Observable(NamedTuple):
    """An operator, and the size of terms in it that may cancel, by which rounding is judged."""

    operator: Operator
    terms: Any = 0.0


def common_eigenvalues(
    observables: Sequence[Observable], result: Any, admixture: Any, duals: Array | None = None
) -> list[Array]:
    """For each operator, a value for each level: real, if the operator is seen to be Hermitian.

    Args:
        observables: where two do not commute, the earlier one keeps its values.
        result: has ascending ``energies`` and their ``states``, and perhaps ``residuals``.
        admixture: the amplitude of other eigenvalues in a state, above which its value is NaN.
        duals: S times the states, if the basis has an overlap S.
    """
    given = result.energies, result.states, getattr(result, "residuals", 0.0)
    observables, admixture, duals, given = frozen((observables, admixture, duals, given))
    xp = namespace(observables, admixture, duals, given)
    energies, states, residuals = map(xp.asarray, given)
    eps, exists = epsilon(states.dtype), xp.isfinite(energies)  # jit pads with NaN
    states = xp.where(exists, states, 0)
    duals = states if duals is None else xp.where(exists, duals, 0)
    rounding = 64 * eps * xp.where(exists, abs(energies), 0).max()
    error = 4 * xp.where(exists, residuals, 0).max() + rounding
    heights = xp.where(exists, energies - energies[0], 0).astype(float)
    labels = groups = _numbered(~(xp.diff(energies) <= _CLOSE * error))

    rotation, found = xp.eye(len(energies)), []
    for observable in observables:
        is_real, noise = _probe(observable, eps)
        images = xp.asarray(observable.operator @ states)
        matrix = adjoint(states) @ images
        block = adjoint(rotation) @ matrix @ rotation * (labels[:, None] == labels)
        size = _lengths(images).max() * _lengths(duals).max()
        # What leaves a block tells an eigenstate from a mixture that has the same mean.
        leaks = images @ rotation - duals @ (rotation @ block)
        leaks = _ratio(adjoint(leaks) @ leaks, np.pi * size)
        block = hermitian_part(block if is_real else _TURN * block) + leaks
        rotation = _refined(rotation, block, labels)
        values = _means(matrix, rotation)
        turned = (x @ rotation for x in (states, duals, images))
        spread, foreign = _impurity(observable.operator, values, *turned)
        sharp = exists & ((spread <= noise) | (foreign <= admixture))
        # States that have no value stay together, since a later operator may tell them apart.
        order = xp.argsort(2 * labels + ~sharp, stable=True)
        rotation, values, spread, sharp = (x[..., order] for x in (rotation, values, spread, sharp))
        apart = abs(xp.diff(values)) > 2 * (spread[1:] + spread[:-1] + noise)
        labels = _numbered((xp.diff(labels) > 0) | (sharp[:-1] & (apart | ~sharp[1:])))
        # What follows turns the states only within a label, and so keeps these flags in place.
        zero = noise + 4 * xp.where(sharp, spread * xp.minimum(foreign, 1), 0).max()
        found.append((matrix, sharp, is_real, zero))

    rotation = _refined(rotation, adjoint(rotation) * heights @ rotation, labels)
    weights = xp.abs(rotation) ** 2
    means = heights @ weights
    variances = ((heights[:, None] - means) ** 2 * weights).sum(axis=0)
    stationary = variances**0.5 <= error + 16 * len(means) * eps * heights.max()
    order = xp.lexsort((means, groups))
    multiplets = _numbered(~(xp.diff(energies) <= rounding))
    order = order[xp.lexsort((order, multiplets))]
    return [
        xp.where(sharp & stationary, _tidy(_means(matrix, rotation), is_real, zero), xp.nan)[order]
        for matrix, sharp, is_real, zero in found
    ]


def _numbered(breaks: Array) -> Array:
    """A number for each of k things in a row, from where they are parted: shape (k - 1,)."""
    xp = namespace(breaks)
    return xp.concatenate([xp.zeros(1, int), xp.cumsum(breaks)])


def _means(matrix: Array, columns: Array) -> Array:
    return (columns.conj() * (matrix @ columns)).sum(axis=0)


def _lengths(columns: Array) -> Array:
    return namespace(columns).linalg.norm(columns, axis=0)


def _ratio(above: Array, below: Array) -> Array:
    return above / namespace(below).where(below > 0, below, 1)


def _probe(observable: Observable, eps: float) -> tuple[bool, Any]:
    """Whether the operator is known to be Hermitian, and the rounding of its eigenvalues."""
    operator = observable.operator
    vector = np.exp(2j * np.pi * np.random.default_rng(0).random(operator.size))
    vector /= operator.size**0.5
    if is_traced(operator):
        return False, 256 * eps * (_lengths(operator @ vector) + observable.terms)
    with jax.core.eval_context():  # a constant stays one, even while jit is tracing
        image = np.asarray(operator @ vector)
    noise = 256 * max(eps, epsilon(image.dtype)) * (np.linalg.norm(image) + observable.terms)
    return bool(abs(np.vdot(vector, image).imag) <= noise / operator.size**0.5), noise


def _refined(rotation: Array, matrix: Array, labels: Array) -> Array:
    """Turn the columns that share a label until they diagonalise a matrix in their basis."""
    xp = namespace(rotation, matrix, labels)
    if xp is not np:  # shifts keep the blocks apart, and in their order
        blocks = _ratio(matrix, xp.abs(matrix).sum(axis=0).max()) * (labels[:, None] == labels)
        return rotation @ xp.linalg.eigh(blocks + xp.diag(3 * labels))[1]
    blocks = np.split(np.arange(len(labels)), 1 + np.flatnonzero(np.diff(labels)))
    return np.hstack([rotation[:, x] @ np.linalg.eigh(matrix[np.ix_(x, x)])[1] for x in blocks])


def _impurity(
    operator: Operator, values: Array, states: Array, duals: Array, images: Array
) -> tuple[Array, Array]:
    """The standard deviation of the operator in each state, and the amplitude that causes it.

    An amplitude a of an eigenvalue at the distance D leaves the defect a D. A second product makes
    that a D^2, and so tells a, whatever the unit of the operator.
    """
    defects, own, dual = images - duals * values, _lengths(states), _lengths(duals)
    first = _lengths(defects)
    directions = _ratio(defects, first)
    distances = _lengths(operator @ directions - directions * values * _ratio(dual, own))
    return _ratio(first, dual), _ratio(first, namespace(first).maximum(distances * own, first))


def _tidy(values: Array, is_real: bool, zero: Any) -> Array:
    """Without parts that are all error, so that the angle of -1 is always pi."""
    xp = namespace(values, zero)
    real, imaginary = (xp.where(abs(x) > zero, x, 0) for x in (values.real, values.imag))
    return real if is_real else real + 1j * imaginary
