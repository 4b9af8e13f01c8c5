"""Any LinearOperator that eigsh takes."""

import numpy as np
import pytest
import scipy.sparse.linalg
from matrices import line, line_levels
from numpy.testing import assert_allclose

import qbox_jax as qj

POTENTIAL = np.linspace(0, 50, 1200) ** 0.5
MATRIX, BUFFER = line(POTENTIAL), np.empty(1200)


def for_plain_vectors(x):
    """With a column (n, 1) this would broadcast to (n, n)."""
    return POTENTIAL * x - np.r_[0, x[:-1]] - np.r_[x[1:], 0]


def overwriting_its_input(x):
    x[:] = MATRIX @ x
    return x


def reusing_its_output(x):
    BUFFER[:] = MATRIX @ x
    return BUFFER


@pytest.mark.parametrize(
    ("matvec", "dtype", "accuracy"),
    [
        (for_plain_vectors, float, 1e-10),
        (overwriting_its_input, float, 1e-10),
        (reusing_its_output, float, 1e-10),
        (lambda x: (MATRIX @ x).tolist(), float, 1e-10),
        (MATRIX.dot, complex, 1e-10),
        (MATRIX.dot, None, 1e-10),
        (MATRIX.astype(np.float32).dot, np.float32, 1e-5),
    ],
)
def test_products_as_people_write_them(matvec, dtype, accuracy):
    H = scipy.sparse.linalg.LinearOperator(MATRIX.shape, matvec, dtype=dtype)
    spectrum = qj.solve(H, lowest=2)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, line_levels(MATRIX, 0, 2), atol=accuracy)
