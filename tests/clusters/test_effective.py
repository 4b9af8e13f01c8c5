"""`effective_lattice` against series, published tables and a brute-force expansion."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cluster_models import RING, SQUARE_TERMS, A, B, BruteForce, C, D, double, square

import qbox_jax as qj
from qbox_jax.clusters import cluster_heff, expansion, subspace
from qbox_jax.errors import ConvergenceWarning, InputError, IntruderWarning, MemoryLimitError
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
    c,
    cdag,
    dot,
    hop,
    kanamori,
    n,
    one_body,
)

X, Y, Z = (0, 0), (1, 0), (2, 0)
unsettled = pytest.mark.filterwarnings("ignore:.*does not settle")


def chain(U=12.0, extra=0):
    return qj.Lattice([Fermion()], U * double(X) - hop(X, Y) + extra)


def spins(lattice, size, **options):
    return qj.effective_lattice(lattice, size, keep=2, particles=1, **options)


@pytest.fixture(scope="module")
def hubbard():
    return spins(square(12.0), 6)


def test_the_square_lattice_has_its_known_couplings(hubbard):
    found = hubbard.couplings(SQUARE_TERMS)
    table = np.array([found.convergence.values[name] for name in SQUARE_TERMS]).T
    assert table[3] == pytest.approx([0.320716, 0.002607, 0.002349, 0.039017], abs=6e-7)
    assert table[5] == pytest.approx([0.320488, 0.002482, 0.002354, 0.041165], abs=6e-7)
    assert table[1, 0] == pytest.approx(np.sqrt(40) - 6, abs=1e-14)
    assert list(found.values.values()) == list(table[5])
    assert found.converged
    assert hubbard.converged
    assert not found.notes
    assert hubbard.constant == pytest.approx(found.constant, abs=1e-14)


def test_a_large_repulsion_gives_the_fourth_order_and_shifts_change_nothing():
    U, unit = 400.0, 1e-9
    lattice = qj.Lattice([Fermion()], unit * (square(U).terms + 1e7 - 300 * n(A)))
    found = spins(lattice, 4).couplings(SQUARE_TERMS)
    J1, J2, J3, ring = (x / unit for x in found.values.values())
    assert np.array([J1 - 4 / U, J2, J3, ring]) * U**3 == pytest.approx([-24, 4, 4, 80], rel=2e-3)
    assert found.constant / unit - 1e7 + 300 == pytest.approx(-2 / U, rel=1e-4)


def test_a_ring_permutation_does_not_leak_into_the_bonds_that_are_not_named(hubbard):
    pairs = dot(A, B) + dot(B, C) + dot(C, D) + dot(D, A) + dot(A, C) + dot(B, D)
    terms = {"J1": dot(A, B), "next": dot(C, D), "J2": dot(A, C), "K": 4 * RING + pairs + 0.25}
    plain, found = hubbard.couplings(SQUARE_TERMS), hubbard.couplings(terms)
    J1, J2, _, ring = plain.values.values()
    expected = [J1 - ring / 2, J1 - ring / 2, J2 - ring / 4, ring / 4]
    assert list(found.values.values()) == pytest.approx(expected, abs=1e-13)
    assert found.constant == pytest.approx(plain.constant - ring / 16, abs=1e-13)
    assert plain.unnamed[0].units == (A, D)
    assert plain.unnamed[0].size == pytest.approx(J1 * np.sqrt(3) / 4)
    assert "0.3205 Sz Sz + 0.1602 Sm Sp" in repr(plain)
    assert "converged" in repr(hubbard)


def dimers(J=0.2, field=0.1):
    """Its clusters are their own mirror images, with the sites of each dimer exchanged."""
    terms = dot(X, (0, 1)) + J * dot((0, 1), Y) + field * (Sz(X) + Sz((0, 1)))
    terms += -0.85 * (Sz(X) + Sz((0, 1))) + 0.3 * J * (Sx(X) + Sx((0, 1)))
    names = [Sz(X), Sz(X) * Sz(Y), Sx(X) * Sx(Y), Sx((0, 1)) * Sx(Z)]
    return qj.Lattice([Spin()] * 2, terms, [[0, 1]]), 4, 2, None, names


def triangles(J=0.07, side=1.0):
    terms = dot(X, (0, 1)) + side * dot((0, 1), (0, 2)) + dot((0, 2), X) + J * dot((0, 2), (1, 1))
    names = [dot(X, Y), dot(X, (0, 1)), dot((0, 1), (1, 2)) * dot(X, (0, 2)), dot((0, 2), (2, 1))]
    return qj.Lattice([Spin()] * 3, terms, [[2, 0, 1]]), 3, 4, None, names


def odd_molecules(t=0.15, inner=1.0):
    """Three electrons in each, and equivalent clusters that turn the molecule round."""
    up = (0, 0, 1)
    terms = 5 * (double(A) + double(up)) - inner * hop(A, up) + t * (hop(up, B) + hop(A, (0, 1, 1)))
    names = [dot(A, B), dot(up, D), dot(A, C)]
    return qj.Lattice([Fermion()] * 2, terms, [[0, 1]]), 3, 2, 3, names


def orbitals(J=0.6, field=0.4, mixing=0.2):
    """Spin-orbit coupling: no S_z, complex terms, and kept states that depend on everything."""
    shell, beside = [X, (0, 1)], [Y, (1, 1)]
    coupling = np.kron([[0, -1j], [1j, 0]], [[0.6, 0.8], [0.8, -0.6]])
    terms = kanamori(shell, 6.0, J) + field * n(X) + mixing * one_body(coupling, shell)
    terms += 0.3 * hop(X, Y) + 0.2 * hop(shell[1], beside[1]) + 0.1 * hop(X, beside[1])
    names = [dot(X, Y), Sx(X) * Sy(Y), Sz(X) * Sz(Z)]
    return qj.Lattice([Fermion()] * 2, terms, [[0, 1]]), 3, 2, 1, names


def spin_one(J=0.8, t=0.3):
    shell = [X, (0, 1)]
    terms = (
        kanamori(shell, 6.0, J) + t * hop(X, Y) + 0.2 * hop((0, 1), (1, 1)) + 0.1 * hop(X, (1, 1))
    )
    names = [dot(X, Y), Sz(X) * Sz((0, 1)) * Sz(Y) * Sz((1, 1)), dot(X, Z)]
    return qj.Lattice([Fermion()] * 2, terms, [[0, 1]]), 3, 3, 2, names


def flux(phase=0.4, U=14.0):
    forward = jnp.exp(1j * phase) if isinstance(phase, jax.Array) else np.exp(1j * phase)
    terms = U * double(X) - hop(X, Y) + one_body([[0, 1], [0, 0]], [X, Z]) * (0.6 * forward)
    terms += one_body([[0, 1], [0, 0]], [Z, X]) * (0.6 * forward.conjugate())
    chirality = Sz(X) * (Sx(Y) * Sy(Z) - Sy(Y) * Sx(Z))
    return qj.Lattice([Fermion()], terms), 4, 2, 1, [dot(X, Y), chirality, Sz(X) * Sp(Y) * Sm(Z)]


def holes(t=0.8, second=0.4):
    """The t-J model, whose kept states are even and odd."""
    terms = 15 * double(X) - t * hop(X, Y) + second * hop(X, Z)
    names = [hop(X, Y), hop(X, Z), cdag(X, "up") * Sm(Y) * c(Z, "down"), n(X) * n(Y)]
    return qj.Lattice([Fermion()], terms), 3, 3, None, names


def pairing(gap=0.2, t=0.3):
    """Neither the particles nor the order of odd units stay as they are."""
    pair = cdag((0, 1)) * cdag(Y)
    terms = (
        -hop(X, (0, 1)) + 0.9 * (n(X) + n((0, 1))) + t * hop((0, 1), Y) + gap * (pair + pair.dag)
    )
    names = [hop(X, Y), cdag(X) * cdag(Y), cdag(X) * c((2, 1)), n(X)]
    return qj.Lattice([SpinlessFermion()] * 2, terms, [[1, 0]]), 4, 2, None, names


def bosons(t=0.1, U=3.0):
    terms = U * n(X) * (n(X) - 1) / 2 - t * hop(X, Y)
    return qj.Lattice([Boson(4)], terms), 4, 2, None, [hop(X, Y), n(X) * n(Y), hop(X, Z)]


def mixed(delta=0.5, J=0.25):
    """Unlike units, and a flip without the rest of the spin."""
    terms = 3 * Sz(X) ** 2 + J * (dot(X, (0, 1)) + dot((0, 1), Y)) + delta * Sz(X) * Sz((0, 1))
    names = [Sz((0, 1)) * Sz((1, 1)), Sp((0, 1)) * Sm((1, 1))]
    return qj.Lattice([Spin(1), Spin()], terms), 5, [1, 2], None, names


MODELS = dimers, triangles, odd_molecules, orbitals, spin_one, flux, holes, pairing, bosons, mixed


def each_alone(model, *parameters):
    lattice, size, keep, particles, names = model(*parameters)
    found = qj.effective_lattice(lattice, size, keep, particles)
    return found, [found.couplings({"x": term}).values["x"] for term in names]


@unsettled
@pytest.mark.parametrize("model", MODELS)
def test_couplings_are_those_of_a_brute_force_expansion(model):
    *arguments, names = model()
    brute, (found, values) = BruteForce(*arguments), each_alone(model)
    expected = [brute.coupling(term) for term in names]
    assert min(np.abs(expected)) > 1e-8
    assert values == pytest.approx(expected, abs=2e-11)
    assert found.constant == pytest.approx(brute.mean(), abs=2e-12)


@unsettled
@pytest.mark.parametrize(
    "model",
    [odd_molecules, orbitals, spin_one, pairing, pytest.param(flux, marks=pytest.mark.slow)],
)
def test_derivatives_are_those_of_differences(model):
    def table(x):
        lattice, _, keep, particles, names = model(*x)
        found = qj.effective_lattice(lattice, 3, keep, particles)
        found = found.couplings(dict(enumerate(names)))
        return found.constant + sum(x * (k + 2) for k, x in found.values.items()) * (3 - 2j)

    def value(x):
        return table(x).real

    at = np.array(model.__defaults__)
    way = np.linspace(1, 0.5, len(at))
    expected = (value(at + 1e-5 * way) - value(at - 1e-5 * way)) / 2e-5
    gradient = np.asarray(jax.grad(value)(at))
    assert gradient @ way == pytest.approx(expected, rel=1e-6)
    assert float(jax.jvp(value, (at,), (way,))[1]) == pytest.approx(gradient @ way, rel=1e-9)


def test_the_derivative_of_filtered_states_is_that_of_differences():
    def value(x):
        return spins(chain(x[0], x[1] * hop(X, Y)), 6).couplings({"J": dot(X, Z)}).values["J"]

    at, way = np.array([9.0, 0.1]), np.array([1.0, 0.5])
    expected = (value(at + 1e-4 * way) - value(at - 1e-4 * way)) / 2e-4
    assert np.asarray(jax.grad(value)(at)) @ way == pytest.approx(expected, rel=1e-6)


def test_jacobians_pass_through_an_executor_and_other_transformations_are_refused():
    def values(x, **options):
        found = spins(
            qj.Lattice([Fermion()], x[0] * double(X) - x[1] * hop(X, Y) + x[1]), 2, **options
        )
        found = found.couplings({"J": dot(X, Y)})
        return jnp.stack([found.values["J"], found.constant])

    def exact(x):
        J = jnp.sqrt(x[0] ** 2 / 4 + 4 * x[1] ** 2) - x[0] / 2
        return jnp.stack([J, x[1] - J / 4])

    at = jnp.array([9.0, 1.2])
    expected = jax.jit(jax.jacfwd(exact))(at)
    with ThreadPoolExecutor(1) as pool:
        for jacobian in jax.jacfwd, jax.jacrev:
            found = jacobian(lambda x: values(x, executor=pool))(at)
            assert np.asarray(found) == pytest.approx(np.asarray(expected), abs=1e-13)
    for refused in jax.jit(values), lambda x: jax.vmap(values)(x[None]):
        with pytest.raises(InputError, match="outside jit"):
            refused(at)
    for outer in jax.jacfwd, jax.jacrev:
        with pytest.raises(NotImplementedError, match="only first derivatives"):
            outer(jax.grad(lambda x: values(x)[0]))(at)


def test_a_checkpoint_serves_a_larger_size(tmp_path, monkeypatch):
    spins(chain(), 3, checkpoint=tmp_path / "run.npz")
    expected, sizes, solve = spins(chain(), 4).constant, [], cluster_heff.subspace
    monkeypatch.setattr(
        cluster_heff, "subspace", lambda H, *x: sizes.append(H.shape[0]) or solve(H, *x)
    )
    assert spins(chain(), 4, checkpoint=tmp_path / "run.npz").constant == expected
    assert sorted(sizes) == [1, 16, 36]
    with pytest.raises(InputError, match="another lattice"):
        spins(chain(11.0), 4, checkpoint=tmp_path / "run.npz")


def test_a_series_that_does_not_settle_names_a_cluster():
    with pytest.warns(ConvergenceWarning, match=r"does not settle.* cluster of the units \("):
        assert not spins(square(6.0), 6).couplings(SQUARE_TERMS).converged


def test_the_weights_of_the_classes_add_up_to_each_step(hubbard):
    own = hubbard._expansion
    named = hubbard._named(SQUARE_TERMS)
    shares = np.array(own.sums.shares(own.entries, named.functionals)).real
    steps = [shares[[x.size == k for x in own.clusters]].sum(axis=0) for k in range(1, 7)]
    assert np.cumsum(steps, axis=0) == pytest.approx(own.values(named), abs=1e-12)


@unsettled
def test_an_intruder_names_its_cluster():
    with pytest.warns(IntruderWarning, match=r"in the cluster of the units \(0\), \(1\), \(2\)"):
        found = spins(chain(1.0), 3)
    assert found.weight < 0.5
    assert not found.couplings({"J": dot(X, Y)}).converged


def test_levels_that_lie_among_the_kept_ones_are_passed_over():
    field = 9.0 * Sx(X)  # so the kept band is far wider than the gap above it
    plain, split = (spins(chain(12.0, x), 5).couplings({"J": dot(X, Y)}) for x in (0, field))
    assert split.values["J"] == pytest.approx(plain.values["J"], abs=1e-11)
    assert split.converged
    assert split.unnamed[0].text == "4.5 Sm + 4.5 Sp"


def test_a_block_widens_to_states_that_are_not_the_lowest():
    random, size = np.random.default_rng(0), 700
    links = scipy.sparse.random_array((size, size), density=0.005, rng=random) / 20
    H = (scipy.sparse.diags_array(np.sqrt(np.arange(size))) + links + links.T).tocsr()
    P, block = np.eye(size)[:, [0, 5, 9]], random.standard_normal((size, 3))
    found = subspace.subspace(H, P, lambda x: x)
    levels, states = np.linalg.eigh(H.toarray())
    own = abs(P.T @ states).argmax(axis=1)
    assert len(found.other_energies) >= 7
    assert found.energies == pytest.approx(levels[own], abs=1e-13)
    rest = np.delete(states, own, axis=1)
    expected = rest @ (rest.T @ block / (np.delete(levels, own)[:, None] - levels[own]))
    solved = subspace.resolve(H, found, lambda x: x, block[None])[0]
    assert solved == pytest.approx(expected, abs=1e-8)


def test_a_term_of_H_beyond_the_clusters_is_not_called_converged():
    with pytest.warns(ConvergenceWarning, match="H has a term on .* no cluster of up to 3"):
        assert not qj.effective_lattice(qj.Lattice([Spin()], RING), 3, keep=2).converged


def test_a_term_beyond_the_clusters_is_flagged():
    found = spins(chain(), 2)
    with pytest.warns(ConvergenceWarning, match="no cluster of up to 2 units holds the term 'far'"):
        far = found.couplings({"J": dot(X, Y), "far": dot(X, Z)})
    assert far.values["far"] == 0
    assert not far.converged
    assert not found.converged


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"t": hop(X, Y)}, "'t' vanishes on the kept states"),
        ({"V": n(X) * n(Y)}, "'V' is a constant on the kept states"),
        ({"J": dot(X, Y), "z": Sz(X), "K": 2 * dot(Y, Z) + 1}, "terms 'J' and 'K' and their"),
        ({"J": dot(0, 1)}, "'J' is no term of this lattice"),
        ({"J": dot(A, B)}, "2 coordinates"),
        ([dot(X, Y)], "name: expression"),
    ],
)
def test_terms_that_have_no_coupling_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        spins(chain(), 2).couplings(terms)


@pytest.mark.parametrize(
    ("lattice", "options", "message"),
    [
        (chain(), {"keep": 2}, "cuts a multiplet of the unit .*: keep 3 states"),
        (chain(), {"keep": 3, "particles": 1}, "has only 2"),
        (chain(), {"keep": 1, "particles": 3}, "at most 2 particles"),
        (chain(), {"keep": [2, 2]}, "one for each of the 1 units"),
        (chain(), {"keep": 2.5}, "keep must be an integer"),
        (chain(extra=Sp(X) * Sm(Y)), {"keep": 3}, "not Hermitian"),
        (square(12.0).terms, {"keep": 2}, "must be a qj.Lattice"),
    ],
)
def test_bad_input_is_refused(lattice, options, message):
    with pytest.raises(InputError, match=message):
        qj.effective_lattice(lattice, 2, **options)


def test_a_size_that_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(expansion, "host_memory", lambda: 1e9)
    with pytest.raises(MemoryLimitError, match=r"size 30 needs at least [\d.,]+ GB.* states"):
        spins(chain(), 30)
