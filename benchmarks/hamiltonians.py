"""The Hamiltonians that several benchmarks share, each with the rows of its model space."""

from typing import Any

import numpy as np
import scipy.sparse

import qbox_jax as qj

SITES, FREE = 19, [0, 1, 2, 3]
BONDS = [(i, (i + step) % SITES) for step in (1, 2, 3) for i in range(SITES)][:41]
PINNED = np.array([0, 0, 0, 0, 1, -1, 1, 1, -1, 1, -1, 1, 1, -1, 1, -1, 1, -1, 1])


def spin_parameters(field: float) -> np.ndarray:
    """100 numbers: 41 couplings, 41 anisotropies and 18 fields."""
    rng = np.random.default_rng(0)
    J = np.where(np.arange(41) < SITES, 1.0, 0.3) * rng.uniform(0.8, 1.2, 41)
    return np.concatenate([J, rng.uniform(0.1, 0.3, 41), field * PINNED[1:]])


def spins(p: Any) -> tuple[Any, np.ndarray]:
    """Fields pin all spins but four, which share one up spin: these are the four lowest states."""
    fields = p[82:] @ np.eye(SITES)[1:]
    H = qj.models.heisenberg(BONDS, p[:41], anisotropy=p[41:82], fields=fields)
    return H, H.index((PINNED > 0) + np.eye(SITES, dtype=int)[FREE])


def stored_spins(field: float) -> tuple[Any, np.ndarray]:
    H, rows = spins(spin_parameters(field))
    return H.to_sparse(), rows


def transmons(levels: int) -> tuple[Any, np.ndarray]:
    """Five qubits and four couplers in a line. P holds the states of the first three qubits."""
    modes = np.arange(9)
    frequencies = np.where(modes % 2, 6.4, 5.0) + np.random.default_rng(0).uniform(-0.12, 0.12, 9)
    couplings = {(i, i + 1): 0.06 for i in range(8)} | {(i, i + 2): 0.004 for i in range(0, 8, 2)}
    H = qj.models.transmons(frequencies, -0.25, couplings, levels, qubits=[0, 2, 4])
    return H, H.model_space


def anderson(side: int) -> scipy.sparse.csr_array:
    """A square lattice with a disorder of W = 4."""
    line = scipy.sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    disorder = scipy.sparse.diags_array(np.random.default_rng(0).uniform(-2, 2, side**2))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line) + disorder)
