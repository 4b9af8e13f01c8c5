"""Objects that are sums of products. They become matrix-free operators on a `Space`.

Site 0 is the most significant digit of a row. That is qubit 0 in OpenFermion, and the last qubit
in Qiskit, so the labels of the space read as each package writes its own bit strings.
"""

import importlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..base.arrays import epsilon
from ..base.errors import InputError
from ..manybody.expression import Expression, Factor, Matrix, Terms, Word, as_expression
from ..manybody.factors import local
from ..manybody.sites import Level, Site, SpinlessFermion
from ..manybody.space import Space
from ..operators.bases import openfermion_qubits
from ..operators.objects import classes_of
from .stored import of_qobj, untidied

_PAULIS = {
    "X": Matrix.of(np.array([[0, 1], [1, 0]])),
    "Y": Matrix.of(np.array([[0, -1j], [1j, 0]])),
    "Z": Matrix.of(np.array([[1, 0], [0, -1]])),
}


def _pauli(site: int, letter: str) -> Factor:
    return Factor("local", site, None, _PAULIS[letter])


def _ladder(mode: int, creates: int) -> Factor:
    return Factor(("c", "cdag")[creates], mode)


def _without_rounding(numbers: Any) -> np.ndarray:
    """Imaginary parts that are only rounding would make a real H complex, and the reverse."""
    numbers = np.array(numbers, complex)
    noise = 16 * epsilon(float) * abs(numbers)
    numbers.real[abs(numbers.real) < noise] = 0
    numbers.imag[abs(numbers.imag) < noise] = 0
    return numbers


def _operator(sites: Sequence[Site], words: Iterable[Word], coefficients: Any) -> Any:
    try:
        numbers = _without_rounding(coefficients)
    except (TypeError, RuntimeError):
        raise InputError("its coefficients have free parameters: give them values") from None
    terms: Terms = {}
    for word, number in zip(words, numbers.tolist(), strict=True):
        terms[word, ()] = terms.get((word, ()), 0) + number
    return Space(sites).operator(Expression(terms))


def _of_openfermion(given: Any, size: int, site: Site, factor: Callable[[int, Any], Factor]) -> Any:
    words = (tuple(factor(*part) for part in term) for term in given.terms)
    return _operator([site] * openfermion_qubits(given, size), words, list(given.terms.values()))


def of_qubit_operator(given: Any, size: int) -> Any:
    return _of_openfermion(given, size, Level(2), _pauli)


def of_fermion_operator(given: Any, size: int) -> Any:
    """On the whole Fock space, with the signs of the Jordan-Wigner transformation."""
    return _of_openfermion(given, size, SpinlessFermion(), _ladder)


def of_tensors(given: Any, _size: int) -> Any:
    """OpenFermion's ``InteractionOperator`` and its kin. Its own conversion drops small terms."""
    words, coefficients = [], []
    for creates, tensor in given.n_body_tensors.items():
        for modes in np.argwhere(tensor := np.asarray(tensor)).tolist():
            words.append(tuple(map(_ladder, modes, creates)))
            coefficients.append(tensor[tuple(modes)])
    return _operator([SpinlessFermion()] * given.n_qubits, words, coefficients)


def of_sparse_pauli_op(given: Any, _size: int) -> Any:
    letters = np.array(list("IXZY"))[given.paulis.x + 2 * given.paulis.z][:, ::-1].tolist()
    words = (tuple(_pauli(i, x) for i, x in enumerate(row) if x != "I") for row in letters)
    phases = np.array([1, -1j, -1, 1j])[given.paulis.phase]
    return _operator([Level(2)] * given.num_qubits, words, given.coeffs * phases)


def of_pauli(given: Any, size: int) -> Any:
    sums = importlib.import_module("qiskit.quantum_info").SparsePauliOp
    return of_sparse_pauli_op(sums(given), size)


def of_sparse_observable(given: Any, size: int) -> Any:
    sums = importlib.import_module("qiskit.quantum_info").SparsePauliOp
    return of_sparse_pauli_op(sums.from_sparse_observable(given), size)


def of_hilbert_space(given: Any, _size: int) -> Any:
    """Each subsystem of scqubits is a site, in the basis of its own lowest levels.

    An interaction that is a string or a ``Qobj`` has no factors, so scqubits then stores H.
    """
    if any(classes_of(term)[0] != "scqubits.InteractionTerm" for term in given.interaction_list):
        with untidied():
            return of_qobj(given.hamiltonian())
    parts, total = given.subsystem_list, as_expression(0)
    for i, part in enumerate(parts):
        total += local(i, np.diag(part.eigenvals(evals_count=part.truncated_dim)))
    for term in given.interaction_list:
        factors = []
        for i, operator in term.operator_list:
            # scqubits finds the elements, so that its own operators have the same phases.
            matrix = _without_rounding(term.id_wrap_all_ops([(0, operator)], [parts[i]])[0].full())
            matrix[abs(matrix) < 16 * epsilon(float) * abs(matrix).max()] = 0
            factors.append(local(i, matrix))
        product = math.prod(factors, start=as_expression(term.g_strength))
        total += product + product.dag if term.add_hc else product
    return Space([Level(part.truncated_dim) for part in parts]).operator(total)
