"""Symmetry sectors, against dense matrices that are made without them."""

import dataclasses
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from symmetric import mirror, projector, random_terms, ring, shift

import qbox_jax as qj
from qbox_jax import ops
from qbox_jax.ops import Boson, Fermion, Level, Spin, SpinlessFermion, Sz

FLIP = qj.Symmetry(flip=True)
CASES = {
    "spins": ([Spin()] * 6, {"sz": 0}),
    "qubits": ([Level(2)] * 5, {}),
    "spin 1": ([Spin(1)] * 4, {"sz": 0}),
    "spin 3/2": ([Spin(1.5)] * 3, {}),
    "bosons": ([Boson(3)] * 4, {"particles": 4}),
    "spinless": ([SpinlessFermion()] * 6, {"particles": 4}),
    "pairing": ([SpinlessFermion()] * 5, {}),
    "hubbard": ([Fermion()] * 4, {"particles": (2, 2)}),
    "any spin": ([Fermion()] * 3, {}),
    "kondo": ([Fermion(), Spin(), SpinlessFermion()] * 2, {"sz": 0, "particles": 3}),
    "levels": ([Level(3), Fermion()] * 2, {"particles": 2}),
}


def random_symmetries(sites, rng):
    """One or two, which seldom commute."""
    flips = any(isinstance(x, Spin | Fermion) or x == Level(2) for x in sites)
    found = []
    for _ in range(rng.integers(1, 3)):
        images = np.arange(len(sites))
        for kind in dict.fromkeys(sites):
            own = [i for i, site in enumerate(sites) if site == kind]
            images[own] = rng.permutation(own)
        found.append(qj.Symmetry(images, flip=flips and rng.random() < 0.5))
    return found


def sectors(symmetries):
    for numbers in itertools.product(*(range(x.order) for x in symmetries)):
        yield [dataclasses.replace(x, sector=k) for x, k in zip(symmetries, numbers, strict=True)]


def states(space):
    return space.to_full(np.eye(space.size))


def dense(operator):
    return operator.to_sparse().toarray()


def levels(space, expression):
    return np.linalg.eigvalsh(dense(space.operator(expression)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_random_groups_and_terms(case, seed):
    (sites, charges), rng = CASES[case], np.random.default_rng([seed, len(case)])
    expression, matrix = random_terms(sites, charges, charges, seed)
    other = qj.Space(sites, **charges, symmetries=random_symmetries(sites, rng))
    every = list(sectors(random_symmetries(sites, rng)))
    for symmetries in [every[0], *(every[k] for k in rng.permutation(len(every))[:3])]:
        wanted = projector(sites, symmetries, **charges)
        try:
            space = qj.Space(sites, **charges, symmetries=symmetries)
        except qj.InputError:
            assert not wanted.any()
            continue
        basis = states(space)
        assert space.size == round(np.trace(wanted).real)
        assert_allclose(basis @ basis.conj().T, wanted, atol=1e-12)
        assert_allclose(space.from_full(basis), np.eye(space.size), atol=1e-12)
        for into in space, other, space.full:
            operator = space.operator(expression, into=into)
            assert_allclose(dense(operator), states(into).conj().T @ matrix @ basis, atol=1e-11)
        own = space.operator(expression, into=space)
        assert_allclose(own.diagonal(), np.diag(dense(own)), atol=1e-12)


@pytest.mark.parametrize(
    ("sites", "charges", "term"),
    [
        ([Spin()] * 8, {"sz": 0}, lambda i, j: ops.dot(i, j) + 0.3 * Sz(i)),
        ([Spin(1)] * 5, {}, lambda i, j: ops.dot(i, j) ** 2 + ops.Sy(i) * ops.Sy(j) + ops.Sx(i)),
        (
            [Fermion()] * 4,
            {"particles": (2, 2)},
            lambda i, j: ops.hop(i, j) + ops.n(i) ** 2 + Sz(i),
        ),
        ([Fermion()] * 4, {"particles": 3}, lambda i, j: ops.hop(i, j) + ops.dot(i, j)),
    ],
)
def test_the_sectors_together_have_the_whole_spectrum(sites, charges, term):
    H = ring(len(sites), term)
    spaces = [qj.Space(sites, **charges, symmetries=x) for x in sectors([shift(len(sites)), FLIP])]
    found = np.concatenate([levels(space, H) for space in spaces])
    assert_allclose(np.sort(found), levels(spaces[0].full, H), atol=1e-11)
    assert len(set(spaces)) == len(spaces)
    assert [x.operator(H).dtype.kind for x in spaces[:3]] == ["f", "f", "c"]


@pytest.mark.parametrize(("length", "sector"), [(7, 2), (60, 7), (100, 0), (100, 31)])
def test_two_fermions_on_a_ring_with_flux(length, sector):
    """The flux tells k from -k. States of 60 sites fill a word, and those of 100 need two."""
    move = ring(length, lambda i, j: np.exp(0.3j) * ops.cdag(j) * ops.c(i))
    space = qj.Space([SpinlessFermion()] * length, particles=2, symmetries=[shift(length, sector)])
    band = 2 * np.cos(2 * np.pi * np.arange(length) / length - 0.3)
    pairs = [x for x in itertools.combinations(range(length), 2) if sum(x) % length == sector]
    assert_allclose(levels(space, move + move.dag), np.sort(band[pairs].sum(axis=1)), atol=1e-12)


@pytest.mark.parametrize(
    ("sites", "before", "after", "local"),
    [
        ([Spin()] * 6, {"sz": 0}, {"sz": 0}, Sz),
        ([Spin()] * 6, {"sz": 0}, {"sz": 1}, ops.Sp),
        ([Fermion()] * 4, {"particles": (2, 2)}, {"particles": (2, 1)}, lambda i: ops.c(i, "down")),
    ],
)
def test_a_fourier_sum_adds_its_momentum(sites, before, after, local):
    length, odd = len(sites), qj.Symmetry(flip=True, sector=1)
    space = qj.Space(
        sites, **before, symmetries=[shift(length, length // 2), mirror(length, 1), odd]
    )
    wave = sum(np.exp(2j * np.pi * x / length) * local(x) for x in range(length))
    into = qj.Space(sites, **after, symmetries=[shift(length, length // 2 + 1)])
    wanted = space.full.operator(wave, into=into.full) @ states(space)
    assert abs(wanted).max() > 0.1
    assert_allclose(
        into.to_full(space.operator(wave, into=into) @ np.eye(space.size)), wanted, atol=1e-12
    )
    wrong = qj.Space(sites, **after, symmetries=[shift(length, length // 2 - 1)])
    with pytest.raises(qj.InputError, match=f"leads into the sector {length // 2 + 1} of"):
        space.operator(wave, into=wrong)


def test_states_are_named_by_any_member_of_their_orbit():
    space = qj.Space([Spin()] * 4, sz=0, symmetries=[shift(4)])
    assert space.labels([0, 1]) == ["↓↓↑↑", "↓↑↓↑"]
    assert space.basis.tolist() == [[0, 0, 1, 1], [0, 1, 0, 1]]
    assert space.index(["udud", "uddu"]).tolist() == [1, 0]
    assert space.where(ring(4, lambda i, j: Sz(i) * Sz(j)), -1).tolist() == [1]
    assert space == qj.Space([Spin()] * 4, sz=0, symmetries=[shift(4, 4, step=-1)]) != space.full
    assert pickle.loads(pickle.dumps(space)) == space
    with pytest.raises(qj.InputError, match="not in the basis"):
        qj.Space([Spin()] * 4, sz=0, symmetries=[shift(4, 1)]).index("udud")


def test_an_empty_sector():
    space = qj.Space([Spin()] * 4, sz=2, symmetries=[shift(4, 1)])
    H = space.operator(ring(4))
    assert (space.size, space.basis.shape, H.to_sparse().shape) == (0, (0, 4), (0, 0))
    assert (H @ np.zeros(0)).shape == H.diagonal().shape == (0,)
    assert space.to_full(np.zeros(0)).tolist() == [0]
    with pytest.raises(qj.InputError, match="has no states"):
        qj.solve(H, lowest=1)


def test_a_gradient_in_all_the_bonds():
    space = qj.Space([Spin()] * 8, sz=0, symmetries=[shift(8, 1)])
    bonds = [ops.dot(i, (i + 1) % 8) for i in range(8)]

    def operator(J):
        return space.operator(sum(x * y for x, y in zip(jnp.unstack(J), bonds, strict=True)))

    state = space.to_full(np.linalg.eigh(dense(operator(np.ones(8))))[1][:, 0])
    wanted = [np.vdot(state, dense(space.full.operator(bond)) @ state).real for bond in bonds]
    gradient = jax.grad(lambda J: qj.solve(operator(J), lowest=1).energies[0])(jnp.ones(8))
    assert_allclose(gradient, wanted, atol=1e-9)

    def probe(J, vector):
        H = operator(J)
        return space.to_full(H @ space.from_full(vector) + H.diagonal())

    found = jax.jit(jax.vmap(probe, (0, None)))(jnp.array([[2.0] * 8, [1.0] * 7 + [2]]), state)
    assert_allclose(found[0], probe(np.full(8, 2.0), state), atol=1e-12)
    assert np.isnan(found[1]).any()


@pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")
def test_solvers_and_boxes_take_the_reduced_operator():
    space = qj.Space([Spin()] * 14, sz=0, symmetries=[shift(14, 3), FLIP])
    H = space.operator(ring(14) + 0.3 * ring(14, distance=2))
    matrix = dense(H)
    exact = np.linalg.eigvalsh(matrix)
    assert_allclose(qj.solve(H, lowest=2).energies, exact[:2], atol=1e-9)
    assert_allclose(
        qj.effective_hamiltonian(H, [5, 9]).matrix,
        qj.effective_hamiltonian(matrix, [5, 9]).matrix,
        atol=1e-7,
    )
    inverse = np.linalg.inv((1 + 1j) * np.eye(space.size) - matrix)
    assert_allclose(
        qj.green(qj.tridiagonalize(H, [5, 9]), 1 + 1j), inverse[np.ix_([5, 9], [5, 9])], atol=1e-8
    )


def four(*symmetries, **charges):
    return qj.Space([Spin()] * 4, symmetries=symmetries, **charges)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qj.Symmetry([0, 0, 1]), "no permutation.*0 stands in it 2 times"),
        (lambda: qj.Symmetry([1, 2, 3]), "no permutation.*holds 3"),
        (lambda: qj.Symmetry([[0, 1]]), "list of sites"),
        (lambda: qj.Symmetry(), "needs a permutation"),
        (lambda: shift(4, np.pi), "sector must be an integer"),
        (lambda: four([1, 2, 3, 0]), "symmetries must be a list"),
        (lambda: four(shift(5)), "5 sites, but the space has 4"),
        (lambda: qj.Space([Spin(), Spin(1)], symmetries=[shift(2)]), "mixes kinds of site"),
        (lambda: four(FLIP, sz=1), "turns sz=1 into -1"),
        (lambda: qj.Space([Fermion()] * 2, particles=(1, 0), symmetries=[FLIP]), "leaves the S_z"),
        (lambda: qj.Space([Boson(3)], symmetries=[FLIP]), "needs a site"),
        (lambda: four(shift(4, 1), mirror(4)), "no such character"),
        (
            lambda: four(shift(4)).operator(ring(4) + 1e-8 * Sz(2) * Sz(3)),
            r"Sz\(2\) Sz\(3\) breaks",
        ),
        (
            lambda: four(FLIP).operator(ring(4, lambda i, j: ops.dot(i, j) + Sz(i))),
            r"term Sz\(.\) breaks",
        ),
        (lambda: four(FLIP, sz=0).operator(ring(4) + Sz(0)), r"term Sz\(0\) breaks"),
        (lambda: four(FLIP).to_full(np.ones(16)), r"shape \(8,\)"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(qj.InputError, match=message):
        call()
