"""``symmetries=True`` against dense `eigh` of the whole H."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import qbox_jax as qj
from qbox_jax.ops import Boson, Fermion, Spin, SpinlessFermion, Sx, Sz, c, cdag, dot, hop, n


def dense(H):
    return H.to_sparse().toarray()


def des_cloizeaux(levels, states, model):
    unitary = scipy.linalg.polar(model.conj().T @ states)[0]
    return unitary * levels @ unitary.conj().T


def lowest_heff(H, rows):
    levels, states = np.linalg.eigh(dense(H))
    return des_cloizeaux(levels[: len(rows)], states[:, : len(rows)], np.eye(H.size)[:, rows])


def check(H, spectrum, levels):
    states = spectrum.states
    assert spectrum.converged.all()
    np.testing.assert_allclose(spectrum.energies, levels, atol=1e-9)
    np.testing.assert_allclose(dense(H) @ states, states * levels, atol=1e-8)
    np.testing.assert_allclose(states.conj().T @ states, np.eye(len(levels)), atol=1e-9)


def hubbard(U=9.0, **options):
    return qj.models.hubbard(qj.models.ring(4), U=U, **options)


def random_model(seed):
    """Random terms, summed over a group: a ring's, that of all permutations, or a random one."""
    rng = np.random.default_rng(seed)
    site, count, sector, move, charge = [
        (Spin(), 6, {"sz": 0}, dot, Sz),
        (Fermion(), 4, {"particles": (2, 2)}, hop, n),
        (SpinlessFermion(), 6, {}, lambda i, j: cdag(i) * (cdag(j) + 1j * c(j)), n),
        (Spin(1), 4, {}, lambda i, j: Sx(i) * Sx(j), Sz),
        (Boson(3), 5, {"particles": 3}, hop, n),
        (SpinlessFermion(), 6, {"particles": 2}, hop, n),
        (Fermion(), 3, {"particles": 3}, hop, n),
    ][seed % 7]
    sites = np.arange(count)
    group = [
        [step * (sites + k) % count for k in sites for step in (1, -1)],
        list(itertools.permutations(sites)),
        [rng.permutation(count)],
    ][seed % 3]
    while len(group) < 60 and seed % 3 == 2:
        group.append(group[0][group[-1]])
    total = 0
    for x, y in rng.normal(size=(3, 2)):
        pair = rng.permutation(count)[:2]
        for i, j in {tuple(np.take(g, pair).tolist()) for g in group}:
            total += x * move(i, j) + y * charge(i) * charge(j)
    return qj.Space([site] * count, **sector).operator(total + total.dag)


@pytest.mark.parametrize("seed", range(14))
def test_no_level_is_missed_or_doubled(seed):
    H = random_model(seed)
    levels = np.linalg.eigvalsh(dense(H))
    spectrum = qj.solve(H, symmetries=True)
    check(H, spectrum, levels)
    assert spectrum.symmetries
    for numbers in np.unique(spectrum.sectors, axis=0)[:4]:
        pairs = zip(spectrum.symmetries, numbers, strict=True)
        own = [qj.Symmetry(x.permutation, sector=k, flip=x.flip) for x, k in pairs]
        sector = qj.Space(H.space.sites, sz=H.space.sz, particles=H.space.particles, symmetries=own)
        inside = sector.from_full(spectrum.states[:, (spectrum.sectors == numbers).all(axis=1)])
        np.testing.assert_allclose(inside @ inside.conj().T, np.eye(sector.size), atol=1e-9)
    if seed < 7:
        check(H, qj.solve(H, lowest=9, symmetries=True), levels[:9])
        low, high = levels[4] - 1e-6, levels[12] + 1e-6
        inside = levels[(levels > low) & (levels < high)]
        check(H, qj.solve(H, window=(low, high), symmetries=True), inside)


def test_the_levels_of_a_ring_carry_their_momenta():
    space = qj.Space([SpinlessFermion()] * 5, particles=1)
    right = sum(np.exp(0.2j) * cdag((i + 1) % 5) * c(i) for i in range(5))
    spectrum = qj.solve(space.operator(right + right.dag), symmetries=True)
    assert spectrum.symmetries == (qj.Symmetry([1, 2, 3, 4, 0]),)
    momenta = 2 * np.pi * spectrum.sectors[:, 0] / 5
    np.testing.assert_allclose(spectrum.energies, 2 * np.cos(momenta - 0.2), atol=1e-12)
    assert "sectors are those of Symmetry([1, 2, 3, 4, 0])" in repr(spectrum)


def test_a_sector_that_holds_most_levels_is_asked_again():
    space = qj.Space([Spin(3)] * 2)
    H = space.operator(-dot(0, 1) + 0.01 * (Sz(0) + Sz(1)))
    spectrum = qj.solve(H, lowest=13, symmetries=True)
    check(H, spectrum, np.linalg.eigvalsh(dense(H))[:13])
    assert not spectrum.sectors.any()
    check(H, qj.solve(H, lowest=99, symmetries=True), np.linalg.eigvalsh(dense(H)))
    check(H, qj.solve(H, window=(50, 60), symmetries=True), np.zeros(0))


@pytest.mark.parametrize("kind", ["rows", "one row", "vectors", "complex", "random"])
def test_a_model_space_keeps_its_coupled_levels(kind):
    H, rng = hubbard(), np.random.default_rng(0)
    rows = H.index(["↑↓↑↓"]) if kind == "one row" else H.model_space
    vectors = np.eye(H.size)[:, rows]
    if kind in ("vectors", "complex"):
        vectors = (
            vectors @ scipy.linalg.qr(rng.normal(size=(6, 6)) + (1j if kind == "complex" else 0))[0]
        )
    elif kind == "random":
        vectors = scipy.linalg.orth(rng.normal(size=(H.size, 2)))
    levels, states = np.linalg.eigh(dense(H))
    coupled = []
    for own in np.split(np.arange(H.size), np.flatnonzero(np.diff(levels) > 1e-9) + 1):
        coupled += [levels[own[0]]] * np.linalg.matrix_rank(vectors.conj().T @ states[:, own], 1e-9)
    spectrum = qj.solve(H, rows if "row" in kind else vectors, symmetries=True)
    check(H, spectrum, coupled)
    assert spectrum.weights.sum() == pytest.approx(vectors.shape[1])
    order = np.prod([x.order for x in spectrum.symmetries])
    assert order == {"one row": 4, "random": 1}.get(kind, 8)
    assert (kind == "random") == any("split nothing" in note for note in spectrum.notes)


@pytest.mark.parametrize("states", ["overlap", "lowest", -0.5, range(6), "earlier"])
def test_every_kind_of_states_gives_the_real_heff(states):
    H = hubbard()
    if states == "earlier":
        states = qj.effective_hamiltonian(hubbard(10.0), H.model_space)
    heff = qj.effective_hamiltonian(H, H.model_space, states=states, symmetries=True)
    assert heff.converged
    assert heff.matrix.dtype == float
    np.testing.assert_allclose(heff.matrix, lowest_heff(H, H.model_space), atol=1e-10)
    np.testing.assert_allclose(heff.transform(H), heff.matrix, atol=1e-10)
    assert sorted(heff.sectors[:, 0]) == [0, 0, 1, 2, 2, 3]


@pytest.mark.filterwarnings("ignore:intruder")
def test_the_lowest_states_may_not_span_the_model_space():
    space = qj.Space([SpinlessFermion()] * 4, particles=1)
    H = space.operator(-hop(0, 1) - hop(2, 3) - 3 * hop(0, 3) - 3 * hop(1, 2) + n(0) + n(3))
    levels, states = np.linalg.eigh(dense(H))
    assert np.linalg.matrix_rank(states[[0, 3], :2], 1e-9) == 1
    with pytest.raises(qj.InputError, match="linearly dependent"):
        qj.effective_hamiltonian(H, [0, 3], states="lowest", symmetries=True)
    heff = qj.effective_hamiltonian(H, [0, 3], states=[0, 2], symmetries=True)
    exact = des_cloizeaux(levels[[0, 2]], states[:, [0, 2]], np.eye(4)[:, [0, 3]])
    np.testing.assert_allclose(heff.matrix, exact, atol=1e-12)


@pytest.mark.filterwarnings("ignore:intruder")
def test_a_multiplet_that_spans_sectors_is_taken_in_part():
    space = qj.Space([SpinlessFermion()] * 4, particles=1)
    H = space.operator(hop(0, 1) + hop(2, 3) + 2 * n(1) + 2 * n(2))
    for places in [0, 2], [1, 3]:  # each level is there twice, even and odd
        heff = qj.effective_hamiltonian(H, [0, 3], states=places, symmetries=True)
        np.testing.assert_allclose(heff.energies, [1 - 2**0.5, 1 + 2**0.5])
        np.testing.assert_allclose(np.linalg.eigvalsh(heff.matrix), heff.energies)
        assert sorted(heff.sectors[:, 0]) == [0, 1]


def test_blocks_dressed_levels_and_couplings_are_those_without_symmetries():
    H = hubbard()
    options = {"blocks": [[1, 4], [0, 2, 3, 5]], "hermitian": False}
    for chosen in options, {}:
        plain, split = (
            qj.effective_hamiltonian(H, H.model_space, symmetries=x, **chosen)
            for x in (False, True)
        )
        np.testing.assert_allclose(split.matrix, plain.matrix, atol=1e-9)
        np.testing.assert_allclose(split.dressed_weights.sum(), plain.dressed_weights.sum())
    bonds = {"J": sum(dot(i, (i + 1) % 4) for i in range(4))}
    assert split.couplings(bonds).values["J"] == pytest.approx(plain.couplings(bonds).values["J"])


def test_iterative_solvers_and_their_failures():
    H = qj.models.heisenberg(qj.models.chain(10))
    levels = np.linalg.eigvalsh(dense(H))[:4]
    spectrum = qj.solve(H, lowest=4, solver="lanczos", symmetries=True)
    check(H, spectrum, levels)
    check(H, qj.solve(H, lowest=4, solver="davidson", start=spectrum, symmetries=True), levels)
    with pytest.warns(qj.ConvergenceWarning):
        assert not qj.solve(H, lowest=4, depth=3, symmetries=True).converged.any()


def test_derivatives_hold_in_a_direction_that_breaks_the_symmetry():
    rng, rows = np.random.default_rng(0), hubbard().model_space
    weights, direction = rng.normal(size=(6, 6)), rng.normal(size=4)

    def value(x):
        H = hubbard(t=1 + x * direction)
        heff = qj.effective_hamiltonian(H, rows, symmetries=True)
        assert heff.symmetries
        return (weights * heff.matrix).sum() + heff.energies[0]

    def exact(x):
        matrix = lowest_heff(hubbard(t=1 + x * direction), rows)
        return (weights * matrix).sum() + np.linalg.eigvalsh(matrix)[0]

    assert jax.grad(value)(0.0) == pytest.approx((exact(1e-5) - exact(-1e-5)) / 2e-5, rel=1e-7)


def test_unknown_coefficients_prove_no_symmetry():
    def ground(J):
        H = qj.models.heisenberg(qj.models.ring(4), J)
        return qj.solve(H, lowest=1, symmetries=True).energies[0]

    J = np.array([1.0, 2.0, 3.0, 4.0])
    exact = np.linalg.eigvalsh(dense(qj.models.heisenberg(qj.models.ring(4), J)))[0]
    assert jax.jit(ground)(J) == pytest.approx(exact)


def test_what_cannot_be_split_says_so():
    H = hubbard()
    for other in dense(H), qj.tridiagonalize(dense(H), [0]):
        with pytest.raises(qj.InputError, match="from the terms of H"):
            qj.solve(other, symmetries=True)
    with pytest.raises(qj.InputError, match="overlap"):
        qj.solve(H, overlap=np.eye(H.size), symmetries=True)
    with pytest.raises(qj.InputError, match="True or False"):
        qj.solve(H, symmetries=[qj.Symmetry(flip=True)])
    sector = qj.Space([Spin()] * 4, sz=0, symmetries=[qj.Symmetry([1, 2, 3, 0])])
    spectrum = qj.solve(
        sector.operator(sum(dot(i, (i + 1) % 4) for i in range(4))), symmetries=True
    )
    np.testing.assert_allclose(spectrum.energies, [-2, 1])
    assert "split nothing" in spectrum.notes[0]


def test_constraints_are_kept():
    def blockade(count, bonds):
        pairs = [((Sz(i) + 0.5) * (Sz((i + 1) % count) + 0.5), 0) for i in range(bonds)]
        return qj.Space([Spin()] * count, constraints=pairs).operator(sum(map(Sx, range(count))))

    single = [(n(i, "up") * n(i, "down"), 0) for i in range(4)]
    t_J = qj.Space([Fermion()] * 4, particles=3, constraints=single)
    terms = sum(0.4 * dot(i, (i + 1) % 4) - hop(i, (i + 1) % 4) for i in range(4))
    for H, orders in (blockade(7, 7), [7]), (blockade(7, 6), [2]), (t_J.operator(terms), [4, 2]):
        spectrum = qj.solve(H, symmetries=True)
        check(H, spectrum, np.linalg.eigvalsh(dense(H)))
        assert [x.order for x in spectrum.symmetries] == orders


def test_phases_that_cancel_couple_no_level():
    """The hops from one triangle to the other cancel, unless the momentum is zero."""
    across = sum(hop(i, j) for i in range(3) for j in range(3, 6))
    within = sum(0.3 * hop(i, (i + 1) % 3) + 0.7 * hop(i + 3, (i + 1) % 3 + 3) for i in range(3))
    flux = sum(0.1j * cdag(i + k) * c((i + 1) % 3 + k) for i in range(3) for k in (0, 3))
    H = qj.Space([SpinlessFermion()] * 6, particles=1).operator(across + within + flux + flux.dag)
    levels, states = np.linalg.eigh(dense(H))
    coupled = levels[np.linalg.norm(states[:3], axis=0) > 1e-9]
    assert len(coupled) == 4
    check(H, qj.solve(H, [0, 1, 2], symmetries=True), coupled)


def test_a_sector_in_which_the_terms_cancel():
    space = qj.Space([SpinlessFermion()] * 12, particles=1)
    H = space.operator(sum(hop(i, (i + 1) % 12) + hop(i, (i + 3) % 12) for i in range(12)))
    momenta = np.arange(12) * np.pi / 6
    check(H, qj.solve(H, symmetries=True), np.sort(2 * np.cos(momenta) + 2 * np.cos(3 * momenta)))
    H = space.operator(qj.ops.one_body(np.ones((12, 12)), range(12)))
    check(H, qj.solve(H, window=(0, 1), symmetries=True), np.zeros(11))
