"""Block Lanczos, driven from Python so that the depth can follow the result."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np
import threadpoolctl

from ..arrays import Array, floating
from ..operators.model_space import ModelSpace
from ..operators.operator import Operator
from .basis import accumulate
from .block_chain import BlockChain
from .front import Front, step
from .layout import layout_for
from .probe import probe
from .progress import progress_bar
from .resources import Resources, is_single, memory_limit, working_memory
from .steps import residual_limit

T = TypeVar("T")

_ALWAYS_EXHAUSTED = 256
"""So small a space is cheaper to exhaust than to watch."""
_PANELS_AT_ONCE = 4

_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


class Lanczos:
    """The growing tridiagonalisation of one H from one model space (Section III A).

    Blocks are kept while they fit in memory. Later ones are dropped, and made again from ``fork``
    when states are needed. Without the whole basis, or with ``orthogonal=False``, nothing is
    reorthogonalised, and the chain gains copies of converged levels, which have no weight in P.

    Args:
        states: how many full-space states the caller will ask for.
    """

    def __init__(
        self,
        operator: Operator,
        space: ModelSpace,
        tol: float,
        resources: Resources,
        states: int = 0,
        orthogonal: bool = True,
    ) -> None:
        self.operator, self.space, self.tol, self.resources = operator, space, tol, resources
        dtype = floating(complex if space.is_complex else operator.dtype, is_single(resources))
        self.layout = layout_for(operator, dtype, resources.get("mesh"))
        spare = self.reserve(states)
        self.capacity = int(spare // (self.layout.vector_bytes * space.dimension))
        start = self.layout.place(space.vectors(dtype))
        self.probe = probe(self.layout, start)
        sketch = self.layout.zeros(1) if orthogonal else None
        blank = self.layout.zeros(space.dimension)
        self.front = Front((), (), self.probe.norm, blank, start, (), sketch)
        self.fork: Front | None = None

    @property
    def depth(self) -> int:
        return len(self.front.diagonal) - 1

    @property
    def exhausted(self) -> bool:
        return self.front.rank == 0

    @property
    def orthogonal(self) -> bool:
        return self.front.sketch is not None

    @property
    def threshold(self) -> float:
        return residual_limit(self.front.scale, self.probe.width, self.tol, self.layout.dtype)

    def reserve(self, states: int, blocks: int = 0) -> float:
        """The bytes that are left beside some states and kept blocks, if those fit."""
        size, dimension, vector = self.operator.size, self.space.dimension, self.layout.vector_bytes
        needed = working_memory(vector, dimension, states, self.layout.operator_bytes)
        needed += vector * dimension * blocks
        job = "exhausting a chain (give depth= or energies= for less)" if blocks else "a run"
        job += f" with n = {size:,}, d = {dimension}" + f" and {states:,} states" * bool(states)
        return memory_limit(self.resources.get("memory"), needed, job) - needed

    def chain(self) -> BlockChain:
        diagonal, coupling = np.array(self.front.diagonal), np.array(self.front.coupling)
        diagonal.flags.writeable = coupling.flags.writeable = False
        scale = np.asarray(self.front.scale or 1, diagonal.real.dtype)
        size = self.operator.size
        return BlockChain(diagonal, coupling[:-1], coupling[-1], scale, size, None, self)

    def advance(self, depth: int) -> None:
        """Add subspaces up to a depth."""
        with self._running() as show:
            self._advance(depth, lambda: show(f"depth {self.depth}", self.depth / max(depth, 1)))

    def deepen(
        self, examine: Callable[[BlockChain], tuple[T, float]], first: int, limit: int | None
    ) -> T:
        """Add subspaces until ``examine`` finds an error of at most 1, in units of its tolerance.

        Args:
            first: how many states the chain should hold before it is first examined.
            limit: the greatest depth. By default, what can be diagonalised in a minute or so.
        """
        size, dimension = self.operator.size, self.space.dimension
        if limit is None:
            limit = size if size <= 16_384 else max(12_000 // dimension, 50)
        target = limit if size <= _ALWAYS_EXHAUSTED else max(first, 48) // dimension
        done = 0.0
        with self._running() as show:
            while True:
                target = min(target, limit)
                # A resumed run skips the depths that it has examined before.
                if target >= min(self.depth, limit):
                    self._advance(target, lambda: show(f"depth {self.depth}", done))  # noqa: B023
                    result, error = examine(self.chain().truncate(target))
                    if error <= 1 or self.exhausted or target == limit:
                        return result
                    done = max(done, 1 + math.log(error) / math.log(min(self.tol, 0.1)))
                # Look often when steps are dear, and seldom when looking is.
                looking = (2 * (target * dimension) ** 2 + 4e5) / size
                target += max(1, int(min(max(looking, 0.02 * target), 0.25 * target + 4)))

    def expand(self, coefficients: np.ndarray) -> Array:
        """Vectors from their coefficients (blocks * d, k) in the padded basis."""
        rest, whole = coefficients.astype(self.layout.dtype), len(coefficients)
        total = self.layout.zeros(rest.shape[1])
        with self._running() as show:
            panels = self.panels(whole // self.space.dimension)
            while len(rest) and (group := tuple(itertools.islice(panels, _PANELS_AT_ONCE))):
                columns = sum(panel.shape[1] for panel in group)
                part = np.pad(rest[:columns], ((0, max(columns - len(rest), 0)), (0, 0)))
                total, rest = jax.block_until_ready(accumulate(total, group, part)), rest[columns:]
                show("states", 1 - len(rest) / whole)
        return total

    def panels(self, blocks: int) -> Iterator[Array]:
        """At least so many blocks of the basis, in a second pass for those not kept."""
        yield from self.front.panels
        front = self.fork
        while front is not None and len(front.diagonal) < blocks:
            yield front.current
            front = step(front, self.layout, self.probe.width, self.tol, keep=False)

    def _advance(self, depth: int, after_step: Callable[[], None]) -> None:
        while self.depth < depth and not self.exhausted:
            keep = self.depth + 1 < self.capacity
            if not keep and self.fork is None:
                self.fork = self.front._replace(sketch=None)
            self.front = step(self.front, self.layout, self.probe.width, self.tol, keep=keep)
            after_step()

    @contextmanager
    def _running(self) -> Iterator[Callable[[str, float], None]]:
        """The products here are small: BLAS threads would only spin, and starve those of XLA."""
        with (
            _thread_pools().limit(limits=1, user_api="blas"),
            progress_bar(self.resources.get("progress")) as show,
            jax.core.eval_context(),
        ):
            yield show
