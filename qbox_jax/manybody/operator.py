"""The matrix-free operator of an expression."""

from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
import scipy.sparse

from ..base.arrays import Array, is_traced, namespace
from ..base.errors import InputError
from ..operators.operator import Operator
from ..operators.shards import RowShards
from .assembly import Structure, require_hermitian
from .basis import Basis
from .gathers import product, sparse_rows
from .product import multiply

S = TypeVar("S", bound=Basis)


@jax.tree_util.register_pytree_node_class
class SpaceOperator(Operator, Generic[S]):
    """What `Space.operator` returns. Its ``params`` are the coefficients of its terms.

    Attributes:
        space: the `Space` on which it acts.
        into: the `Space` of the result.
    """

    _static: tuple[str, ...] = ("size", "dtype", "space", "into", "_structure")

    def __init__(self, space: S, into: S, structure: Structure, params: Array) -> None:
        self.space, self.into, self._structure = space, into, structure
        self.size, self.params, self.dtype = space.size, params, np.dtype(params.dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return self.into.size, self.size

    def apply(self, params: Array, block: Array) -> Array:
        return multiply(self._structure.tables, params, block)

    def _multiply(self, block: Array) -> Array:
        return self.apply(self.params, block)

    def _multiply_on_mesh(self, rows: RowShards, block: Array) -> Array:
        tables, coefficients = self._structure.tables, self.params.astype(block.dtype)
        return product(tables, coefficients, block, rows.mesh.size, rows.constrain)

    def diagonal(self) -> Array:
        """The diagonal, of shape (n,)."""
        self._require_one_space("has no diagonal")
        ones = namespace(self.params).ones((self.size, 1), self.params.dtype)
        if is_traced(self.params):
            return multiply(self._structure.tables.diagonal, self.params, ones)[:, 0]
        with jax.core.eval_context():  # a constant stays one, even while jit is tracing
            return np.asarray(multiply(self._structure.tables.diagonal, self.params, ones))[:, 0]

    def to_sparse(self) -> scipy.sparse.csr_array:
        """The same operator as a SciPy matrix."""
        if is_traced(self.params) or self.params.ndim > 1:
            raise InputError("to_sparse needs one set of plain parameters, outside jit, grad, vmap")
        return self._rows(np.arange(self.shape[0]))

    def _rows(self, rows: np.ndarray) -> scipy.sparse.csr_array:
        return sparse_rows(self._structure.tables, np.asarray(self.params), rows)

    def _checked(self, hermitian: bool) -> Self:
        self._require_one_space("cannot be used here")
        if not hermitian:
            return self
        return self.with_params(require_hermitian(self._structure, self.params))

    def _require_one_space(self, consequence: str) -> None:
        if self.space != self.into:
            raise InputError(
                f"this operator leads from {self.space} into {self.into}, so it {consequence}: "
                "apply it to vectors with @"
            )

    def __repr__(self) -> str:
        into: Any = "" if self.space == self.into else f" into {self.into}"
        terms = len(self._structure.words)
        return f"{type(self).__name__}({terms:,} terms, {self.dtype}, on {self.space}{into})"
