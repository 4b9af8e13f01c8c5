"""The entry point from a chain file to a BlockChain."""

from typing import Any, Unpack

import jax
import numpy as np

from ..arrays import is_traced
from ..errors import InputError
from ..io.source import PathLike
from .block_chain import BlockChain
from .chain_file import read_chain_file
from .lanczos import Lanczos
from .resources import Resources, pose
from .snapshot import SavedSpace, precision_of, restore


def load_chain(path: PathLike, H: Any = None, **resources: Unpack[Resources]) -> BlockChain:
    """Read a chain that `BlockChain.save` wrote, or a checkpoint.

    Args:
        path: the file.
        H: the Hamiltonian that the chain was made from. With it the chain can be extended and
            gives full-space states, if the file holds vectors. Without it, it gives all else.
        **resources: with H: ``memory``, ``mesh``, ``checkpoint``, ``progress``. The precision is
            that of the file.

    Raises:
        InputError: the file is damaged, is of a newer format, or was made from another H.
    """
    if H is None and resources:
        raise InputError(f"{next(iter(resources))}= has no use for a chain that is given no H")
    if is_traced(H):
        raise InputError("a chain is loaded outside jit, vmap and grad: H must not be traced")
    saved = read_chain_file(path, vectors=H is not None)
    diagonal, coupling = saved["diagonal"], saved["coupling"]
    size, depth = int(saved["size"]), int(saved["depth"])
    if H is None:
        diagonal.flags.writeable = coupling.flags.writeable = False
        scale, width = np.asarray(saved["scale"], diagonal.real.dtype), float(saved["width"])
        chain = BlockChain(diagonal, coupling[:-1], coupling[-1], scale, size, _width=width)
        return chain.truncate(depth)
    if not saved["vectors"]:
        raise InputError(
            f"{path}: this chain was saved without its vectors, so it cannot be joined to H: it "
            "gives no states and cannot grow"
        )
    resources.setdefault("precision", precision_of(diagonal.dtype))
    operator = pose(H, None, resources, optional=True).operator
    if operator.size != size:
        raise InputError(
            f"{path}: this chain was made from another H, of {size:,} rows and not "
            f"{operator.size:,}"
        )
    space, tol = SavedSpace(saved["model_space"], size), float(saved["tol"])
    with jax.core.eval_context():
        lanczos = Lanczos(operator, space, tol, resources)
        restore(lanczos, saved, path, "chain")
    return lanczos.chain().truncate(depth)
