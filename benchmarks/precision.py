"""The accuracy of precision="single", beside double precision, against dense LAPACK in double.

Errors are the largest over all elements, divided by the 2-norm of H. The tolerance is the default.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from common import describe_machine, print_table

import qbox_jax as qj

LEVELS = 8


def problems() -> Iterator[tuple[str, Any, np.ndarray, np.ndarray]]:
    """A name, H as it is passed, H as a dense matrix, and the model space."""
    paper = np.asarray(qj.models.suzuki())
    yield "the paper's matrix, dense", paper, paper, np.arange(2)
    noise = np.random.default_rng(0).normal(size=(600, 600, 2)) @ [1, 1j]
    ladder = np.diag(np.arange(600) ** 0.5) + (noise + noise.conj().T) / 200
    yield "a complex ladder, dense", ladder, ladder, np.arange(4)
    hubbard = qj.models.hubbard(qj.models.chain(6), t=1.0, U=10.0)
    matrix = hubbard.to_sparse()
    yield "Hubbard chain, sparse", matrix, matrix.toarray(), hubbard.model_space
    spins = qj.models.heisenberg(qj.models.chain(12), anisotropy=4.0)
    yield "XXZ chain, matrix-free", spins, spins.to_sparse().toarray(), spins.model_space


def rows() -> Iterator[list[Any]]:
    for name, H, dense, P in problems():
        levels, states = np.linalg.eigh(dense)
        norm = abs(levels).max()
        frame = scipy.linalg.polar(states[P, : len(P)])[0]
        effective = frame * levels[: len(P)] @ frame.conj().T
        energies = np.linspace(levels[0], levels[LEVELS], 64) + 0.01j * norm
        green = states[P] / (energies[:, None, None] - levels) @ states[P].conj().T
        box = energies[:, None, None] * np.eye(len(P)) - np.linalg.inv(green)
        for precision in ("single", "double"):
            spectrum = qj.solve(H, lowest=LEVELS, precision=precision)
            result = qj.effective_hamiltonian(H, P, states="lowest", precision=precision)
            chain = qj.tridiagonalize(H, P, energies=energies, precision=precision)
            vectors = np.asarray(spectrum.states)
            errors = (
                spectrum.energies - levels[:LEVELS],
                np.linalg.norm(dense @ vectors - vectors * spectrum.energies, axis=0),
                result.matrix - effective,
                np.asarray(qj.qbox(chain, energies)) - box,
            )
            converged = "yes" if spectrum.converged.all() and result.converged else "no"
            figures = [f"{abs(error).max() / norm:.0e}" for error in errors]
            yield [name, len(dense), len(P), precision, *figures, converged]


if __name__ == "__main__":
    describe_machine()
    header = "H", "n", "d", "precision", "levels", "residuals", "H_eff", "Q", "converged"
    print_table(header, rows())
