"""``states=previous``: what is followed, whether the step was short enough, and what is kept."""

import dataclasses
from typing import Any

import numpy as np

from ..base.arrays import Array, frozen, is_traced, namespace, numeric, warn
from ..base.blocks import gram
from ..base.errors import ConvergenceWarning, InputError
from ..base.report import Report
from ..base.sizes import TRAIL_POINTS
from ..solvers.request import Request
from ..solvers.states import States
from .projection import frame
from .result import EffectiveHamiltonian

_LEAST_OVERLAP = 0.75
"""Of two states that mix, one always keeps half. Three quarters is a turn by 30 degrees."""


def request_for(states: Any, dimension: int) -> Request:
    """From the argument of `effective_hamiltonian`, which may be an earlier result."""
    if not isinstance(states, Report):
        return Request.of_states(states, dimension)
    if isinstance(states, EffectiveHamiltonian):
        last, trail = states._subspace, states._trail
    else:
        last, trail = getattr(states, "states", None), ()
    if last is None:
        raise InputError(
            f"the earlier result ({type(states).__name__}) has no states to follow: make it with "
            "effective_hamiltonian, from H itself and not from a chain without its vectors"
        )
    if last.ndim != 2:
        raise InputError(
            f"the earlier result is a batch, with states of shape {last.shape}: follow one of its "
            "members, or map over it"
        )
    if last.shape[1] != dimension:
        raise InputError(
            f"the earlier result has {last.shape[1]} states, but the model space has dimension "
            f"{dimension}: follow a result of the same dimension"
        )
    last = numeric(frozen(last), "the states of the earlier result")
    return dataclasses.replace(Request.of_states("overlap", dimension), earlier=(last, *trail))


def judge_step(found: States) -> tuple[Any, tuple[str, ...]]:
    """Whether the states are beyond doubt those that were followed; and the warning, if not."""
    if not found.request.earlier:
        return True, ()
    pairs, last = found.certificate.pairs, found.request.earlier[0]
    xp = namespace(pairs, last)
    least = xp.linalg.svdvals(xp.asarray(gram(xp.asarray(last), xp.asarray(pairs.states))))[-1] ** 2
    short = least >= _LEAST_OVERLAP
    if found.traced or short:
        return short, ()
    note = (
        "the step is too long to tell which states continue the earlier ones: a combination of "
        f"those has only {least:.2g} of its weight in the new states; take shorter steps"
    )
    warn(note, ConvergenceWarning)
    return short, (note,)


def followed_amplitudes(states: Any, found: States) -> Array:
    """Of the new states in the dressed basis of an earlier H_eff; without one, in P."""
    pairs = found.certificate.pairs
    if not isinstance(states, EffectiveHamiltonian):
        return pairs.amplitudes
    last = found.request.earlier[0]
    xp = namespace(pairs, last)
    into = frame(frozen(states._amplitudes), hermitian=True)[0]
    return into @ xp.asarray(gram(xp.asarray(last), xp.asarray(pairs.states)))


def trail_of(found: States) -> tuple[Array, ...]:
    """The states of the points before this one, if the next can make its start from them."""
    useful = found.solver == "davidson" and not found.traced and not is_traced(found.request)
    useful &= found.overlap is None  # the orthonormal basis changes with S
    return tuple(map(np.asarray, found.request.earlier[: TRAIL_POINTS - 1])) if useful else ()
