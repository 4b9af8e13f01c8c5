"""Few compiled programs for many calls: inputs are padded to a few sizes, and the cache is bounded.

Traced arrays are not padded. A caller's own jit decides when it compiles again.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal, TypeVar

import jax
import numpy as np

from ..base import kernel, sizes
from ..base.arrays import Array, epsilon, is_traced
from ..chain.block_chain import BlockChain, cached
from .batching import on_cpu
from .pole_sum import Poles

T = TypeVar("T")

Effort = Literal["full", "less", "least"]

_OLDER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
"""XLA's older code generator takes half the time. Its pole sum is as fast, but not its recursions.
An option that another version lacks would be an error."""

_CPU_OPTIONS: dict[Effort, dict[str, Any] | None] = {
    "full": None,
    "less": _OLDER,
    "least": {**_OLDER, "xla_backend_optimization_level": 0},  # half again, and half the speed
}


def in_kernel(*inputs: Any) -> bool:
    """Whether the C++ kernel can take these: it is built, nothing is traced, and this is a CPU."""
    return not is_traced(inputs) and on_cpu() and kernel.library() is not None


def program(
    function: Callable[..., T], *static: Hashable, effort: Effort = "full"
) -> Callable[..., T]:
    """``jax.jit(partial(function, *static))``, of which only the latest programs are kept.

    With less than full ``effort`` a CPU compiles sooner. Such a program must not be called while
    another is being traced.
    """

    def call(*arguments: Any) -> T:
        leaves, tree = jax.tree.flatten(arguments)
        signature = tree, *map(jax.typeof, leaves)
        return _jitted(function, static, effort if on_cpu() else "full", signature)(*arguments)

    return call


@functools.lru_cache(sizes.KEPT_PROGRAMS)
def _jitted(
    function: Callable[..., T], static: tuple[Hashable, ...], effort: Effort, _: Hashable
) -> Any:
    """A new function for each signature, since JAX frees a program only with its function."""
    options = _CPU_OPTIONS[effort]
    return jax.jit(lambda *arguments: function(*static, *arguments), compiler_options=options)


def rounded_up(count: int, *choices: int) -> int:
    """The first of some ascending sizes that holds so many; or else a power of two."""
    return next((size for size in choices if size >= count), 1 << max(count - 1, 0).bit_length())


def padded_energies(energies: Array, numbers: int, least: int = 0) -> np.ndarray:
    """The energies, with the last repeated up to one of a few lengths, and to at least ``least``.

    The results hold so many ``numbers`` for each energy.
    """
    length = rounded_up(max(len(energies), least), *sizes.padded_grids(numbers))
    longer = np.full(length, energies[-1] if len(energies) else 0, energies.dtype)
    longer[: len(energies)] = energies
    return longer


def trimmed(result: Array, count: int) -> Array:
    """The first rows of a result. NumPy cuts them, since JAX would compile for each count."""
    if result.nbytes > sizes.HOST_TRIMMED_BYTES and not on_cpu():
        return result[:count]
    rows = np.asarray(result)[:count]
    return rows if 2 * count >= len(result) else rows.copy()  # a view keeps the padding alive


def with_rows(result: Array, index: np.ndarray, rows: Array) -> Array:
    """A trimmed result with some rows replaced."""
    if isinstance(result, jax.Array):
        return result.at[index].set(rows)
    result = result.copy()
    result[index] = rows
    return result


def padded(source: Poles | BlockChain) -> Poles | BlockChain:
    """The poles or the chain, filled up to one of a few sizes with states that do not couple."""
    if isinstance(source, Poles):
        return _padded_poles(source)
    return cached(source, "padded", _padded_chain)


def _padded_poles(poles: Poles) -> Poles:
    PHP, energies, vertices, tiny = map(np.asarray, poles)
    extra = rounded_up(len(energies), *sizes.PADDED_POLES) - len(energies)
    remote = np.full(extra, np.pi * tiny / epsilon(tiny.dtype) ** 2, energies.dtype)
    vertices = np.concatenate([vertices, np.zeros((extra, len(PHP)), vertices.dtype)])
    return Poles(PHP, np.concatenate([energies, remote]), vertices, tiny)


def _padded_chain(chain: BlockChain) -> BlockChain:
    depth = rounded_up(max(chain.depth, sizes.LINKS_AT_ONCE), *sizes.padded_depths(chain.dimension))
    extra = (0, depth - chain.depth), (0, 0), (0, 0)
    diagonal, coupling = (np.pad(np.asarray(x), extra) for x in (chain.diagonal, chain.coupling))
    # The size of H is static, and would make a new program for each H.
    return BlockChain(diagonal, coupling, chain.tail, chain.scale, (depth + 1) * chain.dimension)
