"""Long products and long sums: judged as a whole, at any length."""

import copy
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from kronecker import Dense

import qbox_jax as qj
from qbox_jax.ops import (
    Boson,
    Fermion,
    Sm,
    Sp,
    Spin,
    SpinlessFermion,
    Sx,
    Sy,
    Sz,
    a,
    adag,
    c,
    cdag,
    local,
    n,
)


@pytest.mark.parametrize("length", [6, 1200])
def test_a_term_with_a_long_string_of_parities_is_seen(length):
    space = qj.Space([SpinlessFermion()] * length, particles=1)
    hop = sum(cdag(i) * c(i + 1) for i in range(length - 1))
    with pytest.raises(qj.InputError, match="leaves the sector"):
        space.operator(hop + 1e-6 * cdag(0) * cdag(length - 1))
    with pytest.raises(qj.InputError, match="not Hermitian"):
        qj.solve(space.operator(hop + hop.dag + 1e-6 * cdag(0) * c(length - 1)), lowest=1)


@pytest.mark.parametrize("length", [4, 80])
def test_a_term_with_a_long_string_of_projectors_is_seen_beside_short_ones(length):
    space = qj.Space([Spin()] * length, sz=length / 2 - 2)
    ups = math.prod(Sp(i) * Sm(i) for i in range(2, length))
    bond = Sx(0) * Sx(1) + Sy(0) * Sy(1)
    with pytest.raises(qj.InputError, match="leaves the sector"):
        space.operator(bond + 1e-5 * Sp(0) * Sp(1) * ups)
    with pytest.raises(qj.InputError, match="not Hermitian"):
        qj.solve(space.operator(bond + Sz(3) + 1e-5j * ups), lowest=1)
    difference = space.operator(bond * ups) @ np.ones(space.size)
    assert not difference.any()  # the string leaves only the state in which 0 and 1 are both down


def test_projectors_that_add_up_to_nothing_may_leave_the_sector():
    up, down = (lambda i: Sp(i) * Sm(i)), (lambda i: Sm(i) * Sp(i))
    first_up = sum(math.prod(map(down, range(1, k))) * up(k) for k in range(1, 60))
    nothing = first_up + math.prod(map(down, range(1, 60))) - 1
    space = qj.Space([Spin()] * 60, sz=-29)
    assert not space.operator(Sp(0) * nothing).to_sparse().nnz


@pytest.mark.parametrize(("length", "sz"), [(2, 0), (4, 0), (5, 1.5), (12, 0), (21, 8.5)])
def test_the_global_spin_flip_reverses_the_basis(length, sz):
    space, flipped = (qj.Space([Spin()] * length, sz=x) for x in (sz, -sz))
    flip, vector = math.prod(2 * Sx(i) for i in range(length)), np.arange(1.0, 1 + space.size)
    np.testing.assert_array_equal(space.operator(flip, into=flipped) @ vector, vector[::-1])
    if sz:
        with pytest.raises(qj.InputError, match=r"leaves the sector|the limit is"):
            space.operator(flip)


def test_a_string_of_pauli_matrices_is_hermitian_and_a_shorter_one_leaves():
    space = qj.Space([Spin()] * 8, sz=0)
    letters = [Sx, Sy, Sy, Sx, Sy, Sx, Sx, Sx]
    H = space.operator(math.prod(2 * S(i) for i, S in enumerate(letters)))
    dense, matrix = Dense(space.sites), 1
    for i, S in enumerate(letters):
        matrix = np.dot(matrix, 2 * dense.operators(i)[2 if S is Sx else 3][1])
    rows = dense.rows(sz=0)[0]
    np.testing.assert_array_equal(H.to_sparse().toarray(), matrix[np.ix_(rows, rows)])
    np.testing.assert_allclose(qj.solve(H).energies, np.repeat([-1, 1], 35), atol=1e-14)
    with pytest.raises(qj.InputError, match="leaves the sector"):
        qj.Space([Spin()] * 10, sz=0).operator(math.prod(Sx(i) for i in range(8)))


def test_larger_spins_and_fermions_are_flipped_too():
    space = qj.Space([Spin(1)] * 3, sz=0)
    flip = space.operator(math.prod(local(i, np.eye(3)[::-1]) for i in range(3)))
    np.testing.assert_array_equal(flip.to_sparse().toarray(), np.eye(7)[::-1])
    space = qj.Space([Fermion()] * 2, particles=(1, 1))
    flip = space.operator(4 * Sx(0) * Sx(1)).to_sparse().toarray()
    np.testing.assert_array_equal(flip, np.diag([0, 1, 1, 0])[::-1])


@pytest.mark.parametrize("particles", [2, 3])
def test_a_string_of_thirty_parities(particles):
    space = qj.Space([SpinlessFermion()] * 30, particles=particles)
    factors = [1 - 2 * n(i) for i in range(30)]
    from_the_right = 1
    for factor in factors:
        from_the_right = factor * from_the_right
    for string in math.prod(factors), from_the_right.dag:
        np.testing.assert_array_equal(space.operator(string).diagonal(), (-1) ** particles)
    space = qj.Space([Fermion()] * 30, particles=(1, particles - 1))
    string = math.prod((1 - 2 * n(i, "up")) * (1 - 2 * n(i, "down")) for i in range(30))
    np.testing.assert_array_equal(space.operator(string).diagonal(), (-1) ** particles)


@pytest.mark.parametrize("seed", range(3))
def test_products_of_sums_on_single_sites(seed):
    random, dense = np.random.default_rng(seed), Dense([Fermion(), Boson(3), SpinlessFermion()])
    expression, matrix = 1, dense.unit
    for i in [1, 2, 1, 2, 1, 0, 2, 1, 0]:
        choices = dense.operators(i)
        (x, X), (y, Y) = (choices[k] for k in random.integers(len(choices), size=2))
        number = random.normal(size=2) @ [1, 1j]
        expression = expression * (number + x * y)
        matrix = matrix @ (number * dense.unit + X @ Y)
    rows = dense.rows()[0]
    space, matrix = qj.Space(dense.sites), matrix[np.ix_(rows, rows)]
    for mine, right in (expression, matrix), (expression.dag, matrix.conj().T):
        np.testing.assert_allclose(space.operator(mine).to_sparse().toarray(), right, atol=1e-10)


def test_a_high_power_of_a_sum_on_one_site():
    power = qj.Space([Boson(40)]).operator((a(0) + adag(0)) ** 30)
    assert power.diagonal()[0] == pytest.approx(math.prod(range(1, 30, 2)), rel=1e-13)
    with pytest.raises(qj.InputError, match="a acts on a Boson"):
        qj.Space([Spin()]).operator(Sz(0) ** 5 * (Sx(0) + Sz(0)) ** 5 * (1 + a(0)))


def test_what_multiplies_out_too_far_is_refused_at_once():
    total = sum(Sx(i) for i in range(20))
    with pytest.raises(qj.MemoryLimitError, match=r"512,000,000,000 terms.* limit is 4,194,304"):
        total**9
    with pytest.raises(qj.MemoryLimitError, match="64,000,000 terms"):
        total**3 * total**3
    with pytest.raises(qj.MemoryLimitError, match="100,000 levels"):
        qj.Space([Boson(100_000)] * 3, particles=150_000)


def test_bosons_of_very_many_levels():
    x = qj.Space([Boson(100_000)]).operator(a(0) + adag(0)).to_sparse()
    np.testing.assert_allclose(x.diagonal(1), np.sqrt(np.arange(1, 100_000)), rtol=1e-15)
    assert qj.Space([Boson(100_000)] * 8, particles=20).size == math.comb(27, 7)


def test_a_long_sum_is_pickled_and_copied():
    for clone in copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)):
        total = clone(sum(k * Sz(k) for k in range(5000)))
        assert list(total.terms.values()) == list(range(5000))


def test_threads_that_read_one_sum_count_each_term_once():
    sums, interval = [Sz(0) + Sz(1) + Sz(2) for _ in range(5000)], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            shown = set().union(*pool.map(lambda _: set(map(repr, sums)), range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert shown == {"Sz(0) + Sz(1) + Sz(2)"}


@pytest.mark.slow
def test_a_displaced_oscillator_of_very_many_levels():
    """Lanczos alone would need thousands of steps, since the spectrum is so wide."""
    H = qj.Space([Boson(51_000)]).operator(a(0) + adag(0) + n(0))
    found = qj.solve(H, lowest=1)
    assert found.energies[0] == pytest.approx(-1, abs=1e-10)
    assert found.converged.all()
    assert found.products < 1500
