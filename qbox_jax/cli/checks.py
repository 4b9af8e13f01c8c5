"""The problems of ``qbox-jax doctor``. Their exact values come from NumPy and SciPy alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import qbox_jax as qj

from ..base.arrays import Array
from ..base.sizes import HOST_ROWS

_SCAN_ENERGIES = 2**16
_CHAIN_DEPTH = 60
_LEVELS = 4


class Check(NamedTuple):
    """``compute`` runs on JAX's default device."""

    name: str
    compute: Callable[[], Array]
    expected: np.ndarray


def checks() -> list[Check]:
    return [_scan(), *_oscillators()]


def _scan() -> Check:
    """The branches F_k of the paper's matrix, up to its first pole at 5.33."""
    H, d = np.asarray(qj.models.suzuki(), float), 2
    energies = np.linspace(-5, 5, _SCAN_ENERGIES)
    poles, states = np.linalg.eigh(H[d:, d:])
    couplings = H[:d, d:] @ states
    residues, factors = (
        np.einsum("ip,jp->pij", couplings, couplings),
        1 / (energies[:, None] - poles),
    )
    Q, Q1 = H[:d, :d] + np.tensordot(factors, residues, 1), -np.tensordot(factors**2, residues, 1)
    Z = np.linalg.solve(np.eye(d) - Q1, Q - energies[:, None, None] * Q1)

    def compute() -> Array:
        return qj.scan(qj.tridiagonalize(H, range(d)), energies, method="continued_fraction").F

    return Check("scan", compute, np.sort(np.linalg.eigvals(Z).real))


def _oscillators() -> list[Check]:
    """Three displaced oscillators, with so many states that the vectors are on the device.

    H is a Kronecker sum, so its levels are sums and its states are products of those of the parts.
    The model space has no quantum or one, and holds most of the four lowest states.
    """
    side = int(HOST_ROWS ** (1 / 3)) + 1
    quanta, position = np.diag(np.arange(side)), np.diag(np.sqrt(np.arange(1, side)), 1)
    parts = [frequency * quanta + 0.2 * (position + position.T) for frequency in (1.0, 1.2, 1.5)]
    H = functools.reduce(lambda total, part: scipy.sparse.kronsum(part, total), parts).tocsr()
    occupations = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    P = np.ravel_multi_index(tuple(occupations), (side,) * 3)

    values, vectors = zip(*map(np.linalg.eigh, parts), strict=True)
    levels = functools.reduce(np.add.outer, values).ravel()
    factors = (states[rows] for states, rows in zip(vectors, occupations, strict=True))
    amplitudes = np.einsum("pi,pj,pk->pijk", *factors).reshape(len(P), -1)
    lowest = np.argsort(levels)[:_LEVELS]
    frame = scipy.linalg.polar(amplitudes[:, lowest])[0]
    energies = np.linspace(-2, 2, 16) + 2j
    G = (amplitudes / (energies[:, None, None] - levels)) @ amplitudes.T
    Q = energies[:, None, None] * np.eye(len(P)) - np.linalg.inv(G)

    def qbox() -> Array:
        return qj.qbox(qj.tridiagonalize(H, P, _CHAIN_DEPTH), energies)

    def lowest_levels() -> Array:
        return _converged(qj.solve(H, lowest=_LEVELS, solver="lanczos")).energies

    def effective() -> Array:
        return _converged(qj.effective_hamiltonian(H, P, solver="davidson")).matrix

    return [
        Check("Lanczos chain", qbox, Q),
        Check("Lanczos levels", lowest_levels, levels[lowest]),
        Check("Davidson H_eff", effective, frame * levels[lowest] @ frame.T),
    ]


def _converged(result: Any) -> Any:
    if not np.all(result.converged):
        raise ArithmeticError("the solver did not converge")
    return result
