"""The checked input of a run, and the one decision whether its values are known."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..base.arrays import Array, floating, frozen, is_traced, numeric, positive, whole_number
from ..base.devices import committed_device
from ..base.errors import InputError
from ..base.sizes import HOST_ROWS
from .bases import RowBasis
from .convert import check_hamiltonian, detached, wrapped
from .layout import Layout, MeshLayout, TracedLayout
from .model_space import ModelSpace, rows_of_states
from .objects import as_vectors
from .operator import HostOperator, Operator
from .probe import Scales, of_sparse, probe
from .resources import DeviceBytes, Resources, is_single, memory_limit
from .roots import Overlap
from .shards import checked_mesh, gathered


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """H and the model space as constants. Derivatives are attached to the results afterwards.

    Attributes:
        traced: whether values are unknown, as under ``jit`` or ``vmap``. No shape may then depend
            on them, and nothing can warn.
        source: H as it was checked: a NumPy or SciPy matrix, or an Operator. None if traced.
        given_diagonal, start: what the caller knows of the diagonal of H, and of the states.
        basis: that of H, which a chain hands on to the results that are made from it.
        overlap: the way back to the user's basis, if that is not orthonormal. None if traced.
    """

    operator: Operator
    space: ModelSpace | None
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    tol: float = dataclasses.field(metadata={"static": True})
    depth: int | None = dataclasses.field(metadata={"static": True})
    traced: bool = dataclasses.field(metadata={"static": True})
    keywords: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})
    source: Any = None
    given_diagonal: Array | None = None
    start: Array | None = None
    basis: RowBasis | None = dataclasses.field(default=None, metadata={"static": True})
    overlap: Overlap | None = None

    @classmethod
    def of(
        cls,
        H: Any,
        model_space: Any,
        tol: Any,
        depth: Any,
        resources: Resources,
        *,
        optional: bool = False,
        depends_on: Any = None,
        lasting: bool = False,
        overlap: Overlap | None = None,
    ) -> "Problem":
        """Check the input. ``depends_on`` is anything else that the result depends on.

        A ``lasting`` problem is used after the call, and must not see the caller's changes to H.
        """
        tol, single = positive(tol, "tol"), is_single(resources)
        depth = None if depth is None else whole_number(depth, "depth")
        if (mesh := resources.get("mesh")) is not None:
            mesh = checked_mesh(mesh)
        H, model_space, depends_on = map(frozen, (H, model_space, depends_on))
        traced = is_traced(H, model_space, depends_on)
        source = detached(check_hamiltonian(H)) if lasting else check_hamiltonian(H)
        device = None if traced or mesh is not None else committed_device(H)
        with jax.default_device(device or jax.default_device.value):
            operator = wrapped(source, host=not traced, single=single, mesh=mesh)
        if device is not None and operator is not source:  # a matrix stays on its device
            with jax.core.eval_context():
                operator = jax.device_put(operator, device)
        single |= isinstance(operator, HostOperator) and np.finfo(operator.dtype).bits == 32
        keywords = () if traced else tuple({**resources, "mesh": mesh}.items())
        dtype = floating(operator.dtype, single)
        known = (None, source.diagonal()) if traced else (source, None)
        problem = cls(operator, None, dtype, tol, depth, traced, keywords, *known)
        if overlap is not None and not traced:
            problem = dataclasses.replace(problem, overlap=frozen(overlap))
        if model_space is None and optional:
            return problem
        return problem.with_space(ModelSpace(rows_of_states(model_space, H), operator.size))

    def with_space(self, space: ModelSpace) -> "Problem":
        is_complex = space.data.dtype.kind == "c"
        dtype = np.result_type(self.dtype, np.complex64) if is_complex else self.dtype
        return dataclasses.replace(self, space=space, dtype=dtype)

    def with_hints(self, diagonal: Any, start: Any) -> "Problem":
        """Check and add the arguments of these names."""
        changes = {}
        if diagonal is not None:
            diagonal = numeric(frozen(diagonal), "diagonal")
            if diagonal.shape != (self.size,):
                raise InputError(f"diagonal must have shape ({self.size},), not {diagonal.shape}")
            changes["given_diagonal"] = diagonal
        if start is not None:
            start = checked_start(start, self.size)
            changes["start"] = (start if self.dtype.kind == "c" else start.real).astype(self.dtype)
        return dataclasses.replace(self, **changes)

    def with_resources(self, **changes: Any) -> "Problem":
        return self.changed(keywords=tuple((dict(self.keywords) | changes).items()))

    def changed(self, **changes: Any) -> "Problem":
        """The same run with other settings. It goes on counting the same products."""
        other = dataclasses.replace(self, **changes)
        vars(other).update(layout=self.layout, scales=self.scales, memo=self.memo)
        vars(other).update(diagonal=self.diagonal)
        return other

    @property
    def size(self) -> int:
        return self.operator.size

    def resource(self, name: str) -> Any:
        return dict(self.keywords).get(name)

    @functools.cached_property
    def layout(self) -> Layout:
        if (mesh := self.resource("mesh")) is not None:
            return MeshLayout(self.operator, self.dtype, mesh)
        if self.traced:
            return TracedLayout(self.operator, self.dtype)
        return Layout(self.operator, self.dtype, self.space.dimension if self.space else 1)

    @functools.cached_property
    def scales(self) -> Scales:
        if scipy.sparse.issparse(self.source) and (known := of_sparse(self.source, self.diagonal)):
            return known
        if self.operator._known_hermitian and self.size > HOST_ROWS and self.space is None:
            return probe(self.layout, 1)
        # Two vectors show whether H is Hermitian. A compiled product needs the width of P anyway.
        if self.space is None or isinstance(self.operator, HostOperator):
            return probe(self.layout, 2)
        return probe(self.layout, min(max(self.space.dimension, 2), 4))

    @functools.cached_property
    def diagonal(self) -> Array | None:
        diagonal = self.given_diagonal
        if diagonal is None and self.source is not None:
            diagonal = self.source.diagonal()
        if diagonal is None:
            return None
        diagonal = diagonal if self.traced else gathered(diagonal)
        return diagonal.real.astype(np.finfo(self.dtype).dtype)

    @property
    def diagonal_dominates(self) -> Any:
        """Whether the diagonal is known, and makes up most of the width of the spectrum."""
        return self.diagonal is not None and self.diagonal.std() >= 0.7 * self.scales.width

    @functools.cached_property
    def memo(self) -> dict[str, Any]:
        """Findings that one solver leaves for the next."""
        return {}

    def model_vectors(self) -> Array:
        assert self.space is not None
        return self.layout.place(self.space.vectors(self.dtype))

    def spare_vectors(self, needed: float, job: str) -> int:
        """How many more vectors fit in memory beside those needed. If these do not, it raises."""
        layout = self.layout
        size = layout.operator_bytes + needed * layout.vector_bytes
        limit = memory_limit(self.resource("memory"), size, job, layout.device_bytes)
        return int((limit - size) // layout.vector_bytes)

    def require_host_memory(self, numbers: float, job: str) -> None:
        size = numbers * self.dtype.itemsize
        memory_limit(self.resource("memory"), size, job, DeviceBytes.of_host())


def checked_start(start: Any, size: int) -> Array:
    """The argument of that name, as constant columns (n, k)."""
    start = frozen(getattr(start, "states", start))
    if start is None:
        raise InputError("start has no states: it came from a chain without its vectors")
    start = as_vectors(start, size, "start", "give an earlier result, vectors or kets")
    start = start[:, None] if start.ndim == 1 else start
    if start.ndim != 2 or len(start) != size:
        raise InputError(
            f"start must be an earlier result, or states of shape ({size}, k), but "
            f"has shape {start.shape}"
        )
    return start
