"""Objects of equal size meet only if their rows are the same states."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import qbox_jax as qj
from qbox_jax.ops import Boson, Fermion, Level, Spin, SpinlessFermion, Sz, local, n


def graded(space):
    """A diagonal operator that any sites can have."""
    sizes = [site.dimension for site in space.sites]
    return space.operator(sum(local(i, 5**i * np.diag(range(k))) for i, k in enumerate(sizes)))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (qj.Space([Spin(0.5)] * 3, sz=0.5), qj.Space([Spin(0.5)] * 3, sz=-0.5)),
        (qj.Space([Boson(2), Boson(3)]), qj.Space([Boson(3), Boson(2)])),
        (qj.Space([Spin(0.5)] * 2), qj.Space([Spin(1.5)])),
        (qj.Space([Spin(0.5)] * 2), qj.Space([SpinlessFermion()] * 2)),
    ],
)
def test_another_space_of_the_same_size_is_refused(ours, theirs):
    H, other = graded(ours), graded(theirs)
    heff = qj.effective_hamiltonian(H, [0, 1])
    for job in (
        lambda: heff.transform(other),
        lambda: heff.v_eff(other),
        lambda: heff.couplings({"x": other}),
        lambda: pickle.loads(pickle.dumps(heff)).transform(other),
        lambda: qj.effective_hamiltonian(qj.tridiagonalize(H, [0]), None).transform(other),
        lambda: qj.solve(other, lowest=1, start=heff),
        lambda: qj.effective_hamiltonian(other, [0], start=qj.solve(H, lowest=1)),
    ):
        with pytest.raises(qj.InputError, match=r"is in the basis of Space.*but H is in that of"):
            job()
    plain = other.to_sparse().toarray()
    assert_allclose(heff.transform(plain), plain[:2, :2], atol=1e-12)


def test_the_same_states_by_another_description_are_accepted():
    heff = qj.effective_hamiltonian(graded(qj.Space([Boson(2), Boson(3)])), [1, 3])
    same = graded(qj.Space([Level(2), Level(3)]))
    assert_allclose(heff.transform(same), np.diag([5, 1]), atol=1e-12)
    H = qj.models.hubbard(qj.models.chain(2), t=0.0, U=3.0)
    count = qj.Space([Fermion()] * 2, particles=2, sz=0).operator(n(0))
    heff = qj.effective_hamiltonian(H, ["20"])
    assert_allclose(heff.transform(count), [[2]], atol=1e-12)


def test_an_operator_on_the_model_space_has_a_space_of_its_own():
    H = qj.Space([Spin(0.5)] * 2).operator(3 * Sz(1) + 7 * Sz(0))
    fit = qj.effective_hamiltonian(H, [0, 1]).couplings({"h": qj.Space([Spin()]).operator(Sz(0))})
    assert_allclose(fit.values["h"], 3)


def test_mirror_nuclei_have_different_bases():
    force = qj.nuclear.built_in("sdi-sd")
    oxygen, neon = (qj.nuclear.hamiltonian(force, name) for name in ("18O", "18Ne"))
    with pytest.raises(qj.InputError, match="start is in the basis of 0 protons and 2 neutrons"):
        qj.solve(neon, lowest=1, start=qj.solve(oxygen, lowest=1))


def test_spins_of_another_molecule_s_states_are_refused():
    up, down = (qj.molecule.hamiltonian(np.eye(2), np.ones((2,) * 4), x) for x in ((2, 1), (1, 2)))
    with pytest.raises(qj.InputError, match="states is in the basis of"):
        qj.molecule.spin_squared(up, qj.solve(down))


def test_either_byte_order():
    def swapped(array):
        return np.asarray(array).astype(np.asarray(array).dtype.newbyteorder())

    H, P = np.array([[1.0, 2], [2, 1]]), swapped([[1.0], [0]])
    sparse = scipy.sparse.csr_array(H)
    sparse.data = swapped(sparse.data)
    free = qj.Operator(lambda h, x: h @ x, 2, swapped(H), P.dtype)
    for given in swapped(H), swapped(H + 0j), sparse, aslinearoperator(swapped(H)), free:
        found = qj.solve(given, P, start=P, diagonal=swapped([1.0, 1]))
        assert_allclose(found.energies, [-1, 3])
    assert_allclose(free @ P, [[1], [2]])
    assert_allclose(qj.models.heisenberg(qj.models.ring(4)) @ swapped(np.ones(6)), 1)
    assert_allclose(qj.resolvent(H, P, swapped([0.0])), [[[1 / 3]]])
    assert_allclose(qj.green(qj.tridiagonalize(H, swapped([0])), swapped([0.0])), [[[1 / 3]]])
    heff = qj.effective_hamiltonian(H, swapped([0, 1]))
    assert_allclose(heff.transform(sparse), H, atol=1e-12)
    assert_allclose(heff.v_eff(swapped([1.0, 1])), H - np.eye(2), atol=1e-12)
