"""The kernel, NumPy and JAX forms of a sector's table agree, whether it is kept or not."""

import contextlib
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from symmetric import mirror, ring, shift

import qbox_jax as qj
from qbox_jax import ops
from qbox_jax.base import kernel
from qbox_jax.manybody.symmetric import compiled, reduction, words
from qbox_jax.manybody.symmetric.orbits import Orbits
from qbox_jax.manybody.symmetric.product import sparse
from qbox_jax.manybody.symmetric.table import tabulated
from qbox_jax.ops import Boson, Fermion, Spin, SpinlessFermion

FLIP = qj.Symmetry(flip=True, sector=1)


def interacting(i, j):
    return ops.hop(i, j) + ops.n(i) * ops.n(j)


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("sites", "charges", "symmetries", "term"),
    [
        ([Spin()] * 18, {"sz": 0}, [shift(18, 9), mirror(18, 1), FLIP], ops.dot),
        ([Spin(2)] * 6, {"sz": 0}, [shift(6, 1), FLIP], ops.dot),
        ([Spin(1)] * 9, {"sz": 0}, [shift(9, 3, flip=True)], ops.dot),
        ([Boson(6)] * 7, {"particles": 6}, [shift(7, 2)], interacting),
        ([Fermion()] * 9, {"particles": (2, 2)}, [shift(9), mirror(9, 1), FLIP], interacting),
        ([SpinlessFermion()] * 64, {"particles": 62}, [shift(64, 5)], interacting),
    ],
)
def test_the_kernel_builds_what_numpy_builds(sites, charges, symmetries, term, monkeypatch):
    if kernel.library() is None:
        pytest.skip("the kernel is not built")
    space = qj.Space(sites, **charges, symmetries=symmetries)
    recipe = space.operator(ring(len(sites), term))._reduction.recipe
    rows, values = np.arange(space.size), np.random.default_rng(0).normal(size=len(recipe.orbits))
    found, wanted = (
        sparse(table, values + 0j, space.size)
        for table in (compiled.builder_for(recipe)(rows), tabulated(recipe, rows))
    )
    assert abs(found - wanted).max() < 1e-12 < abs(wanted).max()
    monkeypatch.setattr(words, "library_for", lambda _: None)
    plain = Orbits(space._sector, space._group)
    assert np.array_equal(plain.packed, recipe.source.packed)
    assert np.array_equal(plain.stabilisers, recipe.source.stabilisers)


@pytest.mark.kernel
@pytest.mark.parametrize("with_kernel", [True, False])
@pytest.mark.parametrize("kept", [True, False])
def test_products_and_their_derivatives(with_kernel, kept, monkeypatch):
    monkeypatch.setattr(reduction, "STRIP_ENTRIES", 100)
    monkeypatch.setattr(reduction, "TABLES_SHARE", 0.5 * kept)
    length = 7 + 2 * kept  # a table of its own
    space = qj.Space([Spin()] * length, sz=0.5, symmetries=[shift(length, 1 + with_kernel)])
    into = qj.Space([Spin()] * length, sz=1.5, symmetries=[shift(length, 3)])
    rng = np.random.default_rng(0)
    with contextlib.nullcontext() if with_kernel else kernel.using(None):
        A = space.operator(ops.Sp(0) * ops.dot(1, 2) + ops.Sp(4), into=into)
        wanted = space.full.operator(ops.Sp(0) * ops.dot(1, 2) + ops.Sp(4), into=into.full)
        matrix = into.from_full(wanted.to_sparse() @ space.to_full(np.eye(space.size)))
        x, y = (rng.normal(size=(k, 7, 2)) @ [1, 1j] for k in (space.size, into.size))

        @jax.jit
        def both_ways(params, x):
            product, pull_back = jax.vjp(lambda p, x: A.with_params(p) @ x, params, x)
            return product, *pull_back(y)

        product, in_params, in_block = both_ways(A.params, x)
        assert_allclose(product, matrix @ x, atol=1e-12)
        assert_allclose(in_block, matrix.T @ y, atol=1e-12)
        words = (A.with_params(unit + 0j).to_sparse() for unit in np.eye(len(A.params)))
        assert_allclose(in_params, [np.sum(y * (word @ x)) for word in words], atol=1e-12)
        assert_allclose(A @ x[:, 0].astype(np.complex64), matrix @ x[:, 0], atol=1e-5)
        assert A._reduction.fits == kept


def test_new_couplings_and_pickles_of_an_operator():
    space = qj.Space([Spin()] * 10, sz=0, symmetries=[shift(10), FLIP])
    H = space.operator(ring(10) + 0.5 * ring(10, distance=2))
    again = qj.Space([Spin()] * 10, sz=0, symmetries=[shift(10), FLIP])
    assert again.operator(ring(10) - ring(10, distance=2))._reduction is H._reduction
    x = np.arange(space.size)
    assert_allclose(pickle.loads(pickle.dumps(H)) @ x, H.to_sparse() @ x, atol=1e-12)
