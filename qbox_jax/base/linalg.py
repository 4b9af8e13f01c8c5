"""Decompositions whose derivatives stay finite at degeneracies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .arrays import Array, adjoint, epsilon, hermitian_part, magnitude

Pair = tuple[Array, Array]


def hermitian_solve(
    apply: Callable[[Array], Array], source: Array, solve: Callable[[Array], Array]
) -> Array:
    """``solve(source)``, differentiated as the solution of ``apply(x) = source``.

    On real and imaginary parts a Hermitian map is symmetric, so JAX need not transpose ``apply``.
    JAX 0.7 cannot do that if it holds a loop.
    """
    if source.dtype.kind != "c":
        return lax.custom_linear_solve(apply, source, lambda _, x: solve(x), symmetric=True)

    def on_parts(function: Callable[[Array], Array], parts: Pair) -> Pair:
        result = function(lax.complex(*parts))
        return result.real, result.imag

    parts = lax.custom_linear_solve(
        lambda x: on_parts(apply, x),
        (source.real, source.imag),
        lambda _, x: on_parts(solve, x),
        symmetric=True,
    )
    return lax.complex(*parts)


def eigen_tangents(values: Array, vectors: Array, tangent: Array) -> tuple[Array, Array]:
    """First-order perturbation theory, with no rotation inside a degenerate multiplet."""
    coupling = adjoint(vectors) @ tangent @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    size = jnp.abs(values).max(axis=-1, initial=0)[..., None, None]
    apart = jnp.abs(gaps) > 1e3 * epsilon(values.dtype) * size
    rotation = coupling * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return jnp.diagonal(coupling, axis1=-2, axis2=-1).real, vectors @ rotation


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors, of a Hermitian matrix."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    values, vectors = eigh(*primals)
    return (values, vectors), eigen_tangents(values, vectors, hermitian_part(*tangents))


@jax.custom_jvp
def polar(matrix: Array) -> Array:
    """A (A^H A)^(-1/2), the orthonormal columns nearest to those of A."""
    left, _, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left @ right


@polar.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With A = U S: S dS + dS S = d(A^H A), and dU S = dA - U dS. Only sums divide."""
    (matrix,), (tangent,) = primals, tangents
    unitary = polar(matrix)
    stretch = hermitian_part(adjoint(unitary) @ matrix)
    values, axes = jnp.linalg.eigh(lax.stop_gradient(stretch))

    def lyapunov(rhs: Array) -> Array:
        return axes @ (adjoint(axes) @ rhs @ axes / (values[:, None] + values)) @ adjoint(axes)

    source = 2 * hermitian_part(adjoint(matrix) @ tangent)
    change = hermitian_solve(lambda x: stretch @ x + x @ stretch, source, lyapunov)
    return unitary, (tangent - unitary @ change) @ inverse(stretch, 0.0)


@jax.custom_jvp
@jax.jit
def inverse(matrix: Array, tiny: Array) -> Array:
    """The inverse of one small matrix, by Gauss-Jordan elimination with partial pivoting.

    It calls no LAPACK routine: large batches of those, side by side, deadlock JAX 0.10 on a CPU.
    A pivot of exactly zero is replaced by ``tiny``, so the result is finite.
    """
    size = len(matrix)
    index = jnp.arange(size)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """In place: column k gives way to a column of the inverse, and no rows are swapped."""
        work, used_at = carry
        column = work[:, k]
        best = jnp.argmax(jnp.where(used_at < 0, magnitude(column), -1))
        pivot = jnp.where(column[best] == 0, tiny, column[best])
        row = jnp.where(index == k, 1, work[best]) * (1 / pivot)
        rest = jnp.where(index == k, 0, work) - column[:, None] * row
        return jnp.where(index[:, None] == best, row, rest), jnp.where(index == best, k, used_at)

    work, used_at = lax.fori_loop(0, size, eliminate, (matrix, jnp.full(size, -1)))
    permutation = (index[:, None] == used_at).astype(work.dtype)
    return jnp.linalg.multi_dot([permutation, work, permutation], precision="highest")


@inverse.defjvp
def _inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -result @ tangents[0] @ result


def null_space(matrix: Array) -> Array:
    """Orthonormal columns N that span the null space of a wide matrix M, smoothly in M.

    Householder reflections give a basis [Q1, Q2] that is held fixed. N = Q2 - Q1 (M Q1)^-1 M Q2
    equals Q2 and has the derivatives, to any order, of a true null space.
    """
    rows, columns = matrix.shape
    index = jnp.arange(columns)

    def reflect(k: Array, work: Array) -> Array:
        vector = jnp.where(index >= k, work[k].conj(), 0)
        head, length = vector[k], jnp.linalg.norm(vector)
        vector += (index == k) * jnp.where(head == 0, 1, jnp.sign(head)) * length
        vector /= jnp.where(length > 0, jnp.linalg.norm(vector), 1)
        return work - 2 * (work * vector).sum(axis=1, keepdims=True) * vector.conj()

    stacked = jnp.vstack([lax.stop_gradient(matrix), jnp.eye(columns, dtype=matrix.dtype)])
    basis = lax.fori_loop(0, rows, reflect, stacked)[rows:]
    rotated = matrix @ basis
    tiny = epsilon(matrix.dtype) * jnp.abs(lax.stop_gradient(matrix)).max()
    correction = inverse(rotated[:, :rows], tiny) @ rotated[:, rows:]
    return basis[:, rows:] - basis[:, :rows] @ correction
