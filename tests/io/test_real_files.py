"""Matrices from other projects, against their recorded sizes and lowest eigenvalues."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from qbox_jax.io.matrices import load

FILES = {
    "zvo_Ham.dat": (16, 36, [-2, -1, -1, -1]),
    "poly.16.mtx": (192, 3072, [-25.582217525, -25.515968037, -25.515967873]),
    "poly.512.mtx": (6144, 98304, []),
    "hamiltonian-twolevel-ref.mtx": (10, 100, [-9.7153417, -1.38585455, -1.38585455]),
    "complexH.mtx": (11, 121, [-4.691676307, -3.890335904]),
    "LUNDA.mtx": (147, 2449, [80.0351093, 1976.50547]),
    "mhd1280b.mtx": (1280, 22778, []),
    "dwt_992.mtx": (992, 16744, [-5.874765032, -5.777072016]),
}


@pytest.mark.parametrize("name", FILES)
def test_size_and_spectrum(data, name):
    n, stored, lowest = FILES[name]
    matrix = load(data / "matrices" / name)
    assert (matrix.shape, matrix.nnz) == ((n, n), stored)
    assert (matrix != matrix.conj().T).nnz == 0
    if lowest:
        assert_allclose(np.linalg.eigvalsh(matrix.toarray())[: len(lowest)], lowest, rtol=1e-8)


@pytest.mark.parametrize("name", [name for name in FILES if "twolevel" not in name])
def test_our_own_parser_agrees_with_scipy(data, saved, name):
    path = data / "matrices" / name
    expected = scipy.io.mmread(path, spmatrix=False)
    for source in path, saved(path.read_bytes() + b"\n% a comment forces reading by line\n"):
        assert abs(load(source) - expected).max() < 1e-15
