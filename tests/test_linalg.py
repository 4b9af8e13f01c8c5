import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from qbox_jax.base.arrays import hermitian_part
from qbox_jax.base.linalg import eigh, inverse, null_space, polar

both_types = pytest.mark.parametrize("dtype", [float, complex])


def random(shape, dtype):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return real + 1j * imaginary if dtype is complex else real


@both_types
def test_inverse_pivots_past_a_zero_diagonal(dtype):
    matrix = random((5, 5), dtype) * (1 - np.eye(5))
    np.testing.assert_allclose(inverse(matrix, 1e-16) @ matrix, np.eye(5), atol=1e-13)
    check_grads(jax.jit(lambda x: inverse(x, 1e-16)), (matrix,), order=1)


def test_inverse_of_a_singular_matrix_is_finite():
    assert np.isfinite(inverse(jnp.ones((3, 3)), 1e-16)).all()


@both_types
def test_eigh_has_the_derivatives_of_a_matrix_function(dtype):
    def square(matrix):
        values, vectors = eigh(matrix)
        return vectors * values**2 @ vectors.conj().T

    matrix, tangent = hermitian_part(random((2, 4, 4), dtype))
    change = jax.jit(lambda x, t: jax.jvp(square, (x,), (t,))[1])(matrix, tangent)
    np.testing.assert_allclose(change, matrix @ tangent + tangent @ matrix, atol=1e-12)


def test_eigh_has_finite_derivatives_at_a_degeneracy():
    tangent = hermitian_part(random((3, 3), float))
    _, (values, vectors) = jax.jvp(eigh, (np.diag([1.0, 1.0, 2.0]),), (tangent,))
    assert np.isfinite(vectors).all()
    assert values.sum() == pytest.approx(np.trace(tangent), abs=1e-14)


@both_types
def test_polar_is_differentiable_at_equal_singular_values(dtype):
    orthonormal = np.linalg.qr(random((5, 3), dtype)).Q
    np.testing.assert_allclose(polar(2 * orthonormal), orthonormal, atol=1e-14)
    check_grads(jax.jit(polar), (orthonormal,), order=1)


@both_types
def test_null_space_stays_null_to_second_order(dtype):
    matrix, tangent = random((2, 2, 5), dtype)

    def product(t):
        return (matrix + t * tangent) @ null_space(matrix + t * tangent)

    basis = jax.jit(null_space)(matrix)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(3), atol=1e-14)
    np.testing.assert_allclose(matrix @ basis, 0, atol=1e-14)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(product)))(0.0), 0, atol=1e-12)
