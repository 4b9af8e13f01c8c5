import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from matrices import Counted, random_hermitian, ring_laplacian
from numpy.testing import assert_allclose

import qbox_jax as qj

H = random_hermitian(40, complex_=True)
ENERGIES = np.array([0.3 + 0.2j, -1 - 1e-3j, 0.1, 5.0, 1e4j])


def awkward_vectors(size):
    """One long, one zero, one tiny, and one that depends on the first."""
    a, b = np.random.default_rng(1).normal(size=(2, size))
    return np.stack([30 * a, 0 * a, 1e-20 * b, -2 * a], axis=1)


def exact(matrix, vectors, energies, xp=np):
    shifted = xp.asarray(energies)[..., None, None] * xp.eye(len(matrix)) - matrix
    return vectors.conj().T @ xp.linalg.inv(shifted) @ vectors


def on_a_ring(size, energies, shift=0.0):
    """<0|(E - H)^-1|0> of the ring's Laplacian, from its plane waves."""
    levels = 2 - 2 * np.cos(2 * np.pi * np.arange(size) / size) + shift
    return (1 / (energies[:, None] - levels)).mean(axis=1)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_zero_dependent_and_unnormalised_vectors(wrap):
    V = awkward_vectors(40)
    assert_allclose(wrap(qj.resolvent)(H, V, ENERGIES), exact(H, V, ENERGIES), rtol=1e-9)
    assert not np.any(wrap(qj.resolvent)(H, 0 * V, ENERGIES))


def test_shapes_and_types():
    real, V = H.real, awkward_vectors(40)
    assert qj.resolvent(real, V[:, 0], np.full((2, 3), 5.0)).shape == (2, 3, 1, 1)
    G = qj.resolvent(real, list(V.T), 5)
    assert G.dtype == float
    assert_allclose(G, exact(real, V, 5.0), rtol=1e-10)
    wide = np.random.default_rng(0).normal(size=(3, 4))
    assert_allclose(qj.resolvent(real[:3, :3], wide, 1j), exact(real[:3, :3], wide, 1j), rtol=1e-12)
    with pytest.raises(qj.InputError, match="columns of length 40"):
        qj.resolvent(H, V.T, 1j)


@pytest.mark.parametrize(("unit", "shift"), [(1e-20, 0), (1e12, 0), (1, 1e4)])
def test_units_and_constants(unit, shift):
    V = awkward_vectors(40)
    G = qj.resolvent(unit * (H + shift * np.eye(40)), V, unit * (ENERGIES + shift))
    assert_allclose(G * unit, exact(H, V, ENERGIES), rtol=1e-8)


def test_the_depth_follows_the_energies():
    size, products = 20_000, []
    for energies in (1j * np.pi * np.arange(1, 40, 2), np.linspace(-1, 5, 20) + 0.05j):
        ring = Counted(ring_laplacian(size))
        G = qj.resolvent(ring, np.eye(size, 1), energies)
        assert_allclose(G[:, 0, 0], on_a_ring(size, energies), atol=1e-10)
        products.append(ring.vectors)
    assert products[0] < 60 < products[1] < 1000


def test_a_faint_level_near_a_real_energy_is_found():
    levels = np.append(np.linspace(1, 2, 1999), 1e-7)
    vector = np.append(np.full(1999, 1999**-0.5), 1e-7)
    G = qj.resolvent(scipy.sparse.diags_array(levels), vector, 0.0)
    assert_allclose(G, [[-(vector**2 / levels).sum()]], rtol=1e-10)


def test_what_has_not_converged_is_flagged():
    with pytest.warns(qj.ConvergenceWarning, match="not converged at depth 5"):
        qj.resolvent(H, np.ones(40), 0.1j, depth=5)
    with pytest.warns(qj.ConvergenceWarning, match="singular at E = 1"):
        qj.resolvent(np.array([[0.0, 1], [1, 0]]), [1, 0], [0.5, 1.0])


def test_a_large_h_under_jit_chooses_its_depth_or_gives_nan():
    size, energies = 30_000, np.array([2 + 0.1j, -1, 2 + 1e-6j])

    def product(shift, x):
        return (2 + shift) * x - jnp.roll(x, 1, 0) - jnp.roll(x, -1, 0)

    def local(shift, energies, depth=None):
        ring = qj.Operator(product, size, shift)
        return qj.resolvent(ring, jnp.eye(size, 1), energies, depth=depth)[:, 0, 0]

    G = jax.jit(local, static_argnums=2)(0.0, energies, 400)
    assert_allclose(G[:2], on_a_ring(size, energies[:2]), atol=1e-10)
    assert np.isnan(G[2])
    slope = jax.jit(jax.jacfwd(lambda shift: local(shift, energies[1:2], 40)))(0.0)
    assert_allclose(slope, 3 / 5**1.5, rtol=1e-9)  # of -((2 + shift - E)^2 - 4)^(-1/2)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_derivatives_with_respect_to_h_the_vectors_and_e(wrap):
    change, V = random_hermitian(40, 2, complex_=True), awkward_vectors(40)[:, [0, 1, 3]] + 0j
    weights = np.random.default_rng(3).normal(size=(3, 3, 3)) * (1 + 2j)

    def loss(function):
        return lambda x, V, E: (weights * function(H + x * change, V, E)).sum().real

    point = 0.0, V, ENERGIES[[0, 2, 3]]
    got = wrap(jax.grad(loss(qj.resolvent), (0, 1, 2)))(*point)
    expected = jax.jit(jax.grad(loss(lambda *x: exact(*x, jnp)), (0, 1, 2)))(*point)
    for one, other in zip(got, expected, strict=True):
        assert_allclose(one, other, rtol=1e-8)


def test_second_derivatives_of_the_vectors_are_refused():
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.hessian(lambda x: qj.resolvent(np.diag([1.0, 2]), x * jnp.ones(2), 3.0)[0, 0])(1.0)
