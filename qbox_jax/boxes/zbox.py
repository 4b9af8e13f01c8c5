"""The Z box, which is finite at the poles of Q (Section V).

In any `Frame`, Z = E + U S^-1 K(E*)^H. The frame with U = 1 gives the paper's definition, and is
cheapest. Near a pole that loses digits by cancellation, and a well-conditioned frame takes over.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..base.arrays import Array, epsilon
from ..base.linalg import inverse
from ..chain.block_chain import BlockChain, split_tangent
from . import lanes
from .batching import as_energies, delivered, require_room
from .dispatch import evaluate
from .frames import Frame
from .jax_form import Arrays, Quantity
from .shards import over_shards
from .tangent import zbox_derivative_with_tangent, zbox_with_tangent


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
    return _matrices(_VALUE, zbox_with_tangent, chain, E, method, fallback)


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
    return _matrices(_SLOPE, zbox_derivative_with_tangent, chain, E, method, fallback)


def _matrices(
    quantity: Quantity,
    with_tangent: Callable[..., Array],
    chain: BlockChain,
    E: Any,
    method: str,
    fallback: bool,
) -> Array:
    chain, carrier = split_tangent(chain)
    energies = as_energies(E, chain.scale.dtype)
    require_room(energies, chain.dimension**2, chain.diagonal)
    flat = energies.ravel()
    (matrices,) = evaluate(quantity, chain, flat, method, fallback)
    return delivered(with_tangent(matrices, chain, carrier, flat), energies.shape)


def _value(energy: Array, frame: Frame, _: Frame | None = None) -> tuple[Arrays, Array, Array]:
    inverted = inverse(frame.S, jnp.asarray(epsilon(frame.S.dtype)))
    shift = frame.U @ inverted @ frame.left_K
    unit = jnp.eye(len(shift), dtype=shift.dtype)
    return (energy * unit + shift,), jnp.abs(inverted).max(), jnp.abs(shift).max()


def _slope(energy: Array, frame: Frame, tangent: Frame) -> tuple[Arrays, Array, Array]:
    (_, *norms), (slope, *_) = jax.jvp(_value, (energy, frame), (jnp.ones_like(energy), tangent))
    return slope, norms[0], norms[1]


_VALUE = Quantity(lambda *inputs: (lanes.zbox(*inputs),), lambda d: d**2, formula=_value)
_SLOPE = Quantity(lambda *inputs: (lanes.zbox_derivative(*inputs),), lambda d: d**2, formula=_slope)
