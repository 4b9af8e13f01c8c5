"""The kernel's arithmetic on long blocks, against NumPy."""

import numpy as np
import pytest
from matrices import separable

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.base.blocks import (
    absolute_dots,
    combination,
    combination_with_overlaps,
    gram,
    minus_scaled,
    stacked_gram,
)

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


@pytest.mark.kernel
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", [1, 2, 3, 4, 8, 9])
def test_several_operations_in_one_pass(width, dtype):
    blocks, smalls = random((3, ROWS, width), dtype), random((3, width, width), dtype)
    vector, signs = random((ROWS, 1), dtype), random((width, 1), dtype)
    both = np.hstack([(blocks @ smalls).sum(axis=0), vector + blocks[2] @ signs])
    exact = both.conj().T @ both[:, :-1]
    for vector_terms in None, ([vector, blocks[2]], [None, signs]):
        block, new, overlaps = combination_with_overlaps(
            (list(blocks.copy()), smalls), vector_terms
        )
        # A second Lanczos pass relies on the same rounding.
        np.testing.assert_array_equal(block, combination(list(blocks), list(smalls)))
        np.testing.assert_allclose(overlaps, exact[: width + (new is not None)], atol=1e-7)
    np.testing.assert_allclose(np.hstack([block, new]), both, atol=1e-13)
    np.testing.assert_allclose(stacked_gram([block, new], block), exact, atol=1e-7)
    one, other, factors = *blocks[:2], smalls[0, 0].real
    np.testing.assert_allclose(absolute_dots(one, other), abs(one * other).sum(axis=0))
    exact = one - other * factors
    np.testing.assert_allclose(minus_scaled(one, other, factors), exact, atol=1e-13)


@pytest.mark.slow
@pytest.mark.optimised
def test_without_the_kernel_long_vectors_run_in_jax():
    matrix, levels = separable((30, 30, 20))
    with kernel.using(None):
        np.testing.assert_allclose(qj.solve(matrix, lowest=4).energies, levels[:4], atol=1e-10)
