"""Building the chain of a small dense H by Householder reflections, which beat Lanczos there."""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np

from ..base.progress import Show, progress_bar
from ..base.threads import deferred_interrupt
from ..operators.convert import HostProduct
from ..operators.model_space import ModelSpace
from ..operators.probe import Scales
from ..operators.problem import Problem
from .householder import Reduction
from .krylov import KrylovState
from .run import LanczosRun

_MATRICES_HELD = 4
"""What is left of H, the reflections, the basis, and a temporary."""
_STEPS_AT_ONCE = 8


def start_run(problem: Problem, space: ModelSpace) -> LanczosRun:
    """A `DenseRun` if H is a NumPy matrix, memory is ample, and there is no checkpoint."""
    return _dense_twin(run := LanczosRun(problem, space)) or run


def as_it_was_made(restored: LanczosRun) -> LanczosRun:
    """A `DenseRun` if one gives the saved blocks to the last bit, so that they grow as before."""
    if (twin := _dense_twin(restored)) is None:
        return restored
    counted = restored.layout.products
    for depth in min(restored.depth, 2), restored.depth:
        made, saved = twin.extend(depth), restored.chain().truncate(depth)
        restored.layout.products = counted
        names = "diagonal", "coupling", "tail"
        if not all(np.array_equal(getattr(made, name), getattr(saved, name)) for name in names):
            return restored
    return twin


def _dense_twin(run: LanczosRun) -> "DenseRun | None":
    problem, product = run.problem, run.problem.operator.apply
    if not isinstance(product, HostProduct) or not isinstance(product.matrix, np.ndarray):
        return None
    fits = run.capacity * run.space.dimension >= _MATRICES_HELD * problem.size
    if not fits or problem.resource("checkpoint") is not None:
        return None
    return DenseRun(problem, run.space, product.matrix, run.scales)


class DenseRun(LanczosRun):
    """A run with the blocks and the basis of Lanczos. The basis is formed when it is asked for."""

    def __init__(
        self, problem: Problem, space: ModelSpace, matrix: np.ndarray, scales: Scales
    ) -> None:
        super().__init__(problem, space)
        self.scales, start = scales, np.asarray(self._state.current)
        self._reduction = Reduction(matrix, start, self.scales, problem.tol)

    @property
    def state(self) -> KrylovState:
        reduction, d = self._reduction, self.space.dimension
        if len(self._state.diagonal) < len(reduction.diagonal):
            basis = reduction.basis()
            kept, current = basis[:, :-d], basis[:, -d:].copy()
            signs = np.random.default_rng(0).choice([-1, 1], (kept.shape[1], 1))
            sketch = kept @ signs.astype(basis.dtype)
            blocks = tuple(reduction.diagonal), tuple(reduction.coupling), reduction.scale
            self._state = KrylovState(*blocks, kept[:, -d:].copy(), current, (kept,), sketch)
        return self._state

    @property
    def blocks(self) -> Reduction:
        return self._reduction

    @property
    def orthogonal(self) -> bool:
        return True

    def _growing(self) -> AbstractContextManager[Show]:
        return progress_bar(self.problem.resource("progress"))

    def _steps(self, depth: int) -> Iterator[None]:
        while self.depth < depth and not self.exhausted:
            with deferred_interrupt():  # a step works in place, and the chain may grow again
                last = min(depth, self.depth + _STEPS_AT_ONCE)
                while self.depth < last and not self.exhausted:
                    self._reduction.step()
                    self.kept += 1
                    self.layout.products += self.space.dimension
            yield
