"""Running a function of one energy over very many, in bounded memory."""

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import sizes
from ..arrays import Array, is_traced, numeric
from ..devices import current_device, device_memory, enable_x64
from ..errors import MemoryLimitError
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


def _zeros(example: Y, count: int) -> Y:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), example)


def _write(whole: Y, part: Y, start: Array) -> Y:
    return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), whole, part)


_write_in_place = jax.jit(_write, donate_argnums=0)


@functools.partial(jax.jit, donate_argnums=0)
def _scatter(whole: Y, part: Y, index: Array) -> Y:
    return jax.tree.map(lambda x, y: x.at[index].set(y), whole, part)


def starts(count: int, length: int) -> np.ndarray:
    """Where pieces of one length begin. The last overlaps its neighbour, so nothing is padded."""
    return np.minimum(np.arange(0, count, length), count - length)


def in_chunks(function: Callable[[X], Y], inputs: X, length: int) -> Y:
    """Apply a function to ``length`` energies at a time, in a compiled loop."""
    count = len(jax.tree.leaves(inputs)[0])
    if count <= length:
        return function(inputs)

    @jax.jit  # traced once, for its shapes and for the loop
    def chunk(start: Array) -> Y:
        return function(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, length), inputs))

    first = starts(count, length)
    empty = _zeros(jax.eval_shape(chunk, first[0]), count)
    return lax.scan(lambda whole, k: (_write(whole, chunk(k), k), None), empty, first)[0]


def in_threads(function: Callable[[X], Y], items: Iterable[X], threads: int) -> Iterator[Y]:
    """``map`` in parallel. JAX's settings belong to a thread, so each is given the caller's."""
    if threads == 1:
        yield from map(function, items)
        return
    device, double = jax.default_device.value, jax.config.values["jax_enable_x64"]

    def run(item: X) -> Y:
        with jax.default_device(device), enable_x64(double):
            return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(run, items)


def in_segments(
    function: Callable[[Array], Y], energies: Array, length: int, threads: int = 1
) -> Y:
    """`in_chunks` as a Python loop, for a function that reads its energies or fills one core."""
    count = len(energies)
    if count <= length:
        return function(energies)
    whole, first = None, starts(count, length)
    parts = in_threads(function, (energies[start : start + length] for start in first), threads)
    for start, part in zip(first, parts, strict=True):
        whole = _write_in_place(_zeros(part, count) if whole is None else whole, part, start)
    assert whole is not None
    return whole


def redone(
    values: Y, inaccurate: Array, energies: Array, fallback: Callable[[Array], Y], length: int
) -> Y:
    """Replace the inaccurate values by those of a fallback, ``length`` energies at a time."""
    if is_traced(values, inaccurate):  # which energies is not known, so all or none are redone

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(inaccurate.reshape(-1, *[1] * (old.ndim - 1)), new, old)

        def redo() -> Y:
            return jax.tree.map(choose, fallback(energies), values)

        return lax.cond(inaccurate.any(), redo, lambda: values)
    index = np.flatnonzero(inaccurate)
    # Each length is compiled, so it is rounded up to a power of two.
    length = min(length, 1 << max(len(index) - 1, 0).bit_length())
    for start in range(0, len(index), length):
        part = index[np.minimum(np.arange(start, start + length), len(index) - 1)]
        values = _scatter(values, fallback(energies[part]), part)
    return values
