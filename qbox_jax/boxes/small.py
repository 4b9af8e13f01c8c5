"""Arithmetic on d x d blocks, in the form that compiles best for many energies at that d."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Array, epsilon
from ..linalg import inverse


@jax.tree_util.register_pytree_node_class
class Small:
    """A d x d matrix at one energy, or a stack of them to be scanned over."""

    def __init__(self, data: Any) -> None:
        self.data = data

    @classmethod
    def of(cls, array: Array) -> Self:
        return cls(array)

    def array(self) -> Array:
        return self.data

    def largest(self) -> Array:
        """The largest magnitude of an element."""
        return abs(lax.stop_gradient(self.data)).max()

    def __add__(self, other: Small) -> Small:
        return self._map(operator.add, other)

    def __sub__(self, other: Small) -> Small:
        return self._map(operator.sub, other)

    def __mul__(self, factor: Array) -> Small:
        return self._map(lambda x: x * factor)

    def __matmul__(self, other: Small) -> Small:
        return Small(self.data @ other.data)

    def inverse(self, scale: Array) -> Small:
        """The inverse. For a singular matrix it is finite, of order 1 / (epsilon * scale)."""
        return _inverse(self, epsilon(scale.dtype) * scale)

    def _inverted(self, tiny: Array) -> Small:
        return Small(inverse(self.data, tiny))

    def _map(self, function: Callable[..., Array], *others: Small) -> Small:
        return jax.tree.map(function, self, *others)

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.data,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> Self:
        return cls(*leaves)


@jax.tree_util.register_pytree_node_class
class Scalars(Small):
    """For d = 1 or 2: rows of scalars, so that under ``vmap`` each element is one vector."""

    @classmethod
    def of(cls, array: Array) -> Self:
        span = range(array.shape[-1])
        return cls([[array[..., i, j] for j in span] for i in span])

    def array(self) -> Array:
        return jnp.stack([jnp.stack(row, axis=-1) for row in self.data], axis=-2)

    def largest(self) -> Array:
        return functools.reduce(jnp.maximum, map(abs, jax.tree.leaves(lax.stop_gradient(self))))

    def __matmul__(self, other: Small) -> Small:
        a, b, span = self.data, other.data, range(len(self.data))
        return Scalars([[_total(a[i][k] * b[k][j] for k in span) for j in span] for i in span])

    def _inverted(self, tiny: Array) -> Small:
        if len(self.data) == 1:
            ((a,),) = self.data
            return Scalars([[1 / jnp.where(a == 0, tiny, a)]])
        (a, b), (c, d) = self.data
        singular = a * d == b * c
        a, d = a + singular * tiny, d + singular * tiny
        determinant = a * d - b * c
        factor = 1 / jnp.where(determinant == 0, tiny**2, determinant)
        return Scalars([[d, -b], [-c, a]]) * factor


@jax.tree_util.register_pytree_node_class
class Lanes(Small):
    """The matrices of m energies as (d, d, m), so that the energies fill the vector registers.

    ``vmap`` cannot give this layout: it moves the batch of a loop's carry to the front.
    """

    @classmethod
    def of(cls, array: Array) -> Self:
        return cls(array[..., None])

    def array(self) -> Array:
        return jnp.moveaxis(self.data, -1, 0)

    def largest(self) -> Array:
        rows = functools.reduce(jnp.maximum, abs(lax.stop_gradient(self.data)))
        return functools.reduce(jnp.maximum, rows)

    def __matmul__(self, other: Small) -> Small:
        a, b = self.data, other.data
        return Lanes(_total(a[:, k, None] * b[k] for k in range(len(a))))

    def _inverted(self, tiny: Array) -> Small:
        """Gauss-Jordan elimination with partial pivoting, by selections and not by gathers."""
        size = len(self.data)
        index = jnp.arange(size)[:, None, None]

        def eliminate(k: Array, work: Array) -> Array:
            column = lax.dynamic_slice_in_dim(work, k, 1, axis=1)
            sizes = jnp.where(index >= k, abs(column), -1)
            best, most, row = jnp.zeros(work.shape[-1], int), sizes[0], work[0]
            for i in range(1, size):
                larger = sizes[i] > most
                best, row = jnp.where(larger, i, best), jnp.where(larger, work[i], row)
                most = jnp.maximum(most, sizes[i])
            row *= 1 / jnp.where(row[k] == 0, tiny, row[k])
            column = jnp.where(index == best, column[k], column)
            work = jnp.where(index == best, work[k], work)
            return jnp.where(index == k, row, work - column * row)

        unit = jnp.broadcast_to(jnp.eye(size, dtype=self.data.dtype)[..., None], self.data.shape)
        augmented = jnp.concatenate([self.data, unit], axis=1)
        return Lanes(lax.fori_loop(0, size, eliminate, augmented)[:, size:])


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


@jax.custom_jvp
def _inverse(matrix: Small, tiny: Array) -> Small:
    return matrix._inverted(tiny)


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Small, Array], tangents: Any) -> tuple[Small, Small]:
    result = _inverse(*primals)
    # On the tangent, the sign fuses with the subtraction that made it.
    return result, result @ (tangents[0] * -1) @ result
