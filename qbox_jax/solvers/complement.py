"""The linear equation in the complement of some eigenstates, which moves them to first order."""

import functools
from typing import Any

from ..arrays import Array, adjoint, epsilon, hermitian_part, namespace
from ..blocks import lengths, without
from ..chain.ritz import degeneracy
from ..control import while_loop
from ..operators.operator import Operator
from .dense import graded_eigh
from .minres import minres


def solve_in_complement(
    operator: Operator, states: Array, energies: Array, block: Array, tol: float, direct: bool
) -> tuple[Array, Any]:
    """X, orthogonal to the states, with (H - E_k) X_k = block_k in their complement.

    It also returns which columns pass the check of their residual. One fails if the iteration
    does, or if a level that is not among the states is degenerate with E_k and the block excites it.

    Args:
        direct: whether to diagonalise H, and not to iterate.
    """
    xp = block.__array_namespace__()
    eps, outside = epsilon(block.dtype), without(block, states)
    rounding, length = 1e3 * eps * lengths(block), lengths(outside)
    enough = rounding + max(min(100 * tol, 1e-3), 10 * eps**0.5) * length

    def apply(x: Array) -> Array:
        return without(xp.asarray(operator @ x) - x * energies, states)

    if direct:
        unit = xp.eye(operator.size, dtype=block.dtype)
        system = graded_eigh(hermitian_part(xp.asarray(operator @ unit)))
        gaps = system.energies[:, None] - energies
        apart = abs(gaps) > degeneracy(system.sizes)[:, None]
        parts = adjoint(system.vectors) @ outside
        solution = system.vectors @ (parts * apart / xp.where(apart, gaps, 1))
    else:
        aim = rounding / 100 + max(min(tol, 1e-5), 10 * eps) * length
        solution = minres(
            functools.partial(while_loop, namespace(block)), apply, outside, aim, enough
        )
    solution = without(solution, states)
    return solution, lengths(apply(solution) - outside) <= enough
