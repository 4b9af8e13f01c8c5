"""Test matrices whose spectra are known."""

import itertools
import signal

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg


def random_hermitian(n, seed=0, complex_=False):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if complex_ else 0)
    return (matrix + matrix.conj().T) / np.sqrt(2 * n)


def random_unitary(n, seed=0, complex_=False):
    return np.linalg.eigh(random_hermitian(n, seed, complex_))[1]


def with_levels(levels, seed=0, complex_=False):
    unitary = random_unitary(len(levels), seed, complex_)
    matrix = unitary * np.asarray(levels) @ unitary.conj().T
    return (matrix + matrix.conj().T) / 2


def ring_laplacian(n):
    shift = scipy.sparse.eye_array(n, k=1) + scipy.sparse.eye_array(n, k=1 - n)
    return (2 * scipy.sparse.eye_array(n) - shift - shift.T).tocsr()


def separable(sizes, seed=0):
    """A large sparse sum of small matrices, each acting on one axis, and all its levels."""
    matrix, levels = scipy.sparse.csr_array((1, 1)), np.zeros(1)
    for axis, size in enumerate(sizes):
        part = np.diag(np.arange(size) ** 0.9) + random_hermitian(size, seed + axis) / 2
        part = np.triu(np.tril(part, 2), -2)
        matrix = scipy.sparse.kronsum(part, matrix)
        levels = np.add.outer(levels, np.linalg.eigvalsh(part)).ravel()
    return matrix.tocsr(), np.sort(levels)


def spin_ring(sites):
    """The dense Heisenberg ring with S_z = 0, and its basis as tuples of up sites."""
    basis = [frozenset(ups) for ups in itertools.combinations(range(sites), sites // 2)]
    row = {state: k for k, state in enumerate(basis)}
    matrix = np.zeros((len(basis), len(basis)))
    for state, i in itertools.product(basis, range(sites)):
        bond = {i, (i + 1) % sites}
        opposite = len(state & bond) == 1
        matrix[row[state], row[state]] += -0.25 if opposite else 0.25
        if opposite:
            matrix[row[state ^ bond], row[state]] += 0.5
    return matrix, basis


def coupled_levels(matrix, vectors):
    """Levels of a dense matrix, each as often as the rank of its eigenspace's overlap."""
    levels, states = np.linalg.eigh(matrix)
    cuts = np.flatnonzero(np.diff(levels) > 1e-9 * np.ptp(levels)) + 1
    found = []
    for members in np.split(np.arange(len(levels)), cuts):
        rank = np.linalg.matrix_rank(vectors.conj().T @ states[:, members], tol=1e-9)
        found += [levels[members[0]]] * rank
    return np.array(found)


def exact_effective(matrix, rows, numbers, hermitian=True):
    """H_eff of some levels of a dense matrix, from its full diagonalisation."""
    levels, states = np.linalg.eigh(matrix)
    projections = states[np.ix_(rows, numbers)]
    frame = scipy.linalg.polar(projections)[0] if hermitian else projections
    return frame * levels[numbers] @ np.linalg.inv(frame)


def exact_qbox(matrix, d, energy):
    """Q(E) of the first d rows, from the dense resolvent."""
    shifted = energy * np.eye(len(matrix) - d) - matrix[d:, d:]
    return matrix[:d, :d] + matrix[:d, d:] @ np.linalg.solve(shifted, matrix[d:, :d])


def line(potential, hop=1.0):
    """A sparse tight-binding line."""
    side = -hop * np.ones(len(potential) - 1)
    return scipy.sparse.diags_array([side, potential, side], offsets=[-1, 0, 1]).tocsr()


def line_levels(matrix, first, last):
    """By bisection, which keeps its accuracy beside huge diagonal elements."""
    bands = matrix.diagonal(), matrix.diagonal(1)
    return scipy.linalg.eigvalsh_tridiagonal(
        *bands, select="i", select_range=(first, last - 1), tol=1e-300, lapack_driver="stebz"
    )


class Counted(scipy.sparse.linalg.LinearOperator):
    """A matrix-free H that counts the vectors it multiplies, and can send itself Ctrl-C."""

    def __init__(self, matrix, interrupt=np.inf):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.vectors, self.interrupt = matrix, 0, interrupt

    def _matmat(self, block):
        self.vectors += block.shape[1]
        if self.vectors >= self.interrupt:
            self.interrupt = np.inf
            signal.raise_signal(signal.SIGINT)
        return self.matrix @ block
