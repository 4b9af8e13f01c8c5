"""The Green's function in P, its self-energy and spectral function, and the error of Q."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import sizes
from ..base.arrays import Array, adjoint, is_traced, namespace, positive
from ..base.errors import InputError
from ..chain.block_chain import BlockChain, cached, split_tangent
from ..chain.truncation import error_parts
from .batching import as_energies, chunk_length, delivered, in_chunks, on_cpu, require_room, shaped
from .programs import program
from .qbox import expansion, qbox
from .shards import over_shards


@over_shards
def green(chain: BlockChain, E: Any, method: str = "auto", *, fallback: bool = True) -> Array:
    """G(E) = (E - Q(E))^-1 = P (E - H)^-1 P.

    Q is never formed, so G is accurate at its poles too.

    Args:
        chain: from `tridiagonalize`.
        E: one energy, or an array of any shape, real or complex, in the unit of H.
        method, fallback: as in `qbox`.

    Returns:
        G in the inverse unit of H, of shape ``E.shape + (d, d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> print(qj.green(chain, 3.0))
        [[0.5]]
    """
    return delivered(*_green(chain, E, method, fallback))


def _green(chain: BlockChain, E: Any, method: str, fallback: bool) -> tuple[Array, tuple[int, ...]]:
    """G, of shape (m, d, d), and the shape of the energies."""
    chain, carrier = split_tangent(chain)
    extended = cached(chain, "extended", extended_chain)
    if carrier is not None:
        extended = dataclasses.replace(extended, _tangent=jnp.pad(carrier, (chain.dimension, 0)))
    (Q,), shape = expansion(extended, E, 0, method, fallback)
    inverse = 1 / namespace(chain.scale).asarray(chain.scale)
    return Q * inverse * inverse, shape


def extended_chain(chain: BlockChain, vertex: Array | None = None) -> BlockChain:
    """The chain behind a new P, coupled to the old one by ``scale`` times a vertex R.

    Its Q box is scale^2 R^H G R. R is square and by default 1; the blocks are padded to its size.
    """
    xp, dtype = namespace(chain, vertex), chain.diagonal.dtype
    link = xp.asarray(xp.eye(chain.dimension) if vertex is None else vertex, dtype)[None]
    padding = [(0, 0)] + [(0, link.shape[1] - chain.dimension)] * 2
    diagonal = xp.concatenate([0 * link, xp.pad(chain.diagonal, padding)])
    coupling = xp.concatenate([xp.asarray(chain.scale) * link, xp.pad(chain.coupling, padding)])
    tail = xp.pad(chain.tail, padding[1:])
    return BlockChain(diagonal, coupling, tail, chain.scale, chain.size + link.shape[1])


@over_shards
def self_energy(chain: BlockChain, E: Any, method: str = "auto", *, fallback: bool = True) -> Array:
    """Sigma(E) = Q(E) - PHP = PHQ (E - QHQ)^-1 QHP.

    PHP is left out, not subtracted, so a weak coupling keeps its digits.

    Args:
        chain: from `tridiagonalize`.
        E: one energy, or an array of any shape, real or complex, in the unit of H.
        method, fallback: as in `qbox`.

    Returns:
        Sigma in the unit of H, of shape ``E.shape + (d, d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> print(qj.self_energy(chain, 2 + 1j).imag)
        [[-1.]]
    """
    chain, carrier = split_tangent(chain)
    bare = cached(chain, "without_PHP", _without_PHP)
    if carrier is not None:
        model = slice(chain.dimension)
        bare = dataclasses.replace(bare, _tangent=jnp.asarray(carrier).at[model, model].set(0))
    return qbox(bare, E, method, fallback=fallback)


def _without_PHP(chain: BlockChain) -> BlockChain:
    xp = namespace(chain)
    blocks = xp.asarray(chain.diagonal)
    return dataclasses.replace(chain, diagonal=xp.concatenate([0 * blocks[:1], blocks[1:]]))


@over_shards
def spectral_function(
    chain: BlockChain, energies: Any, eta: Any, method: str = "auto", *, fallback: bool = True
) -> Array:
    """A(E) = (G^H - G) / (2 pi i) at E + i eta.

    Its trace is the density of levels, each counted with its weight in P and broadened to a
    Lorentzian of half-width ``eta``.

    Args:
        chain: from `tridiagonalize`.
        energies: real, of any shape, in the unit of H.
        eta: the broadening, in the same unit.
        method, fallback: as in `qbox`.

    Returns:
        Hermitian matrices in the inverse unit of H, of shape ``energies.shape + (d, d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> A = qj.spectral_function(chain, np.linspace(-50, 50, 2001), eta=0.1)
        >>> print(f"{0.05 * A.real.sum():.2f}")  # the sum rule
        1.00
    """
    energies = as_energies(energies, split_tangent(chain)[0].scale.dtype)
    if energies.dtype.kind == "c":
        raise InputError("the energies of a spectral function must be real: eta is the width")
    G, shape = _green(chain, energies + 1j * positive(eta, "eta"), method, fallback)
    return delivered((G - adjoint(G)) * (0.5j / math.pi), shape)


@over_shards
def qbox_error(chain: BlockChain, E: Any) -> Array:
    """How far ``qbox(chain, E)`` is from the Q box of the whole H.

    With r(E) the amplitude that leaves the end of the chain, it is the bound
    |r(E*)| |r(E)| / |Im E| for complex E. For real E it is only the estimate |r(E)|^2 / |tail|,
    which is too small near a pole that the chain has not found. An allowance for rounding is
    added, and is all that remains for an exhausted chain. The result carries no derivative.

    Args:
        chain: from `tridiagonalize`.
        E: one energy, or an array of any shape, real or complex, in the unit of H.

    Returns:
        A 2-norm in the unit of H, of shape ``E.shape``.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> print(qj.qbox_error(chain.truncate(5), 1j) > 1e-3, qj.qbox_error(chain, 1j) < 1e-9)
        True True
    """
    chain, _ = split_tangent(chain)
    energies = as_energies(E, chain.scale.dtype)
    require_room(energies, 1, chain.scale)
    flat = energies.ravel()
    if not on_cpu() or is_traced(chain, energies):
        return shaped(program(_errors_in_chunks)(chain, flat), energies.shape)
    # NumPy is faster than compiling.
    pieces = np.array_split(flat, 1 + len(flat) // (4 * sizes.matrix_chunk(chain.dimension)))
    return shaped(np.concatenate([_errors(chain, some) for some in pieces]), energies.shape)


def _errors(chain: BlockChain, energies: Array) -> Array:
    truncation, rounding = error_parts(chain, energies)
    return truncation + rounding


def _errors_in_chunks(chain: BlockChain, energies: Array) -> Array:
    size = chain.dimension
    workspace = 2 * sizes.WORKING_MATRICES * size**2  # complex, whatever the inputs are
    length = chunk_length(sizes.matrix_chunk(size), workspace, chain.scale)
    return in_chunks(lambda some: _errors(chain, some), energies, length)
