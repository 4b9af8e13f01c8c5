"""The Q box as a sum over its poles, from one diagonalisation of the chain's Q part."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .. import sizes
from ..arrays import Array, epsilon, is_traced
from ..chain.block_chain import BlockChain, cached, dense_matrix
from ..linalg import eigh
from .batching import chunk_length, in_chunks


class Poles(NamedTuple):
    """Q(E) = PHP + sum_q residues[q] / (E - energies[q]).

    This is Eq. (II.16) in the eigenbasis of QHQ, Eq. (II.20).
    """

    PHP: Array  # (d, d)
    energies: Array  # ascending, (N,)
    vertices: Array  # <q|H|P>, (N, d)
    tiny: Array  # stands in for E - energies[q] where that is exactly zero

    @property
    def residues(self) -> Array:
        """P H|q><q|H P, flattened to (N, d * d)."""
        products = self.vertices.conj()[:, :, None] * self.vertices[:, None, :]
        return products.reshape(-1, self.PHP.size)


def poles_of(chain: BlockChain) -> Poles:
    return cached(chain, "poles", _diagonalise)


def _diagonalise(chain: BlockChain) -> Poles:
    size = chain.dimension
    matrix = dense_matrix(chain)
    inner = matrix[size:, size:]
    tiny, traced = epsilon(matrix.dtype) * chain.scale, is_traced(matrix)
    energies: Array
    if not len(inner):
        energies, states = np.zeros(0, chain.scale.dtype), inner
    else:
        energies, states = eigh(inner) if traced else scipy.linalg.eigh(inner, driver="evd")
    vertices = states[:size].conj().T @ matrix[size : 2 * size, :size]
    if not traced:
        # Rounding lets in states of other symmetry sectors. They have no residue, and are no poles.
        coupled = np.linalg.norm(vertices, axis=1) > 64 * tiny
        energies, vertices = energies[coupled], vertices[coupled]
    return jax.device_put(Poles(matrix[:size, :size], energies, vertices, tiny))


def combine(factors: Array, residues: Array) -> Array:
    """``factors @ residues``, in real arithmetic as far as either is real."""
    if jnp.iscomplexobj(factors) == jnp.iscomplexobj(residues):
        return factors @ residues
    if jnp.iscomplexobj(factors):
        return jax.lax.complex(factors.real @ residues, factors.imag @ residues)
    return jax.lax.complex(factors @ residues.real, factors @ residues.imag)


def pole_factors(distances: Array, tiny: Array, order: int) -> list[Array]:
    """The Taylor coefficients of 1 / (E - pole), up to an order."""
    factors = [1 / (distances + (distances == 0) * tiny)]
    for _ in range(order):
        factors.append(-factors[-1] * factors[0])
    return factors


@functools.partial(jax.jit, static_argnums=2)
def plain_sum(poles: Poles, energies: Array, order: int) -> tuple[Array, ...]:
    """The Taylor coefficients of Q, each as one matrix product with all the residues."""

    def chunk(energies: Array) -> tuple[Array, ...]:
        factors = pole_factors(energies[:, None] - poles.energies, poles.tiny, order)
        shape = (len(energies), *poles.PHP.shape)
        Q, *rest = (combine(factor, poles.residues).reshape(shape) for factor in factors)
        return Q + poles.PHP, *rest

    workspace = sizes.WORKING_FACTORS * (len(poles.energies) + 2 * poles.PHP.size)
    length = chunk_length(sizes.POLE_SUM_CHUNK, workspace, poles.PHP, energies)
    return in_chunks(chunk, energies, length)
