"""Arithmetic on the d x d blocks of the recursions.

There are three layouts, since each is by far the fastest at some d: see `sizes.block_layout`.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..base.arrays import Array, epsilon
from ..base.linalg import inverse


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Block:
    """A d x d matrix at one energy, or a stack of them to scan over. ``vmap`` adds energies."""

    data: Any  # a pytree of arrays, whose form is the layout

    @staticmethod
    def of(array: Array) -> Block:
        return Block(array)

    def array(self) -> Array:
        return self.data

    def largest(self) -> Array:
        """The largest magnitude of an element."""
        leaves = jax.tree.leaves(lax.stop_gradient(self))
        return functools.reduce(jnp.maximum, (abs(x).max() for x in leaves))

    def __add__(self, other: Block) -> Block:
        return jax.tree.map(operator.add, self, other)

    def __sub__(self, other: Block) -> Block:
        return jax.tree.map(operator.sub, self, other)

    def __mul__(self, factor: Array | int) -> Block:
        return jax.tree.map(lambda x: x * factor, self)

    def __matmul__(self, other: Block) -> Block:
        return Block(self.data @ other.data)

    def _inverse(self, tiny: Array) -> Block:
        return Block(inverse(self.data, tiny))

    def inverse_between(self, inverted: Block, left: Block, right: Block) -> Block:
        """``left @ inverted @ right``, given this block's inverse, and cheap to differentiate."""
        return left @ _solve(self, inverted, right)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Elementwise(Block):
    """For d = 1 or 2: rows of scalars, so that under ``vmap`` each element is one vector."""

    @staticmethod
    def of(array: Array) -> Block:
        span = range(array.shape[-1])
        return Elementwise([[array[..., i, j] for j in span] for i in span])

    def array(self) -> Array:
        return jnp.stack([jnp.stack(row, axis=-1) for row in self.data], axis=-2)

    def __matmul__(self, other: Block) -> Block:
        columns = list(zip(*other.data, strict=True))
        return Elementwise([[_dot(row, column) for column in columns] for row in self.data])

    def _inverse(self, tiny: Array) -> Block:
        if len(self.data) == 1:
            return jax.tree.map(lambda a: 1 / jnp.where(a == 0, tiny, a), self)
        (a, b), (c, d) = self.data
        singular = a * d == b * c
        a, d = a + singular * tiny, d + singular * tiny
        determinant = a * d - b * c
        factor = 1 / jnp.where(determinant == 0, tiny**2, determinant)
        return Elementwise([[d, -b], [-c, a]]) * factor


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class EnergyLast(Block):
    """The matrices of m energies as (d, d, m), so that the energies fill the vector registers.

    ``vmap`` cannot give this layout: it moves the batch of a loop's carry to the front.
    """

    @staticmethod
    def of(array: Array) -> Block:
        return EnergyLast(array[..., None])

    def array(self) -> Array:
        return jnp.moveaxis(self.data, -1, 0)

    def largest(self) -> Array:
        rows = functools.reduce(jnp.maximum, abs(lax.stop_gradient(self.data)))
        return functools.reduce(jnp.maximum, rows)

    def __matmul__(self, other: Block) -> Block:
        return EnergyLast(_dot((self.data[:, k, None] for k in range(len(self.data))), other.data))

    def inverse_between(self, inverted: Block, left: Block, right: Block) -> Block:
        """XLA fuses these products, and `_solve` would take half as long again."""
        return left @ inverted @ right

    def _inverse(self, tiny: Array) -> Block:
        """Gauss-Jordan elimination. ``where`` picks the pivot rows faster than indexing does."""
        size = len(self.data)
        index = jnp.arange(size)[:, None, None]

        def eliminate(k: jax.Array, work: jax.Array) -> jax.Array:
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
        return EnergyLast(lax.fori_loop(0, size, eliminate, augmented)[:, size:])


def _dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, map(operator.mul, a, b))


@jax.custom_jvp
def invert(block: Block, scale: Array) -> Block:
    """The inverse. For a singular block it is finite, of order 1 / (epsilon * scale)."""
    return block._inverse(epsilon(scale.dtype) * scale)


@invert.defjvp
def _invert_jvp(primals: tuple[Block, Array], tangents: tuple[Block, Array]) -> tuple[Block, Block]:
    result = invert(*primals)
    # The minus sign goes on the tangent, where XLA fuses it with the subtraction that made it.
    return result, result @ (tangents[0] * -1) @ result


@jax.custom_jvp
def _solve(block: Block, inverted: Block, source: Block) -> Block:
    """``inverted @ source``, given the inverse of the block.

    Its derivatives never form that of the inverse, which saves a quarter of the products of Q2.
    """
    return inverted @ source


@_solve.defjvp
def _solve_jvp(primals: tuple[Block, ...], tangents: tuple[Block, ...]) -> tuple[Block, Block]:
    result = _solve(*primals)
    return result, _solve(primals[0], primals[1], tangents[2] - tangents[0] @ result)
