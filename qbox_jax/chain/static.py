"""Block Lanczos of a fixed depth, as one compiled loop: for use under jit and vmap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Array, adjoint, hermitian_part
from ..blocks import gram, times, without
from ..operators.probe import Scales
from ..operators.problem import Problem
from .block_chain import BlockChain
from .steps import next_block


class _State(NamedTuple):
    step: Array
    held: Array  # columns of the basis in use; padding takes none
    rank: Array
    basis: Array
    current: Array
    previous: Array
    diagonal: jax.Array
    coupling: jax.Array
    scale: Array


def static_chain(problem: Problem, start: Array, depth: int) -> tuple[BlockChain, Array]:
    """The chain, and its basis in the order of `dense_matrix`."""
    size, dimension = start.shape
    columns = min(size, (depth + 1) * dimension)
    layout, (norm, width) = problem.layout, problem.scales

    def step(state: _State) -> _State:
        current, last = state.current, state.coupling[state.step - 1]
        basis = lax.dynamic_update_slice_in_dim(state.basis, current, state.held, 1)
        residual = layout.multiply(current) - times(state.previous, adjoint(last))
        diagonal = gram(current, residual)
        scale = jnp.maximum(state.scale, jnp.linalg.norm(jnp.vstack([diagonal, last]), 2))

        def locally(block: Array) -> Array:
            return without(without(block, state.previous), current)

        block, coupling = next_block(
            residual - times(current, diagonal),
            [locally, locally, lambda block: without(block, basis)],
            Scales(scale, width).deflation_limit(problem.tol, start.dtype),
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
    end = layout.while_loop(lambda state: (state.step <= depth) & (state.rank > 0), step, first)
    scale = jnp.where(end.scale > 0, end.scale, 1)
    chain = BlockChain(end.diagonal, end.coupling[:-1], end.coupling[-1], scale, size, None, width)
    return chain, end.basis[:, :columns]
