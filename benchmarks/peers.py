"""H_eff as an expert would get it from other packages, and the Q box from plain NumPy."""

import importlib.util
from typing import Any

import numpy as np
import pymablock
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

HAS_PRIMME = importlib.util.find_spec("primme") is not None
if HAS_PRIMME:
    import primme


def projected(levels: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    unitary = scipy.linalg.polar(amplitudes)[0]
    return unitary * levels @ unitary.T


def unit_vectors(size: int, rows: np.ndarray) -> np.ndarray:
    vectors = np.zeros((size, len(rows)))
    vectors[rows, np.arange(len(rows))] = 1
    return vectors


def by_eigsh(matrix: Any, rows: np.ndarray, tol: float) -> np.ndarray:
    start = np.zeros(matrix.shape[0])
    start[rows] = np.arange(1, len(rows) + 1)  # it too may start from the model space
    levels, states = scipy.sparse.linalg.eigsh(matrix, len(rows), which="SA", v0=start, tol=tol)
    return projected(levels, states[rows])


def by_primme(matrix: Any, rows: np.ndarray, tol: float, block: int) -> np.ndarray:
    """Generalised Davidson from P, with our preconditioner."""
    diagonal = matrix.diagonal()[:, None]

    def divide(residuals: np.ndarray) -> np.ndarray:
        gaps = diagonal - primme.get_eigsh_param("ShiftsForPreconditioner")
        return residuals.reshape(len(gaps), -1) / np.where(abs(gaps) > 1e-3, gaps, 1e-3)

    inverse = scipy.sparse.linalg.LinearOperator(matrix.shape, divide, matmat=divide, dtype=float)
    start = unit_vectors(len(diagonal), rows)
    settings = {"which": "SA", "method": "PRIMME_GD_plusK", "maxBlockSize": block, "tol": tol}
    levels, states = primme.eigsh(matrix, len(rows), v0=start, OPinv=inverse, **settings)
    return projected(levels, states[rows])


def by_pymablock(matrix: Any, rows: np.ndarray, order: int) -> np.ndarray:
    """Its implicit mode. H_0 is the diagonal, so a division replaces its slower sparse solver."""
    energies = matrix.diagonal()
    unperturbed = scipy.sparse.diags_array(energies, format="csr")
    gaps = energies[rows, None] - energies
    gaps[:, rows] = np.inf
    terms = pymablock.block_diagonalize(
        [unperturbed, matrix - unperturbed],
        subspace_eigenvectors=[unit_vectors(len(energies), rows)],
        solve_sylvester=lambda Y, _: Y if Y is pymablock.series.zero else Y / gaps,
    )[0]
    return sum(terms[0, 0, : order + 1].compressed())


def qbox_by_numpy(matrix: Any, rows: np.ndarray, depth: int, energies: np.ndarray) -> np.ndarray:
    """Block Lanczos with Cholesky QR and no reorthogonalisation, and the continued fraction."""
    block = unit_vectors(matrix.shape[0], rows)
    last, diagonals, couplings = 0 * block, [], [np.zeros((len(rows),) * 2)]
    for _ in range(depth + 1):
        residual = matrix @ block
        residual -= last @ couplings[-1].T
        diagonals.append(block.T @ residual)
        residual -= block @ diagonals[-1]
        couplings.append(np.linalg.cholesky(residual.T @ residual, upper=True))
        last, block = block, residual @ np.linalg.inv(couplings[-1])
    shifts, tail = energies[:, None, None] * np.eye(len(rows)), 0
    for diagonal, coupling in zip(diagonals[:0:-1], couplings[-2:0:-1], strict=True):
        tail = coupling.T @ np.linalg.solve(shifts - diagonal - tail, coupling[None])
    return diagonals[0] + tail
