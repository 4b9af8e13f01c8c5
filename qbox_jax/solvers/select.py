"""Choosing among a solver's Ritz pairs. No shape depends on a value, so this runs under jit too."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, adjoint, epsilon, magnitude, namespace
from ..base.control import searchsorted, while_loop
from ..chain.ritz import Ritz, norms
from .proposal import Origin, Proposal, aim, rayleigh_ritz
from .request import Request

_MOST_SWAPS = 200


class Selection(NamedTuple):
    """The k chosen pairs, ascending.

    Attributes:
        present: false for a level that was asked for and does not exist. Only jit keeps those.
        certain: false where a level that may be coupled would take its place.
        levels: the Ritz values of coupled levels, ascending, with inf for the others.
        outside: the same without the chosen ones.
        span: the range of energies in which the choice depends on every level.
        full: whether as many levels are there as were counted for.
        watched: which of the proposal's pairs lie in that range, or next to it.
        excess: the largest residual of those in units of its aim, as far as their leaks tell.
        sealed: whether those next to the range have converged well enough to hide no level in it.
        bracketed: whether a coupled pair lies below, and whether one lies above, the chosen ones.
        undecided: how many levels in the range may or may not be coupled.
        edges: the pairs next to a window.
    """

    pairs: Ritz
    present: Array
    certain: Array
    levels: Array
    outside: Array
    span: tuple[Any, Any]
    full: Any
    watched: Array
    excess: Any
    sealed: Any
    bracketed: tuple[Any, Any]
    undecided: Any
    edges: Ritz


def select(proposal: Proposal, request: Request, tol: float) -> Selection:
    ritz, coupled, undecided, scales = proposal[:4]
    xp, (low, high), slack = namespace(ritz), request.window, ritz.rounding / 4
    inside = (ritz.energies >= low - slack) & (ritz.energies <= high + slack)
    span: tuple[Any, Any] = low, high
    if request.by_overlap:
        watched, bracketed = coupled & False, (xp.asarray(False), xp.asarray(False))
        pairs, taken = _spanning(xp, ritz, xp.isfinite(ritz.noise), None)
        present = certain = xp.ones(len(pairs.energies), bool)
        full = xp.asarray(len(present) == request.count)
    else:
        target = request.target
        priority = ritz.energies if target is None else magnitude(ritz.energies - target)
        order = xp.argsort(xp.where(coupled & inside, priority, np.inf), stable=True)
        order = order[: request.count]
        present = (coupled & inside)[order]
        full = present.all() & (len(order) == request.count)
        last = xp.where(full, priority[order[-1]], np.inf)
        span = (low, xp.minimum(high, last)) if target is None else (target - last, target + last)
        undecided &= inside & (priority <= last)
        certain = priority[order] < xp.where(undecided, priority, np.inf).min()
        watched, bracketed = _watched(xp, ritz.energies, coupled, order, present, full, request)
        if request.places is None or len(order) < (request.count or 0):
            pairs, taken = ritz.take(order), coupled & False
            present &= request.places is None
        else:
            picked = ritz.labels[order[np.array(request.places)]]
            pairs, taken = _spanning(xp, ritz, coupled, picked)
            present, certain = (xp.full(len(picked), x.all()) for x in (present, certain))
    levels, outside = (
        xp.sort(xp.concatenate([xp.where(x, ritz.energies, np.inf), proposal.others]))
        for x in (coupled, coupled & ~taken)
    )
    excess, sealed = proposal.excess, True
    if len(ritz.leaks):

        def ratios(some: Ritz) -> Array:
            limits = aim(some.energies, some.rounding, levels, outside, scales, tol)
            return norms(some.leaks) / xp.where(limits > 0, limits, 1)

        rest = ratios(ritz) * (watched & ~taken)
        if request.has_window:
            clearance = xp.maximum(low - ritz.energies, ritz.energies - high)
            hidden = (watched & ~inside) * norms(ritz.leaks) / xp.where(inside, 1, clearance)
            sealed = ((hidden <= 1e-3) & ((rest <= 2) | (hidden <= 1e-5))).all()
            # The edge of a band converges slowly, and a search across the gap to it is quick.
            if proposal.origin is Origin.RANDOM:
                rest *= inside | (hidden > 1e-2) | (clearance < 1e-2 * scales.width)
        excess = xp.maximum((present * ratios(pairs)).max(initial=0), rest.max())
    edges = ritz.take(watched & ~inside if request.has_window else slice(0))
    if xp is np:
        pairs, certain, present = pairs.take(present), certain[present], present[present]
    chosen, progress = (pairs, present, certain), (excess, sealed, bracketed)
    return Selection(
        *chosen, levels, outside, span, full, watched, *progress, undecided.sum(), edges
    )


def lacks_levels(selection: Selection, request: Request) -> Any:
    """Whether it has fewer levels than were counted for, with no end of a window to stop at."""
    return ~selection.full & (request.count is not None and request.window[1] == np.inf)


def _watched(
    xp: ModuleType,
    energies: Array,
    coupled: Array,
    order: Array,
    present: Array,
    full: Any,
    request: Request,
) -> tuple[Array, tuple[Any, Any]]:
    """The pairs that must converge: a level can still come in from beyond one that has not."""
    low, high = request.window
    lowest = xp.where(present, energies[order], np.inf).min()
    highest = xp.where(present, energies[order], -np.inf).max()
    first = xp.minimum(lowest, low) if request.target is None else lowest
    last = xp.where(full, highest, xp.maximum(highest, high))
    below = xp.where(coupled & (energies < first), energies, -np.inf).max()
    above = xp.where(coupled & (energies > last), energies, np.inf).min()
    top = xp.where(full & (request.target is None), last, above)
    return coupled & (energies >= below) & (energies <= top), (below > -np.inf, above < np.inf)


def _spanning(
    xp: ModuleType, ritz: Ritz, allowed: Array, picked: Array | None
) -> tuple[Ritz, Array]:
    """The d states that span P best, from the multiplets picked or from all; and which they are."""
    choice = spanning_combinations(xp, ritz.amplitudes, ritz.labels, allowed, picked)
    choice = choice[:, xp.argsort(ritz.energies @ magnitude(choice) ** 2)]
    energies, rotation = rayleigh_ritz(adjoint(choice) * ritz.energies @ choice)
    choice = choice @ rotation
    main = xp.argmax(abs(choice), axis=0)
    vectors, amplitudes, leaks = (x @ choice for x in (ritz.vectors, ritz.amplitudes, ritz.leaks))
    pairs = Ritz(energies, vectors, amplitudes, leaks, ritz.rounding[main], ritz.noise[main])
    return pairs, norms(choice.T) > 0.5


def spanning_combinations(
    xp: ModuleType, amplitudes: Array, labels: Array, allowed: Array, picked: Array | None
) -> Array:
    """As `_best_span`, with one state from the multiplet of each label in ``picked``."""
    if picked is None:
        sources = xp.broadcast_to(allowed, amplitudes.shape)
    else:
        # Multiplets that are taken in part come last, to fill what the others leave of P.
        sources = (picked[:, None] == labels) & allowed
        spare = sources.sum(axis=1) - (picked[:, None] == picked).sum(axis=1)
        sources = sources[xp.argsort(spare)]
    return _best_span(amplitudes * allowed, labels, sources)


def _best_span(amplitudes: Array, labels: Array, allowed: Array) -> Array:
    """Combinations Y (N, d), each within one multiplet, that maximise |det(amplitudes Y)|.

    A greedy choice is improved by exchanging one state at a time, until no exchange gains.

    Args:
        amplitudes: the projections of N levels on P, shape (d, N).
        labels: ascending numbers, equal within a multiplet.
        allowed: which levels each of the d states may be taken from, shape (d, N).
    """
    xp = namespace(amplitudes, allowed)
    size, rounding = len(amplitudes), epsilon(amplitudes.dtype)
    slots, allowed = xp.arange(size), xp.asarray(allowed)
    first, beyond = searchsorted(xp, labels, labels), searchsorted(xp, labels, labels, "right")

    def unit(vector: Array) -> Array:
        length = xp.linalg.norm(vector)
        return vector / xp.where(length > 0, length, 1)

    def along(row: Array, level: Array) -> Array:
        """The state of a multiplet on which a linear form is largest."""
        return unit(row.conj() * (labels == labels[level]))

    def add(state: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
        slot, choice, rest = state
        level = xp.argmax(xp.where(allowed[slot], xp.linalg.norm(rest, axis=0), -1))
        new = along(rest[:, level].conj() @ rest, level)
        direction = unit(rest @ new)
        rest = rest - xp.outer(direction, direction.conj() @ rest)
        return slot + 1, choice + xp.outer(new, slots == slot), rest

    def swap(state: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
        count, choice, _ = state
        # Row s: the factor by which the volume changes when a level replaces state s.
        factors = xp.linalg.pinv(amplitudes @ choice, rtol=100 * rounding) @ amplitudes
        sums = xp.pad(xp.cumsum(abs(factors) ** 2, axis=1), ((0, 0), (1, 0)))
        gains = (sums[:, beyond] - sums[:, first]) * allowed
        slot, level = xp.divmod(xp.argmax(gains), len(labels))
        better = gains[slot, level] > 1 + 1e4 * rounding * sums[slot, -1]
        choice = xp.where(better & (slots == slot), along(factors[slot], level)[:, None], choice)
        return count + 1, choice, better

    start = 0, xp.zeros_like(amplitudes.T), amplitudes
    choice = while_loop(xp, lambda state: state[0] < size, add, start)[1]
    return while_loop(xp, lambda x: x[2] & (x[0] < _MOST_SWAPS), swap, (0, choice, True))[1]
