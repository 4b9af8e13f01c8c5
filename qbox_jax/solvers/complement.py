"""The linear equation in the complement of some eigenstates, which moves them to first order."""

import functools
from typing import Any

from ..arrays import Array, adjoint, epsilon, namespace
from ..blocks import lengths, without
from ..chain.ritz import norms
from ..control import while_loop
from ..operators.operator import Operator
from .minres import minres
from .select import Eigensystem


def solve_in_complement(
    operator: Operator,
    states: Array,
    energies: Array,
    block: Array,
    tol: float,
    system: Eigensystem | None,
) -> tuple[Array, Any]:
    """X, orthogonal to the states, with (H - E_k) X_k = block_k in their complement.

    It also returns which columns pass the check of their residual. One fails if the iteration
    does, or if a level that is not among the states is degenerate with E_k and the block excites it.

    Args:
        system: all the eigenpairs of H, if they are known. Otherwise it iterates.
    """
    xp = block.__array_namespace__()
    eps, outside = epsilon(block.dtype), without(block, states)
    rounding, length = 1e3 * eps * lengths(block), lengths(outside)
    enough = rounding + max(min(100 * tol, 1e-3), 10 * eps**0.5) * length

    def apply(x: Array) -> Array:
        return without(xp.asarray(operator @ x) - x * energies, states)

    if system is None:
        aim = rounding / 100 + max(min(tol, 1e-5), 10 * eps) * length
        loop = functools.partial(while_loop, namespace(block))
        solution = without(minres(loop, apply, outside, aim, enough), states)
        return solution, lengths(apply(solution) - outside) <= enough

    gaps = system.energies[:, None] - energies
    others = norms(adjoint(states) @ system.vectors) < 0.99
    apart = (abs(gaps) > system.rounding[:, None]) & others[:, None]
    inverse = apart / xp.where(apart, gaps, 1)
    solution = without(system.vectors @ (inverse * (adjoint(system.vectors) @ outside)), states)
    # Here the residual can be weighed by what it does to the solution.
    residual = adjoint(system.vectors) @ (apply(solution) - outside)
    error = norms(inverse * residual) - rounding * abs(inverse).max(axis=0)
    return solution, (error <= eps**0.3 * lengths(solution)) & (
        norms(residual * (~apart & others[:, None])) <= enough
    )
