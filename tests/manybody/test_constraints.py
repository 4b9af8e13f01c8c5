import functools
import itertools
import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj
from qbox_jax.ops import Boson, Fermion, Level, Spin, SpinlessFermion, Sx, Sz, c, dot, hop, local, n

WEIGHTS = [0.1, 0.2, 0.3, 0.7, 0.1, 0.4]
CLOCK = np.diag(np.exp(2j * np.pi * np.arange(3) / 3))


def up(i):
    return Sz(i) + 0.5


def blockade(L, reach=1):
    return [up(i) * up((i + r) % L) for i in range(L) for r in range(1, reach + 1)]


def single(L):
    return [(n(i, "up") * n(i, "down"), 0) for i in range(L)]


def shift(L, sector=0):
    return qj.Symmetry(np.roll(np.arange(L), -1), sector=sector)


def dense(space, expression, into=None):
    return space.operator(expression, into=into).to_sparse().toarray()


def allowed_rows(full, constraints):
    masks = [
        abs(dense(full, x).diagonal() - float(np.real(y)) - 1j * np.imag(y)) < 1e-9
        for x, y in constraints
    ]
    return np.flatnonzero(np.all(masks, axis=0))


def hops(L):
    return sum((1 + 0.1 * i) * hop(i, (i + 1) % L) + 0.3 * i * n(i) for i in range(L))


CASES = {
    "blockade": ([Spin()] * 7, {}, [(sum(blockade(7)), 0)], sum(Sx(i) for i in range(7))),
    "bonds": ([Spin()] * 7, {"sz": -1.5}, [(x, 0) for x in blockade(7)], dot(0, 1) + dot(2, 5)),
    "t-J": ([Fermion()] * 4, {"particles": 3}, single(4), hops(4) + dot(0, 2)),
    "dipole": (
        [Boson(3)] * 5,
        {"particles": 4},
        [(sum(i * n(i) for i in range(5)), 8)],
        hop(0, 1) * hop(3, 4) + hop(1, 2) * hop(2, 3) + hop(2, 3) * hop(1, 2),
    ),
    "weights": (
        [SpinlessFermion()] * 6,
        {},
        [(sum(x * n(i) for i, x in enumerate(WEIGHTS)), Fraction(4, 5))],
        hop(0, 4) + hop(1, 2) * hop(3, 5),
    ),
    "parity": (
        [SpinlessFermion()] * 8,
        {},
        [(math.prod(1 - 2 * n(i) for i in range(8)), -1)],
        hops(8) + c(0) * c(3) + (c(0) * c(3)).dag,
    ),
    "clock": (
        [Level(3)] * 4,
        {},
        [(math.prod(local(i, CLOCK) for i in range(4)), CLOCK[1, 1])],
        local(0, np.ones((3, 3))) * local(2, np.ones((3, 3))),
    ),
    "Gauss": (
        [SpinlessFermion()] * 4 + [Spin(1)] * 4,
        {},
        [(Sz(4 + i) - Sz(4 + (i - 1) % 4) - n(i), -(i % 2)) for i in range(4)],
        sum(hop(i, (i + 1) % 4) * Sx(4 + i) for i in range(4)),
    ),
    "diagonal in sum": ([Spin(1)] * 3, {}, [(dot(0, 0) + Sz(1) ** 2, 3)], dot(0, 1) + Sx(2)),
}


@pytest.mark.parametrize("name", CASES)
def test_against_dense_projection(name):
    sites, sector, constraints, H = CASES[name]
    space = qj.Space(sites, constraints=constraints, **sector)
    full, rows = space.full, allowed_rows(space.full, constraints)
    assert 1 < len(rows) < full.size
    assert_array_equal(space.basis, full.basis[rows])
    assert_array_equal(space.index(full.labels(rows)), np.arange(len(rows)))
    assert_array_equal(space.to_full(np.eye(space.size)), np.eye(full.size)[:, rows])
    whole = dense(full, H)
    assert_allclose(dense(space, H), whole[np.ix_(rows, rows)], atol=1e-14)
    assert_allclose(dense(space, H, into=full), whole[:, rows], atol=1e-14)
    with pytest.raises(qj.InputError, match="not in the basis"):
        space.index(full.basis[np.setdiff1d(np.arange(full.size), rows)[0]])


@pytest.mark.parametrize("seed", range(30))
def test_random_polynomials(seed):
    rng = np.random.default_rng(seed)
    sites = [[Spin(), Spin(1.5), Fermion(), Boson(3)][k] for k in rng.integers(4, size=4)]
    factors = [Sz(i) if isinstance(x, Spin) else n(i) for i, x in enumerate(sites)]
    full, constraints = qj.Space(sites), []
    state = rng.integers(full.size)
    for _ in range(rng.integers(1, 3)):
        words = [rng.integers(4, size=rng.integers(1, 6)) for _ in range(4)]
        total = sum(rng.choice([-1, 1, 0.3]) * math.prod(factors[i] for i in x) for x in words)
        constraints.append((total, dense(full, total)[state, state]))
    space = qj.Space(sites, constraints=constraints)
    assert_array_equal(space.basis, full.basis[allowed_rows(full, constraints)])


def test_lucas_numbers():
    lucas = functools.cache(lambda k: 2 - k if k < 2 else lucas(k - 1) + lucas(k - 2))
    for L in 3, 10, 23:
        one = qj.Space([Spin()] * L, constraints=[(sum(blockade(L)), 0)])
        each = qj.Space([Spin()] * L, constraints=((x, 0) for x in blockade(L)))
        assert one.size == each.size == lucas(L)
        assert_array_equal(one.basis, each.basis)
    with pytest.raises(qj.MemoryLimitError, match=f"{lucas(64):,} states"):
        qj.Space([Spin()] * 64, constraints=[(sum(blockade(64)), 0)])
    with pytest.raises(qj.MemoryLimitError, match=f"{math.comb(30, 4) * math.comb(26, 13):,} st"):
        qj.Space([Fermion()] * 30, particles=(13, 13), constraints=single(30))


def test_a_sparse_space_of_a_hundred_sites():
    """With at most one excitation, the sum of Sx joins the vacuum to 100 states."""
    pairs = sum(up(i) * up(j) / (j - i) for i, j in itertools.combinations(range(100), 2))
    space = qj.Space([Spin()] * 100, constraints=[(pairs, 0)])
    assert space.size == 101
    assert_allclose(np.linalg.eigvalsh(dense(space, sum(map(Sx, range(100)))))[0], -5)
    assert space.labels(space.where(Sz(0), 0.5)) == ["↑" + "↓" * 99]


def test_the_ice_rule_with_links_that_are_listed_far_apart():
    def link(x, y, direction):
        return Sz(16 * direction + 4 * (x % 4) + y % 4)

    vertices = itertools.product(range(4), repeat=2)
    rule = [
        (link(x, y, 0) + link(x, y, 1) - link(x - 1, y, 0) - link(x, y - 1, 1), 0)
        for x, y in vertices
    ]
    space = qj.Space([Spin()] * 32, constraints=rule)
    assert space.size == 2970  # the Eulerian orientations of the 4 x 4 torus
    assert (np.diff(space.basis @ 2 ** np.arange(32)[::-1]) > 0).all()


def test_t_j_is_the_limit_of_a_large_repulsion():
    bonds, U = qj.models.ring(4), 1e4
    half, doped = (
        qj.Space([Fermion()] * 4, particles=x, constraints=single(4)) for x in [(2, 2), (1, 2)]
    )
    kinetic = -sum(hop(i, j) for i, j in bonds)
    H = kinetic + 4 / U * sum(dot(i, j) - n(i) * n(j) / 4 for i, j in bonds)
    hubbard = kinetic + U * sum(x for x, _ in single(4))
    for space, error in (half, 1e-9), (doped, 10 / U):
        exact = np.linalg.eigvalsh(dense(space.full, hubbard))[: space.size]
        assert_allclose(np.linalg.eigvalsh(dense(space, H)), exact, rtol=0, atol=error)
    assert_allclose(np.linalg.eigvalsh(dense(half, H))[0], -3 * 4 / U)
    rows = [allowed_rows(x.full, single(4)) for x in (doped, half)]
    expected = dense(half.full, c(2, "up"), into=doped.full)[np.ix_(*rows)]
    assert_array_equal(dense(half, c(2, "up"), into=doped), expected)


@pytest.mark.parametrize(
    ("sites", "sector", "constraints", "H"),
    [
        ([Spin()] * 8, {}, [(x, 0) for x in blockade(8)], sum(Sx(i) + Sz(i) for i in range(8))),
        (
            [Fermion()] * 5,
            {"particles": (2, 2)},
            single(5),
            sum(hop(i, (i + 1) % 5) for i in range(5)),
        ),
    ],
)
def test_the_momenta_share_the_spectrum(sites, sector, constraints, H):
    L, space = len(sites), functools.partial(qj.Space, sites, constraints=constraints, **sector)
    whole = qj.solve(space().operator(H))
    momenta = whole.quantum_numbers({"T": shift(L)})["T"]
    for k in range(L):
        own = abs(momenta - np.exp(-2j * np.pi * k / L)) < 1e-9
        levels = np.linalg.eigvalsh(dense(space(symmetries=[shift(L, k)]), H))
        assert_allclose(levels, whole.energies[own], atol=1e-12)


def test_a_symmetry_must_keep_the_set_of_states_but_not_each_constraint():
    dipole, mirror = sum(i * Sz(i) for i in range(8)), qj.Symmetry(range(8)[::-1])
    space = functools.partial(qj.Space, [Spin()] * 8, sz=0, constraints=[(dipole, 0)])
    halves = [space(symmetries=[qj.Symmetry(flip=True, sector=k)]).size for k in (0, 1)]
    assert halves == [4, 4]
    assert 4 <= space(symmetries=[mirror]).size <= 8
    with pytest.raises(qj.InputError, match="constraints break the symmetry"):
        space(symmetries=[shift(8)])
    with pytest.raises(qj.InputError, match="constraints break the symmetry"):
        qj.Space(
            [Spin()] * 4, symmetries=[qj.Symmetry(flip=True)], constraints=[(up(0) * up(1), 0)]
        )


def test_a_gradient():
    def ground(detuning):
        space = qj.Space([Spin()] * 6, constraints=[(sum(blockade(6)), 0)])
        H = space.operator(sum(Sx(i) - detuning * up(i) for i in range(6)))
        return qj.solve(H, lowest=1).energies[0]

    assert_allclose(jax.grad(ground)(0.3), (ground(0.30001) - ground(0.29999)) / 2e-5, rtol=1e-8)


def test_no_state_and_no_constraint():
    sites = [Spin()] * 4
    for pair in (Sz(0) + Sz(3), 0.5), (0 * Sz(0), 1), (Sz(0), 0.5j):
        for symmetries in [], [shift(4)]:
            empty = qj.Space(sites, symmetries=symmetries, constraints=[pair])
            assert empty.size == len(empty.basis) == 0
    with pytest.raises(qj.InputError, match="has no states"):
        qj.solve(empty.operator(1))
    assert qj.Space(sites, constraints=[]) == qj.Space(sites)
    assert qj.Space(sites, constraints=[(0 * Sz(0), 0)]).size == 16
    one, same, other = (qj.Space(sites, constraints=[(up(i), 0)]) for i in (0, 0, 1))
    assert one == same != other


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([(Sz(0), 0.5), (dot(0, 1), 0)], r"constraint 1: .*diagonal.*S[pm]\(0\)"),
        ((Sz(0), 0.5), "list of pairs"),
        (Sz(0), "list of pairs"),
        ([(0.5, Sz(0))], "list of pairs"),
        ([(Sz(0), [0, 1])], "one number"),
        ([(Sz(0), np.nan)], "finite"),
        ([(Sz(2), 0)], "only the sites 0 to 1"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises(qj.InputError, match=message):
        qj.Space([Spin()] * 2, constraints=constraints)


def test_traced_constraints_are_refused():
    for pair in (lambda x: (x * Sz(0), 1)), (lambda x: (Sz(0), x)):
        with pytest.raises(qj.InputError, match="traced"):
            jax.jit(lambda x, pair=pair: qj.Space([Spin()], constraints=[pair(x)]).size)(0.5)
