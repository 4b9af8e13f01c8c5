"""The state of a Lanczos run as the arrays of a chain file, and back."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, epsilon, magnitude
from ..operators.layout import Layout
from ..operators.model_space import ModelSpace
from ..operators.probe import fingerprint, same_fingerprint
from ..operators.problem import Problem
from .chain_file import Members
from .krylov import KrylovState

FROM_THE_START = KrylovState((), (), 0.0, np.empty(0), np.empty(0), (), None)
"""A second pass that begins at P. Its vectors are made again then, to save their memory."""


class Snapshot(NamedTuple):
    """Where a run stands.

    Attributes:
        replay_from: where a second pass starts; None while the whole basis is in memory.
        kept: how many blocks were kept, and so reorthogonalised, when they were first made.
    """

    state: KrylovState
    replay_from: KrylovState | None
    kept: int


def identity_members(problem: Problem, space: ModelSpace) -> dict[str, Any]:
    """What tells one run from another."""
    indices = space.data.ndim == 1
    return {
        "tol": float(problem.tol),
        "fingerprint": fingerprint(problem.layout, min(space.dimension, 4)),
        "model_space": space.data.astype(np.int64) if indices else space.vectors(problem.dtype),
    } | ({} if problem.overlap is None else {"overlap": True})


def other_rows(problem: Problem, saved: Members) -> str | None:
    """In what the basis of a saved run differs from that of this one, if in anything."""
    if "overlap" in saved and problem.overlap is None:
        return "with an overlap matrix, which overlap= (--overlap) must give again"
    if "overlap" not in saved and problem.overlap is not None:
        return "without an overlap matrix"
    if (size := int(saved["size"])) != problem.size:
        return f"from another H{_or_overlap(problem)}, of {size:,} rows and not {problem.size:,}"
    return None


def _or_overlap(problem: Problem) -> str:
    """S is part of H and P in the orthonormal basis, so a change of it shows in those."""
    return "" if problem.overlap is None else " or overlap"


def difference(
    problem: Problem, space: ModelSpace, saved: Members, saved_dtype: np.dtype
) -> str | None:
    """In what a saved run differs from this one, if in anything."""
    size, dtype = int(saved["size"]), problem.dtype
    if rows := other_rows(problem, saved):
        return rows
    if epsilon(saved_dtype) != epsilon(dtype):
        return f"with other settings: in {precision_of(saved_dtype)} precision"
    other = ModelSpace.unchecked(saved["model_space"], size)
    if other.dimension != space.dimension:
        return f"from another model space, of {other.dimension} states"
    distance = other.vectors(np.result_type(saved_dtype, dtype)) - space.vectors(dtype)
    if magnitude(distance).max() > 64 * epsilon(dtype):
        return "from another model space" + _or_overlap(problem)
    if saved_dtype != dtype:
        kind = "complex" if saved_dtype.kind == "c" else "real"
        return f"from another H or model space, in {kind} numbers"
    sums = fingerprint(problem.layout, min(space.dimension, 4))
    if not same_fingerprint(saved["fingerprint"], sums, problem.scales.norm, dtype):
        return "from another H" + _or_overlap(problem)
    if saved["tol"] != problem.tol:
        return f"with other settings: tol = {saved['tol'].item()}, not {problem.tol}"
    return None


def precision_of(dtype: np.dtype) -> str:
    return "single" if np.finfo(dtype).bits == 32 else "double"


def vector_members(snapshot: Snapshot, layout: Layout, *, basis: bool) -> Iterator[tuple[str, Any]]:
    state, start, kept = snapshot
    panels = state.panels if basis else ()
    yield "last_scale", float(state.scale)
    yield "previous", layout.trim(state.previous)
    yield "current", layout.trim(state.current)
    nothing = np.zeros((layout.operator.size, 0), layout.dtype)
    yield "sketch", nothing if state.sketch is None else layout.trim(state.sketch)
    yield "repeat", bool(state.repeat)
    yield "kept", kept
    yield "panels", len(panels)
    for k, panel in enumerate(panels):
        yield f"basis_{k}", layout.trim(panel)
    if panels and start is not None:
        yield "fork_scale", float(start.scale)
        yield "fork_previous", layout.trim(start.previous)
        yield "fork_current", layout.trim(start.current)


def from_members(saved: Members, layout: Layout) -> Snapshot:
    """The inverse of `vector_members`. It empties ``saved`` as it goes, to save memory."""

    def place(name: str) -> Array:
        return layout.place(saved.pop(name))

    diagonal, coupling = tuple(saved["diagonal"]), tuple(saved["coupling"])
    kept, count = int(saved["kept"]), int(saved["panels"])
    state = KrylovState(
        diagonal,
        coupling,
        float(saved["last_scale"]),
        place("previous"),
        place("current"),
        tuple(place(f"basis_{k}") for k in range(count)),
        place("sketch") if saved["sketch"].size else None,
        bool(saved["repeat"]),
    )
    if not count or kept == len(diagonal):
        return Snapshot(state, None if count else FROM_THE_START, kept)
    vectors = place("fork_previous"), place("fork_current"), state.panels, None
    start = KrylovState(diagonal[:kept], coupling[:kept], float(saved["fork_scale"]), *vectors)
    return Snapshot(state, start, kept)
