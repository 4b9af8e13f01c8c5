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

from ..arrays import Array, epsilon, floating
from ..errors import InputError
from ..operators.model_space import ModelSpace
from ..operators.operator import Operator
from .basis import PANELS_AT_ONCE, accumulate
from .block_chain import BlockChain
from .checkpoint import Checkpoint
from .front import Front, step
from .layout import layout_for
from .probe import fingerprint, probe
from .progress import progress_bar
from .resources import Resources, is_single, memory_limit, working_memory
from .steps import residual_limit

T = TypeVar("T")

_ALWAYS_EXHAUSTED = 256
"""So small a space is cheaper to exhaust than to watch."""

_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


class Lanczos:
    """The growing tridiagonalisation of one H from one model space (Section III A).

    Blocks are kept while they fit in memory. Later ones are dropped, and made again from ``fork``
    when states are needed. Without the whole basis nothing is reorthogonalised, and the chain gains
    copies of converged levels, which have no weight in P.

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
    ) -> None:
        self.operator, self.space, self.tol, self.resources = operator, space, tol, resources
        path = resources.get("checkpoint")
        self._checkpoint = None if path is None else Checkpoint(path)
        dtype = floating(complex if space.is_complex else operator.dtype, is_single(resources))
        self.layout = layout_for(operator, dtype, resources.get("mesh"))
        spare = self.reserve(states)
        self.capacity = int(spare // (self.layout.vector_bytes * space.dimension))
        start = self.layout.place(space.vectors(dtype))
        self.probe = probe(self.layout, start)
        self.front = self.origin(start)
        self.fork: Front | None = None
        self._kept, self._restored = 0, False
        if self._checkpoint is not None:
            self._checkpoint.resume(self)

    def origin(self, start: Array | None = None) -> Front:
        """The state before the first step."""
        if start is None:
            start = self.layout.place(self.space.vectors(self.layout.dtype))
        blank = self.layout.zeros(self.space.dimension)
        return Front((), (), self.probe.norm, blank, start, (), self.layout.zeros(1))

    def take_over(self, front: Front, fork: Front | None, kept: int) -> None:
        """Go on from a saved run. If its basis was left out, ``fork`` is the origin."""
        self.front, self.fork, self._kept, self._restored = front, fork, kept, True

    @functools.cached_property
    def fingerprint(self) -> np.ndarray:
        return fingerprint(self.layout, self.space.dimension)

    @property
    def kept(self) -> int:
        """How many blocks were kept when they were first made."""
        return len(self.front.diagonal) if self.fork is None else self._kept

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

    def reserve(self, states: int, blocks: int = 0, job: str = "") -> float:
        """The bytes that are left beside some states and kept blocks, if those fit."""
        size, dimension, vector = self.operator.size, self.space.dimension, self.layout.vector_bytes
        needed = working_memory(vector, dimension, states, self.layout.operator_bytes)
        needed += vector * dimension * blocks
        if not job:
            job = "exhausting a chain (give depth= or energies= for less)" if blocks else "a run"
        job += f" with n = {size:,}, d = {dimension}" + f" and {states:,} states" * bool(states)
        limit = memory_limit(self.resources.get("memory"), needed, job, self.layout.device_bytes)
        return limit - needed

    def chain(self) -> BlockChain:
        diagonal, coupling = np.array(self.front.diagonal), np.array(self.front.coupling)
        diagonal.flags.writeable = coupling.flags.writeable = False
        scale = np.asarray(self.front.scale or 1, diagonal.real.dtype)
        size, width = self.operator.size, self.probe.width
        return BlockChain(diagonal, coupling[:-1], coupling[-1], scale, size, None, self, width)

    def advance(self, depth: int) -> None:
        """Add subspaces up to a depth."""
        with self._running() as show, self._saving():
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
        target = (
            limit
            if size <= _ALWAYS_EXHAUSTED
            else max(first, 48 if size < 50_000 else 16) // dimension
        )
        done = 0.0
        with self._running() as show, self._saving():
            while True:
                target = min(target, limit)
                # A resumed run skips the depths that it has examined before.
                if target >= min(self.depth, limit):
                    self._advance(target, lambda: show(f"depth {self.depth}", done))  # noqa: B023
                    result, error = examine(self.chain().truncate(target))
                    if error <= 1 or self.exhausted or target == limit:
                        return result
                    done = max(done, 1 + math.log(error) / math.log(min(self.tol, 0.1)))
                # A look costs about so many steps. The stride weighs that against overshooting.
                looking = (2 * (target * dimension) ** 2 + 4e5) / (size * self.operator._cost)
                stride = max(looking, math.sqrt(target * looking / 4))
                target += max(1, int(min(stride, 0.25 * target + 4)))

    def expand(self, coefficients: np.ndarray) -> Array:
        """Vectors from their coefficients (blocks * d, k) in the padded basis."""
        rest, whole = coefficients.astype(self.layout.dtype), len(coefficients)
        total = self.layout.zeros(rest.shape[1])
        with self._running() as show:
            panels = self.panels(whole // self.space.dimension)
            while len(rest) and (group := tuple(itertools.islice(panels, PANELS_AT_ONCE))):
                columns = sum(panel.shape[1] for panel in group)
                part = np.pad(rest[:columns], ((0, max(columns - len(rest), 0)), (0, 0)))
                total, rest = jax.block_until_ready(accumulate(total, group, part)), rest[columns:]
                show("states", 1 - len(rest) / whole)
        return total

    def panels(self, blocks: int) -> Iterator[Array]:
        """At least so many blocks of the basis, in a second pass for those not kept."""
        yield from self.front.panels
        front = self.fork
        if front is not None and len(front.diagonal) < self.kept:
            self.reserve(0, min(blocks, self.kept), "rebuilding the basis of a saved chain")
        while front is not None and len(front.diagonal) < blocks:
            block, keep = front.current, len(front.diagonal) < self.kept
            front = step(front, self.layout, self.probe.width, self.tol, keep=keep)
            if self._restored:
                self._check_repeated(front)
            yield block

    def _check_repeated(self, front: Front) -> None:
        """Another machine rounds otherwise, and Lanczos can amplify that into another basis."""
        depth = len(front.diagonal) - 1
        difference = abs(front.coupling[depth] - self.front.coupling[depth]).max()
        if difference > epsilon(self.layout.dtype) ** 0.25 * self.front.scale:
            raise InputError(
                f"the saved chain gives no states here: from depth {depth} on, its vectors are "
                "not made again as they were, as on another machine or device. Start from H for "
                "states; the chain alone still gives the levels"
            )

    def _advance(self, depth: int, after_step: Callable[[], None]) -> None:
        while self.depth < depth and not self.exhausted:
            keep = self.fork is None and self.depth + 1 < self.capacity
            if not keep and self.fork is None:
                self._kept = self.depth + 1
                self.fork = self.front._replace(sketch=None)
            self.front = step(self.front, self.layout, self.probe.width, self.tol, keep=keep)
            if self._checkpoint is not None:
                self._checkpoint.save_if_due(self)
            after_step()

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """A step replaces ``front`` in one assignment, so an interrupt always finds it whole."""
        try:
            yield
        except KeyboardInterrupt:
            if self._checkpoint is not None:
                self._checkpoint.save(self)
            raise
        if self._checkpoint is not None:
            self._checkpoint.save(self)

    @contextmanager
    def _running(self) -> Iterator[Callable[[str, float], None]]:
        """The products here are small: BLAS threads would only spin, and starve those of XLA."""
        with (
            _thread_pools().limit(limits=1, user_api="blas"),
            progress_bar(self.resources.get("progress")) as show,
            jax.core.eval_context(),
        ):
            yield show
