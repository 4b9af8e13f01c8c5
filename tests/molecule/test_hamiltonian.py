import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.ops import Sx, Sy, Sz, c, cdag

SPINS = "up", "down"


def integrals(size, seed=0):
    rng = np.random.default_rng(seed)
    one_body, factors = rng.normal(size=(size, size)), rng.normal(size=(3, size, size)) / 3
    factors += factors.transpose(0, 2, 1)
    return one_body + one_body.T, np.einsum("xpq,xrs->pqrs", factors, factors)


def rotated(one_body, two_body):
    """The same H over complex orbitals."""
    size = len(one_body)
    U = np.linalg.qr(np.exp(1j * np.arange(size**2) ** 2).reshape(size, size))[0]
    turned = np.einsum("abcd,ap,bq,cr,ds->pqrs", two_body, U.conj(), U, U.conj(), U, optimize=True)
    return U.conj().T @ one_body @ U, turned


def jordan_wigner(one_body, two_body, basis):
    """The matrix on some occupations, with the modes ordered by orbital and then by spin."""
    modes = 2 * len(one_body)
    parts = np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [0.0, 0.0]]), np.eye(2)
    lower = np.ones((modes, 1, 1))
    for k in range(modes):
        lower = np.array([np.kron(x, parts[np.sign(k - m) + 1]) for m, x in enumerate(lower)])
    rows = basis.transpose(0, 2, 1).reshape(len(basis), -1) @ 2 ** np.arange(modes)[::-1]
    lower = lower.reshape(-1, 2, *lower.shape[1:])[..., rows].copy()
    hops = np.einsum("psij,qsik->pqjk", lower, lower)
    shifted = one_body - np.einsum("prrq->pq", two_body) / 2
    inner = np.einsum("pqrs,rsjk->pqjk", two_body, hops) / 2
    return np.einsum("pq,pqjk->jk", shifted, hops) + np.einsum("pqij,pqjk->ik", hops, inner)


@pytest.mark.parametrize("particles", [(0, 0), (1, 0), (0, 2), (1, 1), (2, 2), (3, 1), (4, 3)])
def test_against_kronecker_products(particles):
    H = qj.molecule.hamiltonian(*integrals(4), particles, constant=1.5)
    exact = jordan_wigner(*integrals(4), H.space.basis) + 1.5 * np.eye(H.size)
    assert_allclose(H @ np.eye(H.size), exact, atol=1e-12)
    assert_allclose(H.diagonal(), exact.diagonal(), atol=1e-12)


@pytest.mark.parametrize("particles", [(1, 0), (1, 1), (2, 1), (2, 3)])
@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_fourfold_and_complex_integrals(particles, part):
    arrays = [part(x) for x in rotated(*integrals(3))]
    H = qj.molecule.hamiltonian(*arrays, particles)
    exact = jordan_wigner(*arrays, H.space.basis)
    assert_allclose(H @ np.eye(H.size), exact, atol=1e-12)
    assert_allclose(H.diagonal(), exact.diagonal(), atol=1e-12)


def test_levels_and_spins_do_not_depend_on_the_orbitals():
    real, turned = (qj.molecule.hamiltonian(*x, 4) for x in (integrals(5), rotated(*integrals(5))))
    energies, states = np.linalg.eigh(real @ np.eye(real.size))
    result = qj.solve(turned, lowest=3, solver="davidson")
    assert_allclose(result.energies, energies[:3])
    spins = qj.molecule.spin_squared(real, states[:, :3])
    assert_allclose(qj.molecule.spin_squared(turned, result), spins, atol=1e-12)


def test_derivatives_in_complex_integrals():
    at, along = rotated(*integrals(2)), rotated(*integrals(2, seed=1))

    basis, state = qj.Space([qj.ops.Fermion()] * 2, particles=(1, 1)).basis, 1j ** np.arange(4)

    def image(step):
        arrays = (x + step * y for x, y in zip(at, along, strict=True))
        return qj.molecule.hamiltonian(*arrays, 2) @ state

    assert_allclose(jax.jit(jax.jacfwd(image))(0.0), jordan_wigner(*along, basis) @ state)


@pytest.mark.parametrize(("size", "particles"), [(5, (3, 2)), (34, (1, 1))])
def test_its_space_has_the_same_order_and_phases(size, particles):
    one_body = integrals(size)[0] * (abs(np.subtract.outer(*[range(size)] * 2)) % (size - 2) == 1)
    H = qj.molecule.hamiltonian(one_body, np.zeros((size,) * 4), particles)
    hops = itertools.product(np.argwhere(one_body).tolist(), SPINS)
    same = H.space.operator(sum(one_body[p, q] * cdag(p, s) * c(q, s) for (p, q), s in hops))
    x = np.random.default_rng(0).normal(size=(H.size, 2))
    assert_allclose(H @ x, same @ x, atol=1e-12)


@pytest.mark.parametrize("particles", [(2, 2), (1, 3), (2, 0)])
def test_spin_squared(particles):
    H = qj.molecule.hamiltonian(*integrals(4), particles)
    total = sum(S(i) * S(j) for S in (Sx, Sy, Sz) for i in range(4) for j in range(4))
    x = np.exp(1j * np.arange(H.size * 2.0) ** 2).reshape(-1, 2)
    expected = (x.conj() * (H.space.operator(total) @ x)).sum(axis=0).real / H.size
    assert_allclose(qj.molecule.spin_squared(H, x), expected, atol=1e-12)


def test_packed_integrals():
    one_body, two_body = integrals(3)
    lower = np.tril_indices(3)
    fourfold = two_body[lower][:, lower[0], lower[1]]
    forms = two_body.reshape(9, 9), two_body.ravel(), fourfold, fourfold[np.tril_indices(6)]
    expected = qj.molecule.hamiltonian(one_body, two_body, (2, 1)) @ np.eye(9)
    for form in forms:
        assert_allclose(qj.molecule.hamiltonian(one_body, form, 3) @ np.eye(9), expected)


@pytest.mark.slow
def test_derivatives_in_the_integrals_also_under_jit():
    at, along = (*integrals(3), 0.0), (*integrals(3, seed=1), 2.0)

    def energy(one_body, two_body, constant):
        return qj.solve(
            qj.molecule.hamiltonian(one_body, two_body, 3, constant), lowest=1
        ).energies[0]

    basis = qj.Space([qj.ops.Fermion()] * 3, particles=(2, 1)).basis
    state = np.linalg.eigh(jordan_wigner(*at[:2], basis))[1][:, 0]
    gradient = jax.jit(jax.grad(energy, (0, 1, 2)))(*at)
    slope = sum(np.vdot(*pair) for pair in zip(gradient, along, strict=True))
    assert_allclose(slope, state @ jordan_wigner(*along[:2], basis) @ state + 2, rtol=1e-9)
    assert_allclose(np.trace(gradient[0]), 3)  # the one-particle density matrix


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"one_body": np.zeros((2, 3, 3))}, "unrestricted"),
        ({"one_body": 1j * np.eye(3)}, "not Hermitian: one_body"),
        ({"two_body": np.full(21, 1j)}, "only the integrals of real orbitals can be packed"),
        ({"constant": 1j}, "must be real"),
        ({"one_body": np.zeros(3)}, "square matrix"),
        ({"one_body": np.tri(3)}, r"not Hermitian: one_body\[0, 1\] = 0 but"),
        ({"two_body": np.arange(81.0)}, "not Hermitian: two_body"),
        ({"two_body": np.zeros(20)}, r"packed as \(6, 6\) or \(21,\)"),
        ({"two_body": np.full(21, np.nan)}, "finite"),
        ({"constant": [1, 2]}, "one number"),
        ({"particles": 7}, "4 up and 3 down electrons do not fit in 3 orbitals"),
        ({"sz": 0.5}, "2 electrons cannot have S_z = 0.5"),
        ({"sz": 2}, "cannot have S_z = 2"),
        ({"particles": (1, 1), "sz": 1}, "have S_z = 0, not 1"),
        ({"one_body": np.eye(30), "two_body": np.zeros(108_345), "particles": 30}, "needs about"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = dict(zip(("one_body", "two_body"), integrals(3), strict=True), particles=2)
    with pytest.raises(qj.InputError, match=message):
        qj.molecule.hamiltonian(**arguments | change)


@pytest.mark.parametrize(("one_body", "two_body"), [integrals(3), rotated(*integrals(3))])
def test_physicists_order_is_noticed(one_body, two_body):
    with pytest.warns(qj.InputWarning, match=r"transpose\(0, 2, 1, 3\)"):
        qj.molecule.hamiltonian(one_body, two_body.transpose(0, 2, 1, 3), 2)


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_the_lowest_levels_have_another_symmetry_than_the_lowest_determinant(tol):
    """Two molecules that exchange no electron. Hopping makes the one that is higher the lower."""
    one_body = np.diag([0, 0.1, 0.2, 0.4, 0.4, 0.4, 0.5])
    one_body[3:, 3:] -= 0.11 * (1 - np.eye(4))
    H = qj.molecule.hamiltonian(one_body, np.zeros((7,) * 4), (3, 3))
    one_spin = [sum(x) for x in itertools.combinations(np.linalg.eigvalsh(one_body), 3)]
    exact = np.sort(np.add.outer(one_spin, one_spin).ravel())
    assert exact[0] < H.diagonal().min() - 0.1
    for count in 1, 3:
        result = qj.solve(H, lowest=count, tol=tol)
        assert result.solver == "davidson"
        assert_allclose(result.energies, exact[:count], atol=1e-10)
