"""Arithmetic on the d x d blocks of one energy, in the form that compiles best under ``vmap``."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..arrays import Array, epsilon
from ..linalg import inverse

_SCALARS_UP_TO = 2
_OUTER_PRODUCTS_UP_TO = 6


@jax.tree_util.register_pytree_node_class
class Small:
    """A d x d matrix, or a stack of them to be scanned over.

    The smallest are held as rows of scalars, so that each element vectorises over the energies.
    """

    def __init__(self, data: Any) -> None:
        self.data = data

    @classmethod
    def of(cls, array: Array) -> Small:
        span = range(array.shape[-1])
        if len(span) > _SCALARS_UP_TO:
            return cls(array)
        return cls([[array[..., i, j] for j in span] for i in span])

    @property
    def unrolled(self) -> bool:
        return isinstance(self.data, list)

    def array(self) -> Array:
        if not self.unrolled:
            return self.data
        return jnp.stack([jnp.stack(row, axis=-1) for row in self.data], axis=-2)

    def largest(self) -> Array:
        """The largest magnitude of an element."""
        return functools.reduce(jnp.maximum, (abs(x).max() for x in jax.tree.leaves(self)))

    def __add__(self, other: Small) -> Small:
        return self._map(operator.add, other)

    def __sub__(self, other: Small) -> Small:
        return self._map(operator.sub, other)

    def __mul__(self, factor: Array) -> Small:
        return self._map(lambda x: x * factor)

    def __matmul__(self, other: Small) -> Small:
        a, b, span = self.data, other.data, range(len(self.data))
        if self.unrolled:
            return Small([[_total(a[i][k] * b[k][j] for k in span) for j in span] for i in span])
        if len(span) <= _OUTER_PRODUCTS_UP_TO:
            return Small((a[:, :, None] * b).sum(axis=1))
        return Small(a @ b)

    def inverse(self, scale: Array) -> Small:
        """The inverse. For a singular matrix it is finite, of order 1 / (epsilon * scale)."""
        tiny = epsilon(scale.dtype) * scale
        if self.unrolled:
            return _closed_inverse(self, tiny)
        return Small(inverse(self.data, tiny))

    def _map(self, function: Callable[..., Array], *others: Small) -> Small:
        return jax.tree.map(function, self, *others)

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.data,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> Small:
        return cls(*leaves)


def _total(terms: Any) -> Array:
    return functools.reduce(operator.add, terms)


@jax.custom_jvp
def _closed_inverse(matrix: Small, tiny: Array) -> Small:
    if len(matrix.data) == 1:
        ((a,),) = matrix.data
        return Small([[1 / jnp.where(a == 0, tiny, a)]])
    (a, b), (c, d) = matrix.data
    singular = a * d == b * c
    a, d = a + singular * tiny, d + singular * tiny
    determinant = a * d - b * c
    return Small([[d, -b], [-c, a]]) * (1 / jnp.where(determinant == 0, tiny**2, determinant))


@_closed_inverse.defjvp
def _closed_inverse_jvp(primals: tuple[Small, Array], tangents: Any) -> tuple[Small, Small]:
    result = _closed_inverse(*primals)
    return result, result @ tangents[0] @ result * -1
