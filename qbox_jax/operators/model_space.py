"""The model space P as n x d orthonormal vectors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, adjoint, epsilon, floating, is_traced, magnitude, numeric
from ..base.errors import InputError
from ..base.linalg import polar
from .objects import as_vectors
from .operator import Operator

_ADVICE = (
    "as model_space give indices, a mask, the columns of an (n, d) array, a list of vectors or "
    "kets, or the labels of states if H has a space"
)


@jax.tree_util.register_pytree_node_class
class ModelSpace:
    """A checked model space. Indices become vectors only when those are asked for.

    Traced values cannot raise an error: the vectors of a faulty model space are then NaN.
    """

    def __init__(self, given: Any, size: int) -> None:
        array = _as_array(given, size)
        self.size = size
        self.data = _vectors(array, size) if array.ndim == 2 else _indices(array.ravel(), size)

    @classmethod
    def unchecked(cls, data: Array, size: int) -> "ModelSpace":
        """Indices or orthonormal vectors as they are: orthonormalising again changes last bits."""
        space = object.__new__(cls)
        space.size, space.data = size, data
        return space

    @classmethod
    def columns(cls, given: Any, size: int) -> Array:
        """The checked vectors (n, d) as they were given, and not made orthonormal."""
        array = _as_array(given, size)
        if array.ndim < 2:
            return cls(array, size).vectors(floating(float))
        _require_columns(array, size)
        return array.astype(floating(array.dtype))

    @property
    def dimension(self) -> int:
        return self.data.shape[-1]

    def tree_flatten(self) -> tuple[tuple[Array], int]:
        return (self.data,), self.size

    @classmethod
    def tree_unflatten(cls, size: int, leaves: tuple[Array]) -> "ModelSpace":
        return cls.unchecked(*leaves, size)

    def support(self) -> np.ndarray:
        """The rows in which it has an element."""
        data = np.asarray(self.data)
        return data if data.ndim == 1 else np.flatnonzero(data.any(axis=1))

    def amplitudes(self, states: Array) -> Array:
        """P^H states, of shape (d, k)."""
        if self.data.ndim == 1 and isinstance(states, np.ndarray) and not is_traced(self.data):
            return states[self.data]
        return adjoint(self.vectors(states.dtype)) @ states

    def vectors(self, dtype: Any) -> Array:
        if self.data.ndim == 2:
            return self.data.astype(dtype)
        if is_traced(self.data):
            ones = jnp.arange(self.size)[:, None] == self.data
            filled = ones.any(axis=1).sum()  # too few if an index is out of range or repeated
            # Not as a factor: XLA takes the product of False and NaN for 0.
            return jnp.where(filled == self.dimension, ones, jnp.nan).astype(dtype)
        vectors = np.zeros((self.size, self.dimension), dtype)
        vectors[self.data, np.arange(self.dimension)] = 1
        return vectors


class RandomSpace(ModelSpace):
    """Seeded random vectors, which have a part in every symmetry sector."""

    def __init__(self, size: int, dimension: int) -> None:
        # The vectors are made again when needed, to save their memory.
        self.size, self.data = size, np.zeros((0, dimension))

    def vectors(self, dtype: Any) -> Array:
        if self.dimension == self.size:
            return np.eye(self.size, dtype=dtype)
        random = np.random.default_rng(0).uniform(-1, 1, (self.size, self.dimension))
        return _vectors(random, self.size).astype(dtype, copy=False)


def rows_of_states(given: Any, H: Any) -> Any:
    """Labels, or states as in the basis of H's space, become indices. All else stays as it is."""
    space = getattr(H, "space", None) if isinstance(H, Operator) else None
    if not isinstance(given, str | list | tuple | np.ndarray) or is_traced(given):
        return given
    first: Any = given
    shape: list[int] = []
    while (
        isinstance(first, list | tuple | np.ndarray)
        and getattr(first, "shape", None) != ()
        and len(first)
    ):
        first, shape = first[0], [*shape, len(first)]
    if isinstance(first, str):
        if space is None:
            raise InputError(
                f"the model space must hold numbers, not labels such as {str(first)!r}, unless H "
                "has a space: it is then a model, or comes from Space.operator"
            )
        return np.ravel(space.index(given))
    if space is None or not isinstance(first, int | np.integer) or isinstance(first, bool):
        return given
    # An array of n rows could be levels or vectors, and is taken as vectors.
    are_states = tuple(shape[1:]) == space._state_shape and (shape[0] != H.size or len(shape) == 3)
    return space.index(given) if are_states else given


def _as_array(given: Any, size: int) -> Array:
    if given is None:
        raise InputError("a model space is needed: give indices, a mask or (n, d) vectors")
    if isinstance(given, set | frozenset):
        raise InputError("the model space is a set, which has no order: give a list")
    listed = isinstance(given, list | tuple) and len(given) == size
    if listed and all(isinstance(x, Array) and x.shape == (size,) for x in given):
        given = numeric(given, "the model space")  # a square matrix, written out by rows
    array = as_vectors(given, size, "the model space", _ADVICE)
    if array.size == 0:
        raise InputError("the model space is empty: it needs at least one state")
    if array.ndim > 2:
        raise InputError(f"the model space has shape {array.shape}; vectors have shape (n, d)")
    return array


def _indices(array: Array, size: int) -> Array:
    if array.dtype.kind in "fc":
        raise InputError(
            "model-space indices must be integers; give a vector as a column, of shape (n, 1)"
        )
    if array.dtype.kind == "b":
        if is_traced(array):
            raise InputError("a model-space mask must be static under jit: it sets the size d")
        if len(array) != size:
            raise InputError(
                f"the model-space mask has {len(array)} entries, but H has {size} rows"
            )
        if not array.any():
            raise InputError("the model space is empty: its mask selects no state")
        return np.flatnonzero(array)
    if is_traced(array):
        return array
    seen: dict[int, int] = {}
    for position, index in enumerate(array.tolist()):
        if not 0 <= index < size:
            raise InputError(
                f"model-space index {index} (position {position}) is out of range: "
                f"H has rows 0 to {size - 1}"
            )
        if seen.setdefault(index, position) != position:
            raise InputError(
                f"model-space index {index} is repeated, at positions {seen[index]} and {position}"
            )
    return array


def _require_columns(array: Array, size: int) -> None:
    rows, count = array.shape
    if rows != size:
        raise InputError(
            f"model-space vectors must be columns of length {size}, but have shape {array.shape}"
        )
    if count > size:
        raise InputError(f"{count} model-space vectors of length {size} are linearly dependent")


def _vectors(array: Array, size: int) -> Array:
    """Orthonormalise symmetrically, which moves the vectors least."""
    _require_columns(array, size)
    count = array.shape[1]
    array = array.astype(floating(array.dtype), copy=False)
    if is_traced(array):
        triangle = jnp.linalg.qr(jax.lax.stop_gradient(array), mode="r")
        return _nan_unless(_independent(triangle).all(), polar(array))
    eps = epsilon(array.dtype)
    gram = adjoint(array) @ array
    if np.abs(gram - np.eye(count)).max() <= 4 * eps:
        return array
    values, axes = np.linalg.eigh(gram)
    if values[0] > values[-1] / 4:  # nearly orthogonal: two products replace a tall SVD
        return array @ ((axes / np.sqrt(values)) @ adjoint(axes))
    basis, upper = np.linalg.qr(array)
    dependent = np.flatnonzero(~_independent(upper))
    if dependent.size:
        column = dependent[0]
        cause = "a combination of the columns before it" if array[:, column].any() else "zero"
        raise InputError(f"model-space vectors are linearly dependent: column {column} is {cause}")
    left, _, right = np.linalg.svd(upper)
    return basis @ (left @ right)


def _independent(triangle: Array) -> Array:
    """From the R of a QR factorisation: whether each column adds to those before it."""
    lengths = (magnitude(triangle) ** 2).sum(axis=0) ** 0.5
    return magnitude(triangle.diagonal()) > 1e4 * epsilon(triangle.dtype) * lengths


def _nan_unless(valid: Any, vectors: Array) -> Array:
    """What would be an error for known values. As a factor, it spoils the derivatives too."""
    return vectors * jnp.where(valid, 1, jnp.nan).astype(vectors.dtype)
