"""Kinds of trouble that other eigensolvers have had.

A diagonal matrix and a ring's pairs are in spectrum/test_solve.py, an isolated level's gradient in
effective/test_derivatives.py, and singular pivots in boxes/test_qbox.py.
"""

import numpy as np
import pytest
import scipy.sparse
from matrices import exact_effective, exact_qbox, random_hermitian, ring_laplacian, with_levels
from numpy.testing import assert_allclose

import qbox_jax as qj

PAPER = qj.models.suzuki()
PAPER_LEVELS = np.linalg.eigvalsh(PAPER)


def assert_levels(spectrum, expected, atol=1e-12):
    states = np.asarray(spectrum.states)
    assert spectrum.energies.shape == np.shape(expected)
    assert_allclose(spectrum.energies, expected, rtol=0, atol=atol)
    assert_allclose(states.conj().T @ states, np.eye(len(expected)), atol=1e-12)
    assert spectrum.converged.all()


def test_asking_for_more_keeps_the_first_levels():
    five, six = (qj.solve(ring_laplacian(20), lowest=k).energies for k in (5, 6))
    assert_allclose(six[:5], five, rtol=0, atol=1e-14)


def test_a_complex_matrix_with_every_level_twice():
    matrix = with_levels(np.repeat(np.arange(1.0, 21), 2), complex_=True)
    assert_levels(qj.solve(matrix, lowest=4), [1, 1, 2, 2])


@pytest.mark.parametrize("depth", [5, 100])
def test_a_depth_that_the_matrix_does_not_have(depth):
    matrix = random_hermitian(10)
    chain = qj.tridiagonalize(matrix, [0, 1, 2], depth)
    assert chain.exhausted
    assert_levels(qj.solve(chain), np.linalg.eigvalsh(matrix))
    assert_allclose(qj.qbox(chain, 0.3), exact_qbox(matrix, 3, 0.3), atol=1e-10)


def test_two_distinct_levels():
    levels = np.repeat([-1.0, 2.0], [120, 80])
    matrix = with_levels(levels)
    assert_levels(qj.solve(matrix), levels)
    assert_levels(qj.solve(matrix, lowest=3), levels[:3])
    assert_levels(qj.solve(matrix, [0]), [-1, 2])
    assert_levels(qj.solve(matrix, [0, 1, 2]), np.repeat([-1, 2], 3))


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("matrix", [np.zeros((5, 5)), np.zeros((300, 300)), [[0.0]], [[-2.5]]])
def test_matrices_with_nothing_in_them(matrix, wrap):
    H, level = wrap(matrix), matrix[0][0]
    assert_levels(qj.solve(H), np.diag(matrix), 0)
    assert_levels(qj.solve(H, [0]), [level], 0)
    assert qj.effective_hamiltonian(H, [0]).matrix == level
    chain, energies = qj.tridiagonalize(H, [0]), np.array([level, 1.0])
    assert (qj.qbox(chain, energies) == level).all()
    assert_allclose(qj.scan(chain, energies).F, level)


def assert_lone_eigenstate(matrix):
    level = matrix[0, 0].real
    spectrum = qj.solve(matrix, [0])
    assert_levels(spectrum, [level])
    assert "15 of the 16 states of H are decoupled" in spectrum.notes[0]
    assert_allclose(qj.qbox(qj.tridiagonalize(matrix, [0]), np.array([-2, level, 7.5])), level)


def test_a_model_space_that_is_an_eigenstate():
    matrix = random_hermitian(16)
    matrix[0, 1:] = matrix[1:, 0] = 0
    assert_lone_eigenstate(matrix)


def test_komegas_sample(data):
    assert_lone_eigenstate(qj.load(data / "matrices" / "zvo_Ham.dat"))


@pytest.mark.parametrize("space", [None, [0, 1]])
def test_more_levels_than_states(space):
    matrix = random_hermitian(16)
    spectrum = qj.solve(matrix, space, lowest=20)
    assert_levels(spectrum, np.linalg.eigvalsh(matrix))
    assert spectrum.notes == ("20 levels were asked for, but there are only 16",)


@pytest.mark.parametrize("size", [100, 1100])
def test_an_outlying_level_appears_once(size):
    matrix = np.random.default_rng(0).uniform(size=(size, size))
    matrix = (matrix + matrix.T) / 2
    chain = qj.tridiagonalize(matrix, [0], size)
    assert_allclose(qj.solve(chain).energies, np.linalg.eigvalsh(matrix), rtol=0, atol=1e-10)


@pytest.mark.parametrize("space", [None, [0, 1]])
@pytest.mark.parametrize(("unit", "shift"), [(1e-24, 0), (1e9, 0), (1, 1e6)])
def test_another_unit_or_origin(unit, shift, space):
    matrix = unit * PAPER + shift * np.eye(100)
    assert_levels(
        qj.solve(matrix, space), unit * PAPER_LEVELS + shift, 1e-10 * unit + 4e-15 * shift
    )
    effective = qj.effective_hamiltonian(matrix, [0, 1]).matrix - shift * np.eye(2)
    assert_allclose(effective / unit, exact_effective(PAPER, [0, 1], [0, 1]), rtol=0, atol=1e-8)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.int8, np.int64, bool])
def test_narrow_types_are_computed_in_double_precision(dtype, wrap):
    matrix = (200 * np.clip(random_hermitian(40), 0, 0.6)).astype(dtype)
    spectrum = qj.solve(wrap(matrix), lowest=5)
    assert spectrum.energies.dtype == np.float64
    assert_levels(spectrum, np.linalg.eigvalsh(matrix.astype(complex))[:5], 1e-11)


@pytest.mark.parametrize("space", [None, [0], [0, 1]])
@pytest.mark.parametrize("size", [30, 600])
def test_levels_that_nearly_coincide(size, space):
    levels = np.concatenate([[1, 1 + 1e-9], np.linspace(2, 5, size - 2)])
    assert_levels(qj.solve(with_levels(levels), space, lowest=3), levels[:3])
