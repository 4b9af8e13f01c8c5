"""A level that is called converged is resolved, however large the other elements of H are."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from matrices import line, line_levels, with_levels
from numpy.testing import assert_allclose

import qbox_jax as qj

SIZES = [300, 2500]  # for the dense solver, and beyond it


def lennard_jones(size, start):
    x = np.linspace(start, 4, size)
    hop = 1e-3 / (x[1] - x[0]) ** 2
    return line(4 * (x**-12 - x**-6) + 2 * hop, hop)


def box(size, height):
    """H, and the closed form of its lowest levels."""
    x = np.linspace(-1, 1, size)
    hop, inside = 0.5 / (x[1] - x[0]) ** 2, (abs(x) <= 0.5).sum()
    levels = 4 * hop * np.sin(np.pi * np.arange(1, 4) / (inside + 1) / 2) ** 2
    return line(2 * hop + height * (abs(x) > 0.5), hop), levels


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("start", [0.1, 0.5])
def test_lennard_jones_grid(size, start):
    H = lennard_jones(size, start)
    spectrum = qj.solve(H, lowest=3)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, line_levels(H, 0, 3), rtol=1e-9)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("with_space", [False, True])
def test_hard_walls(size, with_space):
    H, levels = box(size, 1e20)
    spectrum = qj.solve(H, [size // 2 - 7] if with_space else None, lowest=3)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, levels, rtol=1e-8)


def test_hard_walls_under_jit():
    H, levels = box(120, 1e18)
    spectrum = jax.jit(lambda H: qj.solve(H, lowest=3))(H.toarray())
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, levels, rtol=1e-9)


def test_a_chain_that_cannot_resolve_a_box_says_so():
    H, _ = box(1500, 1e14)
    with pytest.warns(qj.ConvergenceWarning):
        assert not qj.solve(H, lowest=2, depth=60).converged.any()


@pytest.mark.parametrize("U", [1e3, 1.5e7, 1e12])
def test_exchange_at_a_huge_penalty(U):
    H = qj.models.hubbard(qj.models.chain(2), U=U)
    result = qj.effective_hamiltonian(H, H.model_space)
    assert result.converged
    assert_allclose(2 * result.matrix[0, 1], 8 / (np.hypot(U, 4) + U), rtol=1e-9)


@pytest.mark.parametrize("padding", [0, 1500])
@pytest.mark.parametrize("sign", [1, -1])
def test_tunnelling_far_below_rounding(padding, sign):
    """Through m sites of height V it is -sinh(k) / sinh((m + 1) k), times the wells' weight."""
    sites, height = 15, 20.0
    potential = np.r_[0, np.full(sites, height), 0]
    H = scipy.sparse.block_diag(
        [line(potential, sign), line(50 + np.arange(padding + 1.0))]
    ).tolil()
    H[sites, sites + 1] = H[sites + 1, sites] = -1
    level = line_levels(line(potential[:-1]), 0, 1)[0]
    k = np.arccosh((height - level) / 2)
    expected = -sign * np.sinh(k) / np.sinh((sites + 1) * k) * (1 - np.exp(-2 * k))
    assert abs(expected) < 1e-19
    assert_allclose(qj.effective_hamiltonian(H, [0, sites + 1]).matrix[0, 1], expected, rtol=1e-7)


def test_a_cluster_is_told_apart():
    levels = np.r_[1 + 1e-11 * np.arange(3), 2 + np.arange(30)]
    spectrum = qj.solve(with_levels(levels), lowest=3)
    assert spectrum.converged.all()
    assert_allclose(np.diff(spectrum.energies), 1e-11, rtol=1e-2)


def counted_heff(matrix, rows, **options):
    count = []

    def product(block):
        count.append(block.size // matrix.shape[0])
        return matrix @ block

    H = scipy.sparse.linalg.LinearOperator(matrix.shape, product, matmat=product, dtype=float)
    result = qj.effective_hamiltonian(H, rows, diagonal=matrix.diagonal(), **options)
    assert result.converged
    assert result.products == sum(count)
    return result


@pytest.mark.parametrize("solver", ["dense", "davidson"])
def test_the_products_for_tiny_couplings_are_counted(solver):
    H = scipy.sparse.block_diag([line(np.r_[0, np.full(15, 20.0), 0]), line(50 + np.arange(99.0))])
    assert 1e-21 < -counted_heff(H.tocsr(), [0, 16], solver=solver).matrix[0, 1] < 1e-19


def test_transmons_whose_bare_levels_coincide_take_few_products():
    frequencies = [4.68, 6.62, 4.89, 6.72, 4.67, 6.68, 4.79, 6.6, 4.87]
    couplings = {(i, i + 1): 0.07 for i in range(8)} | {(i, i + 2): 0.003 for i in range(0, 7, 2)}
    H = qj.models.transmons(frequencies, -0.22, couplings, qubits=[0, 2, 4])
    assert counted_heff(H.to_sparse(), H.model_space, tol=1e-9).products <= 20 * 8


def test_a_coupling_that_vanishes_in_a_larger_multiplet_is_given_up():
    """Four equal chains, of which P touches two: the equation for P + omega is singular."""
    chain = line(np.r_[0, 3 + np.arange(299) / 100])
    turn = scipy.sparse.kron(scipy.linalg.hadamard(4) / 2, scipy.sparse.eye_array(300))
    H = (turn @ scipy.sparse.block_diag([chain] * 4) @ turn).tocsr()
    result = qj.effective_hamiltonian(H, turn.toarray()[:, [0, 300]])
    assert_allclose(result.matrix, line_levels(chain, 0, 1)[0] * np.eye(2), atol=1e-12)
    assert result.products < 2000
