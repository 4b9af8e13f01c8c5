"""The Z box from its definition, with so many digits that cancellation at a pole is harmless."""

import functools
from typing import NamedTuple

import mpmath
import numpy as np

import qbox_jax as qj

mp = mpmath.mp.clone()
mp.dps = 150
STEP = mp.mpf(10) ** -30

OFFSETS = np.array([0, *(sign * 10.0**-k for k in range(1, 16) for sign in (-1, 1))])


class Exact(NamedTuple):
    energies: np.ndarray
    Z: np.ndarray
    dZ: np.ndarray
    F: np.ndarray
    dF: np.ndarray


def _long(array):
    return np.vectorize(mp.mpmathify, otypes=[object])(array.astype(object))


def _product(left, right):
    return np.array([[mp.fdot(row, column) for column in right.T] for row in left])


def _eigh(matrix):
    """Eigenpairs to 25 digits or more. A large matrix must have distinct eigenvalues."""
    if len(matrix) <= 12:
        values, vectors = mp.eighe(mp.matrix(matrix.tolist()))
        return np.array(values.tolist()).ravel(), np.array(vectors.tolist())
    # One Newton step from LAPACK's result doubles its digits; only the residual needs mpmath.
    values, vectors = np.linalg.eigh(matrix)
    residual = _product(_long(matrix), _long(vectors)) - _long(vectors) * _long(values)
    coupling = vectors.conj().T @ residual.astype(matrix.dtype)
    gaps = values - values[:, None] + np.diag(np.full(len(values), np.inf))
    vectors = _long(vectors) + _long(vectors @ (coupling / gaps))
    lengths = np.array([mp.norm(column.tolist()) for column in vectors.T])
    return _long(values) + _long(coupling.diagonal().real), vectors / lengths


def exact(H, d, energies):
    """Z, F and their slopes, with P the first d <= 2 states. F means nothing at complex E."""
    poles, states = _eigh(H[d:, d:])
    vertices = _product(_long(H[:d, d:]), states)
    residues = [[(row * other.conj()).tolist() for other in vertices] for row in vertices]
    top = mp.matrix(H[:d, :d].tolist())

    def total(factors):
        return mp.matrix([[mp.fdot(factors, entry) for entry in row] for row in residues])

    def at(E):
        factors = [1 / (E - pole) for pole in poles]
        Q, Q1 = top + total(factors), -total([x * x for x in factors])
        Z = (mp.eye(d) - Q1) ** -1 * (Q - E * Q1)
        centre = (Z[0, 0] + Z[d - 1, d - 1]).real / 2
        split = 0 if d == 1 else mp.sqrt(abs((Z[0, 0] - centre) ** 2 + Z[0, 1] * Z[1, 0]))
        return np.array(Z.tolist()), np.array([centre - split, centre + split][:d])

    rows = []
    for E in np.asarray(energies).tolist():
        (Z, F), (next_Z, next_F) = at(E + STEP), at(E + 2 * STEP)
        rows.append((Z, (next_Z - Z) / STEP, F, (next_F - F) / STEP))
    Z, dZ, F, dF = map(np.array, zip(*rows, strict=True))
    return Exact(energies, Z.astype(complex), dZ.astype(complex), F.astype(float), dF.astype(float))


def poles_and_levels(H, d, count):
    return np.concatenate([np.linalg.eigvalsh(H[d:, d:])[:count], np.linalg.eigvalsh(H)[:count]])


@functools.cache
def paper():
    """The paper's model at every distance from its ten lowest poles and levels."""
    H = qj.models.suzuki()
    chain = qj.tridiagonalize(H, [0, 1])
    # The chain's own poles make a denominator vanish exactly.
    own = np.asarray(qj.poles(chain))[:10]
    return exact(H, 2, np.append(poles_and_levels(H, 2, 10)[:, None] + OFFSETS, own))


def _hermitian(size, seed, imaginary=0):
    real, other = np.random.default_rng(seed).normal(size=(2, size, size))
    noise = real + imaginary * other
    return np.diag(np.arange(size)) + (noise + noise.conj().T) / 4


def _rank_loss():
    """Both model states couple to the same vector."""
    H = _hermitian(8, 2)
    H[1, 2:] = H[2:, 1] = H[0, 2:] / 2
    return H


def _one_decoupled():
    H = _hermitian(8, 3)
    H[1] = H[:, 1] = 9.0 * (np.arange(8) == 1)
    return H


AWKWARD = {
    "complex": _hermitian(8, 1, 1j),
    "rank loss": _rank_loss(),
    "one model state decoupled": _one_decoupled(),
    "degenerate": np.kron(_hermitian(4, 4), np.eye(2)),
}
"""Small matrices, each meant for the model space [0, 1]."""


@functools.cache
def awkward(name):
    H = AWKWARD[name]
    return exact(H, 2, (poles_and_levels(H, 2, 6)[:, None] + [0, 1e-10, -1e-5, 0.1]).ravel())
