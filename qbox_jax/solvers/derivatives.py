"""Derivatives of an invariant subspace, from the equation H Psi = Psi M that it satisfies.

With Psi^H dPsi = 0, dM = Psi^H dH Psi, and dPsi solves a linear equation in the complement. No gap
within the subspace divides, so degenerate levels do no harm, and derivatives of any order follow.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import custom_linear_solve

from ..base.arrays import (
    Array,
    adjoint,
    epsilon,
    frozen,
    hermitian_part,
    is_traced,
    magnitude,
    namespace,
)
from ..base.blocks import gram, lengths, times, without
from ..base.control import while_loop
from ..base.linalg import hermitian_solve
from ..base.minres import minres
from ..chain.block_chain import BlockChain, dense_matrix
from ..chain.ritz import degeneracy, multiplets, norms, of_chain
from ..operators.convert import as_operator
from ..operators.operator import Operator
from .certify import Eigenstates, Verdict
from .proposal import Eigensystem


class Complement(NamedTuple):
    """The equation (H - E_k) X_k = B_k for X orthogonal to some eigenstates. It holds constants.

    Attributes:
        system: all the eigenpairs of H, if they are known. Otherwise MINRES iterates.
        diagonal: of H, which preconditions that iteration; or None.
    """

    operator: Operator
    pairs: Eigenstates
    system: Eigensystem | None
    diagonal: Array | None

    def solve(self, block: Array, tol: float, *, optional: bool = False) -> tuple[Array, Any]:
        """X, as a linear function of B that JAX can transpose, and the products that it took.

        A column is NaN if it fails the check of its residual: because the iteration did, or because
        B excites a degenerate level that is not among the states. If X is ``optional`` such a
        column is zero, and the iteration gives up as soon as the equation looks singular.
        """

        def solve(_: Any, x: Array) -> tuple[Array, Any]:
            eps = epsilon(x.dtype)
            # What lies within the states is left out, but its rounding error is not.
            limits = 1e3 * eps * lengths(x), max(min(100 * tol, 1e-3), 10 * eps**0.5)
            outside = without(x, self.pairs.states)
            if self.system is None:
                solution, right, steps = self._iterated(outside, tol, optional, *limits)
            else:
                solution, steps = self.by_eigenpairs(outside), 0
                right = self._is_right(solution, outside, *limits)
            solution = namespace(solution).where(right, solution, 0 if optional else jnp.nan)
            return solution, (steps + 1) * x.shape[1]

        def transposed(_: Any, x: Array) -> tuple[Array, Any]:
            solution, products = solve(None, x.conj())
            return solution.conj(), products

        if not is_traced(self, block):
            return solve(None, block)
        return custom_linear_solve(lambda x: x, block, solve, transposed, has_aux=True)

    def by_eigenpairs(self, outside: Array) -> Array:
        """X for a B that is orthogonal to the states, unchecked. It needs ``system``."""
        vectors, inverse, _ = self._poles()
        return without(vectors @ (inverse * (adjoint(vectors) @ outside)), self.pairs.states)

    def _poles(self) -> tuple[Array, Array, Array]:
        """All eigenvectors; 1 / gap for those outside the states; and which have no gap."""
        assert self.system is not None
        levels, vectors, blurred = self.system
        gaps = levels[:, None] - self.pairs.energies
        others = (norms(adjoint(self.pairs.states) @ vectors) < 0.99)[:, None]
        apart = others & (magnitude(gaps) > blurred[:, None])
        return vectors, apart / namespace(apart).where(apart, gaps, 1), others & ~apart

    def _apply(self, x: Array) -> Array:
        product = x.__array_namespace__().asarray(self.operator @ x)
        return without(product - x * self.pairs.energies, self.pairs.states)

    def _is_right(self, solution: Array, outside: Array, rounding: Array, accuracy: float) -> Array:
        """The eigenpairs tell what the residual does to the solution."""
        vectors, inverse, degenerate = self._poles()
        residual = adjoint(vectors) @ (self._apply(solution) - outside)
        error = norms(inverse * residual) - rounding * magnitude(inverse).max(axis=0)
        excited = norms(residual * degenerate) > rounding + accuracy * lengths(outside)
        return (error <= epsilon(solution.dtype) ** 0.3 * lengths(solution)) & ~excited

    def _iterated(
        self, outside: Array, tol: float, optional: bool, rounding: Array, accuracy: float
    ) -> tuple[Array, Array, Any]:
        pairs = self.pairs
        weights: Any = 1
        if self.diagonal is not None:
            heights = magnitude(self.diagonal[:, None] - pairs.energies) + pairs.isolation
            weights = (heights.min(axis=0) / heights) ** 0.5
        source = weights * outside
        aim = rounding / 100 + max(min(tol, 1e-5), 10 * epsilon(source.dtype)) * lengths(source)
        enough = rounding + accuracy * lengths(source)

        def scaled(x: Array) -> Array:
            return weights * self._apply(without(weights * x, pairs.states))

        loop = functools.partial(while_loop, namespace(self, outside))
        solution, steps = minres(loop, scaled, source, aim, enough + (jnp.inf if optional else 0))
        right = lengths(scaled(solution) - source) <= enough
        return without(weights * solution, pairs.states), right, steps


def invariant_subspace(
    operator: Operator, complement: Complement, tol: float
) -> tuple[Array, Array]:
    """Psi and M = diag(energies) as functions of H. Unresolved levels get NaN as derivatives."""
    pairs = complement.pairs
    exists = ~jnp.isnan(pairs.energies)
    beyond = 2 * jnp.nanmax(magnitude(pairs.energies), initial=0) + 1  # keeps a missing level last
    pairs = pairs._replace(
        energies=jnp.where(exists, pairs.energies, beyond).astype(pairs.rounding.dtype),
        states=pairs.states * exists,
        verdicts=pairs.verdicts * exists,
    )
    return _attach(tol, operator, complement._replace(pairs=pairs))


def chain_eigensystem(chain: BlockChain) -> Eigensystem:
    ritz = of_chain(frozen(chain))
    return Eigensystem(ritz.energies, ritz.vectors, ritz.rounding)


def chain_operator(chain: BlockChain, tangent: Array | None) -> Operator:
    """The matrix T of a chain as an H, with the derivative that the chain carries."""
    matrix = dense_matrix(chain)
    size = len(matrix)
    return as_operator(matrix if tangent is None else matrix + tangent[:size, :size])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(tol: float, operator: Operator, complement: Complement) -> tuple[Array, Array]:
    states = jnp.asarray(complement.pairs.states)
    return states, jnp.diag(complement.pairs.energies).astype(states.dtype)


@_attach.defjvp
@functools.partial(jax.jit, static_argnums=0)
def _attach_jvp(tol: float, primals: Any, tangents: Any) -> tuple[Any, Any]:
    operator, complement = primals[0], frozen(primals[1])
    states, matrix = _attach(tol, *primals)
    _, change = jax.jvp(lambda operator: operator @ states, (operator,), (tangents[0],))
    change = change * jnp.where(complement.pairs.verdicts <= Verdict.INACCURATE, 1, jnp.nan)
    inside = gram(states, change)
    # The second term is ignored by the solver, which only reads from it the size of rounding.
    source = times(states, inside) - change + times(complement.pairs.states, inside)

    def apply(x: Array) -> Array:
        """H X - X M in the complement. Higher derivatives come from differentiating this."""
        outside = without(x, states)
        return without(operator @ outside - outside @ matrix, states)

    moved = hermitian_solve(apply, source, lambda x: complement.solve(x, tol)[0])
    return (states, matrix), (without(moved, states), hermitian_part(inside))


@jax.jit
def diagonalise(matrix: Array, pairs: Eigenstates) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of M, which is diagonal where it is evaluated."""
    values = jnp.diagonal(frozen(matrix)).real
    labels = multiplets(values, pairs.rounding)
    energies = _eigenvalues(matrix, _opening(values, pairs))
    rotation = _eigh(matrix, labels[:, None] != labels)[1]
    return jnp.where(jnp.isnan(pairs.energies), jnp.nan, energies), rotation


def _opening(values: Array, pairs: Eigenstates) -> Array:
    """How far second derivatives see each level moved, to open the clusters of very close ones.

    They divide a difference of slopes by the gap, so that difference must rise above rounding.
    A cluster opens by as much up as down, which a symmetric function hardly feels. A single
    level feels it wholly, so only gaps open of which rounding leaves under four digits.
    """
    eps = epsilon(values.dtype)
    sizes = pairs.rounding / degeneracy(jnp.ones_like(values))  # of H, as each level sees it
    labels = multiplets(values, jnp.maximum(pairs.rounding, eps**0.75 * sizes))
    same = labels[:, None] == labels

    def mean(x: Array) -> Array:
        return jnp.where(same, x, 0).sum(axis=1) / same.sum(axis=1).astype(values.dtype)

    # The isolation of a level may be its distance to another of the same cluster.
    nearest = jnp.where(same, sizes, jnp.abs(values[:, None] - values)).min(axis=1)
    room = mean(jnp.maximum(pairs.isolation, nearest))
    step = 8 * jnp.sqrt(eps * room * jnp.maximum(room, jnp.abs(values)))
    place = jnp.arange(len(values), dtype=values.dtype)
    return jnp.nan_to_num((place - mean(place)) * jnp.minimum(step, room / (4 * len(values))))


@jax.custom_jvp
def _eigh(matrix: Array, apart: Array) -> tuple[Array, Array]:
    """Of a diagonal matrix. Only levels that are ``apart`` turn into each other."""
    return jnp.diagonal(matrix).real, jnp.eye(len(matrix), dtype=matrix.dtype)


@_eigh.defjvp
def _eigh_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (values, vectors), apart = _eigh(*primals), primals[1]
    coupling = adjoint(vectors) @ tangents[0] @ vectors
    turn = coupling * (apart / jnp.where(apart, values - values[:, None], 1))
    return (values, vectors), (jnp.diagonal(coupling).real, vectors @ turn)


@jax.custom_jvp
def _eigenvalues(matrix: Array, opening: Array) -> Array:
    return jnp.diagonal(matrix).real


@_eigenvalues.defjvp
def _eigenvalues_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, vectors = _opened_if_differentiated(*primals)
    return values, jnp.diagonal(adjoint(vectors) @ tangents[0] @ vectors).real


@jax.custom_jvp
def _opened_if_differentiated(matrix: Array, opening: Array) -> tuple[Array, Array]:
    return jnp.diagonal(matrix).real, jnp.eye(len(matrix), dtype=matrix.dtype)


@_opened_if_differentiated.defjvp
def _opened_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """A smooth function of all the levels, such as a free energy, then has its true curvature."""
    opened = primals[0] + jnp.diag(primals[1])
    values = jnp.diagonal(frozen(opened)).real
    return jax.jvp(lambda x: _eigh(x, values[:, None] != values), (opened,), (tangents[0],))
