"""The Hermitian H_eff is the sum of the Schrieffer-Wolff series, where that converges."""

import numpy as np
import pymablock
import pytest
from matrices import random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj


def summed_series(matrix, rows, order):
    unperturbed = np.diag(np.diag(matrix).real)
    outside = np.isin(np.arange(len(matrix)), rows, invert=True).astype(int)
    terms = [unperturbed, matrix - unperturbed]
    series = pymablock.block_diagonalize(terms, subspace_indices=outside)[0]
    return np.ma.sum(series[0, 0, : order + 1]) + np.zeros((len(rows), len(rows)))


def dense(model):
    return model.to_sparse().toarray(), model.model_space


def random(complex_):
    levels = np.r_[0, 0.1, 0.1, 2 + np.arange(17) / 4]
    return np.diag(levels) + 0.2 * random_hermitian(20, 0, complex_), [0, 1, 2]


def circuit():
    couplings = {(0, 1): 0.02, (1, 2): 0.03}
    return dense(qj.models.transmons([5.0, 6.5, 5.1], -0.3, couplings, qubits=[0, 2]))


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: random(False), id="real"),
        pytest.param(lambda: random(True), id="complex"),
        pytest.param(lambda: dense(qj.models.hubbard(qj.models.ring(4), 1, 30)), id="hubbard"),
        pytest.param(circuit, id="transmons"),
    ],
)
def test_agrees_with_the_summed_series(build):
    matrix, rows = build()
    result = qj.effective_hamiltonian(matrix, rows)
    assert_allclose(result.matrix, summed_series(matrix, rows, 20), rtol=0, atol=1e-10)


def test_exact_where_the_series_diverges():
    matrix, rows = dense(qj.models.hubbard(qj.models.chain(2), 1, 2))
    J = np.sqrt(5) - 1
    assert abs(2 * summed_series(matrix, rows, 20)[0, 1] - J) > 1000
    assert_allclose(2 * qj.effective_hamiltonian(matrix, rows).matrix[0, 1], J, rtol=1e-12)
