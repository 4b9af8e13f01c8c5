"""The kernel and the JAX form of a lattice product, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kronecker import random_operator
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.manybody import gathers
from qbox_jax.manybody.product import _overlaps_in_jax, _packed
from qbox_jax.ops import Boson, Fermion, Level, Spin, Sx, Sy, Sz, c, cdag, local, n

HALF = Spin(1 / 2)
CASES = {
    "qubits": ([HALF] * 5, {}, {}),
    "raised spins": ([HALF, Spin(1), HALF, HALF, Spin(1)], {"sz": -0.5}, {"sz": 0.5}),
    "fermions": ([Fermion(), Boson(2), Fermion(), Fermion()], {"particles": 3}, {"particles": 3}),
}


def case(name, real):
    return random_operator(*CASES[name], seed=1, real=real)


def block(rows, columns, dtype=float):
    values = np.random.default_rng(columns).normal(size=(rows, columns, 2)) @ [1, 1j]
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


@pytest.mark.kernel
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_every_width_order_and_precision(name, real):
    operator, matrix = case(name, real)
    for dtype in np.float64, np.complex128, np.float32, np.complex64:
        for width in (0, 1, 2, 3, 8, 11) if kernel.library() else (3,):
            x = block(operator.size, width, dtype)
            for given in x, np.asfortranarray(x), *[jnp.asarray(x)] * (width == 3):
                assert_allclose(operator @ given, matrix @ x, atol=2e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("name", "real"), [("qubits", True), ("raised spins", False)])
def test_the_jax_form(name, real):
    operator, matrix = case(name, real)
    x, tables = block(operator.size, 2, operator.dtype), operator._structure.tables
    for shards in 1, 3:
        product = jax.jit(gathers.product, static_argnums=(0, 3))(
            tables, operator.params, x, shards
        )
        assert_allclose(product, matrix @ x, atol=1e-12)
    y, packed = block(len(matrix), 2, x.dtype), _packed(tables, x.dtype)
    overlaps = jax.jit(_overlaps_in_jax)(y.reshape(-1, 1), x, packed)
    assert_allclose(operator.params @ overlaps, (y * (matrix @ x)).sum())


@pytest.mark.kernel
def test_threads_share_a_large_product():
    H = qj.models.heisenberg(qj.models.triangular(3, 6, periodic=True), fields=np.arange(18))
    x = block(H.size, 2)
    assert_allclose(H @ x, H.to_sparse() @ x, atol=1e-12)
    y, direction = x[::-1], np.cos(np.arange(len(H.params)))
    gradient = jax.grad(lambda p: jnp.vdot(y, H.with_params(p) @ x))(H.params)
    assert_allclose(gradient @ direction, np.vdot(y, H.with_params(direction) @ x))


@pytest.mark.kernel
def test_transformations_in_vectors_and_coefficients():
    operator, _ = case("raised spins", False)
    x, y = block(operator.size, 2, complex), block(operator.shape[0], 2, complex)
    words = np.array(
        [operator.with_params(p + 0j).to_sparse().toarray() for p in np.eye(len(operator.params))]
    )

    def derivatives(multiply):
        def loss(p, x):
            return (abs(multiply(p, x) - y) ** 2).sum()

        gradient, p = jax.grad(loss, (0, 1)), operator.params
        return (
            jax.jvp(gradient, (p, x), (p[::-1], x[::-1])),
            jax.jacrev(lambda p: multiply(p, x)[:2].real)(p),
            jax.vmap(multiply, (0, None))(jnp.stack([p, p[::-1]]), x),
            jax.vmap(multiply, (None, 2))(p, jnp.stack([x, 2 * x[::-1]], 2)),
        )

    found = jax.jit(lambda: derivatives(lambda p, x: operator.with_params(p) @ x))()
    expected = jax.jit(lambda: derivatives(lambda p, x: jnp.tensordot(p, words, 1) @ x))()
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(one, other, rtol=1e-11, atol=1e-9)


def test_traced_coefficients_and_matrices():
    space = qj.Space([Fermion(), Fermion(), Level(2)], particles=(1, 1))

    def matrix(p):
        hop = jnp.exp(1j * p[0]) * cdag(0, "up") * c(1, "up")
        flip = p[1] * Sx(0) * Sx(1) + p[1] * Sy(0) * Sy(1)  # two tracers, which must cancel
        level = local(2, jnp.array([[0, p[2]], [p[2], 1]]))
        return space.operator(hop + hop.dag + flip + p[0] * (p[1] * n(0)) * level) @ np.eye(8)

    p, step = np.array([0.3, -0.7, 1.1]), 1e-5 * np.array([1, 2, 3])
    value, slope = jax.jit(lambda p: jax.jvp(matrix, (p,), (step,)))(p)
    assert_allclose(value, matrix(p), atol=1e-14)
    assert_allclose(slope, (matrix(p + step) - matrix(p - step)) / 2, atol=1e-13)


def test_what_cannot_be_checked_under_jit_is_nan():
    space = qj.Space([HALF] * 3, sz=0.5)  # on two sites, Sx Sx alone keeps S_z = 0

    @jax.jit
    def level(p):
        H = space.operator(p[0] * Sx(0) * Sx(1) + p[1] * Sy(0) * Sy(1) + p[2] * Sz(0))
        return qj.solve(H, lowest=1).energies[0]

    assert_allclose(level(np.array([1, 1, 0j])), -0.5)
    assert np.isnan(level(np.array([1, 2, 0j])))  # it leaves the sector
    assert np.isnan(level(np.array([1, 1, 1j])))  # it is not Hermitian


def test_new_coefficients_reuse_the_tables():
    def build(h):
        return qj.Space([HALF] * 3).operator(sum(h * Sx(i) + Sz(i) for i in range(3)))

    assert jax.tree.structure(build(0.0)) == jax.tree.structure(build(0.7))


def test_the_tables_of_thirty_spins_are_small():
    H = qj.models.heisenberg(qj.models.ring(30))
    neel = H.index([0, 1] * 15)
    row = H._rows(np.array([neel]))
    assert (H.size, row[0, neel], row.nnz) == (155_117_520, -7.5, 31)
    assert sum(part.mixing.nnz for part in H._structure.tables.parts) < H.size / 50
