import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matrices import exact_qbox, random_hermitian, spin_ring
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.chain.truncation import truncation_error

H = random_hermitian(13, complex_=True)
ENERGIES = np.array([0.3 + 0.2j, -1 - 1e-3j, 4 + 1j])


def resolvent(matrix, energy, d=2):
    return np.linalg.inv(energy * np.eye(len(matrix)) - matrix)[:d, :d]


@pytest.mark.parametrize("method", ["auto", "continued_fraction"])
def test_green_is_the_resolvent_also_at_the_poles_of_q(method):
    energies = np.concatenate([ENERGIES, np.linalg.eigvalsh(H[2:, 2:])])
    exact = [resolvent(H, energy) for energy in energies]
    assert_allclose(qj.green(qj.tridiagonalize(H, [0, 1]), energies, method), exact, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-24, 1e10])
def test_units(unit):
    G = qj.green(qj.tridiagonalize(H * unit, [0, 1]), ENERGIES * unit)
    assert_allclose(G * unit, [resolvent(H, energy) for energy in ENERGIES], atol=1e-12)


@pytest.mark.parametrize("matrix", [np.zeros((3, 3)), np.diag([1.0, 2, 3])])
def test_uncoupled_model_space(matrix):
    chain = qj.tridiagonalize(matrix, [0, 1])
    assert_allclose(qj.green(chain, 1j), resolvent(matrix, 1j), atol=1e-14)
    assert truncation_error(chain, 1.0) == 0


def test_weak_self_energy_keeps_its_digits():
    chain = qj.tridiagonalize(np.array([[1, 1e-7], [1e-7, 3]]), [0])
    assert_allclose(qj.self_energy(chain, 2.0), [[-1e-14]], rtol=1e-12)


def test_spectral_function_is_a_sum_of_lorentzians():
    levels, states = np.linalg.eigh(H)
    energies, chain = np.array([-1, 0.2, 0.7]), qj.tridiagonalize(H, [0, 1])
    shapes = 0.1 / np.pi / ((energies[:, None] - levels) ** 2 + 0.1**2)
    exact = np.einsum("ik,ek,jk->eij", states[:2], shapes, states[:2].conj())
    assert_allclose(qj.spectral_function(chain, energies, 0.1), exact, atol=1e-12)
    with pytest.raises(qj.InputError, match="eta must be"):
        qj.spectral_function(chain, energies, 0)
    with pytest.raises(qj.InputError, match="must be real"):
        qj.spectral_function(chain, ENERGIES, 0.1)


@pytest.mark.slow
def test_jit_vmap_and_grad_with_respect_to_h_and_e():
    base, change = random_hermitian(7), random_hermitian(7, 1)

    def total(G, sigma):
        return G[0, 1].real + G[1, 1].imag + sigma.sum().real

    def ours(t):
        chain, energy = qj.tridiagonalize(base + t * change, [0, 1]), t + 0.3j
        return total(qj.green(chain, energy), qj.self_energy(chain, energy))

    def dense(t):
        matrix, energy = base + t * change, t + 0.3j
        return total(resolvent(matrix, energy), exact_qbox(matrix, 2, energy) - matrix[:2, :2])

    points = np.array([0.0, 0.4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours)))(points)
    exact = [(dense(t + 1e-6) - dense(t - 1e-6)) / 2e-6 for t in points]
    assert_allclose(values, [dense(t) for t in points], atol=1e-12)
    assert_allclose(slopes, exact, atol=1e-7)
    assert_allclose(jax.grad(ours)(0.4), exact[1], atol=1e-7)


@pytest.mark.parametrize(
    ("matrix", "d"),
    [(random_hermitian(41, complex_=True), 3), (spin_ring(8)[0], 4), (qj.models.suzuki(), 2)],
    ids=["complex", "rank loss", "paper"],
)
def test_the_bound_holds_at_every_depth(matrix, d):
    matrix = np.asarray(matrix)
    chain = qj.tridiagonalize(matrix, range(d))
    places = np.concatenate([np.linspace(-5, 5, 9), np.linalg.eigvalsh(matrix[d:, d:])[:3]])
    energies = np.add.outer(places, [1e-6j, -1e-2j, 0.3j, 5j]).ravel()
    exact = np.array([exact_qbox(matrix, d, energy) for energy in energies])
    for depth in range(chain.depth + 1):
        short = chain.truncate(depth)
        blocks = [*short.diagonal[::-1]], [*short.coupling[::-1]]
        Q = np.asarray(blocks[0][0])
        for block, down in zip(blocks[0][1:], blocks[1], strict=True):
            Q = (
                block
                + down.conj().T @ np.linalg.inv(energies[:, None, None] * np.eye(d) - Q) @ down
            )
        Q = qj.qbox(short, energies) if short.exhausted else Q
        assert (np.linalg.norm(Q - exact, 2, axis=(1, 2)) <= qj.qbox_error(short, energies)).all()
    assert not truncation_error(chain, energies).any()
    assert qj.qbox_error(chain, 1j) < 1e-8


@pytest.mark.parametrize("energy", [-2.5, 1.5j])
def test_the_error_is_of_the_right_size(energy):
    matrix = random_hermitian(200)
    chain = qj.tridiagonalize(matrix, [0, 1], 6)
    error = np.linalg.norm(qj.qbox(chain, energy) - exact_qbox(matrix, 2, energy), 2)
    assert error <= qj.qbox_error(chain, energy) <= 10 * error


def test_error_under_jit_and_at_a_pole():
    chain = qj.tridiagonalize(np.eye(9, k=1) + np.eye(9, k=-1), [0], 3)
    energies = np.array([[0, 1j], [3, 1]])
    error = qj.qbox_error(chain, energies)
    assert np.isfinite(error).all()
    assert error[0, 0] > 1e6
    assert_allclose(jax.jit(qj.qbox_error)(chain, jnp.asarray(energies)), error, rtol=1e-10)
    assert qj.qbox_error(chain, []).shape == (0,)
