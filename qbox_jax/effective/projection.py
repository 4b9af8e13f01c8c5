"""From d states of H to a matrix in the model space that has their levels."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from ..base.arrays import (
    Array,
    adjoint,
    frozen,
    hermitian_part,
    is_traced,
    namespace,
)
from ..base.linalg import polar
from ..solvers.certify import Eigenstates
from ..solvers.derivatives import diagonalise
from ..solvers.states import States


class Projection(NamedTuple):
    """H_eff and its levels; the rotation from the subspace to the eigenstates; their weights."""

    matrix: Array
    energies: Array
    rotation: Array
    weights: Array


def frame(amplitudes: Array, hermitian: bool) -> tuple[Array, Array]:
    """The map from the d states to the model space, and its inverse."""
    if not hermitian:
        return amplitudes, namespace(amplitudes).linalg.inv(amplitudes)
    unitary = polar(amplitudes) if is_traced(amplitudes) else scipy.linalg.polar(amplitudes)[0]
    return unitary, adjoint(unitary)


def project(found: States, hermitian: bool) -> Projection:
    pairs = found.certificate.pairs
    if found.matrix is not None:
        small = pairs._replace(states=pairs.amplitudes[:0])
        return _differentiable(found.matrix, small, found.amplitudes, hermitian)
    unit = np.eye(len(pairs.energies), dtype=pairs.amplitudes.dtype)
    return _projection(np.diag(pairs.energies), pairs.energies, unit, found.amplitudes, hermitian)


def _projection(
    matrix: Array, energies: Array, rotation: Array, amplitudes: Array, hermitian: bool
) -> Projection:
    """``matrix`` is H within the subspace, and ``amplitudes`` is the subspace's part in P."""
    into, back = frame(amplitudes, hermitian)
    # A constant that all levels share would only add rounding to the couplings.
    shift = frozen(energies)[0] * np.eye(len(matrix), dtype=energies.dtype)
    effective = into @ (matrix - shift) @ back + shift
    projections = amplitudes @ rotation
    weights = (projections * projections.conj()).real.sum(axis=0)
    effective = hermitian_part(effective) if hermitian else effective
    return Projection(effective, energies, rotation, weights)


@functools.partial(jax.jit, static_argnums=3)  # one program, and not a hundred small ones
def _differentiable(
    matrix: Array, pairs: Eigenstates, amplitudes: Array, hermitian: bool
) -> Projection:
    energies, rotation = diagonalise(matrix, pairs)
    return _projection(matrix, energies, rotation, amplitudes, hermitian)
