"""dot, hop, one_body and kanamori, against closed forms and the levels of free particles."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from matrices import random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.ops import (
    Boson,
    Fermion,
    Spin,
    SpinlessFermion,
    Sx,
    Sy,
    Sz,
    a,
    adag,
    c,
    cdag,
    dot,
    hop,
    kanamori,
    one_body,
)

SPINS = ("up", "down")


def dense(expression, sites, **sector):
    return qj.Space(sites, **sector).operator(expression).to_sparse().toarray()


@pytest.mark.parametrize(("i", "j"), [(0, 1), (1, 2), (0, 0), (1, 1)])
def test_dot(i, j):
    sites = [Spin(3 / 2), Fermion(), Fermion()]
    expected = dense(sum(S(i) * S(j) for S in (Sx, Sy, Sz)), sites)
    assert_allclose(dense(dot(i, j), sites), expected, atol=1e-14)


def test_hop_takes_the_particles_of_its_sites_also_in_products():
    sites = [Fermion(), SpinlessFermion(), Boson(3), Fermion(), SpinlessFermion(), Boson(2)]
    moves = {
        (0, 3): sum(cdag(0, s) * c(3, s) for s in SPINS),
        (4, 1): cdag(4) * c(1),
        (2, 5): adag(2) * a(5),
        (3, 3): qj.ops.n(3),
    }
    pairs = [(hop(*bond), move + move.dag) for bond, move in moves.items()]
    pairs += [((x * y).dag, v * u) for (x, u), (y, v) in itertools.product(pairs[:3], repeat=2)]
    for ours, written in pairs:
        assert_allclose(dense(ours, sites), dense(written, sites), atol=1e-14)


@pytest.mark.parametrize(
    ("site", "rows", "copies", "choose"),
    [
        (Fermion(), 3, 2, itertools.combinations),
        (Fermion(), 6, 1, itertools.combinations),
        (SpinlessFermion(), 3, 1, itertools.combinations),
        (Boson(3), 3, 1, itertools.combinations_with_replacement),
    ],
)
def test_one_body_has_the_levels_of_free_particles(site, rows, copies, choose):
    t = random_hermitian(rows, 0, True)
    levels = np.linalg.eigvalsh(dense(one_body(t, [2, 0, 1]), [site] * 3, particles=2))
    expected = sorted(map(sum, choose(np.linalg.eigvalsh(t).repeat(copies), 2)))
    assert_allclose(levels, expected, atol=1e-13)


def test_the_order_of_rows_and_columns():
    t = np.zeros((4, 4), complex)
    t[1, 2] = 2j
    assert one_body(t, [5, 3]).terms == (2j * cdag(5, "down") * c(3, "up")).terms
    by_spin = [(i, s) for s in SPINS for i in (5, 3)]
    found = one_body(scipy.sparse.csr_array(t), by_spin)
    assert found.terms == (2j * cdag(3, "up") * c(5, "down")).terms
    sites = [SpinlessFermion()] * 4
    assert_allclose(dense(one_body(t, np.arange(4)), sites), dense(2j * cdag(1) * c(2), sites))
    assert not dense(one_body(0 * t, range(4)), sites).any()


def test_kanamori_multiplets():
    U, J = 4.0, 0.7
    expected = {
        2: [U - 3 * J] * 9 + [U - J] * 5 + [U + 2 * J],
        3: [3 * U - 9 * J] * 4 + [3 * U - 6 * J] * 10 + [3 * U - 4 * J] * 6,
    }
    for particles, levels in expected.items():
        matrix = dense(kanamori([2, 0, 1], U, J), [Fermion()] * 3, particles=particles)
        assert_allclose(np.linalg.eigvalsh(matrix), levels, atol=1e-13)


def test_traced_numbers_and_a_traced_matrix_whose_zeros_keep_the_sector():
    space = qj.Space([Fermion()] * 2, particles=(1, 1))
    t = np.kron(random_hermitian(2, 1, True), np.eye(2))

    def matrix(t, U, J):
        return space.operator(one_body(t, [0, 1]) + kanamori([0, 1], U, J)) @ np.eye(4)

    compiled = jax.jit(matrix)
    assert_allclose(compiled(t, 3.0, 0.5), matrix(t, 3.0, 0.5), atol=1e-14)
    assert np.isnan(compiled(t + 1, 3.0, 0.5)).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dense(hop(0, 1), [Spin()] * 2), r"site 0 is a Spin.*Sp\(i\)"),
        (lambda: dense(hop(0, 1), [Fermion(), SpinlessFermion()]), "site 1 is a SpinlessFermion"),
        (lambda: dense(hop(0, 2), [Fermion()] * 2), "only the sites 0 to 1"),
        (lambda: dense(one_body(np.eye(2), [0]), [SpinlessFermion()]), "no up and down"),
        (lambda: one_body(np.eye(3), [0, 1]), "2 x 2 for 2 sites, or 4 x 4"),
        (lambda: one_body(np.eye(2), [1, 1]), "site 1 is repeated"),
        (lambda: one_body(np.eye(2), [0, (1, "up")]), "all be pairs"),
        (lambda: one_body(np.eye(2), {0, 1}), "no order"),
        (lambda: kanamori([0, 1, 0], 1, 1), "site 0 is repeated"),
        (lambda: kanamori(3, 1, 1), "must be a list"),
        (lambda: kanamori([0, 1], [1, 2], 1), "one number"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(qj.InputError, match=message):
        make()
