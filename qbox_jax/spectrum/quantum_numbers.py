"""From the operators that a user names to the quantum numbers of a result's levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array, epsilon, frozen, is_traced, namespace, warn
from ..base.errors import InputError, QBoxWarning
from ..foreign import native
from ..operators.bases import RowBasis, require_basis
from ..operators.commuting import Observable, common_eigenvalues
from ..operators.convert import as_operator
from ..operators.objects import classes_of

_LEVELS_NAMED = 12


def quantum_numbers(spectrum: Any, operators: Mapping[Any, Any]) -> dict[Any, Array]:
    """See `Spectrum.quantum_numbers`."""
    if not isinstance(operators, Mapping):
        raise InputError(
            "quantum_numbers takes operators by their names, as in {'S2': operator}, not "
            + type(operators).__name__
        )
    if spectrum.states is None:
        raise InputError("quantum numbers need the states: solve H, or a chain with its vectors")
    if np.ndim(spectrum.energies) != 1:
        raise InputError("this is a batch of spectra: call quantum_numbers inside vmap")
    size, observables = len(spectrum.states), []
    for name, given in operators.items():
        try:
            observables.append(_observable(given, spectrum._row_basis, size))
        except InputError as error:
            raise type(error)(f"quantum number {name!r}: {error}") from None
    if not len(spectrum.energies):
        return {name: np.zeros(0) for name in operators}
    # The error of a value is the square of the admixture.
    tol = namespace(spectrum._tol).maximum(spectrum._tol, 100 * epsilon(spectrum.states.dtype))
    values = common_eigenvalues(observables, spectrum, tol**0.5, spectrum._duals)
    found = dict(zip(operators, values, strict=True))
    if not is_traced(values):
        for name, own in found.items():
            _warn_of_mixed(name, own, len(found) > 1)
    return found


def _observable(given: Any, basis: RowBasis | None, size: int) -> Observable:
    if "qbox_jax.Expression" in classes_of(given):
        given = _space_of(basis).operator(given)
    elif "qbox_jax.Symmetry" in classes_of(given):
        from ..manybody.symmetric.matrix import symmetry_matrix  # a plain H loads no Space

        given = symmetry_matrix(_space_of(basis), given)
    else:
        converted = native(given, "the operator", size)
        require_basis(basis, given, "the operator")
        given = converted
    operator = as_operator(frozen(given), hermitian=False, host=not is_traced(frozen(given)))
    if operator.size != size:
        raise InputError(f"the operator has shape {operator.shape}, but H has {size} rows")
    if "qbox_jax.SpaceOperator" not in classes_of(operator):
        return Observable(operator)
    return Observable(operator, abs(namespace(operator).asarray(operator.params)).sum())


def _space_of(basis: RowBasis | None) -> Any:
    if basis is None or basis.space is None:
        raise InputError("H has no Space whose sites this could name: give an operator or a matrix")
    if basis.from_right:
        raise InputError(
            "sites are numbered from the left, and the qubits of this H from the right: give a "
            "SparsePauliOp"
        )
    return basis.space


def _warn_of_mixed(name: Any, values: Array, several: bool) -> None:
    if not (levels := np.flatnonzero(np.isnan(values)).tolist()):
        return
    shown = ", ".join(map(str, levels[:_LEVELS_NAMED])) + ", ..." * (len(levels) > _LEVELS_NAMED)
    warn(
        f"{name!r} is NaN for levels [{shown}], whose states mix its eigenvalues. Either it does "
        f"not commute with H{' or with another of the operators' * several}; or the result holds "
        "only part of a multiplet: ask for more levels, with no model space; or the states are "
        "not accurate enough",
        QBoxWarning,
    )
