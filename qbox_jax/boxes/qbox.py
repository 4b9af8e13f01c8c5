"""The Q box and its derivatives (Section III)."""

import functools
from typing import Any, NamedTuple

from ..base.arrays import Array
from ..chain.block_chain import BlockChain, split_tangent
from . import lanes
from .batching import as_energies, delivered, require_room
from .dispatch import evaluate
from .jax_form import Quantity
from .shards import over_shards
from .tangent import with_tangent

_EXPANSIONS = {
    0: Quantity(functools.partial(lanes.expansion, order=0), lambda d: d**2, order=0),
    2: Quantity(functools.partial(lanes.expansion, order=2), lambda d: 3 * d**2),
}


class QBoxDerivatives(NamedTuple):
    """Q, Q1 = dQ/dE and Q2 = (d^2 Q / dE^2) / 2, each of shape ``E.shape + (d, d)``."""

    Q: Array
    Q1: Array
    Q2: Array


@over_shards
def qbox(chain: BlockChain, E: Any, method: str = "auto", *, fallback: bool = True) -> Array:
    """Q(E) = PHP + PHQ (E - QHQ)^-1 QHP, Eq. (II.16).

    Args:
        chain: from `tridiagonalize`. ``chain.truncate(k)`` gives the paper's K_max = k.
        E: one energy, or an array of any shape, real or complex. If it is sharded, so are the work
            and the result.
        method: ``"continued_fraction"``, Eq. (III.51); ``"vertex"``, Eq. (III.80); ``"poles"``;
            or ``"auto"`` for the cheapest.
        fallback: whether an energy at which a recursion loses digits is redone by a stable method.
            Among the poles of Q that is most energies, so compare methods with ``False``: the
            recursion then runs alone, and ``"auto"`` means the continued fraction.

    Returns:
        Q in the unit of H, of shape ``E.shape + (d, d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> print(qj.qbox(chain, 4.0))
        [[0.5]]
    """
    return delivered(*expansion(chain, E, 0, method, fallback))[0]


@over_shards
def qbox_derivatives(
    chain: BlockChain, E: Any, method: str = "auto", via: str = "autodiff", *, fallback: bool = True
) -> QBoxDerivatives:
    """Q, Q1 and Q2. For higher orders, apply ``jax.jacfwd`` to `qbox`.

        Q1 = dQ/dE = -PHQ (E - QHQ)^-2 QHP                  (V.2)
        Q2 = (d^2 Q / dE^2) / 2 = PHQ (E - QHQ)^-3 QHP      (V.6)

    Args:
        chain: from `tridiagonalize`.
        E: one energy, or an array of any shape, real or complex, in the unit of H.
        method, fallback: as in `qbox`.
        via: ``"autodiff"``; or ``"appendix"``, which differentiates the continued fraction by
            Appendix A and the vertex series by Appendix B. ``method="auto"`` then means the former.
            The pole sum has closed forms.

    Returns:
        Q in the unit of H, Q1 with no unit and Q2 in its inverse, each of shape ``E.shape + (d,
        d)``.

    Examples:
        >>> chain = qj.tridiagonalize(np.array([[0.0, 1.0], [1.0, 2.0]]), [0])  # Q = 1 / (E - 2)
        >>> Q, Q1, Q2 = qj.qbox_derivatives(chain, 4.0)
        >>> print(Q, Q1, Q2)
        [[0.5]] [[-0.25]] [[0.125]]
    """
    return QBoxDerivatives(*delivered(*expansion(chain, E, 2, method, fallback, via)))


def expansion(
    chain: BlockChain, E: Any, order: int, method: str, fallback: bool, via: str = "autodiff"
) -> tuple[tuple[Array, ...], tuple[int, ...]]:
    """The Taylor coefficients of Q, each (m, d, d), and the shape of the energies."""
    chain, carrier = split_tangent(chain)
    energies, quantity = as_energies(E, chain.scale.dtype), _EXPANSIONS[order]
    require_room(energies, quantity.numbers(chain.dimension), chain.diagonal)
    flat = energies.ravel()
    values = evaluate(quantity, chain, flat, method, fallback, via)
    return with_tangent(values, chain, carrier, flat), energies.shape
