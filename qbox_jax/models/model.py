"""What the many-body models share: a diagonal, and terms with one element in each row."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from ..arrays import Array, floating, is_traced, namespace, numeric, on_device
from ..devices import host_memory
from ..errors import InputError
from ..operators.operator import Operator

Numbers: TypeAlias = float | Sequence[float] | Array
"""One value for all sites or bonds, or one for each."""

_FUSED_TERMS = 32
"""So many terms share one pass over the block. More would only take longer to compile."""
_WORKING_VECTORS = 8


class Terms(NamedTuple):
    """Term b has ``factors[b, r]``, or 1, in row r and column ``columns[b, r]``."""

    columns: Array
    factors: Array | None


class Tables(NamedTuple):
    """All that does not depend on the parameters. The space is a product of one or two axes."""

    occupations: tuple[np.ndarray, ...]  # for each axis, (sites, states) in lexicographic order
    terms: tuple[Terms, ...]  # for each axis
    model_space: np.ndarray
    signs: Array | None = None  # of the basis states, relative to the product of the axes


@jax.tree_util.register_pytree_node_class
class Model(Operator):
    """A matrix-free H that knows its basis: what `heisenberg`, `hubbard` and `transmons` return."""

    # The call that returns the tables. It is static, and keeps no large array in JAX's caches.
    _recipe: tuple[Callable[..., Tables], tuple[Any, ...]]
    _static = (*Operator._static, "_recipe")

    @property
    def model_space(self) -> np.ndarray:
        """The indices of the model's natural model space, ascending."""
        return self._tables().model_space.copy()

    @property
    def basis(self) -> np.ndarray:
        """The occupation numbers of each state, in lexicographic order.

        The shape is (n, sites), or (n, 2, sites) for the two spins of the Hubbard model.
        """
        axes = [table.T.astype(_small_integer(table)) for table in self._tables().occupations]
        if len(axes) == 1:
            return axes[0]
        pairs = np.stack(np.broadcast_arrays(axes[0][:, None], axes[1]), axis=2)
        return pairs.reshape(self.size, 2, -1)

    def index(self, states: Any) -> Array:
        """The row of one state, or the rows of several, each written as in `basis`."""
        tables = self._tables().occupations
        sites = len(tables[0])
        shape = (sites,) if len(tables) == 1 else (len(tables), sites)
        states = numeric(states, "states")
        if states.shape[-len(shape) :] != shape:
            raise InputError(f"a state has shape {shape}, but states has shape {states.shape}")
        rows = [_row(tables, state) for state in states.reshape(-1, len(tables), sites).tolist()]
        return np.array(rows, int).reshape(states.shape[: -len(shape)])[()]

    def diagonal(self) -> Array:
        """The diagonal of H."""
        diagonal, amplitudes, axes, _ = self.params
        total = namespace(self.params).asarray(diagonal)
        for axis, terms in enumerate(axes):
            if terms.factors is None:  # the others are zero where they leave a state as it is
                fixed = _fixed_points(amplitudes, terms.columns)
                total = total + total.__array_namespace__().asarray(fixed).reshape(
                    -1, *[1] * (len(axes) - 1 - axis)
                )
        return total.ravel()

    def to_sparse(self) -> scipy.sparse.csr_array:
        """The same H as a SciPy matrix."""
        diagonal, amplitudes, axes, signs = self.params
        if is_traced(diagonal, amplitudes) or amplitudes.ndim > 1:
            raise InputError("to_sparse needs one set of plain parameters, outside jit, grad, vmap")
        parts = [_sparse(np.asarray(amplitudes), x, x.columns.shape[1]) for x in axes]
        matrix = parts[0] if len(parts) == 1 else scipy.sparse.kronsum(*parts[::-1], format="csr")
        if signs is not None:
            gauge = scipy.sparse.diags_array(np.asarray(signs, self.dtype).ravel())
            matrix = gauge @ matrix @ gauge
        matrix = scipy.sparse.csr_array(matrix + scipy.sparse.diags_array(np.ravel(diagonal)))
        matrix.sort_indices()
        return matrix

    def _rows(self, rows: np.ndarray) -> scipy.sparse.csr_array | None:
        """Some rows of H, if the space has one axis."""
        diagonal, amplitudes, axes, _ = jax.tree.map(np.asarray, self.params)
        if len(axes) > 1:
            return None
        part = _sparse(amplitudes, jax.tree.map(lambda x: x[:, rows], axes[0]), self.size)
        own = diagonal[rows], rows, np.arange(len(rows) + 1)
        return part + scipy.sparse.csr_array(own, part.shape)

    def _tables(self) -> Tables:
        build, structure = self._recipe
        return build(*structure)


def assemble(
    build: Callable[..., Tables], structure: tuple[Any, ...], diagonal: Array, amplitudes: Array
) -> Model:
    """The model with tables ``build(*structure)``. Every axis has the same amplitudes."""
    tables, dtype = build(*structure), floating(float)
    values = (on_device(x.astype(dtype)) for x in (diagonal, amplitudes))
    model = Model(_apply, diagonal.size, (*values, tables.terms, tables.signs), dtype)
    model._recipe = build, structure
    return model


def parameter(value: Any, count: int, name: str, each: str) -> Array:
    """Real values of shape (count,), from one for all or one for each."""
    array = numeric(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real")
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be one number, or one for each {each} ({count}), "
            f"but has shape {array.shape}"
        )
    return array * np.ones(count, floating(float))


def weighted_sum(weights: Array, table: np.ndarray) -> Array:
    """``weights @ table``, without a floating-point copy of the table."""
    if is_traced(weights):
        return _weighted_sum(weights, table)
    return np.einsum("b,bn->n", weights, table)


@jax.jit
def _weighted_sum(weights: Array, table: Array) -> Array:
    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term[0] * term[1], None

    blank = jnp.zeros(table.shape[1], weights.dtype)
    return lax.scan(jax.checkpoint(add, prevent_cse=False), blank, (weights, table))[0]


def _fixed_points(amplitudes: Array, columns: Array) -> Array:
    """For each state, the sum of the amplitudes of the terms that leave it as it is."""
    xp = namespace(columns)
    return weighted_sum(
        amplitudes, xp.asarray(columns) == xp.arange(columns.shape[1], dtype=np.int32)
    )


def require_memory(size: int, table_bytes: int) -> None:
    """Refuse a space whose tables and a few vectors cannot be held."""
    needed, memory = table_bytes + 8 * _WORKING_VECTORS * size, host_memory()
    if needed > memory or size > np.iinfo(np.int32).max:
        raise InputError(
            f"this model has {_amount(size)} states, and needs {_amount(needed // 10**9)} GB for "
            f"its tables and {_WORKING_VECTORS} vectors; the limits are this machine's "
            f"{memory / 1e9:.1f} GB and 2^31 states: choose fewer sites or a smaller sector"
        )


def _amount(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 10^{math.log10(number):.0f}"


def _apply(params: Any, block: Array) -> Array:
    diagonal, amplitudes, axes, signs = params
    vectors = block.reshape(*diagonal.shape, block.shape[1])
    if signs is not None:
        vectors = signs[..., None] * vectors
    total = diagonal[..., None] * vectors
    for axis, terms in enumerate(axes):
        total = _add_terms(total, vectors, amplitudes, terms, axis)
    if signs is not None:
        total = signs[..., None] * total
    return total.reshape(block.shape)


def _add_terms(total: Array, vectors: Array, amplitudes: Array, terms: Terms, axis: int) -> Array:
    others = tuple(other for other in range(vectors.ndim) if other != axis)
    layout = lax.GatherDimensionNumbers(others, (axis,), (axis,))
    window = (*vectors.shape[:axis], 1, *vectors.shape[axis + 1 :])

    def add(total: Array, term: tuple[Array, Terms]) -> tuple[Array, None]:
        amplitude, (columns, factors) = term
        if factors is not None:
            amplitude = amplitude * jnp.expand_dims(factors, others)
        moved = lax.gather(vectors, columns[:, None], layout, window, mode="promise_in_bounds")
        return total + amplitude * moved, None

    # Reverse mode gathers again, rather than keeping a copy of the block for every term.
    step = jax.checkpoint(add, prevent_cse=False)
    return lax.scan(step, total, (amplitudes, terms), unroll=_FUSED_TERMS)[0]


def _sparse(amplitudes: np.ndarray, terms: Terms, length: int) -> scipy.sparse.csr_array:
    columns = np.asarray(terms.columns).T
    size, width = columns.shape
    factors = np.ones(columns.shape, np.int8) if terms.factors is None else terms.factors.T
    values = (np.asarray(factors) * amplitudes).ravel()
    starts = width * np.arange(size + 1, dtype=np.int32 if columns.size < 2**31 else np.int64)
    matrix = scipy.sparse.csr_array((values, columns.flatten(), starts), shape=(size, length))
    matrix.sum_duplicates()
    return matrix


def _small_integer(table: np.ndarray) -> np.dtype:
    return np.promote_types(table.dtype, np.int8)


def _row(tables: tuple[np.ndarray, ...], state: list[list[int]]) -> int:
    row = 0
    for table, part in zip(tables, state, strict=True):
        place = bisect.bisect_left(table.T, part, key=np.ndarray.tolist)
        if table.T[place : place + 1].tolist() != [part]:
            shown = state if len(state) > 1 else part
            raise InputError(f"the state {shown} is not in the basis of this model")
        row = row * table.shape[1] + place
    return row
