"""The Z box, Z(E) = (1 - Q1)^-1 (Q - E Q1), which is finite at the poles of Q (Section V).

In any frame Z = E + U S^-1 K(E*)^H. The frame with U = 1 is the definition, and is cheapest. Where
it cancels, near a pole, a frame that stays well-conditioned takes over.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Array, epsilon, is_traced
from ..chain.block_chain import BlockChain, require_chain
from ..linalg import inverse
from .batching import as_energies, in_chunks, in_segments, repaired, segment_length, shaped
from .dispatch import choose_method, chunk_length, expansion, poles_are_cheaper
from .frames import Frame, deflated_frame, direct_frame, swept_frame
from .pole_sum import Poles, poles_of
from .recursions import Links
from .shares import over_shares

Source: TypeAlias = Poles | BlockChain
Reader: TypeAlias = Callable[[Array, Frame, Frame], tuple[Any, Array, Array]]
"""From E, a frame and its derivative: a result, |S^-1|, and the size of Z - E."""


@over_shares
def zbox(chain: BlockChain, E: Any, method: str = "auto") -> Array:
    """The Z box at real or complex energies, with shape ``E.shape + (d, d)``."""
    energies = as_energies(E, require_chain(chain).scale.dtype)
    return read_frames(chain, energies, method, _value)


@over_shares
def zbox_derivative(chain: BlockChain, E: Any, method: str = "auto") -> Array:
    """dZ/dE = 2 (1 - Q1)^-1 Q2 (Z - E), with shape ``E.shape + (d, d)``."""
    energies = as_energies(E, require_chain(chain).scale.dtype)
    return read_frames(chain, energies, method, _slope)


def _value(energy: Array, frame: Frame, _: Frame | None = None) -> tuple[Array, Array, Array]:
    inverted = inverse(frame.S, epsilon(frame.S.dtype))
    shift = frame.U @ inverted @ frame.left_K
    unit = jnp.eye(len(shift), dtype=shift.dtype)
    return energy * unit + shift, abs(inverted).max(), abs(shift).max()


def _slope(energy: Array, frame: Frame, change: Frame) -> tuple[Array, Array, Array]:
    (_, *sizes), (slope, *_) = jax.jvp(_value, (energy, frame), (jnp.ones_like(energy), change))
    return slope, sizes[0], sizes[1]


def stable_source(chain: BlockChain, count: int) -> Source:
    """What `stable_frames` reads fastest for this many energies."""
    cheap = not is_traced(chain) and poles_are_cheaper(chain, count, effort=10)
    return poles_of(chain) if cheap else chain


def stable_frames(source: Source, energy: Array) -> tuple[Frame, Frame]:
    """A well-conditioned frame at one energy, and its derivative."""
    if isinstance(source, Poles):
        frame = functools.partial(deflated_frame, source)
    else:
        frame = functools.partial(swept_frame, Links.of(source, energy.dtype))
    return jax.jvp(frame, (energy,), (jnp.ones_like(energy),))


def read_frames(
    chain: BlockChain, energies: Array, method: str, reader: Reader, cancellation: float = 1e3
) -> Any:
    """Apply a reader at every energy, in whichever frame is accurate there.

    The definition is used until it cancels by this factor. The default keeps dZ/dE to 1e-9.
    """
    method = choose_method(chain, method, energies.size)
    length = segment_length(chain.dimension)
    # A recursion's Q has fewer good digits than the pole sum's, so it may cancel less.
    limit = cancellation if method == "poles" else 1e2

    def careful(some: Array) -> Any:
        source = poles_of(chain) if method == "poles" else stable_source(chain, len(some))
        return _read_stable(source, some, reader, chain.dimension)

    def segment(some: Array) -> Any:
        if not len(some):
            return _read_stable(chain, some, reader, chain.dimension)
        values, doubtful = _read_direct(some, expansion(chain, some, 2, method), limit, reader)
        return repaired(values, doubtful, some, careful, length)

    return shaped(in_segments(segment, energies.ravel(), length), energies.shape)


@functools.partial(jax.jit, static_argnums=3)
def _read_direct(
    energies: Array, boxes: tuple[Array, ...], limit: float, reader: Reader
) -> tuple[Any, Array]:
    def one(row: Array) -> tuple[Any, Array]:
        energy, (Q, Q1, Q2) = energies[row], (box[row] for box in boxes)
        pair = jax.jvp(direct_frame, (energy, Q, Q1), (jnp.ones_like(energy), Q1, 2 * Q2))
        # Exactly at a pole S may round to a singular matrix, whose NaN would spoil a gradient.
        hopeless = ~(abs(Q1).max() < 1e-4 / epsilon(Q.dtype))
        plain = direct_frame(energy, jnp.zeros_like(Q), jnp.zeros_like(Q))
        frame = jax.tree.map(functools.partial(jnp.where, hopeless), plain, pair[0])
        values, inverted, shift = reader(energy, frame, pair[1])
        loss = inverted * (abs(Q1).max() + 1e-2 * abs(Q2).max() * shift)
        return values, hopeless | ~(lax.stop_gradient(loss) < limit)

    rows = jnp.arange(len(energies))
    return in_chunks(jax.vmap(one), rows, chunk_length(boxes[0].shape[-1]))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _read_stable(source: Source, energies: Array, reader: Reader, dimension: int) -> Any:
    def one(energy: Array) -> Any:
        return reader(energy, *stable_frames(source, energy))[0]

    return in_chunks(jax.vmap(one), energies, min(chunk_length(dimension), 128))
