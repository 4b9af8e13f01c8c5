"""Levels under jit and vmap, where no shape may depend on a value."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Array, adjoint, epsilon
from ..chain.block_chain import BlockChain, dense_matrix, positions
from ..chain.static import static_chain
from ..chain.steps import residual_limit
from ..chain.tridiagonalize import require_depth
from ..operators.model_space import ModelSpace
from ..operators.problem import Problem
from .ritz import degeneracy, multiplets, tail_residuals


class Candidates(NamedTuple):
    """Every level of the chain, or of a small H. Some may be decoupled, or padding."""

    energies: Array  # (N,)
    amplitudes: Array  # in P, (d, N)
    labels: Array  # of the multiplets
    vectors: Array  # (N, N)
    basis: Array | None  # (n, N), if the vectors are not in the full space already
    scale: Array
    threshold: Array

    def states(self, choice: Array) -> tuple[Array, Array]:
        """The energies and full-space states of combinations (N, k) within multiplets."""
        states = self.vectors @ choice
        return self.energies @ abs(
            choice
        ) ** 2, states if self.basis is None else self.basis @ states


def candidates(problem: Problem, space: ModelSpace, depth: int | None, tol: float) -> Candidates:
    operator, start = problem.operator, space.vectors(problem.dtype)
    require_depth(depth, operator.size)
    if depth is None:
        basis = None
        energies, vectors = jnp.linalg.eigh(operator @ jnp.eye(operator.size, dtype=start.dtype))
        amplitudes, scale, width = adjoint(start) @ vectors, abs(energies).max(), energies.std()
    else:
        chain, basis, width = static_chain(operator, start, min(depth, operator.size), tol)
        energies, vectors = jnp.linalg.eigh(dense_matrix(chain))
        amplitudes, scale = vectors[: space.dimension], chain.scale
    labels = multiplets(energies, degeneracy(scale))
    threshold = residual_limit(scale, width, tol, start.dtype)
    return Candidates(energies, amplitudes, labels, vectors, basis, scale, threshold)


@functools.partial(jax.jit, static_argnums=2)
def first_coupled(levels: Candidates, priority: Array, count: int) -> Array:
    """The ``count`` coupled states of least priority, as columns of combinations (N, count).

    Each is the row of the amplitudes that is largest within its multiplet, after the earlier ones
    are removed. If the coupled states run out, the remaining columns are zero.
    """
    rounding = epsilon(levels.scale.dtype)
    gaps = abs(levels.energies[:, None] - levels.energies)
    same = levels.labels[:, None] == levels.labels
    lengths = jnp.linalg.norm(levels.amplitudes, axis=0)
    borrowed = jnp.where(same, 0, lengths * levels.scale / jnp.where(same, 1, gaps)).max(axis=1)
    noise = rounding * (32 * borrowed + 2048)

    def take(amplitudes: Array, _: None) -> tuple[Array, Array]:
        coupled = jnp.linalg.norm(amplitudes, axis=0) > noise
        members = amplitudes * same[jnp.argmin(jnp.where(coupled, priority, jnp.inf))]
        row = members[jnp.argmax(jnp.linalg.norm(members, axis=1))].conj()
        state = jnp.where(coupled.any(), row / jnp.linalg.norm(row), 0)
        return amplitudes - jnp.outer(amplitudes @ state, state.conj()), state

    return lax.scan(take, levels.amplitudes, length=count)[1].T


def chain_as_matrix(chain: BlockChain, response: Array | None) -> Array:
    """A traced chain as a dense H, whose model space is its first d rows."""
    matrix = dense_matrix(chain)
    return matrix if response is None else matrix + response[: len(matrix), : len(matrix)]


def truncation_residuals(chain: BlockChain, vectors: Array) -> Array:
    """What the subspaces left out add to the residuals of eigenvectors of that matrix."""
    rows = positions(chain, 0)[-1]  # the tail is zero in the columns of any padding
    return tail_residuals(chain, lax.stop_gradient(vectors)[rows])
