"""Block Lanczos of a fixed depth, as one compiled loop: for use under jit and vmap."""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..base.arrays import Array, adjoint, hermitian_part
from ..base.blocks import gram, times, without
from ..operators.probe import Scales
from ..operators.problem import Problem
from .block_chain import BlockChain
from .steps import next_block


class Monitor(Protocol):
    """A pytree that follows the blocks of a chain as they are made, and may end it early."""

    def after(self, above: Array, diagonal: Array, below: Array) -> Self:
        """With one more diagonal block, and its couplings to the last and the next subspace."""

    def done(self) -> Array: ...


M = TypeVar("M", bound=Monitor | None)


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
    monitor: Any


def static_chain(
    problem: Problem,
    start: Array,
    depth: int,
    monitor: M,
    *,
    orthogonal: bool = True,
    keep: bool = True,
) -> tuple[BlockChain, Array, M]:
    """The chain, its basis in the order of `dense_matrix`, and the monitor at its end.

    Args:
        start: orthonormal columns, which columns of zeros may follow.
        monitor: if it ends the chain early, the rest is padding and the tail is zero.
        orthogonal: whether each block is orthogonalised against all before it.
        keep: whether the basis is stored, which ``orthogonal`` needs. Otherwise it has no columns.
    """
    size, dimension = start.shape
    states = (depth + 1) * dimension
    columns = min(size, states) if orthogonal else states * keep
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
            [locally, locally, lambda block: without(block, basis)][: 2 + orthogonal],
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
            None if monitor is None else state.monitor.after(last, diagonal, coupling),
        )

    def go_on(state: _State) -> Array:
        more = (state.step <= depth) & (state.rank > 0)
        return more if monitor is None else more & ~state.monitor.done()

    blocks = jnp.zeros((depth + 1, dimension, dimension), start.dtype)
    zero, basis = jnp.int32(0), jnp.zeros((size, columns + dimension), start.dtype)
    rank = (start != 0).any(axis=0).sum(dtype=jnp.int32)
    first = _State(zero, zero, rank, basis, start, 0 * start, blocks, blocks, norm, monitor)
    end = layout.while_loop(go_on, step, first)
    coupling = end.coupling.at[end.step - 1].multiply(end.step > depth)
    scale = jnp.where(end.scale > 0, end.scale, 1)
    chain = BlockChain(end.diagonal, coupling[:-1], coupling[-1], scale, size, None, width)
    return chain, end.basis[:, :columns], end.monitor
