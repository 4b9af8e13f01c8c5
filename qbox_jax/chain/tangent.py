"""How a chain carries its derivative with respect to H, as the tangents of two matrices of zeros.

The first tangent is V^H dH V, with V the Krylov basis. An exhausted chain needs no more, even if
it loses rank or dH breaks a symmetry.

A truncated chain also changes because its Krylov space drifts: block V_j moves by U_j out of the
span of V_0, ..., V_j. The second tangent holds (V_(k+1) B_(k+1))^H U_j in its blocks j <= k, where
B_k couples Q_(k-1) to Q_k. Its block row k is the correction for a chain that ends with Q_k. All
rows are kept, so that the chain can be truncated later.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..base.arrays import Array, adjoint, epsilon, forbid_derivative, hermitian_part
from ..base.blocks import gram
from ..base.linalg import hermitian_solve
from ..operators.operator import Operator
from .block_chain import BlockChain, Drift, positions

_FIRST_DERIVATIVES = (
    "a chain has only first derivatives with respect to H; for higher ones pass H itself to "
    "solve or effective_hamiltonian"
)


def carrying(chain: BlockChain, operator: Operator, basis: Array) -> BlockChain:
    """The chain with its derivative. The basis is in the order of `dense_matrix`."""
    unmoved = jnp.zeros((len(basis), chain.dimension), basis.dtype)
    drift = drift_tangent(operator, unmoved, basis, chain)
    return dataclasses.replace(chain, _tangent=chain_tangent(operator, basis), _drift=drift)


@jax.custom_jvp
def chain_tangent(operator: Operator, basis: Array) -> Array:
    """Zeros (N, N) whose derivative is V^H dH V."""
    return jnp.zeros((basis.shape[1],) * 2, basis.dtype)


@chain_tangent.defjvp
def _chain_tangent_jvp(primals: tuple[Operator, Array], tangents: Any) -> tuple[Array, Array]:
    operator, basis = primals
    basis = forbid_derivative(_FIRST_DERIVATIVES, operator, basis)
    _, change = jax.jvp(lambda operator: operator @ basis, (operator,), (tangents[0],))
    return chain_tangent(*primals), hermitian_part(gram(basis, change))


@jax.custom_jvp
def drift_tangent(operator: Operator, start: Array, basis: Array, chain: BlockChain) -> Drift:
    """The drift, at no cost unless it is differentiated. ``start`` only brings its change, dV_0."""
    zeros = jnp.zeros((basis.shape[1],) * 2, basis.dtype)
    return Drift(zeros, zeros.real)


@drift_tangent.defjvp
def _drift_tangent_jvp(primals: Any, tangents: Any) -> tuple[Drift, Drift]:
    operator, start, basis, chain = primals
    basis = forbid_derivative(_FIRST_DERIVATIVES, (operator, start), basis)
    _, pushed = jax.jvp(lambda operator: operator @ basis, (operator,), (tangents[0],))
    zeros = drift_tangent(*primals)
    change, gain = _drift(operator, basis, chain, pushed, tangents[1])
    return zeros._replace(gain=gain), zeros._replace(carrier=change)


@jax.jit
def _drift(operator: Operator, basis: Array, chain: BlockChain, *changes: Array) -> Drift:
    # The map is linear, but JAX 0.7 transposes a loop only if jvp has made it.
    linear = functools.partial(_moved_recurrence, *lax.stop_gradient((operator, basis, chain)))
    pushed, moved = (jnp.zeros(x.shape, x.dtype) for x in changes)
    probe = jax.random.uniform(jax.random.key(0), moved.shape, chain.scale.dtype, -1, 1)
    gain = jnp.nan_to_num(jnp.abs(linear(pushed, moved + probe) / chain.scale), nan=jnp.inf)
    return Drift(jax.jvp(linear, (pushed, moved), changes)[1], gain)


def _moved_recurrence(
    operator: Operator, basis: Array, chain: BlockChain, pushed: Array, moved: Array
) -> Array:
    """U_(j+1) B_(j+1) = dH V_j + H U_j - U_j A_j - U_(j-1) B_j^H, outside V_0, ..., V_(j+1).

    A direction that was deflated stays so: were it revived, the truncated chain would jump.
    """
    size, dimension = basis.shape[1], chain.dimension
    rows = positions(chain, size)
    index = jnp.arange(rows.size)
    place = jnp.full(size, rows.size).at[rows.ravel()].set(index, mode="drop")
    subspace = place // dimension  # of each column of the basis; padding lies beyond the last

    def columns(matrix: Array, chosen: Array) -> Array:
        return jnp.take(matrix, chosen, axis=1, mode="fill", fill_value=0)

    def outside(block: Array, last: Array | int) -> Array:
        return block - basis @ jnp.where((subspace <= last)[:, None], gram(basis, block), 0)

    def multiply(block: Array) -> Array:
        """H is its own adjoint, so its product need not be one that JAX can transpose."""
        return hermitian_solve(lambda x: x, block, lambda x: operator @ x)

    def step(carry: Any, link: Any) -> tuple[Any, Array]:
        (current, behind), (j, diagonal, coupling, undo) = carry, link
        residual = columns(pushed, rows[j]) + multiply(current) - current @ diagonal - behind
        following = outside(residual @ undo, j + 1)
        return (following, current @ adjoint(coupling)), following

    first = outside(moved, 0)
    links = jnp.arange(chain.depth), chain.diagonal[:-1], chain.coupling, _undo(chain)
    _, later = lax.scan(step, (first, jnp.zeros_like(first)), links)
    U = jnp.concatenate([first[None], later]).transpose(1, 0, 2).reshape(len(basis), -1)

    leaving = outside(outside(operator @ columns(basis, rows[-1]), chain.depth), chain.depth)
    inner = jnp.einsum("nka,kab->nkb", columns(basis, rows[1:]), chain.coupling)
    onward = jnp.hstack([inner.reshape(len(basis), chain.depth * dimension), leaving])
    drift = gram(columns(onward, place), columns(U, place))
    return jnp.where(subspace <= subspace[:, None], drift, 0)


def _undo(chain: BlockChain) -> Array:
    """The pseudo-inverse of each coupling, whose rows are orthogonal."""
    coupling = chain.coupling / chain.scale
    y = (jnp.abs(coupling) ** 2).sum(axis=-1)[:, None, :]
    return adjoint(coupling) / jnp.where(y > 0, y, 1) / chain.scale


@jax.jit
def with_moving_blocks(chain: BlockChain) -> BlockChain:
    """A chain whose blocks carry the derivative themselves, in the paper's basis as that moves.

    With M_ij = V_i^H U_j and W = M - M^H, the chain T changes by V^H dH V + T W - W T. Then each
    subspace is turned so that the rows of its coupling stay orthogonal.
    """
    assert chain._tangent is not None
    assert chain._drift is not None
    rows, A, B = positions(chain, len(chain._tangent)), chain.diagonal, chain.coupling

    def band(matrix: Any, below: int) -> Array:
        """The blocks (k, k - below) for every k, with zeros where there is none."""
        shifted = jnp.pad(rows, ((below, 0), (0, 0)), constant_values=len(matrix))[: len(rows)]
        return matrix.at[rows[:, :, None], shifted[:, None, :]].get(mode="fill", fill_value=0)

    def from_zero(blocks: Array) -> Array:
        return jnp.pad(blocks, ((1, 0), (0, 0), (0, 0)))

    own, beside = (band(chain._drift.carrier, below) for below in (0, 1))
    near, far = (adjoint(_undo(chain)) @ x[:-1] for x in (own, beside))  # M_(k,k-1), M_(k,k-2)
    dA = band(chain._tangent, 0) + 2 * hermitian_part(own - from_zero(B @ adjoint(near)))
    dB = band(chain._tangent, 1)[1:] + beside[1:] + A[1:] @ near - near @ A[:-1]
    dB -= far @ adjoint(from_zero(B)[:-1])

    unit_B = B / chain.scale
    y = (jnp.abs(unit_B) ** 2).sum(axis=-1)
    gaps = y[:, None, :] - y[:, :, None]
    apart = jnp.abs(gaps) > epsilon(y.dtype) ** 0.75 * (y[:, None, :] + y[:, :, None])
    dY = 2 * hermitian_part(dB @ adjoint(unit_B)) / chain.scale
    turn = from_zero(dY * (apart / jnp.where(apart, gaps, 1)))
    dA += A @ turn - turn @ A
    dB += B @ turn[:-1] - turn[1:] @ B
    return dataclasses.replace(chain, diagonal=A + dA, coupling=B + dB, _tangent=None, _drift=None)
