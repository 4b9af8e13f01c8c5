"""The linear equation in the complement of some eigenstates, which moves them to first order."""

import functools
from typing import Any, NamedTuple

from jax.lax import custom_linear_solve

from ..arrays import Array, adjoint, epsilon, is_traced, magnitude, namespace
from ..blocks import lengths, without
from ..chain.ritz import norms
from ..control import while_loop
from ..operators.operator import Operator
from .minres import minres
from .select import Eigensystem
from .verify import Eigenstates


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

    def solve(self, block: Array, tol: float, failed: float) -> Array:
        """X, as a linear function of B that JAX can differentiate and transpose.

        A column is set to ``failed`` if it fails the check of its residual: because the iteration
        did, or because B excites a degenerate level that is not among the states.
        """

        def solve(_: Any, x: Array) -> Array:
            solution, right = self._checked(x, tol)
            return namespace(solution).where(right, solution, failed)

        if not is_traced(self, block):
            return solve(None, block)
        return custom_linear_solve(
            lambda x: x, block, solve, lambda f, x: solve(f, x.conj()).conj()
        )

    def _checked(self, block: Array, tol: float) -> tuple[Array, Array]:
        xp, eps = block.__array_namespace__(), epsilon(block.dtype)
        states, energies = self.pairs.states, self.pairs.energies
        outside = without(block, states)
        # What lies within the states is left out, but its rounding error is not.
        rounding, accuracy = 1e3 * eps * lengths(block), max(min(100 * tol, 1e-3), 10 * eps**0.5)

        def apply(x: Array) -> Array:
            return without(xp.asarray(self.operator @ x) - x * energies, states)

        if self.system is None:
            weights: Any = 1
            if self.diagonal is not None:
                heights = magnitude(self.diagonal[:, None] - energies) + self.pairs.isolation
                weights = (heights.min(axis=0) / heights) ** 0.5
            source = weights * outside
            aim = rounding / 100 + max(min(tol, 1e-5), 10 * eps) * lengths(source)
            enough = rounding + accuracy * lengths(source)

            def scaled(x: Array) -> Array:
                return weights * apply(without(weights * x, states))

            loop = functools.partial(while_loop, namespace(self, block))
            solution = minres(loop, scaled, source, aim, enough)
            return without(weights * solution, states), lengths(scaled(solution) - source) <= enough

        levels, vectors, blurred = self.system
        gaps = levels[:, None] - energies
        others = (norms(adjoint(states) @ vectors) < 0.99)[:, None]
        apart = others & (magnitude(gaps) > blurred[:, None])
        inverse = apart / xp.where(apart, gaps, 1)
        solution = without(vectors @ (inverse * (adjoint(vectors) @ outside)), states)
        # Here the residual can be weighed by what it does to the solution.
        residual = adjoint(vectors) @ (apply(solution) - outside)
        error = norms(inverse * residual) - rounding * abs(inverse).max(axis=0)
        excited = norms(residual * (others & ~apart)) > rounding + accuracy * lengths(outside)
        return solution, (error <= eps**0.3 * lengths(solution)) & ~excited
