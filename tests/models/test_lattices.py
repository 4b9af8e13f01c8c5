"""The lattices, by their neighbours and by their bands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.models import honeycomb, kagome, ladder, square, triangular


def adjacency(bonds):
    matrix = np.zeros((np.max(bonds) + 1,) * 2)
    np.add.at(matrix, tuple(np.transpose(bonds)), 1)
    return matrix + matrix.T


def test_bands():
    x, y = (k.ravel() for k in 2 * np.pi * np.mgrid[:4, :5] / [[[4]], [[5]]])
    three = 2 * (np.cos(x) + np.cos(y) + np.cos(x - y))
    root = np.sqrt(3 + three)
    for lattice, neighbours, bands in [
        (square, 1, [2 * np.cos(x) + 2 * np.cos(y)]),
        (square, 2, [4 * np.cos(x) * np.cos(y)]),
        (triangular, 1, [three]),
        (honeycomb, 1, [root, -root]),
        (honeycomb, 2, [three, three]),
        (kagome, 1, [1 + root, 1 - root, 0 * x - 2]),
    ]:
        matrix = adjacency(lattice(4, 5, periodic=True, neighbours=neighbours))
        assert_allclose(np.linalg.eigvalsh(matrix), np.sort(np.ravel(bands)), atol=1e-12)


def test_edges():
    assert len(square(3, 4)) == 17
    assert len(square(3, 4, periodic=(False, True))) == 20
    assert square(2, 2, periodic=True) == square(2, 2)
    assert ladder(3, periodic=True)[:4] == [(0, 1), (2, 3), (4, 5), (0, 2)]
    assert (adjacency(ladder(5, periodic=True)).sum(axis=0) == 3).all()
    with pytest.raises(qj.InputError, match="periodic must be"):
        square(3, 3, periodic="yes")
