"""The d states that best span the model space: those whose projections have the largest volume."""

from typing import Any

from ..arrays import Array, epsilon, namespace
from ..control import searchsorted, while_loop

_MOST_SWAPS = 200


def best_span(amplitudes: Array, labels: Array, allowed: Array) -> Array:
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
