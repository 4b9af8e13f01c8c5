"""The entry point from a chain file to a BlockChain."""

import dataclasses
from typing import Any, Unpack

import jax

from ..base.arrays import is_traced
from ..base.errors import InputError
from ..foreign import native, native_with_basis
from ..io.source import PathLike
from ..operators.model_space import ModelSpace
from ..operators.overlap import reduced
from ..operators.probe import Scales
from ..operators.problem import Problem
from ..operators.resources import Resources
from .block_chain import BlockChain, from_blocks
from .chain_file import read_chain_file
from .dense import as_it_was_made
from .run import LanczosRun
from .snapshot import other_rows, precision_of


def load_chain(
    path: PathLike,
    H: Any = None,
    *,
    overlap: Any = None,
    overlap_cutoff: float | None = None,
    **resources: Unpack[Resources],
) -> BlockChain:
    """Read a chain that `BlockChain.save` wrote, or a checkpoint.

    Args:
        path: the file.
        H: the Hamiltonian that the chain was made from. With it the chain can be extended and
            gives full-space states, if the file holds vectors. Without it, it gives all else.
        overlap, overlap_cutoff: with H: those that the chain was made with.
        **resources: with H: ``memory``, ``mesh``, ``checkpoint``, ``progress``. The precision is
            that of the file.

    Returns:
        The chain, with blocks of shape (d, d).

    Raises:
        InputError: the file is damaged, is of a newer format, or was made from another H.

    Examples:
        >>> H = qj.models.suzuki()
        >>> qj.tridiagonalize(H, [0, 1], depth=10).save("chain.npz")
        >>> qj.load_chain("chain.npz", H).extend(20).depth
        20
    """
    given = {"overlap": overlap, "overlap_cutoff": overlap_cutoff}
    if H is None and (unused := [*resources, *(k for k, x in given.items() if x is not None)]):
        raise InputError(f"{unused[0]}= has no use for a chain that is given no H")
    if is_traced(H, overlap):
        raise InputError("a chain is loaded outside jit, vmap and grad: H must not be traced")
    saved = read_chain_file(path, vectors=H is not None)
    diagonal, coupling = saved["diagonal"], saved["coupling"]
    size, depth = int(saved["size"]), int(saved["depth"])
    if H is None:
        scales = Scales(saved["scale"], saved["width"])
        chain = from_blocks(diagonal, coupling, scales, size).truncate(depth)
        return dataclasses.replace(chain, _remote=saved.get("remote_levels"))
    if not saved["vectors"]:
        raise InputError(
            f"{path}: this chain was saved without its vectors, so it cannot be joined to H: it "
            "gives no states and cannot grow"
        )
    resources.setdefault("precision", precision_of(diagonal.dtype))
    H, basis = native_with_basis(H, overlap=overlap)
    overlap = native(overlap, "the overlap")
    H, _, _, overlap = reduced(H, None, overlap, overlap_cutoff, resources)
    problem = Problem.of(H, None, float(saved["tol"]), None, resources, optional=True, lasting=True)
    problem = dataclasses.replace(problem, basis=basis, overlap=overlap)
    if other := other_rows(problem, saved):
        raise InputError(f"{path}: this chain was made {other}")
    problem = problem.with_space(space := ModelSpace.unchecked(saved["model_space"], size))
    with jax.core.eval_context():
        run = LanczosRun(problem, space)
        run.restore(saved, path, "chain")
        run = as_it_was_made(run)
    return run.chain().truncate(depth)
