"""Other packages' operators and kets, against the matrices that those packages make of them."""

import tracemalloc

import jax
import numpy as np
import openfermion
import pytest
import qiskit.circuit
import quspin.basis
import quspin.operators
import qutip
import scipy.sparse
import scqubits
from matrices import exact_effective
from numpy.testing import assert_allclose
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp, Statevector

import qbox_jax as qj
from qbox_jax.foreign import native

pytestmark = pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")
QUIET = {"check_herm": False, "check_symm": False, "check_pcon": False}


def jaynes_cummings():
    a, s = qutip.destroy(5) & qutip.qeye(2), qutip.qeye(5) & qutip.destroy(2)
    return 5 * a.dag() * a + 6.1 * s.dag() * s + 0.1j * (a.dag() - a) * (s + s.dag()), a


def qutip_objects():
    H, a = jaynes_cummings()
    return H, H.full(), a, a.full()


def quspin_objects():
    basis = quspin.basis.spin_basis_1d(10, Nup=5, kblock=1)
    bonds = [[1.0, i, (i + 1) % 10] for i in range(10)]
    H, zz = (
        quspin.operators.hamiltonian([[x, bonds] for x in terms], [], basis=basis, **QUIET)
        for terms in (["xx", "yy", "zz"], ["zz"])
    )
    return H, H.toarray(), zz, zz.toarray()


def qubit_objects():
    terms = {"X0 Y2": 0.3, "Z0": 1.0, "Z1 Z3": 0.7, "Y1 Y2 X3": -0.2, "X1": 0.4, "Z2": 0.1, "": 2}
    H = sum(openfermion.QubitOperator(*term) for term in terms.items())
    short = openfermion.QubitOperator("X0 Y1", 1 + 2j)
    return H, matrix_of(H), short, matrix_of(short, 4)


def fermion_objects():
    H = openfermion.fermi_hubbard(3, 1, 1.0, 4.0, 0.3, 0.17, particle_hole_symmetry=True)
    extra = openfermion.FermionOperator("0^ 3^", 0.2j) + openfermion.FermionOperator("4 1^ 2 2^")
    H += extra + openfermion.hermitian_conjugated(extra)
    hop = openfermion.FermionOperator("3^ 0")
    return H, matrix_of(H), hop, matrix_of(hop, 6)


def tensor_objects():
    H, other = (openfermion.random_interaction_operator(4, real=False, seed=k) for k in (0, 1))
    return H, matrix_of(H), other, matrix_of(other)


def matrix_of(operator, qubits=None):
    return openfermion.get_sparse_operator(operator, qubits).toarray()


def qiskit_objects():
    labels = ["XIYI", "ZIII", "IZIZ", "IYYX", "IXII", "IIZI", "IIII", "ZIII"]
    H = SparsePauliOp(labels, [0.3, 1, 0.7, -0.2, 0.4, 0.1, 2, 0.5])
    return H, H.to_matrix(), Pauli("-iXYIZ"), Pauli("-iXYIZ").to_matrix()


def observable_objects():
    H, matrix, *_ = qiskit_objects()
    projector = np.kron(np.diag([0, 1]), np.eye(8))
    return SparseObservable(H), matrix, SparseObservable("1III"), projector


def fluxonium():
    return scqubits.Fluxonium(EJ=8.9, EC=2.5, EL=0.5, flux=0.33, cutoff=40, truncated_dim=4)


def fluxonium_objects():
    qubit = fluxonium()
    return qubit, qubit.hamiltonian(), qubit.n_operator(), qubit.n_operator()


def circuit():
    transmon = scqubits.Transmon(EJ=20, EC=0.25, ng=0.1, ncut=15, truncated_dim=3)
    qubit, cavity = fluxonium(), scqubits.Oscillator(E_osc=7.1, truncated_dim=3)
    space = scqubits.HilbertSpace([transmon, qubit, cavity])
    space.add_interaction(g=0.1, op1=transmon.n_operator, op2=qubit.n_operator)
    charge = transmon.n_operator(), transmon
    space.add_interaction(g=0.05, op1=charge, op2=cavity.creation_operator, add_hc=True)
    return space


def circuit_objects():
    space = circuit()
    coupling = space.interaction_hamiltonian()
    return space, space.hamiltonian().full(), coupling, coupling.full()


def string_objects():
    space = circuit()
    space.add_interaction(expr="0.02 * cos(n)", op1=("n", space[0].n_operator))
    return space, space.hamiltonian().full(), circuit(), circuit().hamiltonian().full()


OBJECTS = [value for name, value in list(globals().items()) if name.endswith("_objects")]


@pytest.mark.parametrize("make", OBJECTS, ids=lambda make: make.__name__)
def test_as_h_and_as_an_operator(make):
    H, matrix, operator, elements = make()
    size, (levels, states) = len(matrix), np.linalg.eigh(matrix)
    assert_allclose(qj.solve(H, lowest=3).energies, levels[:3], atol=1e-10)
    V = np.random.default_rng(0).normal(size=(size, 2))
    G = V.T @ np.linalg.solve(1j * np.eye(size) - matrix, V)
    assert_allclose(qj.resolvent(H, V, 1j), G, atol=1e-9)
    assert_allclose(
        qj.green(qj.tridiagonalize(H, [1]), 1j), qj.resolvent(matrix, np.eye(size)[1], 1j)
    )
    P = states[:, :2]
    heff = qj.effective_hamiltonian(H, P)
    assert_allclose(heff.transform(operator), P.conj().T @ elements @ P, atol=1e-9)
    assert_allclose(heff.v_eff(H), 0, atol=1e-9)
    assert_allclose(native(H).diagonal(), matrix.diagonal(), atol=1e-12)


def test_kets_as_a_model_space():
    H, _ = jaynes_cummings()
    expected = exact_effective(H.full(), [1, 2], [2, 1])
    kets = [qutip.basis([5, 2], state) for state in ([0, 1], [1, 0])]
    for space in kets, np.array(kets), [Statevector.from_int(row, 10) for row in (1, 2)]:
        assert_allclose(qj.effective_hamiltonian(H, space).matrix, expected, atol=1e-12)
    levels, states = H.eigenstates()
    assert_allclose(qj.effective_hamiltonian(H, states[:2]).energies, levels[:2], atol=1e-12)
    assert_allclose(qj.resolvent(H, 2 * states[1], 1j), [[4 / (1j - levels[1])]], atol=1e-12)


def test_labels_are_each_package_s_own_bit_strings():
    H, matrix, *_ = qiskit_objects()
    row = np.argmax(Statevector.from_label("0011").data)
    assert_allclose(qj.tridiagonalize(H, ["0011"]).diagonal[0], [[matrix[row, row]]])
    space = circuit()
    heff = qj.effective_hamiltonian(space, ["000", "010", "100", "110"])
    space.generate_lookup()
    levels = [space.energy_by_bare_index((*state, 0)) for state in np.ndindex(2, 2)]
    assert_allclose(heff.energies, np.sort(levels), atol=1e-10)
    assert heff.labels == ["000", "010", "100", "110"]


def test_eighteen_qubits_stay_matrix_free_and_real():
    count = 18
    terms = [("ZZ", [i, i + 1], -1) for i in range(count - 1)] + [
        ("X", [i], -3) for i in range(count)
    ]
    H = SparsePauliOp.from_sparse_list(terms, count)
    tracemalloc.start()
    operator = native(H)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (operator.dtype, peak < 2**count * 8) == (float, True)
    # Free fermions: the singular values of a bidiagonal matrix.
    exact = -np.linalg.svdvals(3 * np.eye(count) + np.eye(count, k=1)).sum()
    assert_allclose(qj.solve(H, lowest=1, tol=1e-7).energies, [exact], rtol=1e-11)


def test_stored_matrices_stay_sparse_and_real():
    big = qutip.num(200_000) + qutip.position(200_000)
    assert scipy.sparse.issparse(native(big))
    assert native(big).dtype == float
    oscillator = scqubits.KerrOscillator(E_osc=5, K=0.1, truncated_dim=6)
    assert_allclose(qj.solve(oscillator).energies, oscillator.eigenvals(6))


def test_inside_jit():
    H, matrix, *_ = qiskit_objects()
    G = jax.jit(lambda E: qj.resolvent(H, np.eye(16, 1), E))(1j)
    assert_allclose(G[0, 0], np.linalg.inv(1j * np.eye(16) - matrix)[0, 0], atol=1e-12)


def driven():
    return quspin.operators.hamiltonian([], [["z", [[1.0, 0]], np.cos, []]], N=2, **QUIET)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qutip.basis(2, 0), "H, a qutip.Qobj: its type is 'ket'"),
        (lambda: qutip.spre(qutip.sigmaz()), "its type is 'super'"),
        (lambda: qutip.QobjEvo([qutip.sigmaz(), lambda t: t]), "depends on time"),
        (driven, "depends on time"),
        (lambda: SparsePauliOp("Z", np.array([qiskit.circuit.Parameter("g")])), "free parameters"),
        (lambda: SparsePauliOp("XY", 1j), "not Hermitian"),
        (lambda: openfermion.FermionOperator("1^ 0"), "not Hermitian"),
        (lambda: SparsePauliOp("Z" * 60), "qiskit.SparsePauliOp: this space has about 10.18"),
        (lambda: openfermion.BosonOperator("0^ 0"), "not openfermion.BosonOperator: give"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(qj.InputError, match=message):
        qj.solve(make(), lowest=1)
