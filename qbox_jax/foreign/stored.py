"""Objects that hold their matrix. A sparse one stays sparse."""

import contextlib
import importlib
from typing import Any

import numpy as np
import scipy.sparse

from ..base.errors import InputError
from ..operators.objects import classes_of, require_room

_DENSE_QUBITS = {"scqubits.QubitBaseClass1d", "scqubits.FluxQubit"}


def _real_if_possible(matrix: Any) -> Any:
    """These packages store complex numbers by default, which would double the work."""
    if not scipy.sparse.issparse(matrix):
        return matrix if np.imag(matrix).any() else np.ascontiguousarray(np.real(matrix))
    matrix = scipy.sparse.csr_array(matrix)
    return matrix if matrix.data.imag.any() else matrix.real.copy()


def untidied() -> contextlib.AbstractContextManager[Any]:
    """scqubits adds with QuTiP, which by default drops elements under 1e-14 in any unit."""
    options = getattr(importlib.import_module("qutip"), "CoreOptions", None)
    return options(auto_tidyup=False) if options else contextlib.nullcontext()


def of_qobj(given: Any, _size: int = 0) -> Any:
    if given.issuper or given.shape[0] != given.shape[1]:
        raise InputError(f"its type is {given.type!r}, and not an operator on kets")
    rows, columns = ([count for count in side if count != 1] for side in given.dims)
    if rows != columns and min(len(rows), len(columns)) > 1:
        raise InputError(f"its dims are {given.dims}: its rows and columns have different factors")
    return _real_if_possible(given.data_as() if hasattr(given, "data_as") else given.data)


def of_quspin(given: Any, _size: int) -> Any:
    """In its own basis, and so in the symmetry sector of that."""
    if given.dynamic:
        raise InputError("it depends on time: give its value at one time, H.tocsr(time=t)")
    return _real_if_possible(given.static)


def of_circuit_element(given: Any, _size: int) -> Any:
    """A qubit or a circuit of scqubits in the basis of its ``hamiltonian()``, or an oscillator."""
    if not hasattr(given, "hamiltonian"):
        return scipy.sparse.diags_array(1.0 * given.eigenvals(evals_count=given.truncated_dim))
    if _DENSE_QUBITS.intersection(classes_of(given)):
        require_room((given.hilbertdim(),) * 2, "its matrix")
    with untidied():
        return _real_if_possible(given.hamiltonian())
