"""Operators of QuTiP, QuSpin, scqubits, OpenFermion and Qiskit. None of them is a dependency."""

import dataclasses
import importlib
from typing import Any

from ..base.errors import InputError
from ..operators.bases import RowBasis, basis_of, require_basis
from ..operators.objects import classes_of

# By name, so that a plain matrix does not load the many-body operators.
_CONVERTERS = {
    "qutip.Qobj": "stored.of_qobj",
    "quspin.hamiltonian": "stored.of_quspin",
    "scqubits.QuantumSystem": "stored.of_circuit_element",
    "scqubits.HilbertSpace": "symbolic.of_hilbert_space",
    "openfermion.QubitOperator": "symbolic.of_qubit_operator",
    "openfermion.FermionOperator": "symbolic.of_fermion_operator",
    "openfermion.PolynomialTensor": "symbolic.of_tensors",
    "qiskit.SparsePauliOp": "symbolic.of_sparse_pauli_op",
    "qiskit.Pauli": "symbolic.of_pauli",
    "qiskit.SparseObservable": "symbolic.of_sparse_observable",
}
_REFUSED = {
    "qutip.QobjEvo": "it depends on time: give its value at one time, H(t)",
    "qiskit.QuantumChannel": "it acts on density matrices, and not on kets",
    "quspin.quantum_operator": "it has free parameters: give H.tohamiltonian(pars)",
}


def native_with_basis(H: Any, **beside: Any) -> tuple[Any, RowBasis | None]:
    """`native` of H, and its basis, which the other arguments of the call must share."""
    converted, basis = native(H), basis_of(H)
    for name, given in beside.items():
        require_basis(basis, given, name)
    if basis is not None and converted is not H:
        basis = dataclasses.replace(basis, space=getattr(converted, "space", None))
    return converted, basis


def native(given: Any, name: str = "H", size: int = 0) -> Any:
    """Another package's operator as a matrix or an `Operator`. Anything else stays as it is.

    ``size`` is that of H, for an operator that does not say on how many qubits it acts.
    """
    for kind in classes_of(given):
        try:
            if kind in _REFUSED:
                raise InputError(_REFUSED[kind])
            if kind in _CONVERTERS:
                module, function = _CONVERTERS[kind].split(".")
                convert = getattr(importlib.import_module(f".{module}", __name__), function)
                return convert(given, size)
        except InputError as error:
            raise type(error)(f"{name}, a {classes_of(given)[0]}: {error}") from None
    return given
