"""The operator of an expression between spaces with symmetries or constraints."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ...base.arrays import Array, is_traced
from ...base.errors import InputError
from ...operators.shards import RowShards
from ..assembly import Structure
from ..operator import S, SpaceOperator
from .averaging import Average
from .orbits import Orbits
from .product import multiply
from .table import Recipe, Table, tabulated


class Reduction:
    """All of an operator between two bases of orbits that does not depend on its coefficients."""

    def __init__(self, structure: Structure, source: Orbits, target: Orbits) -> None:
        self.average = Average(structure, source.group, target.group)
        is_complex = structure.is_complex or max(source.group.period, target.group.period) > 2
        cosets = target.group.cosets(self.average.symmetries)
        dtype = np.dtype(complex if is_complex else float)
        self.recipe = Recipe(source, target, self.average.orbits, cosets, dtype)

    @functools.cached_property
    def table(self) -> Table:
        return tabulated(self.recipe, np.arange(self.recipe.target.size))

    @functools.cached_property
    def diagonal(self) -> Table:
        """The entries on the diagonal, as a matrix of one column."""
        starts, columns, codes, *meanings = self.table
        kept = np.flatnonzero(columns == np.repeat(np.arange(len(starts) - 1), np.diff(starts)))
        return Table(np.searchsorted(kept, starts), 0 * columns[kept], codes[kept], *meanings)

    def values(self, table: Table, coefficients: Array) -> Array:
        """Those of a table's codes."""
        mixing = self.average.mixing
        if not is_traced(coefficients):
            return table.amplitudes * (mixing @ np.asarray(coefficients))[table.orbits]
        entries = mixing.tocoo()
        shares = entries.data, entries.row, entries.col
        return _values(mixing.shape[0], shares, table.orbits, table.amplitudes, coefficients)


@functools.partial(jax.jit, static_argnums=0)
def _values(
    count: int, mixing: tuple[Array, ...], orbits: Array, amplitudes: Array, coefficients: Array
) -> Array:
    shares, rows, words = mixing
    return amplitudes * jax.ops.segment_sum(shares * coefficients[words], rows, count)[orbits]


reduction_of = functools.lru_cache(maxsize=64)(Reduction)


@jax.tree_util.register_pytree_node_class
class ReducedOperator(SpaceOperator[S]):
    """A `SpaceOperator` that multiplies by a table. It is linear in all of its ``params``."""

    _static = (*SpaceOperator._static, "_reduction")

    def __init__(
        self, space: S, into: S, structure: Structure, params: Array, reduction: Reduction
    ) -> None:
        if reduction.recipe.dtype.kind == "c":
            params = params.astype(np.result_type(params.dtype, np.complex64))
        super().__init__(space, into, structure, params)
        self._reduction = reduction

    def apply(self, params: Array, block: Array) -> Array:
        if block.dtype.itemsize < 4:
            block = block.astype(np.float32)
        table = self._reduction.table
        return multiply(table, self._reduction.values(table, params), block)

    def _multiply_on_mesh(self, rows: RowShards, block: Array) -> Array:
        return self @ block

    def diagonal(self) -> Array:
        """The diagonal, of shape (n,)."""
        self._require_one_space("has no diagonal")
        table = self._reduction.diagonal
        values = self._reduction.values(table, self.params).astype(self.params.dtype)
        if is_traced(values):
            return multiply(table, values, jnp.ones((1, 1), values.dtype))[:, 0]
        return _sparse(table, values, 1) @ np.ones(1, values.dtype)

    def _rows(self, rows: np.ndarray) -> scipy.sparse.csr_array:
        table = tabulated(self._reduction.recipe, rows)
        values = self._reduction.values(table, self.params).astype(self.params.dtype)
        matrix = _sparse(table, values, self.size)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _checked(self, hermitian: bool) -> Self:
        if not self.size:
            raise InputError(
                f"{self.space} has no states, and so no levels: skip a sector whose size is 0"
            )
        return super()._checked(hermitian)


def _sparse(table: Table, values: Array, columns: int) -> scipy.sparse.csr_array:
    arrays = values[table.codes], table.columns, table.starts
    return scipy.sparse.csr_array(arrays, shape=(len(table.starts) - 1, columns))
