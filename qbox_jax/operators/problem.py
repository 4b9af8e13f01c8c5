"""H and the model space, each with and without its derivatives."""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from ..arrays import floating, frozen, is_traced
from .convert import as_operator
from .model_space import ModelSpace
from .operator import Operator


class Problem(NamedTuple):
    """Values are computed from ``operator`` and ``space``, which are constants.

    Derivatives are attached afterwards, from the ``live`` pair, so none passes through Lanczos.
    """

    operator: Operator
    space: ModelSpace | None
    live_operator: Operator
    live_space: ModelSpace | None
    single: bool

    @classmethod
    def of(
        cls,
        H: Any,
        model_space: Any,
        *,
        optional: bool = False,
        single: bool = False,
        host: bool = True,
        mesh: Mesh | None = None,
    ) -> "Problem":
        fixed, fixed_space = (frozen(x) if is_traced(x) else x for x in (H, model_space))
        host = host and not is_traced(fixed_space)
        operator = as_operator(fixed, host=host, single=single, mesh=mesh)
        live = as_operator(H) if is_traced(H) else operator
        if model_space is None and optional:
            return cls(operator, None, live, None, single)
        space = ModelSpace(fixed_space, operator.size)
        live_space = ModelSpace(model_space, operator.size) if is_traced(model_space) else space
        return cls(operator, space, live, live_space, single)

    @property
    def static(self) -> bool:
        """Whether values are unknown, as under jit or vmap, so that no shape may depend on them."""
        return is_traced(self.operator, self.space and self.space.data)

    @property
    def dtype(self) -> np.dtype:
        is_complex = self.space is not None and self.space.is_complex
        return floating(complex if is_complex else self.operator.dtype, self.single)
