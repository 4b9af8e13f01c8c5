"""What `effective_hamiltonian` returns: H_eff, its states, and effective operators."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..base.arrays import (
    Array,
    adjoint,
    frozen,
    is_traced,
    namespace,
    numeric,
)
from ..base.errors import InputError
from ..base.report import Report, Table, cells, matrix_table
from ..base.trees import register_result
from ..foreign import native
from ..manybody.expression import Expression
from ..manybody.operator import SpaceOperator
from ..manybody.space import Space
from ..manybody.symmetric.symmetry import Symmetry
from ..operators.bases import RowBasis, require_basis
from ..operators.convert import as_operator
from ..operators.model_space import ModelSpace
from ..operators.operator import Operator
from ..solvers.symmetric.labels import with_sectors
from .couplings import Couplings, fit, pauli
from .dressed import Dressed, by_level, dress, warn_if_ambiguous
from .projection import frame


@register_result
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EffectiveHamiltonian(Report):
    """A d x d matrix, in the basis of the model space, that has d true levels of H.

    Attributes:
        matrix: H_eff, shape (d, d).
        energies: its levels, ascending.
        weights: <psi|P|psi> of each state.
        residuals: |H psi - E psi| of each state.
        smallest_singular_value: of the projection of the d states on P. It is 1 without coupling;
            H_eff is ill-conditioned as it nears 0.
        converged: one flag for the whole.
        hermitian: which of the two forms this is.
        notes: the warnings, in words.
        solver: the one that gave this result.
        products: how many vectors H multiplied, or a factorisation solved for, in all attempts.
        symmetries, sectors: as in `Spectrum`, for the levels. A JAX transformation drops them.
    """

    matrix: Array
    energies: Array
    weights: Array
    residuals: Array
    smallest_singular_value: Array
    converged: Array
    # A basis of the d states that is smooth in H also where levels cross, its part in P, the
    # rotation from it to the eigenstates, and P itself.
    _subspace: Array | None
    _amplitudes: Array
    _rotation: Array
    _model: ModelSpace | None
    hermitian: bool = dataclasses.field(metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(metadata={"remark": True})
    solver: str = dataclasses.field(default="lanczos", metadata={"remark": True})
    products: int | Array = 0
    _space: Space | None = dataclasses.field(default=None, metadata={"static": True})
    _row_basis: RowBasis | None = dataclasses.field(default=None, metadata={"static": True})
    # H in the basis of the subspace, a number that degenerate levels share, and the subspaces of
    # the points before this one in a followed sweep.
    _inner: Array = dataclasses.field(kw_only=True)
    _multiplets: Array = dataclasses.field(kw_only=True)
    _trail: tuple[Array, ...] = dataclasses.field(
        default=(), kw_only=True, metadata={"transient": True}
    )
    sectors: Array | None = dataclasses.field(default=None, metadata={"transient": True})
    symmetries: tuple[Symmetry, ...] = dataclasses.field(default=(), metadata={"transient": True})

    @property
    def dressed(self) -> Array:
        """For each state of P, in P's order, the level that belongs to it.

        Of all one-to-one assignments, this has the greatest sum of `dressed_weights`. Reading it
        gives an `AmbiguityWarning` if any of `dressed_ambiguous` is true.
        """
        dressed = self._dressed()
        warn_if_ambiguous(dressed, self._names())
        return dressed.energies

    @property
    def dressed_weights(self) -> Array:
        """The weight of each state of P in its level; in the whole eigenspace, if degenerate."""
        return self._dressed().weights

    @property
    def dressed_ambiguous(self) -> Array:
        """Which states of P have under 0.6 of their weight in their eigenvector of H_eff.

        It is that of the Hermitian form, so what lies outside these d levels does not count.
        """
        return self._dressed().ambiguous

    @property
    def labels(self) -> list[str] | None:
        """The states of the rows, if H has a space and the model space is some of its basis."""
        rows = self._model_rows()
        return None if rows is None or self._space is None else self._space.labels(rows)

    @property
    def states(self) -> Array:
        """The eigenstates of H, shape (n, d)."""
        return self._full_space()[0] @ self._rotation

    @property
    def omega(self) -> Array:
        """The paper's omega, shape (n, d): psi = (P + omega) phi, with phi the part of psi in P."""
        subspace, model = self._full_space()
        return subspace @ namespace(self._amplitudes).linalg.inv(self._amplitudes) - model

    @property
    def right_states(self) -> Array:
        """The normalised eigenvectors |phi_k> of ``matrix``, as columns."""
        vectors = frame(self._amplitudes, self.hermitian)[0] @ self._rotation
        return vectors / namespace(vectors).linalg.norm(vectors, axis=-2, keepdims=True)

    @property
    def left_states(self) -> Array:
        """The biorthogonal <phi~_k|, as rows: ``left_states @ right_states`` is 1."""
        vectors = self.right_states
        return namespace(vectors).linalg.inv(vectors)

    def transform(self, operator: Any) -> Array:
        """The effective operator (d, d) of any operator on the full space, Hermitian or not.

        Between `left_states` and `right_states` of the Hermitian form it has the elements that the
        operator has between the true states. ``transform(H)`` is ``matrix`` in both forms. If H has
        a space, the operator may be an expression.

        Args:
            operator: of shape (n, n), in any form that H may have.

        Returns:
            A matrix of shape (d, d), in the unit of the operator.

        Examples:
            >>> heff = qj.effective_hamiltonian(qj.models.suzuki(), [0, 1])
            >>> np.allclose(heff.transform(np.eye(100)), np.eye(2))
            True
        """
        into, back = frame(self._amplitudes, self.hermitian)
        return into @ _elements(self._on_space(operator), self._full_space()[0]) @ back

    def couplings(self, operators: Mapping[str, Any]) -> Couplings:
        """Fit H_eff to a constant plus a multiple of P operator P for each, by least squares.

        Args:
            operators: by name. Each is an expression, if H has a space; or any matrix or operator,
                on the full space or on P. They must be independent within P.

        Returns:
            `Couplings`, in the unit of H, and differentiable with respect to it.

        Examples:
            >>> from qbox_jax.ops import Sx, Sy, Sz
            >>> H = qj.models.hubbard(qj.models.chain(2), t=1.0, U=3.0)
            >>> heff = qj.effective_hamiltonian(H, H.model_space)
            >>> fit = heff.couplings({"J": sum(S(0) * S(1) for S in (Sx, Sy, Sz))})
            >>> print(fit.values["J"].round(8), fit.constant.round(8))
            1.0 -0.25
        """
        if not isinstance(operators, Mapping) or not operators:
            raise InputError("couplings needs a dictionary {name: operator}, not empty")
        projected = {}
        for name, operator in operators.items():
            try:
                projected[name] = self._in_model_space(self._on_space(operator))
            except InputError as error:
                raise type(error)(f"the operator {name!r}: {error}") from None
        return fit(self.matrix, self.hermitian, projected)

    def pauli(self) -> dict[str, Array]:
        """The coefficients of H_eff as a sum of Pauli strings, for d = 2^m.

        Returns:
            All 4^m, by names such as ``"ZX"``. The first letter acts on the most significant bit of
            the row, and Z is +1 where that bit is 0. They are real for the Hermitian form.

        Examples:
            >>> H = np.kron(np.diag([1.0, -1.0]), [[0, 0.25], [0.25, 0]])
            >>> print(qj.effective_hamiltonian(H, [0, 1, 2, 3]).pauli()["ZX"].round(8))
            0.25
        """
        return pauli(self.matrix, self.hermitian)

    def v_eff(self, H0: Any) -> Array:
        """V_eff = H_eff - P H0 P.

        Args:
            H0: on the full space or on P, whole or as a diagonal.

        Returns:
            A matrix of shape (d, d), in the unit of H.

        Examples:
            >>> heff = qj.effective_hamiltonian(qj.models.suzuki(), [0, 1])
            >>> print(heff.v_eff([1.0, 2.0]).diagonal().round(4))
            [0.3142 0.0507]
        """
        size, H0 = self.matrix.shape[-1], self._on_space(H0)
        if not hasattr(H0, "shape") or len(H0.shape) == 1:
            H0 = numeric(H0, "H0")
        if H0.shape[:1] == (size,) and (self._model is None or self._model.size != size):
            unit: Array = np.eye(size, dtype=self.matrix.dtype)
        else:
            unit = self._full_space()[1]
        if H0.shape == unit.shape[-2:-1]:
            return self.matrix - adjoint(unit) @ (H0[:, None] * unit)
        return self.matrix - _elements(H0, unit)

    def _dressed(self) -> Dressed:
        inner = adjoint(self._rotation) @ self._inner @ self._rotation
        # Under jit, states that have no H_eff show only as NaN in the matrix.
        xp = namespace(self.matrix)
        energies = xp.where(xp.isnan(self.matrix[..., 0]), np.nan, self.energies)
        return dress(energies, inner, self._amplitudes @ self._rotation, self._multiplets)

    def _names(self) -> list[str]:
        """Of the states of P: their labels, or else their positions."""
        return self.labels or cells(range(self.matrix.shape[-1]))

    def _on_space(self, operator: Any) -> Any:
        if not isinstance(operator, Expression):
            converted = native(operator, "the operator", self._model.size if self._model else 0)
            require_basis(self._row_basis, operator, "the operator")
            return converted
        if self._row_basis is not None and self._row_basis.from_right:
            raise InputError(
                "an expression numbers its sites from the left, and this H its qubits from the "
                "right: give a SparsePauliOp"
            )
        if self._space is None:
            raise InputError(
                "an expression needs an H that has a space: give space.operator(expression)"
            )
        return self._space.operator(operator)

    def _model_rows(self) -> np.ndarray | None:
        """The model space as indices, if it is the same known ones for the whole batch."""
        if self._model is None or is_traced(self._model) or self._model.data.dtype.kind in "fc":
            return None
        rows = np.asarray(self._model.data).reshape(-1, self._model.dimension)
        return rows[0] if (rows == rows[0]).all() else None

    def _in_model_space(self, given: Any) -> tuple[Array, Array]:
        """P operator P, and a size of the operator, by which its rounding is judged."""
        size, rows = self.matrix.shape[-1], self._model_rows()
        operator = as_operator(given, hermitian=False, host=not is_traced(given, self._model))
        if self._model is not None and operator.size == self._model.size:
            if rows is not None and isinstance(operator, SpaceOperator) and not is_traced(operator):
                part = operator._rows(rows)[:, rows].toarray()
                terms = abs(np.asarray(operator.params)) * operator._structure.sizes
                return part, np.linalg.norm(part) + terms.max()
            unit = self._model_vectors()
        elif operator.size == size:
            unit = np.eye(size)
        else:
            raise InputError(
                f"it has {operator.size} rows, but H has {self._full_space()[0].shape[-2]} and the "
                f"model space {size}"
            )
        image = _applied(operator, unit)
        return adjoint(unit) @ image, namespace(image).linalg.norm(frozen(image), axis=(-2, -1))

    def _full_space(self) -> tuple[Array, Array]:
        if self._subspace is None or self._model is None:
            raise InputError(
                "this result came from a chain without its vectors, so it has nothing in the full "
                "space: pass H itself to effective_hamiltonian"
            )
        return self._subspace, self._model_vectors()

    def _model_vectors(self) -> Array:
        assert self._model is not None
        vectors = functools.partial(ModelSpace.vectors, dtype=self._amplitudes.dtype)
        for _ in self.matrix.shape[:-2]:  # the axes that vmap added
            vectors = jax.vmap(vectors)
        return vectors(self._model)

    def _tables(self) -> list[Table]:
        labels = self.labels if self.matrix.ndim == 2 else None
        return [self._table(), *([matrix_table("H_eff", self.matrix, labels)] if labels else [])]

    def _table(self) -> Table:
        size = self.matrix.shape[-1]
        title = (
            f"{'Hermitian' if self.hermitian else 'Non-Hermitian'} effective Hamiltonian, {size} x "
            f"{size}; smallest singular value {np.min(self.smallest_singular_value):.4g}; "
            f"{'converged' if np.all(self.converged) else 'not converged'}"
        )
        columns = {
            "energy": cells(self.energies, ".13g"),
            "weight in P": cells(self.weights, ".6g"),
            "residual": cells(self.residuals, ".1e"),
        }
        columns |= by_level(self._dressed(), self._names())
        return with_sectors(Table(title, columns, self.notes), self.symmetries, self.sectors)


def _elements(given: Any, vectors: Array) -> Array:
    plain = vectors.ndim == 2 and not is_traced(vectors)
    operator = as_operator(given, hermitian=False, host=plain)
    if operator.size != (size := vectors.shape[-2]):
        raise InputError(f"the operator has {operator.size} rows, but H has {size}")
    return adjoint(vectors) @ _applied(operator, vectors)


def _applied(operator: Operator, vectors: Array) -> Array:
    if vectors.ndim > 2:
        return jax.vmap(lambda one: _applied(operator, one))(vectors)
    return operator @ vectors
