"""Objects of different packages in one call, and coefficients that their packages would drop."""

import numpy as np
import openfermion
import pytest
import quspin.basis
import quspin.operators
import qutip
import scqubits
from numpy.testing import assert_allclose
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, Statevector, SuperOp

import qbox_jax as qj
from qbox_jax.ops import Spin, Sz, local

QUIET = {"check_herm": False, "check_symm": False, "check_pcon": False}


def field(basis, strengths=(1.0, 3.0), letter="z"):
    terms = [[letter, [[x, i] for i, x in enumerate(strengths)]]]
    return quspin.operators.hamiltonian(terms, [], basis=basis, **QUIET)


# Z_0 + 3 Z_1 in each package, with a name for its order of rows.
FIELDS = [
    ("up first", (qutip.sigmaz() & qutip.qeye(2)) + 3 * (qutip.qeye(2) & qutip.sigmaz())),
    ("up first", openfermion.QubitOperator("Z0") + openfermion.QubitOperator("Z1", 3)),
    ("up first", field(quspin.basis.spin_basis_1d(2))),
    ("from right", SparsePauliOp(["IZ", "ZI"], [1, 3])),
    ("from right", Operator(SparsePauliOp(["IZ", "ZI"], [1, 3]))),
    ("down first", qj.Space([Spin(0.5)] * 2).operator(2 * Sz(0) + 6 * Sz(1))),
]


@pytest.mark.parametrize(("order", "H"), FIELDS)
def test_an_operator_of_any_package_is_right_or_refused(order, H):
    heff = qj.effective_hamiltonian(H, [0, 1])
    for other, operator in FIELDS:
        if other == order:
            assert_allclose(heff.transform(operator), heff.matrix, atol=1e-12)
        else:
            with pytest.raises(qj.InputError, match="is in the basis of"):
                heff.transform(operator)


@pytest.mark.parametrize(
    ("H", "ket"),
    [
        (FIELDS[1][1], Statevector.from_label("01")),
        (FIELDS[3][1], qutip.basis([2, 2], [0, 1])),
        (qutip.num(2) & qutip.num(3), qutip.basis([3, 2], [0, 1])),
    ],
)
def test_a_ket_in_another_order_is_refused(H, ket):
    for job in (
        lambda: qj.effective_hamiltonian(H, [ket]),
        lambda: qj.tridiagonalize(H, ket),
        lambda: qj.solve(H, lowest=1, start=ket),
        lambda: qj.resolvent(H, [ket], 1j),
    ):
        with pytest.raises(qj.InputError, match="is in the basis of"):
            job()


def test_what_wraps_an_array_or_shares_the_dims_is_accepted():
    H = qutip.num(2, offset=1) & qutip.num(3, offset=1)
    heff = qj.effective_hamiltonian(H, [0, 1], start=qutip.basis([2, 3], [0, 1]))
    assert_allclose(heff.transform(qutip.Qobj(H.full())), np.diag([1, 2]), atol=1e-12)


def test_what_is_no_operator_or_state_of_h_is_refused():
    heff = qj.effective_hamiltonian(FIELDS[3][1], [0, 1])
    for job, message in (
        (lambda: heff.transform(local(0, np.diag([1, -1]))), "from the right"),
        (lambda: heff.transform(SuperOp(np.eye(4))), "density matrices"),
        (lambda: qj.solve(qutip.Qobj(np.eye(6), dims=[[2, 3], [3, 2]])), "different factors"),
        (lambda: qj.solve(np.eye(4), qutip.operator_to_vector(qutip.qeye(2))), "operator-ket"),
        (lambda: FIELDS[5][1] @ Statevector.from_label("01"), "is in the basis of"),
    ):
        with pytest.raises(qj.InputError, match=message):
            job()


def general(momentum):
    return quspin.basis.spin_basis_general(5, Nup=2, shift=(np.roll(np.arange(5), 1), momentum))


def with_boson(up):
    spins = quspin.basis.spin_basis_1d(5, Nup=up)
    return quspin.basis.tensor_basis(spins, quspin.basis.boson_basis_1d(1, sps=2))


@pytest.mark.parametrize(
    ("make", "letter"),
    [
        (lambda k: quspin.basis.spin_basis_1d(5, Nup=k), "z"),
        (lambda k: quspin.basis.spin_basis_1d(5, Nup=2, kblock=k), "z"),
        (lambda k: quspin.basis.spinful_fermion_basis_1d(5, Nf=(k, 0)), "n|"),
        (general, "z"),
        (with_boson, "z|"),
    ],
)
def test_quspin_s_sectors(make, letter):
    H, same, other = (field(make(k), [1.0] * 5, letter) for k in (2, 2, 3))
    heff = qj.effective_hamiltonian(H, [0])
    assert_allclose(heff.transform(same), heff.matrix)
    with pytest.raises(qj.InputError, match="is in the basis of QuSpin"):
        heff.transform(other)


def test_small_coefficients_are_kept():
    unit = 1e-24
    tensors = openfermion.random_interaction_operator(3, real=False, seed=0)
    exact = np.linalg.eigvalsh(openfermion.get_sparse_operator(tensors).toarray())
    assert_allclose(qj.solve(tensors * unit).energies / unit, exact, atol=1e-10)
    paulis = SparsePauliOp(["X", "Z"], [3 * unit, 4 * unit])
    for H in paulis, SparseObservable(paulis), qutip.Qobj(paulis.to_matrix()):
        assert_allclose(qj.solve(H).energies / unit, [-5, 5])
    for interaction in {"g": 2 * unit}, {"expr": f"{2 * unit} * x * y"}:
        modes = [scqubits.Oscillator(E_osc=k * unit, truncated_dim=2) for k in (1, 4)]
        space, x = scqubits.HilbertSpace(modes), np.array([[0.0, 1], [1, 0]])
        names = [("x",), ("y",)] if "expr" in interaction else [(), ()]
        op1, op2 = ((*name, x, mode) for name, mode in zip(names, modes, strict=True))
        space.add_interaction(op1=op1, op2=op2, **interaction)
        exact = np.linalg.eigvalsh(np.diag([0, 4, 1, 5]) + 2 * np.kron(x, x))
        assert_allclose(qj.solve(space).energies / unit, exact, atol=1e-10)
