"""Operators of expressions against Kronecker products and free fermions."""

import itertools
import math

import numpy as np
import pytest
from kronecker import Dense, random_operator
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj
from qbox_jax.ops import Boson, Fermion, Level, Spin, SpinlessFermion, Sx, Sy, Sz, c, cdag, local, n

HALF, F, SPINLESS = Spin(1 / 2), Fermion(), SpinlessFermion()
CASES = {
    "qubits": ([HALF] * 6, {}, {}),
    "one site": ([Level(5)], {}, {}),
    "mixed": ([SPINLESS, Spin(1), F, Boson(3), Level(2)], {}, {}),
    "spins": ([HALF, Spin(1), Spin(1.5), HALF, HALF], {"sz": 0}, {"sz": 0}),
    "raised spins": ([HALF] * 7, {"sz": 0.5}, {"sz": 1.5}),
    "hubbard": ([F] * 4, {"particles": (2, 2)}, {"particles": (2, 2)}),
    "added fermion": ([F] * 3, {"particles": (1, 2)}, {"particles": 4, "sz": 0}),
    "spin-orbit": ([F, SPINLESS, F, F], {"particles": 3}, {"particles": 3}),
    "kondo": ([F, HALF, F, Spin(1)], {"particles": 2, "sz": 0.5}, {"particles": 2, "sz": 0.5}),
    "pairing": ([F] * 3, {"sz": 0}, {"sz": 0}),
    "removed boson": ([Boson(4), Level(2), Boson(3), Boson(4)], {"particles": 4}, {"particles": 3}),
    "holstein": ([SPINLESS, Boson(3, counted=False)] * 3, {"particles": 1}, {"particles": 1}),
    "from the vacuum": ([SPINLESS] * 4, {"particles": 0}, {"particles": 2}),
}


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_random_expressions(case, real):
    sites, source, target = CASES[case]
    operator, expected = random_operator(sites, source, target, seed=len(case), real=real)
    assert operator.shape == expected.shape
    assert operator.dtype == (float if real else complex)
    assert_allclose(operator.to_sparse().toarray(), expected, atol=1e-12)
    assert_allclose(operator @ np.eye(operator.size), expected, atol=1e-12)
    if source == target:
        assert_allclose(operator.diagonal(), np.diag(expected), atol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_basis_index_and_labels(case):
    sites, sector, _ = CASES[case]
    space, (_, basis) = qj.Space(sites, **sector), Dense(sites).rows(**sector)
    rows = np.arange(len(basis))
    assert space.size == len(basis)
    assert_array_equal(space.basis, basis)
    assert_array_equal(space.index(basis), rows)
    assert_array_equal(space.index(space.labels(rows)), rows)
    assert space.index(basis[-1]) == rows[-1]


@pytest.mark.parametrize(("sites", "particles"), [(8, 4), (140, 1), (30, 2)])
def test_free_fermions_fill_the_levels_of_one(sites, particles):
    rng = np.random.default_rng(0)
    hopping = (
        rng.normal(size=(sites, sites, 2)) @ [1, 1j] * (rng.random((sites, sites)) < 4 / sites)
    )
    half = sum(hopping[i, j] * cdag(i) * c(j) for i, j in np.argwhere(hopping))
    H = qj.Space([SPINLESS] * sites, particles=particles).operator(half + half.dag)
    single = np.linalg.eigvalsh(hopping + hopping.conj().T)
    expected = sorted(map(sum, itertools.combinations(single, particles)))
    assert_allclose(np.linalg.eigvalsh(H @ np.eye(H.size)), expected, atol=1e-11)


def test_terms_are_simplified_before_the_sector_is_checked():
    sites = [Spin(1), HALF, F]
    dense, space = Dense(sites), qj.Space(sites, sz=0.5)
    spins = [dense.operators(i)[-3:] for i in range(3)]
    (x0, X0), (y0, Y0), _ = spins[0]
    (x2, X2), (y2, Y2), _ = spins[2]
    rows = np.ix_(*[dense.rows(sz=0.5)[0]] * 2)
    for expression, matrix in [
        (x0 * x2 + y2 * y0, X0 @ X2 + Y0 @ Y2),
        (x0 * y2 - y0 * x2, X0 @ Y2 - Y0 @ X2),
        (x0**2 + y0**2, X0 @ X0 + Y0 @ Y0),
        (x0 * y0 - y0 * x0 + np.cos(np.pi / 2) * x2, 1j * spins[0][2][1]),
    ]:
        assert_allclose(space.operator(expression).to_sparse().toarray(), matrix[rows], atol=1e-14)


def test_a_string_over_all_sites_is_one_term():
    space = qj.Space([HALF] * 20)
    vector = np.cos(np.arange(space.size))
    assert_allclose(space.operator(math.prod(2 * Sx(i) for i in range(20))) @ vector, vector[::-1])
    twist = math.prod(local(i, np.diag([1, np.exp(0.1j * i)])) for i in range(20))
    assert_allclose(space.operator(twist).diagonal()[-1], np.exp(19j))


def test_the_haldane_chain_has_its_exact_valence_bond_energy():
    bonds = [sum(S(i) * S((i + 1) % 8) for S in (Sx, Sy, Sz)) for i in range(8)]
    H = qj.Space([Spin(1)] * 8, sz=0).operator(sum(x + x**2 / 3 for x in bonds))
    assert H.dtype == float
    assert_allclose(qj.solve(H, lowest=1).energies, -16 / 3, rtol=1e-10)


def test_where():
    space = qj.Space([F] * 4, particles=(2, 2))
    doubles = sum(0.1 * n(i, "up") * n(i, "down") for i in range(4))
    counts = space.basis.prod(axis=1).sum(axis=1)
    for k in range(4):
        assert_array_equal(space.where(doubles, 0.1 * k), np.flatnonzero(counts == k))
