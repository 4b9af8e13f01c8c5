"""Block Lanczos of a fixed depth, as one compiled loop: for use under jit and vmap."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Array, adjoint, hermitian_part
from ..operators.operator import Operator
from .block_chain import BlockChain
from .steps import gram, measure, next_block, rank_floor, times, without


class _State(NamedTuple):
    step: Array
    held: Array  # columns of the basis in use; padding takes none
    rank: Array
    basis: Array
    current: Array
    previous: Array
    diagonal: Array
    coupling: Array
    scale: Array


def estimate_size(operator: Operator, dtype: Any) -> tuple[Array, Array]:
    """The norm of H and the width of its spectrum, from one product with random vectors."""
    probe = jnp.sin(jnp.arange(1, 2 * operator.size + 1.0) ** 1.5).reshape(-1, 2).astype(dtype)
    return measure(operator @ probe, probe)[1:3]


@functools.partial(jax.jit, static_argnums=(2, 3))
def static_chain(
    operator: Operator, start: Array, depth: int, tol: float
) -> tuple[BlockChain, Array, Array]:
    """The chain, its basis in the order of `dense_matrix`, and the width of the spectrum."""
    size, dimension = start.shape
    columns = min(size, (depth + 1) * dimension)
    norm, width = estimate_size(operator, start.dtype)

    def step(state: _State) -> _State:
        current, last = state.current, state.coupling[state.step - 1]
        basis = lax.dynamic_update_slice_in_dim(state.basis, current, state.held, 1)
        residual = operator @ current - times(state.previous, adjoint(last))
        diagonal = gram(current, residual)
        scale = jnp.maximum(state.scale, jnp.linalg.norm(jnp.vstack([diagonal, last]), 2))

        def locally(block: Array) -> Array:
            return without(without(block, state.previous), current)

        block, coupling = next_block(
            residual - times(current, diagonal),
            [locally, locally, lambda block: without(block, basis)],
            rank_floor(scale, width, tol, start.dtype),
        )
        return _State(
            state.step + 1,
            state.held + state.rank,
            (coupling != 0).any(axis=1).sum(dtype=jnp.int32),
            basis,
            block,
            current,
            state.diagonal.at[state.step].set(hermitian_part(diagonal)),
            state.coupling.at[state.step].set(coupling),
            scale,
        )

    blocks = jnp.zeros((depth + 1, dimension, dimension), start.dtype)
    zero, basis = jnp.int32(0), jnp.zeros((size, columns + dimension), start.dtype)
    first = _State(zero, zero, zero + dimension, basis, start, 0 * start, blocks, blocks, norm)
    end = lax.while_loop(lambda state: (state.step <= depth) & (state.rank > 0), step, first)
    scale = jnp.where(end.scale > 0, end.scale, 1)
    chain = BlockChain(end.diagonal, end.coupling[:-1], end.coupling[-1], scale, size)
    return chain, end.basis[:, :columns], width
