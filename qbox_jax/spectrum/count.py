"""Counting the levels of a chain."""

from typing import Any

import numpy as np

from ..base.arrays import is_traced, numeric, warn
from ..base.errors import ConvergenceWarning, InputError, MemoryLimitError
from ..chain.block_chain import BlockChain, require_chain
from ..solvers.certify import Verdict
from ..solvers.lanczos import given_chain
from ..solvers.plan import chain_eigenstates
from ..solvers.request import Request

_TOLERANCE = 1e-6
"""A count needs each level placed, and not known to many digits."""


def count_levels(chain: BlockChain, E: Any) -> np.ndarray:
    """How many levels lie below each real energy: those that `solve` returns for the chain.

    It warns if the chain is too short to know, since the count is then only a lower bound.

    Args:
        chain: from `tridiagonalize`.
        E: real energies of any shape, in the unit of H.

    Returns:
        Integers, of shape ``E.shape``.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> print(qj.count_levels(chain, np.array([1.0, 10.0])))
        [1 4]
    """
    if is_traced(require_chain(chain), E):
        raise InputError("count_levels runs outside jit, vmap and grad")
    energies = numeric(E, "the energy")
    if energies.dtype.kind == "c":
        raise InputError("levels are counted below real energies, not complex ones")
    highest = float(energies.max()) if energies.size else -np.inf
    request = Request(window=(-np.inf, highest))
    selection = given_chain(chain, request, _TOLERANCE)[1]
    if selection.excess > 2 and not chain.exhausted:
        warn(
            f"the levels up to {highest:.8g} have not converged at depth {chain.depth}, so there "
            "may be more of them: extend the chain",
            ConvergenceWarning,
        )
    elif may_lack_far_levels(chain, request):
        warn(
            f"H may have levels under {highest:.8g} that lie too far from the model space for a "
            f"chain of depth {chain.depth}, and are not counted: extend the chain",
            ConvergenceWarning,
        )
    if selection.undecided:
        warn(
            f"{selection.undecided} levels have a weight in the model space below rounding, and it "
            "cannot be decided whether they are coupled; they are not counted: load the chain "
            "with H",
            ConvergenceWarning,
        )
    return np.searchsorted(selection.pairs.energies, energies)


def may_lack_far_levels(chain: BlockChain, request: Request) -> bool:
    """Whether H has levels that the chain has not come to. Without its H, a chain cannot tell."""
    if chain._run is None or chain.exhausted:
        return False
    try:
        found = chain_eigenstates(chain, request, _TOLERANCE, vectors=True)
    except MemoryLimitError:
        return True
    accurate = (found.pairs.verdicts <= Verdict.UNPROVEN).all() and found.finished
    return bool(found.complete == Verdict.MISSED or (accurate and not found.succeeded))
