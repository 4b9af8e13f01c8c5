"""Running a function of one energy over very many, in bounded memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base import sizes
from ..base.arrays import Array, is_traced, numeric
from ..base.devices import current_device, device_memory
from ..base.errors import MemoryLimitError
from ..operators.resources import in_words

# Pytrees of arrays whose first axis runs over the energies.
X = TypeVar("X")
Y = TypeVar("Y")


def as_energies(energies: Any, precision: np.dtype) -> Array:
    """Finite real or complex energies, in the precision of the chain."""
    array = numeric(energies, "the energy")
    real = np.finfo(precision).dtype
    return array.astype(np.result_type(real, np.complex64) if array.dtype.kind == "c" else real)


def require_room(energies: Array, numbers: int, like: Array) -> None:
    """Refuse a call whose results, so many numbers for each energy, cannot fit on the device.

    The numbers have the type of ``like`` times an energy. They are counted twice, since giving
    them their shape or their unit copies them. The chunks have their own part of the memory.
    """
    each = numbers * np.result_type(like.dtype, energies.dtype).itemsize
    needed = energies.size * (2 * each + energies.dtype.itemsize)
    if needed < sizes.UNCHECKED_BYTES:
        return
    if needed > (room := (1 - sizes.ACCELERATOR_FRACTION) * device_memory()):
        raise MemoryLimitError(
            f"the results at {energies.size:,} energies need about {in_words(needed)} of memory, "
            f"but this device has {in_words(room)} for them: take fewer energies at a time"
        )


def shaped(values: Y, shape: tuple[int, ...]) -> Y:
    """Give the first axis of each result the shape that the energies had."""
    if len(shape) == 1:  # reshaping a JAX array would copy it
        return values
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), values)


def delivered(values: Y, shape: tuple[int, ...]) -> Y:
    """`shaped`, and as JAX arrays, wherever they were computed."""
    values = shaped(values, shape)
    return values if is_traced(values) else jax.device_put(values)


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def chunk_length(for_cpu: int, workspace: int, *inputs: Array) -> int:
    """How many energies to take at a time, if each needs ``workspace`` numbers like the inputs.

    A CPU takes what suits its cache, and an accelerator the largest power of two that fits.
    JAX traces anew for each default device, so this may be called inside a compiled function.
    """
    if on_cpu():
        return for_cpu
    each = max(workspace, 1) * jnp.result_type(*inputs).itemsize
    fitting = int(sizes.ACCELERATOR_FRACTION * device_memory() / each)
    return 1 << max(fitting.bit_length() - 1, 0)


def in_chunks(function: Callable[[X], Y], inputs: X, length: int, count: Array | None = None) -> Y:
    """Apply a function to ``length`` energies at a time, in a compiled loop.

    With a ``count``, the inputs beyond it are padding, at which the loop stops. Such a loop has no
    reverse derivative.
    """
    total = len(jax.tree.leaves(inputs)[0])
    if total <= length:
        return function(inputs)

    # A slice is moved back until it fits, so the last chunk overlaps its neighbour.
    @jax.jit  # traced once, for its shapes and for the loop
    def chunk(start: Array) -> Y:
        return function(jax.tree.map(lambda x: _slice(x, start, length), inputs))

    def step(k: Array, whole: Y) -> Y:
        def write(x: jax.Array, part: jax.Array) -> Array:
            start = k * length
            return lax.dynamic_update_slice_in_dim(x, part, start, 0, allow_negative_indices=False)

        return jax.tree.map(write, whole, chunk(k * length))

    example = jax.eval_shape(chunk, np.int32(0))
    empty = jax.tree.map(lambda x: lax.full((total, *x.shape[1:]), 0, x.dtype), example)
    return _loop(step, empty, total if count is None else count, length)


def in_halves(function: Callable[[Array], Y]) -> Callable[[Array], Y]:
    """The same function, as two that share no data. XLA gives each loop one core of a CPU."""
    half = jax.jit(function)  # traced once

    def whole(energies: Array) -> Y:
        parts = map(half, jnp.split(energies, 2))
        return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)

    return whole


def redone(
    values: Y,
    inaccurate: Array,
    energies: Array,
    fallback: Callable[[Array], Y],
    length: int,
    count: Array | None = None,
) -> Y:
    """Replace the inaccurate values by those of a fallback, in a compiled loop.

    They are gathered into groups of at most ``length``, and only groups that hold one are computed.
    ``count`` is as in `in_chunks`.
    """
    total = len(energies)
    if not total:
        return values
    length = min(length, total, max(total // sizes.REDONE_GROUPS, sizes.LEAST_REDONE))
    index = lax.iota(np.int32, total)
    if count is not None:
        inaccurate &= index < count
    queue = lax.sort(jnp.where(inaccurate, index, total), is_stable=False)
    queue = jnp.pad(queue, (0, -total % length), constant_values=total)

    def blank(_: Array) -> Y:
        return jax.tree.map(lambda x: jnp.zeros((length, *x.shape[1:]), x.dtype), values)

    def step(k: Array, whole: Y) -> Y:
        rows = _slice(queue, k * length, length)
        some = jnp.take(energies, rows, mode="clip")
        part = lax.cond(rows[0] < total, fallback, blank, some) if count is None else fallback(some)
        return jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), whole, part)

    return _loop(step, values, total if count is None else inaccurate.sum(dtype=np.int32), length)


def _slice(array: Array, start: Array, length: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, length, allow_negative_indices=False)


def _loop(step: Callable[[Array, Y], Y], start: Y, count: Array | int, length: int) -> Y:
    """As many steps as it takes to cover ``count`` energies."""
    if isinstance(count, int):
        steps = np.arange(-(-count // length), dtype=np.int32)
        return lax.scan(lambda carry, k: (step(k, carry), None), start, steps)[0]
    return lax.while_loop(
        lambda state: state[0] * length < count,
        lambda state: (state[0] + 1, step(*state)),
        (jnp.zeros((), np.int32), start),
    )[1]
