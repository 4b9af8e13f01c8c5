"""A chain and the run behind it as the arrays of a chain file, and the run from those arrays."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..arrays import Array, epsilon, is_traced
from ..errors import InputError
from ..io.source import PathLike
from ..operators.model_space import ModelSpace
from .chain_file import Members, write_chain_file
from .front import Front
from .probe import same_fingerprint

if TYPE_CHECKING:
    from .block_chain import BlockChain
    from .lanczos import Lanczos

_SMALL_BASIS = 2**25
"""A basis of up to so many bytes is saved with its chain, which then grows exactly as before."""


class SavedSpace(ModelSpace):
    """Taken as it is: orthonormalising again would change the last bits, and the second pass."""

    def __init__(self, data: np.ndarray, size: int) -> None:
        self.size, self.data, self.dimension = size, data, data.shape[-1]
        self.is_complex = data.dtype.kind == "c"


def require_one_process(what: str, advice: str) -> None:
    if jax.process_count() > 1:
        raise InputError(
            f"{what} is not supported across {jax.process_count()} processes, each of which holds "
            f"only its share of the vectors: {advice}"
        )


def save_chain(path: PathLike, chain: BlockChain, vectors: bool | None) -> None:
    if is_traced(chain) or chain.diagonal.ndim != 3:
        raise InputError("a chain is saved outside jit, vmap and grad, and one at a time")
    lanczos = chain._lanczos
    if vectors and lanczos is None:
        raise InputError(
            "this chain has no vectors to save: it came out of jit, or was loaded without H"
        )
    if lanczos is None or not (vectors is None or vectors):
        write_chain_file(path, _blocks(chain, chain.depth, vectors=False))
        return
    require_one_process("saving a chain with its vectors", "give vectors=False")
    basis = lanczos.kept * chain.dimension * chain.size * lanczos.layout.dtype.itemsize
    save_run(path, lanczos, chain.depth, basis=basis <= _SMALL_BASIS)


def save_run(path: PathLike, lanczos: Lanczos, depth: int, *, basis: bool) -> None:
    """The vectors lie at the end of the run, so the blocks beyond ``depth`` are written too."""

    def members() -> Iterator[tuple[str, Any]]:
        yield from _blocks(lanczos.chain(), depth, vectors=True)
        yield from _vectors(lanczos, basis)

    with jax.core.eval_context():
        write_chain_file(path, members())


def _blocks(chain: BlockChain, depth: int, *, vectors: bool) -> Iterator[tuple[str, Any]]:
    yield "size", chain.size
    yield "depth", depth
    yield "diagonal", chain.diagonal
    yield "coupling", np.concatenate([np.asarray(chain.coupling), np.asarray(chain.tail)[None]])
    yield "scale", float(chain.scale)
    yield "width", float(chain.scale if chain._width is None else chain._width)
    yield "vectors", vectors


def _vectors(lanczos: Lanczos, basis: bool) -> Iterator[tuple[str, Any]]:
    front, fork, layout = lanczos.front, lanczos.fork, lanczos.layout
    panels = front.panels if basis else ()
    yield "tol", float(lanczos.tol)
    yield "fingerprint", lanczos.fingerprint
    data = lanczos.space.data
    if data.size and data.ndim == 1:
        yield "model_space", data.astype(np.int64)
    else:
        yield "model_space", lanczos.space.vectors(layout.dtype)
    yield "first_scale", float(lanczos.probe.norm)
    yield "last_scale", float(front.scale)
    yield "previous", layout.trim(front.previous)
    yield "current", layout.trim(front.current)
    nothing = np.zeros((lanczos.operator.size, 0), layout.dtype)
    yield "sketch", nothing if front.sketch is None else layout.trim(front.sketch)
    yield "repeat", bool(front.repeat)
    yield "kept", lanczos.kept
    yield "panels", len(panels)
    for k, panel in enumerate(panels):
        yield f"basis_{k}", layout.trim(panel)
    if panels and fork is not None:
        yield "fork_scale", float(fork.scale)
        yield "fork_previous", layout.trim(fork.previous)
        yield "fork_current", layout.trim(fork.current)


def restore(lanczos: Lanczos, saved: Members, path: PathLike, what: str) -> None:
    """Bring a run to where the saved one stood, unless it is further already. Uses up ``saved``."""
    if difference := _difference(lanczos, saved):
        raise InputError(f"{path}: this {what} was made {difference}")
    if len(saved["diagonal"]) <= len(lanczos.front.diagonal):
        return

    def place(name: str) -> Array:
        return lanczos.layout.place(saved.pop(name))

    diagonal, coupling = tuple(saved["diagonal"]), tuple(saved["coupling"])
    kept, count = int(saved["kept"]), int(saved["panels"])
    lanczos.reserve(0, kept if count else 0, f"{path}: restoring this {what}")
    # Decisions of rank depend on these two, which another device would round otherwise.
    norm, width = float(saved["first_scale"]), float(saved["width"])
    lanczos.probe = lanczos.probe._replace(norm=norm, width=width)
    front = Front(
        diagonal,
        coupling,
        float(saved["last_scale"]),
        place("previous"),
        place("current"),
        tuple(place(f"basis_{k}") for k in range(count)),
        place("sketch") if saved["sketch"].size else None,
        bool(saved["repeat"]),
    )
    fork = None
    if not count:
        fork = lanczos.origin()
    elif kept < len(diagonal):
        fork = front._replace(
            diagonal=diagonal[:kept],
            coupling=coupling[:kept],
            scale=float(saved["fork_scale"]),
            previous=place("fork_previous"),
            current=place("fork_current"),
            sketch=None,
        )
    lanczos.take_over(front, fork, kept)


def _difference(lanczos: Lanczos, saved: Members) -> str | None:
    """In what the saved run differs from this one, if in anything."""
    size, dtype, saved_dtype = int(saved["size"]), lanczos.layout.dtype, saved["diagonal"].dtype
    if size != lanczos.operator.size:
        return f"from another H, of {size:,} rows and not {lanczos.operator.size:,}"
    if epsilon(saved_dtype) != epsilon(dtype):
        return f"with other settings: in {precision_of(saved_dtype)} precision"
    space = SavedSpace(saved["model_space"], size)
    if space.dimension != lanczos.space.dimension:
        return f"from another model space, of {space.dimension} states"
    distance = space.vectors(np.result_type(saved_dtype, dtype)) - lanczos.space.vectors(dtype)
    if abs(distance).max() > 64 * epsilon(dtype):
        return "from another model space"
    if saved_dtype != dtype:
        kind = "complex" if saved_dtype.kind == "c" else "real"
        return f"from another H or model space, in {kind} numbers"
    if not same_fingerprint(saved["fingerprint"], lanczos.fingerprint, lanczos.probe.norm, dtype):
        return "from another H"
    if saved["tol"] != lanczos.tol:
        return f"with other settings: tol = {saved['tol'].item()}, not {lanczos.tol}"
    return None


def precision_of(dtype: np.dtype) -> str:
    return "single" if np.finfo(dtype).bits == 32 else "double"
