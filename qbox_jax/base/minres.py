"""MINRES (Paige and Saunders) for a block of independent Hermitian systems.

JAX has conjugate gradients, which need a definite matrix, and GMRES, which stores a basis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .arrays import Array, epsilon, magnitude
from .blocks import dots, lengths
from .control import Loop


class _State(NamedTuple):
    step: Any
    active: Array
    solution: Array
    vectors: tuple[Array, Array]  # the last two of Lanczos
    directions: tuple[Array, Array]
    beta: Array
    cosines: tuple[Array, Array]  # of the last two Givens rotations
    sines: tuple[Array, Array]
    residual: Array


def minres(
    loop: Loop,
    apply: Callable[[Array], Array],
    block: Array,
    aim: Array,
    enough: Array,
    most_steps: int = 20_000,
) -> tuple[Array, Any]:
    """Solve ``apply(X) = block``, where column k of the product depends on column k alone.

    A column stops when its residual reaches ``aim``; or ``enough``, if the rest seems to lie in a
    null space. It returns X, which the caller must check, and the number of steps.
    """
    xp, length, eps = block.__array_namespace__(), lengths(block), epsilon(block.dtype)

    def reciprocal(x: Array) -> Array:
        return xp.where(x == 0, 0, 1 / xp.where(x == 0, 1, x))

    def step(state: _State) -> _State:
        (older, vector), (c2, c1), (s2, s1) = state.vectors, state.cosines, state.sines
        product = apply(vector) - older * state.beta
        alpha = dots(vector, product)
        product -= vector * alpha
        beta = lengths(product)
        pivot = c1 * alpha - c2 * s1 * state.beta
        # |A r| / |r| against the size of this row of T: it vanishes for r in a null space.
        flat = xp.where(magnitude(state.residual) <= enough, eps**0.5, 16 * eps)
        active = state.active & (
            xp.hypot(pivot, c1 * beta) > flat * (magnitude(alpha) + state.beta)
        )
        inverse = active * reciprocal(xp.hypot(pivot, beta))
        direction = inverse * (
            vector
            - state.directions[0] * (s2 * state.beta)
            - state.directions[1] * (s1 * alpha + c2 * c1 * state.beta)
        )
        cosine, sine = pivot * inverse, beta * inverse
        return _State(
            state.step + 1,
            active & (abs(sine * state.residual) > aim),
            state.solution + direction * (cosine * state.residual),
            (vector, product * reciprocal(beta)),
            (state.directions[1], direction),
            beta,
            (c1, cosine),
            (s1, sine),
            -sine * state.residual,
        )

    blank, zero, one = xp.zeros_like(block), xp.zeros_like(length), xp.ones_like(length)
    vectors = blank, block * reciprocal(length)
    first = _State(
        0, length > aim, blank, vectors, (blank, blank), zero, (one, one), (zero, zero), length
    )
    last = loop(lambda s: s.active.any() & (s.step < most_steps), step, first)
    return last.solution, last.step
