"""The operator of an expression between spaces with symmetries or constraints."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ...base import kernel
from ...base.arrays import Array, is_traced
from ...base.errors import InputError
from ...base.sizes import PLAIN_ROW_ENTRIES
from ...operators.shards import RowShards
from ..assembly import Structure
from ..operator import S, SpaceOperator
from .product import gathered, multiply, sparse
from .reduction import Reduction
from .table import tabulated


@jax.tree_util.register_pytree_node_class
class ReducedOperator(SpaceOperator[S]):
    """A `SpaceOperator` that multiplies by a table. It is linear in all of its ``params``."""

    _static = (*SpaceOperator._static, "_reduction")
    _known_hermitian = True  # by its terms; a product may be all rounding, where phases cancel

    def __init__(
        self, space: S, into: S, structure: Structure, params: Array, reduction: Reduction
    ) -> None:
        if reduction.recipe.dtype.kind == "c":
            params = params.astype(np.result_type(params.dtype, np.complex64))
        super().__init__(space, into, structure, params)
        self._reduction = reduction

    @property
    def _any_width(self) -> bool:
        return kernel.library() is not None

    @property
    def _product_cost(self) -> int:  # type: ignore[override]
        return 1 + self._reduction.row_entries // PLAIN_ROW_ENTRIES

    def apply(self, params: Array, block: Array) -> Array:
        if block.dtype.itemsize < 4:
            block = block.astype(np.float32)
        return multiply(self._reduction, self._of_orbits(params), block)

    def _multiply_on_mesh(self, rows: RowShards, block: Array) -> Array:
        return self @ block

    def diagonal(self) -> Array:
        """The diagonal, of shape (n,)."""
        self._require_one_space("has no diagonal")
        table, coefficients = self._reduction.diagonal, self._of_orbits(self.params)
        if is_traced(coefficients):
            return gathered(table, coefficients, jnp.ones((1, 1), coefficients.dtype))[:, 0]
        return sparse(table, np.asarray(coefficients), 1) @ np.ones(1, coefficients.dtype)

    def _rows(self, rows: np.ndarray) -> scipy.sparse.csr_array:
        coefficients = np.asarray(self._of_orbits(self.params))
        if np.array_equal(rows, np.arange(self.shape[0])) and len(rows):
            tables = [table for _, table in self._reduction.strips()]
        else:
            tables = [tabulated(self._reduction.recipe, rows)]
        parts = [sparse(table, coefficients, self.size).copy() for table in tables]
        matrix = scipy.sparse.vstack(parts, format="csr")
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _of_orbits(self, coefficients: Array) -> Array:
        """The coefficients of the orbits of terms, from those of the words."""
        mixing = self._reduction.average.mixing
        dtype = np.result_type(
            coefficients.dtype, np.complex64 if self.dtype.kind == "c" else np.float32
        )
        if not is_traced(coefficients):
            return (mixing @ np.asarray(coefficients)).astype(dtype)
        entries = mixing.tocoo()
        return _mixed(
            mixing.shape[0], entries.data.astype(dtype), entries.row, entries.col, coefficients
        )

    def _checked(self, hermitian: bool) -> Self:
        if not self.size:
            raise InputError(
                f"{self.space} has no states, and so no levels: skip a sector whose size is 0"
            )
        return super()._checked(hermitian)


@functools.partial(jax.jit, static_argnums=0)
def _mixed(count: int, shares: Array, orbits: Array, words: Array, coefficients: Array) -> Array:
    return jax.ops.segment_sum(shares * coefficients[words], orbits, count)
