"""Running a function of one energy over very many, in bounded memory."""

import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array, is_traced, numeric

Batched = Callable[[Array], Any]
"""A function from energies (m,) to a pytree of arrays whose first axis is m."""


def as_energies(energies: Any, precision: np.dtype) -> Array:
    """Finite real or complex energies, in the precision of the chain."""
    array = numeric(energies, "the energy")
    real = np.finfo(precision).dtype
    return array.astype(np.result_type(real, np.complex64) if array.dtype.kind == "c" else real)


def shaped(values: Any, shape: tuple[int, ...]) -> Any:
    """Give the first axis of each result the shape that the energies had."""
    if len(shape) == 1:
        return values
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), values)


def _blank(example: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), example)


def _write(whole: Any, part: Any, start: Array) -> Any:
    return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), whole, part)


_write_in_place = jax.jit(_write, donate_argnums=0)


@functools.partial(jax.jit, donate_argnums=0)
def _scatter(whole: Any, part: Any, index: Array) -> Any:
    return jax.tree.map(lambda x, y: x.at[index].set(y), whole, part)


def in_chunks(function: Batched, energies: Array, chunk: int) -> Any:
    """A compiled loop over chunks. The last one overlaps its neighbour, so nothing is padded."""
    count = len(energies)
    if count <= chunk:
        return function(energies)
    function = jax.jit(function)  # traced once, for its shapes and for the loop

    def step(whole: Any, start: Array) -> tuple[Any, None]:
        return _write(
            whole, function(lax.dynamic_slice_in_dim(energies, start, chunk)), start
        ), None

    starts = np.minimum(np.arange(0, count, chunk), count - chunk)
    return lax.scan(step, _blank(jax.eval_shape(function, energies[:chunk]), count), starts)[0]


def segment_length(dimension: int) -> int:
    """How many energies have d x d results of about 16 MB."""
    return max(2**21 >> (dimension**2 - 1).bit_length(), 16)


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> Iterator[Any]:
    """``map``, side by side. JAX keeps its settings for each thread, so they are handed on."""
    if threads == 1:
        yield from map(function, items)
        return
    device, double = jax.default_device.value, jax.enable_x64.value

    def run(item: Any) -> Any:
        with jax.default_device(device), jax.enable_x64(double):
            return jax.block_until_ready(function(item))

    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(run, items)


def in_segments(function: Batched, energies: Array, length: int, threads: int = 1) -> Any:
    """The same loop in Python, for a function that plans its work or fills only one core."""
    count = len(energies)
    if count <= length or is_traced(energies):
        return in_chunks(function, energies, length)
    whole, starts = None, np.minimum(np.arange(0, count, length), count - length)
    parts = in_threads(function, (energies[start : start + length] for start in starts), threads)
    for start, part in zip(starts, parts, strict=True):
        whole = _write_in_place(_blank(part, count) if whole is None else whole, part, start)
    return whole


def repaired(values: Any, doubtful: Array, energies: Array, careful: Batched, length: int) -> Any:
    """Replace the values at doubtful energies by those of a slower, more careful method."""
    if is_traced(values, doubtful):

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(doubtful.reshape(-1, *[1] * (old.ndim - 1)), new, old)

        def redo() -> Any:
            return jax.tree.map(choose, careful(energies), values)

        return lax.cond(doubtful.any(), redo, lambda: values)
    index = np.flatnonzero(doubtful)
    # Few distinct lengths mean few compilations.
    length = min(length, 1 << max(len(index) - 1, 0).bit_length())
    for start in range(0, len(index), length):
        part = index[np.minimum(np.arange(start, start + length), len(index) - 1)]
        values = _scatter(values, careful(energies[part]), part)
    return values


def taylor(function: Callable[[Array], tuple[Any, Any]], energy: Array, order: int) -> Any:
    """(f, f', ..., f^(order) / order!) by forward-mode autodiff, with f's second result."""
    if order == 0:
        value, extra = function(energy)
        return (value,), extra
    lower, slopes, extra = jax.jvp(
        lambda e: taylor(function, e, order - 1), (energy,), (jnp.ones_like(energy),), has_aux=True
    )
    return (*lower, jax.tree.map(lambda x: x / order, slopes[-1])), extra
