"""The product of an operator's tables and coefficients with a block, by the kernel or in JAX."""

import dataclasses
import weakref
from collections.abc import Iterator

import jax
import numpy as np

from ..base import kernel
from ..base.arrays import Array, is_traced
from . import gathers
from .dispatch import Product, on_host
from .tables import Part, Tables


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """The tables in two arrays, for ``kernel/lattice.cpp``."""

    integers: Array
    numbers: Array
    tables: Tables = dataclasses.field(metadata={"static": True})


def _in_jax(block: Array, coefficients: Array, packed: _Packed) -> Array:
    return gathers.product(packed.tables, coefficients, block)


def _transposed(coefficients: Array, packed: _Packed) -> tuple[Array, _Packed]:
    return coefficients, _packed(packed.tables.transposed, coefficients.dtype)


def _in_coefficients(cotangent: Array, block: Array, packed: _Packed) -> Array:
    return _OVERLAPS(cotangent.reshape(-1, 1), block, packed, packed.tables.words)[:, 0]


def _overlaps_in_jax(cotangents: Array, block: Array, packed: _Packed) -> Array:
    """Each column of ``cotangents`` is a flattened block, and gives a column of the result."""
    zeros = jax.numpy.zeros(packed.tables.words, block.dtype)
    _, pull_back = jax.vjp(lambda x: _in_jax(block, x, packed).ravel(), zeros)
    return jax.vmap(pull_back, 1, 1)(cotangents)[0]


_DTYPES = "float64", "complex128", "float32", "complex64"
_PRODUCT = Product("lattice", _in_jax, _transposed, _DTYPES, _in_coefficients)
_OVERLAPS = Product("lattice_overlaps", _overlaps_in_jax, None, _DTYPES)
_ARRAYS: "weakref.WeakKeyDictionary[Tables, dict]" = weakref.WeakKeyDictionary()


def multiply(tables: Tables, coefficients: Array, block: Array) -> Array:
    """From shape (columns of the operator, k) to (its rows, k), in the dtype of the block."""
    if block.dtype.itemsize < 4:
        block = block.astype(np.float32)
    if (library := kernel.library()) is None or not on_host((block, coefficients)):
        product = _with_constant_tables(tables, coefficients, block)
        return (
            np.array(product)
            if isinstance(block, np.ndarray) and not is_traced(product)
            else product
        )
    coefficients = np.asarray(coefficients, block.dtype)
    if not (isinstance(block, np.ndarray) and np.isfortran(block)):
        return _multiply(tables, coefficients, block)
    # Each column is a block of its own, so nothing is transposed.
    packed, shape = _packed(tables, block.dtype), (block.shape[1], tables.shape[0], 1)
    arrays = block.T[..., None], coefficients, packed.integers, packed.numbers
    return library.call("lattice", shape, block.dtype, arrays)[..., 0].T


def _multiply(tables: Tables, coefficients: Array, block: Array) -> Array:
    packed = _packed(tables, block.dtype)
    return _PRODUCT(block, coefficients.astype(block.dtype), packed, tables.shape[0])


_with_constant_tables = jax.jit(_multiply, static_argnums=0)


def _packed(tables: Tables, dtype: np.dtype) -> _Packed:
    known = _ARRAYS.setdefault(tables, {})
    if dtype not in known:
        integers: list[np.ndarray] = []
        numbers: list[np.ndarray] = []
        for array in map(np.ravel, _arrays(tables)):
            integers.append(np.array([array.size]))
            (numbers if array.dtype.kind in "fc" else integers).append(array)
        known[dtype] = (
            np.concatenate(integers, dtype=np.int32),
            np.concatenate(numbers, dtype=dtype),
        )
    return _Packed(known[dtype][0], known[dtype][1], tables)


def _arrays(tables: Tables) -> Iterator[np.ndarray]:
    """In the order of the kernel's Tables. A right column is a place within a row."""
    source, target, (across, within) = tables.source, tables.target, tables.parts
    for cut in source, target:
        yield np.diff(cut.left.offsets, append=cut.size)
    yield (rows := np.argsort(target.left.blocks, kind="stable"))
    yield np.searchsorted(target.left.blocks[rows], np.arange(len(target.bounds)))
    yield target.bounds

    yield from _entries(across, across.columns)
    ranks, present = source.right.offsets[across.partners], across.factors != 0
    # A diagonal monomial is listed with its zeros, which makes it a run.
    diagonal = ((ranks == target.right.offsets) | ~present).all(axis=1) & (source is target)
    listed = np.flatnonzero(present | diagonal[:, None])
    firsts = np.arange(len(ranks))[:, None] * target.right.size + target.bounds[:-1]
    yield (lists := np.append(np.searchsorted(listed, firsts), len(listed)))
    to = target.right.offsets[listed % target.right.size]
    origins = np.where(present.ravel()[listed], ranks.ravel()[listed], to)
    jumps = np.flatnonzero((np.diff(to) != 1) | (np.diff(origins) != 1))
    yield np.searchsorted(jumps, lists[:-1]) == np.searchsorted(jumps, lists[1:] - 1)
    yield from (to, origins)
    yield across.factors.ravel()[listed]

    yield from _entries(within, source.right.offsets[within.columns])
    yield np.where(within.factors[0], within.partners[0], -1)
    yield within.factors.T


def _entries(part: Part, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    mixing = part.mixing
    return part.starts, columns, part.groups, mixing.indptr, mixing.indices, mixing.data
