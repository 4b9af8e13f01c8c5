"""The kernel's arithmetic on long blocks, against NumPy."""

import numpy as np
import pytest
from matrices import separable

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.base.blocks import combination, gram

ROWS = 2 * 16_384 + 259  # two whole tasks, one more chunk, and an odd end


def random(shape, dtype):
    real, imaginary = np.random.default_rng(shape).normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


@pytest.mark.kernel
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", range(1, 10))
def test_combinations_and_gram_matrices(width, dtype):
    blocks = [random((ROWS, k), dtype) for k in (width, 4, 11)]
    smalls = [random((k, width), dtype) for k in (width, 4, 11)]
    for block in blocks:
        np.testing.assert_allclose(gram(block, blocks[0]), block.conj().T @ blocks[0], atol=1e-9)
    exact = np.hstack(blocks) @ np.vstack(smalls)
    np.testing.assert_allclose(combination(blocks, smalls), exact, atol=1e-13)
    exact = blocks[0] + blocks[1] @ smalls[1]
    result = combination(blocks[:2], [None, smalls[1]], in_place=True)
    np.testing.assert_allclose(result, exact, atol=1e-13)
    alike, squares = random((3, ROWS, width), dtype), random((3, width, width), dtype)
    for count in 1, 3:
        exact = (alike[:count] @ squares[:count]).sum(axis=0)
        result = combination(list(alike[:count]), list(squares[:count]), in_place=True)
        np.testing.assert_allclose(result, exact, atol=1e-13)


@pytest.mark.optimised
def test_without_the_kernel_long_vectors_run_in_jax():
    matrix, levels = separable((30, 30, 20))
    with kernel.using(None):
        np.testing.assert_allclose(qj.solve(matrix, lowest=4).energies, levels[:4], atol=1e-10)
