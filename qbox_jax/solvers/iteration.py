"""The loop of a restarted solver: compiled under jit, else with a progress bar and checkpoints."""

import itertools
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import jax
import numpy as np

from ..chain.chain_file import read_state_file, write_state_file
from ..chain.checkpoint import Checkpoint
from ..chain.snapshot import difference, identity_members
from ..errors import InputError
from ..operators.model_space import RandomSpace
from ..operators.problem import Problem
from ..progress import progress_bar
from ..threads import deferred_interrupt

State = TypeVar("State")


def iterate(
    problem: Problem,
    label: str,
    go_on: Callable[[Any], Any],
    step: Callable[[State], State],
    state: State,
    long: tuple[str, ...],
) -> State:
    """Repeat a step. The state is a named tuple of arrays, with an ``excess`` that must reach 1.

    Args:
        label: names the solver and all that its state depends on, beside H, P and the tolerance.
        long: the fields that hold vectors of the full space.
    """
    layout = problem.layout
    if problem.traced:
        return layout.while_loop(go_on, step, state)
    checkpoint = Checkpoint(problem.resource("checkpoint"))
    space = problem.space or RandomSpace(problem.size, 1)
    current: list[Any] = [state]
    del state

    def write(path: str) -> None:
        about = {"size": problem.size, "label": label, "products": layout.products}
        arrays = (
            (f"state_{name}", layout.trim(value) if name in long else value)
            for name, value in current[0]._asdict().items()
        )
        write_state_file(
            path, itertools.chain((about | identity_members(problem, space)).items(), arrays)
        )

    def restore(path: str) -> None:
        saved = read_state_file(path, current[0]._fields)
        other = difference(problem, space, saved, saved["state_basis"].dtype)
        if other is None and str(saved["label"]) != label:
            other = f"with other settings: {saved['label']}, not {label}"
        if other is not None:
            raise InputError(f"{path}: this checkpoint was made {other}")
        values = {}
        for name, blank in current[0]._asdict().items():
            value, shape = saved.pop(f"state_{name}"), np.shape(blank)
            if value.shape != ((problem.size, shape[1]) if name in long else shape):
                raise InputError(f"{path}: the checkpoint is damaged: {name!r} has another shape")
            values[name] = layout.place(value) if name in long else value[()]
        current[0], layout.products = current[0]._replace(**values), int(saved["products"])

    checkpoint.resume(restore)
    # A step overwrites the basis, so Ctrl-C must wait for its end if the state is to be saved.
    whole_steps = nullcontext if checkpoint.path is None else deferred_interrupt
    with progress_bar(problem.resource("progress")) as show, checkpoint.saving(write) as after_step:
        done = 0.0
        while go_on(current[0]):
            with whole_steps():
                current[0] = jax.block_until_ready(step(current[0]))
                after_step()
            excess = min(max(float(current[0].excess), 1), 1 / problem.tol)
            done = max(done, 1 + math.log(excess) / math.log(min(problem.tol, 0.1)))
            show(f"{label.partition(',')[0]}: {layout.products:,} products", done)
    return current[0]
