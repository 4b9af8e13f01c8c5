"""The products of a table with a block of vectors, for given coefficients of the orbits of terms.

A compiled program on a CPU calls back into `_on_host`, so that no table is copied into it. Any
other device holds the table and gathers from it, or calls back too if the table does not fit.
"""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from ...base import kernel
from ...base.arrays import Array
from ..dispatch import Product, called_back
from .reduction import Reduction
from .table import Table


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Job:
    """The matrix or its transpose times a block; or each orbit's matrix between two blocks."""

    reduction: Reduction
    kind: Literal["product", "transposed", "overlaps"]

    @property
    def rows(self) -> int:
        rows, columns = self.reduction.shape
        orbits = len(self.reduction.recipe.orbits)
        return {"product": rows, "transposed": columns, "overlaps": orbits}[self.kind]


def multiply(reduction: Reduction, coefficients: Array, block: Array) -> Array:
    """From shape (columns, k) to (rows, k), in the dtype of the block."""
    rows = reduction.shape[0]
    if not (rows and block.size and len(coefficients)):
        return (np if isinstance(block, np.ndarray) else jnp).zeros(
            (rows, block.shape[1]), block.dtype
        )
    return _PRODUCT(block, coefficients.astype(block.dtype), _Job(reduction, "product"), rows)


def sparse(table: Table, coefficients: np.ndarray, columns: int) -> scipy.sparse.csr_array:
    """It shares the table's arrays."""
    values = table.amplitudes * np.append(coefficients, 0)[table.orbits]
    arrays = values.astype(coefficients.dtype)[table.codes], table.columns, table.starts
    return scipy.sparse.csr_array(arrays, shape=(len(table.starts) - 1, columns))


def gathered(table: Table, coefficients: Array, block: Array) -> Array:
    """The product in JAX: a loop over the first entries of all rows, the second ones, and so on."""
    total = jnp.zeros((len(table.starts) - 1, block.shape[1]), block.dtype)
    if not len(table.columns):
        return total
    starts, columns, codes, orbits, amplitudes = lax.optimization_barrier(tuple(table))
    values = (amplitudes * coefficients[orbits]).astype(block.dtype)

    def add(total: Array, slot: Array) -> tuple[Array, None]:
        places = starts[:-1] + slot
        column, code = (x.at[places].get(mode="clip") for x in (columns, codes))
        terms = values[code.astype(np.int32), None] * block[column]
        return total + jnp.where((places < starts[1:])[:, None], terms, 0), None

    # Reverse mode gathers again, rather than keeping a copy of the block for every slot.
    slots = jnp.arange(np.diff(table.starts).max())
    return lax.scan(jax.checkpoint(add, prevent_cse=False), total, slots)[0]


def _in_jax(block: Array, values: Array, job: _Job) -> Array:
    if not job.reduction.fits:
        return called_back(lambda x, y: _on_host(x, y, job), job.rows, block, values)

    def product(block: Array, coefficients: Array) -> Array:
        return jnp.vstack([gathered(x, coefficients, block) for _, x in job.reduction.strips()])

    if job.kind == "product":
        return product(block, values)
    if job.kind == "transposed":
        zeros = jnp.zeros((job.rows, block.shape[1]), block.dtype)
        return jax.vjp(lambda x: product(x, values), zeros)[1](block)[0]
    _, pull_back = jax.vjp(lambda x: product(values, x).ravel(), jnp.zeros(job.rows, block.dtype))
    return jax.vmap(pull_back, 1, 1)(block)[0]


def _on_host(block: np.ndarray, values: np.ndarray, job: _Job) -> np.ndarray:
    """In double precision. For overlaps, each column of ``block`` is a flattened left block."""
    library, dtype = kernel.library(), np.result_type(block.dtype, float)
    given, values = (np.ascontiguousarray(x, dtype) for x in (block, values))
    result = (np.empty if job.kind == "product" else np.zeros)((job.rows, block.shape[1]), dtype)
    for rows, table in job.reduction.strips():
        if job.kind == "overlaps":
            for total, left in zip(result.T, given.T, strict=True):
                sums = _histogram(table, left.reshape(-1, values.shape[1])[rows], values)
                np.add.at(total, table.orbits, table.amplitudes * sums)
        elif library is None and job.kind == "product":
            result[rows] = sparse(table, values, len(given)) @ given
        elif library is None:
            result += sparse(table, values, job.rows).T @ given[rows]
        else:
            name, source, into = (
                ("coded", given, result[rows])
                if job.kind == "product"
                else ("coded_transposed", given[rows], result)
            )
            arrays = source, table.amplitudes * values[table.orbits], *table[:3]
            library.call(name, into.shape, dtype, arrays, into)
    return result.astype(block.dtype, copy=False)


def _histogram(table: Table, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each code, the sum of left[row] . right[column] over its entries."""
    if (library := kernel.library()) is not None:
        return library.call(
            "coded_histogram", table.orbits.shape, left.dtype, (left, right, *table[:3])
        )
    sums = np.zeros(len(table.orbits), left.dtype)
    for own, other in zip(left.T, right.T, strict=True):
        np.add.at(sums, table.codes, np.repeat(own, np.diff(table.starts)) * other[table.columns])
    return sums


def _transposed(coefficients: Array, job: _Job) -> tuple[Array, _Job]:
    return coefficients, _Job(job.reduction, "transposed" if job.kind == "product" else "product")


def _in_coefficients(cotangent: Array, block: Array, job: _Job) -> Array:
    left, right = (cotangent, block) if job.kind == "product" else (block, cotangent)
    job = _Job(job.reduction, "overlaps")
    return _OVERLAPS(left.reshape(-1, 1), right, job, job.rows)[:, 0]


_DTYPES = "float64", "complex128", "float32", "complex64"
_PRODUCT = Product("coded", _in_jax, _transposed, _DTYPES, _in_coefficients, _on_host)
_OVERLAPS = Product("coded_histogram", _in_jax, None, _DTYPES, None, _on_host)
