"""How a chain carries its derivative with respect to H.

A change dH is seen through the fixed Krylov basis V, as the full matrix V^H dH V. That is exact to
first order, also where the chain loses rank or dH breaks a symmetry, and it needs no tape.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..arrays import Array, forbid_derivative, hermitian_part
from ..blocks import gram
from ..operators.operator import Operator


@jax.custom_jvp
def chain_tangent(operator: Operator, basis: Array) -> Array:
    """Zeros (N, N) whose derivative is V^H dH V."""
    return jnp.zeros((basis.shape[1],) * 2, basis.dtype)


@chain_tangent.defjvp
def _chain_tangent_jvp(primals: tuple[Operator, Array], tangents: Any) -> tuple[Array, Array]:
    operator, basis = primals
    message = (
        "a chain has only first derivatives with respect to H; for higher ones pass H itself to "
        "solve or effective_hamiltonian"
    )
    basis = forbid_derivative(message, operator, basis)
    _, change = jax.jvp(lambda operator: operator @ basis, (operator,), (tangents[0],))
    return chain_tangent(*primals), hermitian_part(gram(basis, change))
