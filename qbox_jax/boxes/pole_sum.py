"""The Q box as a sum over its poles, from one diagonalisation of the chain's Q part."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, epsilon, is_traced
from ..base.linalg import eigh
from ..chain.block_chain import BlockChain, cached, dense_matrix
from ..chain.eigenbasis import in_eigenbasis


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
    size, traced = chain.dimension, is_traced(chain)
    chain = chain if traced else jax.tree.map(np.asarray, chain)
    matrix = dense_matrix(chain)
    inner, first = matrix[size:, size:], matrix[size : 2 * size, :size]
    tiny = epsilon(matrix.dtype) * chain.scale
    energies: Array
    if not len(inner):
        energies, vertices = np.zeros(0, chain.scale.dtype), first
    elif traced:
        energies, states = eigh(inner)
        vertices = states[:size].conj().T @ first
    else:
        energies, vertices = in_eigenbasis(np.asarray(inner), np.asarray(first))
        # Rounding lets in states of other symmetry sectors. They have no residue, and are no poles.
        coupled = np.linalg.norm(vertices / tiny, axis=1) > 64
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


def pole_sum(poles: Poles, residues: Array, energies: Array, order: int) -> tuple[Array, ...]:
    """The Taylor coefficients of Q at energies (m,), each as one product with all the residues."""
    factors = pole_factors(energies[:, None] - poles.energies, poles.tiny, order)
    shape = (len(energies), *poles.PHP.shape)
    Q, *rest = (combine(factor, residues).reshape(shape) for factor in factors)
    return Q + poles.PHP, *rest
