"""A run of block Lanczos, driven from Python so that the depth can follow the result."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.progress import Show, progress_bar
from ..base.sizes import CHAIN_STATES, HOST_ROWS, SAVED_BASIS_BYTES
from ..base.threads import one_blas_thread
from ..io.source import PathLike
from ..operators.model_space import ModelSpace
from ..operators.probe import Scales
from ..operators.problem import Problem
from ..operators.resources import working_vectors
from . import coupling
from .banded import banded
from .basis import PANELS_AT_ONCE, accumulate
from .block_chain import BlockChain, block_members, from_blocks, live_states
from .chain_file import Members, read_chain_file, write_chain_file
from .checkpoint import Checkpoint, require_one_process
from .krylov import KrylovState, replay, step
from .ritz import Ritz, norms, of_chain
from .snapshot import (
    FROM_THE_START,
    Snapshot,
    difference,
    from_members,
    identity_members,
    vector_members,
)

T = TypeVar("T")


class Blocks(Protocol):
    """The part of a `KrylovState` that needs no long vectors."""

    @property
    def diagonal(self) -> Sequence[np.ndarray]: ...

    @property
    def coupling(self) -> Sequence[np.ndarray]: ...

    @property
    def scale(self) -> float: ...

    @property
    def rank(self) -> int: ...


@contextmanager
def running(problem: Problem) -> Iterator[Show]:
    """The setting of every iteration that Python drives. It yields the progress bar."""
    bar = progress_bar(problem.resource("progress"))
    with one_blas_thread(), bar as show, jax.core.eval_context():
        yield show


class LanczosRun:
    """The growing tridiagonalisation of one H from one model space (Section III A).

    Blocks of the Krylov basis are kept while they fit in memory. Later ones are dropped, and a
    second pass replays them when states are needed. Without the whole basis nothing is
    reorthogonalised, and the chain gains ghosts: copies of converged levels, with no weight in P.
    If ``reorthogonalises`` is set to false, that happens as soon as orthogonality is first lost.

    Args:
        states: how many full-space states the caller will ask for.
    """

    def __init__(self, problem: Problem, space: ModelSpace, states: int = 0) -> None:
        self.problem, self.space = problem, space
        self._checkpoint = Checkpoint(problem.resource("checkpoint"))
        self.layout = problem.layout
        # If any block is kept, so are the two from which a second pass would go on.
        self.capacity = max(self.reserve(states) // space.dimension - 2, 0)
        self.scales, self.reorthogonalises = problem.scales, True
        self._state, self.replay_from, self.kept = Snapshot(self._origin(), None, 0)
        self._checkpoint.resume(self._resume)

    def _origin(self) -> KrylovState:
        blank, sketch = self.layout.zeros(self.space.dimension), self.layout.zeros(1)
        start = self.layout.place(self.space.vectors(self.layout.dtype))
        return KrylovState((), (), self.scales.norm, blank, start, (), sketch)

    @property
    def state(self) -> KrylovState:
        return self._state

    @property
    def blocks(self) -> Blocks:
        return self._state

    @property
    def depth(self) -> int:
        return len(self.blocks.diagonal) - 1

    @property
    def exhausted(self) -> bool:
        return self.blocks.rank == 0

    @property
    def orthogonal(self) -> bool:
        return self.state.sketch is not None

    @property
    def greatest_depth(self) -> int:
        """By default a chain ends where it can still be diagonalised in a minute or so."""
        size = self.problem.size
        return size if size <= HOST_ROWS else max(CHAIN_STATES // self.space.dimension, 50)

    def reserve(self, states: int, blocks: int = 0, job: str = "a run") -> int:
        """How many vectors fit beside some states and kept blocks. If those do not, it raises."""
        dimension = self.space.dimension
        job += f" with n = {self.problem.size:,}, d = {dimension}"
        job += f" and {states:,} states" * bool(states)
        needed = working_vectors(dimension, states) + dimension * blocks
        return self.problem.spare_vectors(needed, job)

    def chain(self) -> BlockChain:
        blocks = np.array(self.blocks.diagonal), np.array(self.blocks.coupling)
        scales = Scales(self.blocks.scale, self.scales.width)
        return from_blocks(*blocks, scales, self.problem.size, _run=self)

    def extend(self, depth: int) -> BlockChain:
        """The chain that ends with Q_depth, or sooner if it is exhausted."""
        with self._growing() as show, self._checkpoint.saving(self._write) as after_step:
            for _ in self._steps(depth):
                after_step()
                show(f"depth {self.depth}", self.depth / max(depth, 1))
        return self.chain().truncate(depth)

    def deepen(
        self, examine: Callable[[BlockChain, bool], tuple[T, float]], first: int, limit: int | None
    ) -> T:
        """Add subspaces until ``examine`` finds an error of at most 1, in units of its tolerance.

        Args:
            examine: takes the chain, and whether it is the last.
            first: how many states the chain should hold before it is first examined.
            limit: the greatest depth.
        """
        dimension = self.space.dimension
        limit = self.greatest_depth if limit is None else limit
        target, done, before = max(first, 16) // dimension, 0.0, (0, math.inf)
        with self._growing() as show, self._checkpoint.saving(self._write) as after_step:
            while True:
                target = min(target, limit)
                for _ in self._steps(target):
                    after_step()
                    show(f"depth {self.depth}", done)
                # A resumed run examines the same depths again, so that it ends where it would have.
                reached = target >= min(self.depth, limit)
                last = reached and (self.exhausted or target == limit)
                result, error = examine(self.chain().truncate(target), last)
                if last or (reached and error <= 1):
                    return result
                del result
                if error <= 1:  # it is further than this request needs
                    target = self.depth
                    continue
                done = max(done, 1 + math.log(error) / math.log(min(self.problem.tol, 0.1)))
                stride = self._stride(target, error, *before)
                target, before = target + stride, (target, error)

    def _stride(self, depth: int, error: float, depth_before: int, error_before: float) -> int:
        """The steps to the next check: its cost is weighed against running past the end."""
        check = 2 * (depth * self.space.dimension) ** 2 + 4e5  # the cost of one, in steps
        check /= self.problem.size * self.problem.operator._product_cost
        stride = math.sqrt(depth * check)
        if error < error_before < math.inf:  # where the error would arrive at its last rate
            rate = (math.log(error_before) - math.log(error)) / (depth - depth_before)
            stride = min(stride, math.log(error) / max(rate, 1e-9) + 1)
        return max(1, int(min(max(stride, check), 0.25 * depth + 4)))

    def _growing(self) -> AbstractContextManager[Show]:
        return running(self.problem)

    def _steps(self, depth: int) -> Iterator[None]:
        while self.depth < depth and not self.exhausted:
            keep = self.replay_from is None and self.depth + 1 < self.capacity
            keep &= self.reorthogonalises or not self.state.repeat
            if not keep and self.replay_from is None:
                self.replay_from = self.state._replace(sketch=None) if self.kept else FROM_THE_START
            state = step(self.state, self.layout, self.scales.width, self.problem.tol, keep=keep)
            self._state, self.kept = state, self.kept + keep
            yield

    def expand(self, chain: BlockChain, coefficients: Array) -> Array:
        """Full-space vectors from their coefficients in the basis of a chain of this run."""
        live = live_states(chain).ravel()
        rest = np.zeros((len(live), coefficients.shape[1]), self.layout.dtype)
        rest[live] = coefficients
        total = self.layout.zeros(rest.shape[1])
        with running(self.problem) as show:
            panels = self.panels(chain.depth + 1)
            # A second pass holds two blocks anyway.
            at_once = PANELS_AT_ONCE if self.replay_from is None else 2
            while len(rest) and (group := tuple(itertools.islice(panels, at_once))):
                columns = sum(panel.shape[1] for panel in group)
                part = np.pad(rest[:columns], ((0, max(columns - len(rest), 0)), (0, 0)))
                total, rest = jax.block_until_ready(accumulate(total, group, part)), rest[columns:]
                del group
                show("states", 1 - len(rest) / len(live))
        return total

    def panels(self, blocks: int) -> Iterator[Array]:
        """At least so many blocks of the basis, in a second pass for those not kept."""
        yield from self.state.panels
        state = self.replay_from
        if state is FROM_THE_START:
            state = self._origin()._replace(sketch=None)
        if state is not None and len(state.diagonal) < self.kept:
            self.reserve(0, min(blocks, self.kept), "rebuilding the basis of a saved chain")
        while state is not None and len(state.diagonal) < blocks:
            block, keep = state.current, len(state.diagonal) < self.kept
            state = replay(state, self.state, self.layout, keep=keep)
            yield block

    def remote_test(self, chain: BlockChain) -> coupling.RemoteTest:
        if not self.orthogonal:
            return coupling.none_remote

        def resolvent(_: Ritz, energies: Array) -> Array:
            source = np.zeros(banded(chain).size, complex)
            source[: chain.dimension] = coupling.generic_combination(chain.dimension)
            shifted = energies + 1e-4j * self.scales.width
            R = np.stack([banded(chain).solve(energy, source) for energy in shifted], axis=1)
            return self.expand(chain, R if self.layout.dtype.kind == "c" else R.real)

        expand = functools.partial(self.expand, chain)
        return coupling.by_vectors(self.problem, expand, resolvent)

    def save(self, path: PathLike, chain: BlockChain, *, vectors: bool) -> None:
        """Write a chain of this run. It lists its remote levels, which only the vectors tell."""
        if vectors:
            require_one_process("saving a chain with its vectors", "give vectors=False")
        with jax.core.eval_context():
            chain = dataclasses.replace(chain, _remote=self._remote_levels(chain))
        if not vectors:
            write_chain_file(path, block_members(chain, chain.depth, vectors=False))
            return
        basis = self.kept * chain.dimension * chain.size * self.layout.dtype.itemsize
        self._write(path, chain, basis=basis <= SAVED_BASIS_BYTES)

    def _remote_levels(self, chain: BlockChain) -> np.ndarray | None:
        if not self.orthogonal:
            return np.zeros(0)
        if jax.process_count() > 1 or banded(chain).size > CHAIN_STATES:
            return None  # one process alone may be saving
        ritz, coupled, undecided = coupling.classify(of_chain(chain), self.remote_test(chain))
        remote = coupled & (norms(ritz.amplitudes) <= ritz.noise)
        return None if undecided.any() else np.asarray(ritz.energies[remote])

    def _write(self, path: PathLike, part: BlockChain | None = None, *, basis: bool = True) -> None:
        """The vectors lie at the end of the run, so the blocks beyond ``part`` are written too."""
        whole = dataclasses.replace(self.chain(), _remote=part._remote if part else None)
        snapshot = Snapshot(self.state, self.replay_from, self.kept)
        with jax.core.eval_context():
            members = itertools.chain(
                block_members(whole, (part or whole).depth, vectors=True),
                {**self._identity, "first_scale": float(self.scales.norm)}.items(),
                vector_members(snapshot, self.layout, basis=basis),
            )
            write_chain_file(path, members)

    @functools.cached_property
    def _identity(self) -> dict[str, Any]:
        return identity_members(self.problem, self.space)

    def _resume(self, path: PathLike) -> None:
        saved = read_chain_file(path, vectors=True)
        if not saved["vectors"]:
            raise InputError(f"{path}: this chain was saved without its vectors")
        self.restore(saved, path, "checkpoint")

    def restore(self, saved: Members, path: PathLike, what: str) -> None:
        """Go to where a saved run stood, unless this one is further already."""
        if other := difference(self.problem, self.space, saved, saved["diagonal"].dtype):
            raise InputError(f"{path}: this {what} was made {other}")
        if (steps := len(saved["diagonal"]) - len(self.state.diagonal)) <= 0:
            return
        kept = int(saved["kept"]) if saved["panels"] else 0
        self.reserve(0, kept, f"{path}: restoring this {what}")
        # Deflation depends on these two, which another device would round otherwise.
        self.scales = Scales(float(saved["first_scale"]), float(saved["width"]))
        self._state, self.replay_from, self.kept = from_members(saved, self.layout)
        self.layout.products += steps * self.space.dimension
