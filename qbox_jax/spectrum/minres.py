"""MINRES (Paige and Saunders) for a block of independent Hermitian systems, as a compiled loop.

JAX has conjugate gradients, which need a definite matrix, and GMRES, which stores a basis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..arrays import Array, epsilon

_MOST_STEPS = 20_000


class _State(NamedTuple):
    step: Array
    active: Array
    solution: Array
    vectors: tuple[Array, Array]  # the last two of Lanczos
    directions: tuple[Array, Array]
    beta: Array
    cosines: tuple[Array, Array]  # of the last two Givens rotations
    sines: tuple[Array, Array]
    residual: Array


def _inner(left: Array, right: Array) -> Array:
    return jnp.diagonal(left.T @ right.conj()).real  # a product is faster than a sum over rows


def _reciprocal(x: Array) -> Array:
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def minres(apply: Callable[[Array], Array], block: Array, norm: Array, tol: float) -> Array:
    """Solve ``apply(X) = block``, where column k of the product depends on column k alone.

    ``norm`` is the size of the operator. A singular system stops at a least-squares solution. A
    column that does not converge becomes NaN.
    """
    length = jnp.sqrt(_inner(block, block))
    flat = epsilon(block.dtype) ** 0.5 * norm

    def step(state: _State) -> _State:
        (older, vector), (c2, c1), (s2, s1) = state.vectors, state.cosines, state.sines
        product = apply(vector) - older * state.beta
        alpha = _inner(vector, product)
        product -= vector * alpha
        beta = jnp.sqrt(_inner(product, product))
        pivot = c1 * alpha - c2 * s1 * state.beta
        active = state.active & (jnp.hypot(pivot, c1 * beta) > flat)
        inverse = active * _reciprocal(jnp.hypot(pivot, beta))
        direction = inverse * (
            vector
            - state.directions[0] * (s2 * state.beta)
            - state.directions[1] * (s1 * alpha + c2 * c1 * state.beta)
        )
        cosine, sine = pivot * inverse, beta * inverse
        return _State(
            state.step + 1,
            active & (abs(sine * state.residual) > tol * length),
            state.solution + direction * (cosine * state.residual),
            (vector, product * _reciprocal(beta)),
            (state.directions[1], direction),
            beta,
            (c1, cosine),
            (s1, sine),
            -sine * state.residual,
        )

    blank, zero, one = jnp.zeros_like(block), jnp.zeros_like(length), jnp.ones_like(length)
    vectors = blank, block * _reciprocal(length)
    first = _State(
        jnp.int32(0),
        length > 0,
        blank,
        vectors,
        (blank, blank),
        zero,
        (one, one),
        (zero, zero),
        length,
    )
    end = lax.while_loop(lambda s: s.active.any() & (s.step < _MOST_STEPS), step, first)
    return jnp.where(end.active, jnp.nan, end.solution)
