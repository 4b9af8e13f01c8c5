"""The Z box, which is finite at the poles of Q (Section V).

In any `Frame`, Z = E + U S^-1 K(E*)^H. The frame with U = 1 gives the paper's definition, and is
cheapest. Near a pole that loses digits by cancellation, and a well-conditioned frame takes over.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .. import sizes
from ..arrays import Array, epsilon
from ..chain.block_chain import BlockChain, require_chain
from ..linalg import inverse
from .batching import (
    as_energies,
    chunk_length,
    in_chunks,
    in_segments,
    redone,
    require_room,
    shaped,
)
from .dispatch import choose_route, expansion, segment_length, stable_source
from .frames import Frame, direct_frame, stable_chunk, stable_frames
from .pole_sum import Poles, poles_of
from .shards import over_shards

T = TypeVar("T")
Formula: TypeAlias = Callable[[Array, Frame, Frame], tuple[T, Array, Array]]
"""From E, a frame and its derivative: a result, and |S^-1| and |Z - E| to judge its accuracy."""


@over_shards
def zbox(chain: BlockChain, E: Any, method: str = "auto", *, fallback: bool = True) -> Array:
    """Z(E) = (1 - Q1)^-1 (Q - E Q1), Eq. (V.1).

    Args:
        chain: from `tridiagonalize`.
        E: one energy, or an array of any shape, real or complex, in the unit of H.
        method: as in `qbox`.
        fallback: if false, a recursion's Q goes through this formula as it stands, which loses
            digits near a pole of Q, and gives NaN very close to one.

    Returns:
        Z in the unit of H, of shape ``E.shape + (d, d)``. It is finite at the poles of Q.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> print(qj.zbox(chain, 2.0))  # at the pole, Z = E
        [[2.]]
    """
    energies = as_energies(E, require_chain(chain).scale.dtype)
    require_room(energies, chain.dimension**2, chain.diagonal)
    return evaluate(_value, chain, energies, method, fallback)


@over_shards
def zbox_derivative(
    chain: BlockChain, E: Any, method: str = "auto", *, fallback: bool = True
) -> Array:
    """dZ/dE = 2 (1 - Q1)^-1 Q2 (Z - E), Eq. (V.5).

    Args:
        chain: from `tridiagonalize`.
        E: one energy, or an array of any shape, real or complex, in the unit of H.
        method, fallback: as in `zbox`.

    Returns:
        The derivative, which has no unit, of shape ``E.shape + (d, d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> print(qj.zbox_derivative(chain, 2.0))  # 2 at a pole, and 0 at a level
        [[2.]]
    """
    energies = as_energies(E, require_chain(chain).scale.dtype)
    require_room(energies, chain.dimension**2, chain.diagonal)
    return evaluate(_slope, chain, energies, method, fallback)


def _value(energy: Array, frame: Frame, _: Frame | None = None) -> tuple[Array, Array, Array]:
    inverted = inverse(frame.S, jnp.asarray(epsilon(frame.S.dtype)))
    shift = frame.U @ inverted @ frame.left_K
    unit = jnp.eye(len(shift), dtype=shift.dtype)
    return energy * unit + shift, jnp.abs(inverted).max(), jnp.abs(shift).max()


def _slope(energy: Array, frame: Frame, tangent: Frame) -> tuple[Array, Array, Array]:
    (_, *norms), (slope, *_) = jax.jvp(_value, (energy, frame), (jnp.ones_like(energy), tangent))
    return slope, norms[0], norms[1]


def evaluate(
    formula: Formula[T],
    chain: BlockChain,
    energies: Array,
    method: str,
    fallback: bool,
    cancellation: float = 1e3,
) -> T:
    """Apply a formula at every energy, in whichever frame is accurate there.

    The definition is used until it cancels by this factor. The default keeps dZ/dE to 1e-9.
    """
    route, length = choose_route(chain, energies, method, fallback), segment_length(chain, energies)
    by_poles = route.method == "poles"
    # A recursion's Q has fewer good digits than the pole sum's, so it may cancel less.
    limit = cancellation if by_poles else 1e2

    def stable(some: Array) -> T:
        source = poles_of(chain) if by_poles else stable_source(chain, len(some))
        return _in_stable_frame(formula, source, some)

    def segment(some: Array) -> T:
        values, inaccurate = _by_definition(formula, some, expansion(chain, some, 2, route), limit)
        return redone(values, inaccurate, some, stable, length) if fallback or by_poles else values

    loop = in_chunks if route.traced else in_segments
    return shaped(loop(segment, energies.ravel(), length), energies.shape)


@functools.partial(jax.jit, static_argnums=0)
def _by_definition(
    formula: Formula[T], energies: Array, boxes: tuple[Array, ...], limit: float
) -> tuple[T, Array]:
    """The formula in the frame with U = 1, and where it has cancelled by more than the limit."""

    def one(inputs: tuple[Array, ...]) -> tuple[T, Array]:
        energy, Q, Q1, Q2 = inputs
        frame, tangent = jax.jvp(direct_frame, (energy, Q, Q1), (jnp.ones_like(energy), Q1, 2 * Q2))
        # At a pole S may round to a singular matrix, whose NaN would spoil the gradient of the
        # fallback too. So the formula gets a harmless frame there, and its result is discarded.
        at_pole = ~(jnp.abs(Q1).max() < 1e-4 / epsilon(Q.dtype))
        harmless = direct_frame(energy, jnp.zeros_like(Q), jnp.zeros_like(Q))
        frame = jax.tree.map(functools.partial(jnp.where, at_pole), harmless, frame)
        values, inverted, shift = formula(energy, frame, tangent)
        values = jax.tree.map(lambda x: jnp.where(at_pole, jnp.nan, x), values)
        loss = inverted * (jnp.abs(Q1).max() + 1e-2 * jnp.abs(Q2).max() * shift)
        return values, at_pole | ~(lax.stop_gradient(loss) < limit)

    size = boxes[0].shape[-1]
    length = chunk_length(sizes.matrix_chunk(size), sizes.WORKING_MATRICES * size**2, *boxes)
    return in_chunks(jax.vmap(one), (energies, *boxes), length)


@functools.partial(jax.jit, static_argnums=0)
def _in_stable_frame(formula: Formula[T], source: Poles | BlockChain, energies: Array) -> T:
    one = jax.vmap(lambda energy: formula(energy, *stable_frames(source, energy))[0])
    return in_chunks(one, energies, stable_chunk(source, energies))
