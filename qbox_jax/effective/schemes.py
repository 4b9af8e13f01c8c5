"""The steps of each iteration, in NumPy, in the basis of P and the eigenstates of QHQ."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from ..base.arrays import adjoint, hermitian_part

Steps: TypeAlias = Iterator[tuple[np.ndarray, np.ndarray]]
"""H_eff and its levels after each step."""


class Breakdown(ArithmeticError):
    """The next step does not exist. The message says why."""


class PoleForm(NamedTuple):
    """H with QHQ diagonal, so that Q(E) = PHP + vertices^H (E - poles)^-1 vertices."""

    PHP: np.ndarray  # (d, d)
    poles: np.ndarray  # (N,)
    vertices: np.ndarray  # (N, d)
    tiny: float  # stands in for E - pole where that is smaller
    resolution: float  # energies closer than this are one level

    def propagator(self, energy: complex) -> np.ndarray:
        """The diagonal of (E - QHQ)^-1, as a column."""
        distances = energy - self.poles
        return 1 / np.where(abs(distances) < self.tiny, self.tiny, distances)[:, None]

    def effective(self, omega: np.ndarray) -> np.ndarray:
        """H_eff = PHP + PHQ omega, Eq. (II.7). With chi(E) for omega it is Q(E), Eq. (III.32)."""
        return self.PHP + adjoint(self.vertices) @ omega

    def omega(self, matrix: np.ndarray) -> np.ndarray:
        """omega = sum_k (E_k - QHQ)^-1 QHP |phi_k><phi~_k|, Eq. (II.14), for this H_eff.

        Schur vectors stand in for the eigenvectors, which a degenerate level leaves undetermined.
        """
        upper, basis = scipy.linalg.schur(matrix, output="complex")
        omega = self.vertices @ basis
        for k, energy in enumerate(upper.diagonal()):
            omega[:, k] = self.propagator(energy)[:, 0] * (
                omega[:, k] - omega[:, :k] @ upper[:k, k]
            )
        omega = omega @ adjoint(basis)
        return omega if np.iscomplexobj(self.vertices) else omega.real

    def ritz(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels of H in the span of P + omega, and the parts in P of their unit vectors."""
        size = len(self.PHP)
        span = np.vstack([np.eye(size), omega])
        # Near a pole one row is far larger than the rest. QR with sorted rows and pivoted columns
        # keeps the relative accuracy of each row.
        order = np.argsort(-abs(span).max(axis=1))
        basis = scipy.linalg.qr(span[order], mode="economic", pivoting=True)[0][np.argsort(order)]
        inner, outer = basis[:size], basis[size:]
        matrix = adjoint(inner) @ (self.PHP @ inner + 2 * adjoint(self.vertices) @ outer)
        matrix += adjoint(outer) @ (self.poles[:, None] * outer)
        levels, rotation = np.linalg.eigh(hermitian_part(matrix))
        return levels, inner @ rotation


def _levels(matrix: np.ndarray) -> np.ndarray:
    return np.sort(np.linalg.eigvals(matrix).real)


def _by_branch(
    form: PoleForm,
    energies: np.ndarray,
    pairs: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> Steps:
    """Branch k takes the k-th eigenpair of a box at its own energy."""
    while True:
        # The members of a multiplet share one diagonalisation, which keeps their vectors apart.
        cuts = np.flatnonzero(abs(np.diff(energies)) > form.resolution) + 1
        levels, vectors = np.empty(len(energies)), np.empty_like(form.PHP)
        for members in np.split(np.arange(len(energies)), cuts):
            values, states = pairs(form.propagator(energies[members].mean()) * form.vertices)
            levels[members], vectors[:, members] = values[members], states[:, members]
        vectors /= np.maximum(np.linalg.norm(vectors, axis=0), np.finfo(float).tiny)
        energies = levels
        yield vectors * levels @ np.linalg.pinv(vectors), levels


def self_consistent(form: PoleForm, start: np.ndarray) -> Steps:
    """Q(E_k) phi_k = E_k' phi_k, Eq. (II.19). A prime marks the next iterate."""
    return _by_branch(form, start, lambda chi: np.linalg.eigh(form.effective(chi)))


def zbox(form: PoleForm, start: np.ndarray) -> Steps:
    """Z(E_k) phi_k = E_k' phi_k, Eq. (V.4): the Ritz pairs of H in the span of P + chi(E_k)."""
    return _by_branch(form, start, form.ritz)


def krenciglowa_kuo(form: PoleForm, start: np.ndarray) -> Steps:
    """H_eff' = sum_k Q(E_k) |phi_k><phi~_k|, Eq. (II.17), over the eigenpairs of H_eff."""
    vectors = np.linalg.eigh(form.PHP)[1]
    matrix = vectors * start @ adjoint(vectors)
    while True:
        matrix = form.effective(form.omega(matrix))
        yield matrix, _levels(matrix)


def extended_krenciglowa_kuo(form: PoleForm, start: np.ndarray) -> Steps:
    """H_eff' = sum_m Q_m(E) (H_eff - E)^m, with Q_m the Taylor coefficients of Q at a fixed E.

    Each pole gives a geometric series. Where they all converge, the sum is Krenciglowa and Kuo's.
    """
    radius = abs(form.poles - start[0]).min(initial=np.inf)
    for matrix, levels in krenciglowa_kuo(form, start):
        yield matrix, levels
        if abs(np.linalg.eigvals(matrix) - start[0]).max() >= radius:
            raise Breakdown(
                "a level is farther from the starting energy than the nearest pole of Q, so the "
                'series in the derivatives of Q diverges; try another start, or "krenciglowa_kuo"'
            )


def lee_suzuki(form: PoleForm, start: np.ndarray) -> Steps:
    """R_n = (1 - Q_1 - sum_(m=2..n-1) Q_m R_(n-m+1) ... R_(n-1))^-1 (Q - E), with H_eff = E + R.

    The sum is carried by omega_n = (E - QHQ)^-1 (QHP - omega_(n-1) R_n), so no high derivative of
    Q is formed, and none can overflow.
    """
    energy, unit = start[0], np.eye(len(start))
    propagator = form.propagator(energy)
    chi = propagator * form.vertices
    shifted, omega = form.effective(chi) - energy * unit, np.zeros_like(chi)
    while True:
        R = np.linalg.solve(unit + adjoint(chi) @ omega, shifted)
        omega = chi - propagator * (omega @ R)
        yield R + energy * unit, _levels(R) + energy
