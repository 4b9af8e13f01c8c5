"""The Green's function of the model space, its self-energy and spectral function, and errors."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp

from ..arrays import Array, adjoint, is_traced, namespace, positive
from ..chain.block_chain import BlockChain, cached, split_response
from ..chain.truncation import error_parts
from ..errors import InputError
from .batching import as_energies, in_chunks, shaped
from .dispatch import chunk_length
from .qbox import qbox
from .shares import over_shares


@over_shares
def green(chain: BlockChain, E: Any, method: str = "auto") -> Array:
    """G(E) = (E - Q(E))^-1 = P (E - H)^-1 P, with shape ``E.shape + (d, d)``.

    Q is never formed, so G is accurate at its poles too. The arguments are those of `qbox`.
    """
    chain, response = split_response(chain)
    probed = cached(chain, "probed", _probed)
    if response is not None:
        probed = dataclasses.replace(probed, _response=jnp.pad(response, (chain.dimension, 0)))
    return qbox(probed, E, method) / chain.scale / chain.scale


def _probed(chain: BlockChain) -> BlockChain:
    """The chain behind an extra block of zeros. Its Q box is scale^2 G."""
    xp = namespace(chain)
    unit = xp.eye(chain.dimension, dtype=chain.diagonal.dtype)[None]
    diagonal = xp.concatenate([0 * unit, chain.diagonal])
    coupling = xp.concatenate([xp.asarray(chain.scale) * unit, chain.coupling])
    return BlockChain(diagonal, coupling, chain.tail, chain.scale, chain.size + chain.dimension)


@over_shares
def self_energy(chain: BlockChain, E: Any, method: str = "auto") -> Array:
    """Sigma(E) = Q(E) - PHP, with shape ``E.shape + (d, d)``.

    PHP is left out, not subtracted, so a weak coupling keeps its digits.
    """
    chain, response = split_response(chain)
    bare = cached(chain, "without_top", _without_top)
    if response is not None:
        model = slice(chain.dimension)
        bare = dataclasses.replace(bare, _response=jnp.asarray(response).at[model, model].set(0))
    return qbox(bare, E, method)


def _without_top(chain: BlockChain) -> BlockChain:
    xp = namespace(chain)
    blocks = xp.asarray(chain.diagonal)
    return dataclasses.replace(chain, diagonal=xp.concatenate([0 * blocks[:1], blocks[1:]]))


@over_shares
def spectral_function(chain: BlockChain, energies: Any, eta: Any, method: str = "auto") -> Array:
    """A(E) = (G^H - G) / (2 pi i) at E + i eta: Hermitian, of shape ``energies.shape + (d, d)``.

    Its trace is the density of levels, each counted with its weight in P and broadened to a
    Lorentzian of half-width ``eta``.
    """
    energies = as_energies(energies, split_response(chain)[0].scale.dtype)
    if energies.dtype.kind == "c":
        raise InputError("the energies of a spectral function must be real: eta is the width")
    G = green(chain, energies + 1j * positive(eta, "eta"), method)
    return (adjoint(G) - G) / (2j * math.pi)


@over_shares
def qbox_error(chain: BlockChain, E: Any) -> Array:
    """How far ``qbox(chain, E)`` is from the Q box of the whole H: a 2-norm, of shape ``E.shape``.

    With r(E) the amplitude that leaves the end of the chain, it is the bound
    |r(E*)| |r(E)| / |Im E| for complex E. For real E it is only the estimate |r(E)|^2 / |tail|,
    which is too small near a pole that the chain has not found. An allowance for rounding is
    added, and is all that remains for an exhausted chain. The result carries no derivative.
    """
    chain, _ = split_response(chain)
    energies = as_energies(E, chain.scale.dtype)
    total, flat = functools.partial(_total_error, chain), energies.ravel()
    length = chunk_length(chain.dimension)
    if is_traced(chain, flat):
        return shaped(in_chunks(total, jnp.asarray(flat), length), energies.shape)
    parts = [total(flat[k : k + 4 * length]) for k in range(0, max(len(flat), 1), 4 * length)]
    return shaped(namespace(parts).concatenate(parts), energies.shape)


def _total_error(chain: BlockChain, energies: Array) -> Array:
    truncation, rounding = error_parts(chain, energies)
    return truncation + rounding
