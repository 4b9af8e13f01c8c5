"""First-order perturbation theory: how the boxes, branches, levels and poles change with H.

Each rule takes a chain and a change dH in its basis, and gives the change at one energy. None
divides by a gap between levels or assumes that dH keeps a symmetry.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..base.arrays import Array, adjoint, epsilon, hermitian_part
from ..base.linalg import eigh, inverse, null_space
from ..chain.block_chain import BlockChain, dense_matrix, live_states

T = TypeVar("T")
Change: TypeAlias = Callable[[Array], Array]


class Perturbation(NamedTuple):
    """dH in the basis of a chain, with the drift of its Krylov space in the last block row."""

    matrix: Array
    gain: Array  # how strongly each state drifts
    early: Array  # whether a state is in one of the first blocks
    last: Array  # whether it is in the last

    @classmethod
    def of(cls, chain: BlockChain, matrix: Array, gain: Array) -> "Perturbation":
        size, d = min(chain.size, (chain.depth + 1) * chain.dimension), chain.dimension
        row = jnp.arange(size)
        last = row >= live_states(chain).sum() - d
        return cls(matrix[:size, :size], gain[:size], row < 5 * d, last)

    def beyond(self, rows: int) -> "Perturbation":
        return Perturbation(self.matrix[rows:, rows:], *(x[rows:] for x in self[1:]))

    def times(self, X: Array) -> Array:
        """dH X, without the drift that is only noise.

        Lanczos amplifies states that P barely reaches, such as those of another symmetry sector.
        The truncation error then swings within a change of H near rounding, and has a slope that
        is huge however small it is itself. Where X has converged, that part is left out.
        """
        rounding, sizes = epsilon(X.dtype), jnp.abs(lax.stop_gradient(X)).max(axis=1)
        terms = self.gain * (sizes + rounding * sizes.max())

        def largest(values: Array, among: Array) -> Array:
            return jnp.where(among, values, 0).max()

        converged = largest(sizes, self.last) < 8 * rounding**0.25 * sizes.max()
        erratic = self.gain.max() * rounding**0.4 > largest(self.gain, self.early)
        swollen = lax.cummax(jnp.asarray(terms)) > 4 * largest(terms, self.early)
        noisy, last = (converged & erratic & swollen)[:, None], self.last[:, None]
        parts = X, jnp.where(last, 0, X), jnp.where(noisy, 0, X)
        matrix = self.matrix.astype(jnp.result_type(self.matrix, X))  # or JAX 0.7 warns under grad
        whole, without_last, without_noisy = jnp.split(matrix @ jnp.hstack(parts), 3, axis=1)
        return jnp.where(last, without_noisy, jnp.where(noisy, without_last, whole))


Rule: TypeAlias = Callable[[BlockChain, Perturbation], Change]


class _Eigenbasis(NamedTuple):
    """The eigenstates |q> of QHQ, Eq. (II.20), and dH in the basis of the chain."""

    top: Array  # the rows P H
    poles: Array
    states: Array
    vertices: Array  # <q|H|P>
    scale: Array
    dH: Perturbation

    @classmethod
    def of(cls, chain: BlockChain, dH: Perturbation) -> "_Eigenbasis":
        size, matrix = chain.dimension, dense_matrix(chain)
        poles, states = jnp.linalg.eigh(matrix[size:, size:])
        vertices = adjoint(states) @ matrix[size:, :size]
        return cls(matrix[:size], poles, states, vertices, chain.scale, dH)

    @property
    def tiny(self) -> Array:
        return epsilon(self.scale.dtype) * self.scale

    def joined(self, U: Array, amplitudes: Array) -> Array:
        return jnp.concatenate([U, self.states @ amplitudes])


def _both_sides(function: Callable[[Array], T], energy: Array) -> tuple[T, T]:
    """The function at E and at E*."""
    right = function(energy)
    return right, function(energy.conj()) if jnp.iscomplexobj(energy) else right


def qbox(chain: BlockChain, dH: Perturbation) -> Change:
    """dQ(E) = X(E*)^H dH X(E), with X = P + (E - QHQ)^-1 QHP, Eq. (III.31)."""
    basis = _Eigenbasis.of(chain, dH)

    def solution(energy: Array) -> Array:
        gaps = energy - basis.poles
        amplitudes = basis.vertices / (gaps + (gaps == 0) * basis.tiny)[:, None]
        return basis.joined(jnp.eye(chain.dimension, dtype=amplitudes.dtype), amplitudes)

    def change(energy: Array) -> Array:
        right, left = _both_sides(solution, energy)
        return adjoint(left) @ basis.dH.times(right)

    return change


def _solutions(basis: _Eigenbasis, energy: Array) -> tuple[tuple[Array, Array], ...]:
    """Solutions X of Q (E - H) X = 0 that stay finite at a pole, K = P (H - E) X, and their change.

    The amplitudes of the d poles that would be largest are unknowns of their own, beside U = P X.
    """
    size, strengths = len(basis.top), jnp.linalg.norm(basis.vertices, axis=1)
    coupled = strengths > 64 * basis.tiny  # the others are padding, or were let in by rounding
    vertices = basis.vertices * coupled[:, None]
    gaps = jnp.where(coupled, energy - basis.poles, basis.scale)
    distances = jnp.abs(lax.stop_gradient(gaps)) + basis.tiny
    _, near = lax.top_k(strengths * coupled / distances, min(size, len(gaps)))
    far = jnp.ones(len(gaps), bool).at[near].set(False)
    factors = (far / jnp.where(far, gaps, 1))[:, None]
    lengths = (strengths + distances)[near, None]
    equations = jnp.hstack([vertices[near], -jnp.diag(gaps[near])]) / lengths
    free: Array = jnp.eye(size, dtype=equations.dtype)
    if len(near):
        free = null_space(lax.stop_gradient(equations))
    solver = inverse(jnp.vstack([equations, adjoint(free)]), jnp.asarray(epsilon(lengths.dtype)))
    placement = (jnp.arange(len(gaps))[:, None] == near).astype(lengths.dtype)

    def completed(unknowns: Array, source: Array | float) -> tuple[Array, Array]:
        U = unknowns[:size]
        X = basis.joined(U, factors * (vertices @ U + source) + placement @ unknowns[size:])
        return X, basis.top @ X - energy * U

    X, K = completed(solver[:, len(near) :], 0.0)
    pushed = basis.dH.times(X)
    source = adjoint(basis.states) @ pushed[size:]
    dX, dK = completed(-solver[:, : len(near)] @ (placement.T @ source / lengths), source)
    return (X, K), (dX, dK + pushed[:size])


def _through_frame(
    formula: Callable[[Array, Array, Array], Array], chain: BlockChain, dH: Perturbation
) -> Change:
    """The change of a function of U, K(E*)^H and S = X(E*)^H X(E), as in `frames`."""
    solutions = functools.partial(_solutions, _Eigenbasis.of(chain, dH))

    def of_solutions(right: tuple[Array, Array], left: tuple[Array, Array]) -> Array:
        return formula(right[0][: chain.dimension], adjoint(left[1]), adjoint(left[0]) @ right[0])

    def change(energy: Array) -> Array:
        values, changes = zip(*_both_sides(solutions, energy), strict=True)
        return jax.jvp(of_solutions, values, changes)[1]

    return change


def zbox(chain: BlockChain, dH: Perturbation) -> Change:
    """The change of Z = E + U S^-1 K(E*)^H."""

    def shift(U: Array, left_K: Array, S: Array) -> Array:
        return U @ inverse(S, jnp.asarray(epsilon(S.dtype))) @ left_K

    return _through_frame(shift, chain, dH)


def branches(chain: BlockChain, dH: Perturbation) -> Change:
    """The change of the F_k, which less E are the eigenvalues of the pencil (K^H U, S)."""

    def shifts(U: Array, left_K: Array, S: Array) -> Array:
        whiten = inverse(jnp.linalg.cholesky(S), jnp.asarray(epsilon(S.dtype)))
        return eigh(hermitian_part(whiten @ (left_K @ U) @ adjoint(whiten)))[0]

    return _through_frame(shifts, chain, dH)


def level(chain: BlockChain, dH: Perturbation) -> Change:
    """<psi|dH|psi>, which is what the implicit function F_k(E) = E gives."""
    levels, states = jnp.linalg.eigh(dense_matrix(chain))
    return _slope(levels, states, adjoint(states[: chain.dimension]), dH, chain.scale)


def pole(chain: BlockChain, dH: Perturbation) -> Change:
    """<q|dH|q>."""
    basis, within = _Eigenbasis.of(chain, dH), dH.beyond(chain.dimension)
    return _slope(basis.poles, basis.states, basis.vertices, within, chain.scale)


def _slope(
    values: Array, states: Array, couplings: Array, dH: Perturbation, scale: Array
) -> Change:
    """The mean of <dH> over those states of the nearest multiplet that are coupled to P."""
    rounding = epsilon(scale.dtype)

    def change(energy: Array) -> Array:
        distances = jnp.abs(energy - values)
        members = distances <= 2 * distances.min() + 32 * rounding * scale
        amplitudes = jnp.where(members[:, None], couplings, 0)
        largest = jnp.abs(amplitudes).max()
        amplitudes /= jnp.where(largest > 0, largest, 1)
        weights, axes = jnp.linalg.eigh(adjoint(amplitudes) @ amplitudes)
        seen = weights > 64 * rounding * weights[-1]
        vectors = states @ (amplitudes @ (axes * seen / jnp.sqrt(jnp.where(seen, weights, 1))))
        return (vectors.conj() * dH.times(vectors)).sum().real / jnp.maximum(seen.sum(), 1)

    return change
