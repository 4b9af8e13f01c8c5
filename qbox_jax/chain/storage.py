"""The entry point from a chain file to a BlockChain."""

import dataclasses
from typing import Any, Unpack

import jax

from ..base.arrays import is_traced
from ..base.errors import InputError
from ..foreign import native_with_basis
from ..io.source import PathLike
from ..operators.model_space import ModelSpace
from ..operators.probe import Scales
from ..operators.problem import Problem
from ..operators.resources import Resources
from .block_chain import BlockChain, from_blocks
from .chain_file import read_chain_file
from .dense import as_it_was_made
from .run import LanczosRun
from .snapshot import precision_of


def load_chain(path: PathLike, H: Any = None, **resources: Unpack[Resources]) -> BlockChain:
    """Read a chain that `BlockChain.save` wrote, or a checkpoint.

    Args:
        path: the file.
        H: the Hamiltonian that the chain was made from. With it the chain can be extended and
            gives full-space states, if the file holds vectors. Without it, it gives all else.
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
    if H is None and resources:
        raise InputError(f"{next(iter(resources))}= has no use for a chain that is given no H")
    if is_traced(H):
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
    H, basis = native_with_basis(H)
    problem = Problem.of(H, None, float(saved["tol"]), None, resources, optional=True, lasting=True)
    problem = dataclasses.replace(problem, basis=basis)
    if problem.size != size:
        raise InputError(
            f"{path}: this chain was made from another H, of {size:,} rows and not {problem.size:,}"
        )
    problem = problem.with_space(space := ModelSpace.unchecked(saved["model_space"], size))
    with jax.core.eval_context():
        run = LanczosRun(problem, space)
        run.restore(saved, path, "chain")
        run = as_it_was_made(run)
    return run.chain().truncate(depth)
