"""The entry point from H and a model space to a BlockChain."""

from typing import Any

from ..arrays import whole_number
from ..operators.convert import as_operator
from ..operators.model_space import ModelSpace
from .block_chain import BlockChain
from .lanczos import Lanczos


def tridiagonalize(H: Any, model_space: Any, depth: int | None = None) -> BlockChain:
    """Bring H to block-tridiagonal form, starting from the model space (Section III A)."""
    operator = as_operator(H)
    lanczos = Lanczos(operator, ModelSpace(model_space, operator.size), 1e-10)
    lanczos.advance(operator.size if depth is None else whole_number(depth, "depth"))
    return lanczos.chain()
