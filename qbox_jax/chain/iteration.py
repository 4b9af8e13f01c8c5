"""The loop of a restarted solver: compiled under jit, else with a progress bar and checkpoints."""

import functools
import itertools
import math
from collections.abc import Callable
from contextlib import nullcontext
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.control import State
from ..base.errors import InputError
from ..base.progress import progress_bar
from ..base.threads import deferred_interrupt
from ..operators.model_space import RandomSpace
from ..operators.problem import Problem
from ..operators.programs import one_program
from .chain_file import read_state_file, write_state_file
from .checkpoint import Checkpoint
from .snapshot import difference, identity_members

Engine = Callable[..., tuple[Callable[[Any], Any], Callable[[Any], Any]]]
"""From a problem and settings to two functions of a state: whether to go on, and the next state."""


class Progress(NamedTuple):
    """How far a solver has come.

    Attributes:
        excess: the largest residual in units of its aim, which must come down to 1.
        record, record_step: the solver's measure of its error when it last gained a digit, and when
            that was.
    """

    excess: Any
    steps: Any
    record: Any
    record_step: Any

    @classmethod
    def none(cls, xp: ModuleType, dtype: np.dtype) -> "Progress":
        zero, infinite = xp.asarray(0), xp.asarray(np.inf, np.finfo(dtype).dtype)
        return cls(infinite, zero, infinite, zero)

    def noted(self, xp: ModuleType, excess: Any, error: Any, gained: Any) -> "Progress":
        record = xp.where(gained, error, self.record)
        return Progress(excess, self.steps, record, xp.where(gained, self.steps, self.record_step))

    def goes_on(self, patience: Any, most_steps: Any) -> Any:
        stalled = self.steps - self.record_step > patience
        return (self.excess > 1) & ~stalled & (self.steps < most_steps)


def iterate(
    problem: Problem,
    label: str,
    engine: Engine,
    settings: tuple[Any, ...],
    state: State,
    long: tuple[str, ...],
    at_once: int,
) -> State:
    """Repeat the step of ``engine(problem, *settings)``.

    Args:
        label: names the solver and all that its state depends on, beside H, P and the tolerance.
        state: nested named tuples of arrays, with a `Progress` as ``progress``. A checkpoint holds
            each array under the name of its field.
        long: the fields that hold vectors of the full space.
        at_once: how many steps make one program on an accelerator; 0 if a step needs the host.
    """
    layout, (go_on, step) = problem.layout, engine(problem, *settings)
    if problem.traced:
        return layout.while_loop(go_on, step, state)
    if layout.runs_programs and at_once:
        step = functools.partial(_several_steps, problem, engine, settings, at_once)
    checkpoint = Checkpoint(problem.resource("checkpoint"))
    space = problem.space or RandomSpace(problem.size, 1)
    current: list[Any] = [state]
    del state

    def write(path: str) -> None:
        about = {"size": problem.size, "label": label, "products": layout.products}
        arrays = (
            (f"state_{name}", layout.trim(value) if name in long else value)
            for name, value in _fields(current[0]).items()
        )
        write_state_file(
            path, itertools.chain((about | identity_members(problem, space)).items(), arrays)
        )

    def restore(path: str) -> None:
        blanks, values = _fields(current[0]), []
        saved = read_state_file(path, blanks)
        other = difference(problem, space, saved, saved["state_basis"].dtype)
        if other is None and str(saved["label"]) != label:
            other = f"with other settings: {saved['label']}, not {label}"
        if other is not None:
            raise InputError(f"{path}: this checkpoint was made {other}")
        used = int(saved["state_used"].max(initial=0))
        for name, blank in blanks.items():
            value, shape = saved.pop(f"state_{name}"), np.shape(blank)
            if value.shape != ((problem.size, shape[1]) if name in long else shape):
                raise InputError(f"{path}: the checkpoint is damaged: {name!r} has another shape")
            if name in ("basis", "image"):  # NumPy leaves old vectors there, which a device reads
                value[:, used:] = 0
            value = value.astype(blank.dtype, copy=False)
            values.append(layout.place(value) if name in long else value[()])
        current[0] = jax.tree.unflatten(jax.tree.structure(current[0]), values)
        layout.products = int(saved["products"])

    checkpoint.resume(restore)
    # A step overwrites the basis, so Ctrl-C must wait for its end if the state is to be saved.
    whole_steps = nullcontext if checkpoint.path is None else deferred_interrupt
    with progress_bar(problem.resource("progress")) as show, checkpoint.saving(write) as after_step:
        done = 0.0
        while go_on(current[0]):
            with whole_steps():
                current[0] = jax.block_until_ready(step(current[0]))
                after_step()
            excess = min(max(float(current[0].progress.excess), 1), 1 / problem.tol)
            done = max(done, 1 + math.log(excess) / math.log(min(problem.tol, 0.1)))
            show(f"{label.partition(',')[0]}: {layout.products:,} products", done)
    return current[0]


def _fields(state: Any) -> dict[str, Any]:
    return {path[-1].name: value for path, value in jax.tree.leaves_with_path(state)}


@one_program(reuse=True)
def _several_steps(
    problem: Problem, engine: Engine, settings: tuple[Any, ...], most: int, state: State
) -> State:
    go_on, step = engine(problem, *settings)
    return problem.layout.while_loop(
        lambda x: (x[0] < most) & go_on(x[1]), lambda x: (x[0] + 1, step(x[1])), (0, state)
    )[1]
