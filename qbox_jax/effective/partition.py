"""The argument ``blocks``: from lists of positions, or from labels, to a number for each state."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..base.arrays import is_traced, whole_number
from ..base.errors import InputError

_ADVICE = "give lists of positions in the model space, as in [[0, 1], [2, 3]], or a label for each"
_SAME_LABEL = 1e-10
"""Real labels that differ by less than this part of the largest are one, blurred by rounding."""


def block_numbers(given: Any, size: int) -> np.ndarray | None:
    """For each of so many states of P, the number of its block. None if there is only one."""
    if given is None:
        return None
    if is_traced(list(given.values()) if isinstance(given, Mapping) else given):
        raise InputError("blocks must be known while tracing: make it a static argument of jit")
    listed = _plain(list(given.values()) if isinstance(given, Mapping) else given)
    if isinstance(given, set | frozenset) or not isinstance(listed, tuple):
        raise InputError(f"blocks cannot be {given!r}: {_ADVICE}")
    if isinstance(given, Mapping) or all(isinstance(item, tuple) for item in listed):
        try:
            numbers = _from_positions(listed, size)
        except InputError:
            # Tuples, or the rows of an array, may be labels too: several quantum numbers each.
            are_labels = hasattr(given, "shape") or all(isinstance(x, tuple) for x in given)
            if isinstance(given, Mapping) or not are_labels or len(listed) != size:
                raise
            numbers = _from_labels(listed, size)
    else:
        numbers = _from_labels(listed, size)
    return numbers if numbers.any() else None


def _plain(value: Any) -> Any:
    """Arrays and other collections become tuples, and their elements Python's own numbers."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return tuple(map(_plain, value))
    return value


def _from_positions(blocks: tuple[Any, ...], size: int) -> np.ndarray:
    numbers = np.full(size, -1)
    for number, block in enumerate(blocks):
        if not isinstance(block, tuple):
            raise InputError(f"block {number} is {block!r}, and not a list: {_ADVICE}")
        for given in block:
            position = whole_number(given, f"a position in block {number}")
            if position >= size:
                raise InputError(
                    f"position {position} in block {number} is out of range: blocks hold positions "
                    f"in the model space, 0 to {size - 1}, and not rows of H"
                )
            if (first := numbers[position]) >= 0:
                where = f"in the blocks {first} and" if first != number else "twice in block"
                raise InputError(f"blocks overlap: position {position} is {where} {number}")
            numbers[position] = number
    if len(missing := np.flatnonzero(numbers < 0)):
        raise InputError(
            f"position {missing[0]} of the model space is missing from the blocks: each of 0 to "
            f"{size - 1} must be in one"
        )
    return np.unique(numbers, return_inverse=True)[1]


def _from_labels(labels: tuple[Any, ...], size: int) -> np.ndarray:
    if len(labels) != size:
        raise InputError(
            f"blocks has {len(labels)} labels, but the model space has {size} states: {_ADVICE}"
        )
    if any(isinstance(x, float) and not np.isfinite(x) for x in labels):
        raise InputError("the labels in blocks must be finite")
    if all(isinstance(x, float) for x in labels):
        ascending = np.sort(labels)
        starts = ascending[1:][np.diff(ascending) > _SAME_LABEL * abs(ascending).max()]
        return np.searchsorted(starts, labels, "right")
    seen: dict[Any, int] = {}
    try:
        return np.array([seen.setdefault(label, len(seen)) for label in labels])
    except TypeError as error:
        raise InputError(f"the labels in blocks must be hashable: {error}") from None
