import numpy as np
import pytest
import scipy.linalg
from matrices import random_hermitian, separable, with_levels

import qbox_jax as qj
from qbox_jax.chain.block_chain import dense_matrix


def chain_levels(chain):
    return np.linalg.eigvalsh(dense_matrix(chain))


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("d", [1, 2, 3, 7])
def test_an_exhausted_chain_is_similar_to_H(d, complex_):
    matrix = random_hermitian(40, d, complex_)
    chain = qj.tridiagonalize(matrix, range(d))
    assert chain.exhausted
    assert d + chain.ranks.sum() == 40
    np.testing.assert_allclose(chain_levels(chain), np.linalg.eigvalsh(matrix), atol=1e-13)


def test_the_basis_is_that_of_the_paper():
    matrix = qj.models.suzuki()
    chain = qj.tridiagonalize(matrix, [0, 1], 5)
    y, axes = np.linalg.eigh(matrix[:2, 2:] @ matrix[2:, :2])
    first = matrix[2:, :2] @ axes[:, ::-1] / np.sqrt(y[::-1])
    np.testing.assert_allclose(chain.y[0], y[::-1], rtol=1e-13)
    np.testing.assert_allclose(abs(chain.diagonal[1]), abs(first.T @ matrix[2:, 2:] @ first))
    for coupling, squares in zip(chain.coupling, chain.y, strict=True):
        np.testing.assert_allclose(coupling @ coupling.T, np.diag(squares), atol=1e-9)


def test_rank_is_lost_when_one_sector_runs_out():
    matrix = scipy.linalg.block_diag(random_hermitian(3), random_hermitian(6, 1))
    chain = qj.tridiagonalize(matrix, [0, 3])
    assert chain.ranks.tolist() == [2, 2, 1, 1, 1]
    np.testing.assert_allclose(chain_levels(chain), np.linalg.eigvalsh(matrix), atol=1e-14)


def test_a_weak_coupling_is_not_lost():
    matrix = random_hermitian(12)
    matrix[0, 2:] *= 1e-10
    matrix[2:, 0] *= 1e-10
    chain = qj.tridiagonalize(matrix, [0, 1])
    np.testing.assert_allclose(chain.y[0] ** 0.5, scipy.linalg.svdvals(matrix[2:, :2]), rtol=1e-5)


@pytest.mark.parametrize("depth", [5, 100])
def test_a_depth_beyond_n_gives_an_exhausted_chain(depth):
    matrix = random_hermitian(10)
    chain = qj.tridiagonalize(matrix, [0, 1, 2], depth)
    assert chain.exhausted
    assert chain.ranks.tolist() == [3, 3, 1]
    np.testing.assert_allclose(qj.solve(chain).energies, np.linalg.eigvalsh(matrix), atol=1e-14)


@pytest.mark.parametrize(
    ("matrix", "space"),
    [(np.diag([1.0, 2, 3]), [1]), (random_hermitian(4), range(4)), (np.zeros((5, 5)), [0, 1])],
)
def test_a_space_with_no_coupling_has_depth_zero(matrix, space):
    chain = qj.tridiagonalize(matrix, space)
    assert (chain.depth, chain.exhausted) == (0, True)
    np.testing.assert_allclose(chain.diagonal[0], matrix[np.ix_(space, space)])


def test_two_distinct_levels_exhaust_after_one_step():
    chain = qj.tridiagonalize(with_levels([1.0] * 120 + [3.0] * 80), [0, 1])
    assert (chain.depth, chain.exhausted) == (1, True)
    np.testing.assert_allclose(chain_levels(chain), [1, 1, 3, 3], atol=1e-13)


def test_truncating_equals_stopping_early():
    matrix = random_hermitian(30)
    cut = qj.tridiagonalize(matrix, [0, 1]).truncate(4)
    short = qj.tridiagonalize(matrix, [0, 1], 4)
    assert (cut.depth, cut.exhausted) == (4, False)
    np.testing.assert_array_equal(dense_matrix(cut), dense_matrix(short))
    np.testing.assert_array_equal(cut.tail, short.tail)


@pytest.mark.parametrize("sizes", [(12, 12, 12), (30, 30, 20)])
def test_a_long_chain_of_a_large_matrix_has_no_ghosts(sizes):
    matrix, levels = separable(sizes)
    chain = qj.tridiagonalize(matrix, np.random.default_rng(0).normal(size=(len(levels), 2)), 300)
    np.testing.assert_allclose(chain_levels(chain)[:8], levels[:8], atol=1e-11)


@pytest.mark.parametrize("depth", [-1, 2.5, True])
def test_a_bad_depth_is_named(depth):
    with pytest.raises(qj.InputError, match="depth"):
        qj.tridiagonalize(np.eye(3), [0], depth)
