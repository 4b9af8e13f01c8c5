"""A product that has a compiled kernel and a JAX form, as one differentiable function.

Known arrays on a CPU go straight to the kernel, so nothing is compiled. Anything else goes through
a JAX primitive. That becomes a call of the kernel on one CPU device, and the JAX form on an
accelerator, on a mesh, in an exported program and where there is no kernel.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..base import kernel
from ..base.arrays import Array
from ..base.devices import current_device


@dataclasses.dataclass(frozen=True)
class Product:
    """A map that is linear in a block of vectors (n, k), and in an array of values.

    Attributes:
        name: as in ``QBOX_KERNEL``. The kernel gets the block, the values and the leaves of the
            tables, in that order.
        in_jax: ``in_jax(block, values, tables)``, the same product in JAX.
        transposed: ``transposed(values, tables)``, the values and tables of the transposed matrix
            (not conjugated). Without it, reverse mode in the block goes through the JAX form.
        dtypes: the types of block that the kernel takes.
        in_values: ``in_values(cotangent, block, tables)``, the cotangent of the values. Without it,
            reverse mode in the values goes through the JAX form.
        in_numpy: ``in_numpy(block, values, tables)``, which calls the kernel itself. It is for
            tables that are static, and too large to be constants of a program.
    """

    name: str
    in_jax: Callable[[Array, Array, Any], Array]
    transposed: Callable[[Array, Any], tuple[Array, Any]] | None = None
    dtypes: tuple[str, ...] = ("float64", "complex128")
    in_values: Callable[[Array, Array, Any], Array] | None = None
    in_numpy: Callable[[np.ndarray, np.ndarray, Any], np.ndarray] | None = None

    def __call__(self, block: Array, values: Array, tables: Any, rows: int | None = None) -> Array:
        """The product, of the block's type, with as many rows as the block or as given.

        The tables are a pytree of arrays, which has no derivative. A NumPy block gives a NumPy
        result, unless something is traced.
        """
        leaves, tree = jax.tree.flatten(tables)
        arrays, rows = (block, values, *leaves), len(block) if rows is None else rows
        library = kernel.library() if block.dtype.name in self.dtypes else None
        if library is not None and on_host(arrays):
            if self.in_numpy is None:
                result = library.call(self.name, (rows, block.shape[1]), block.dtype, arrays)
            else:
                result = self.in_numpy(np.asarray(block), np.asarray(values), tables)
            if isinstance(block, np.ndarray):
                return result
            return jax.device_put(result, block.sharding if block.committed else None)
        product = _compiled(*arrays, plan=_Plan(self, tree, rows))
        known = not isinstance(product, jax.core.Tracer)
        return np.array(product) if known and isinstance(block, np.ndarray) else product


def called_back(function: Callable[..., np.ndarray], rows: int, *arrays: Array) -> Array:
    """A NumPy function of a block and other arrays, as a step of a program."""
    shape = jax.ShapeDtypeStruct((rows, arrays[0].shape[1]), arrays[0].dtype)
    return jax.pure_callback(lambda *x: function(*map(np.asarray, x)), shape, *arrays)


def on_host(arrays: tuple[Array, ...]) -> bool:
    """Whether all are known, and JAX would multiply them on one CPU device."""
    placed = [x for x in arrays if isinstance(x, jax.Array)]
    if any(isinstance(x, jax.core.Tracer) for x in placed):
        return False
    devices: set[Any] = set().union(*(x.sharding.device_set for x in placed)) or {current_device()}
    return len(devices) == 1 and devices.pop().platform == "cpu"


@dataclasses.dataclass(frozen=True)
class _Plan:
    """What is static in a call."""

    product: Product
    tree: Any
    rows: int

    def in_jax(self, block: Array, values: Array, *leaves: Array) -> Array:
        result = self.product.in_jax(block, values, self.tree.unflatten(leaves))
        return result.astype(block.dtype)

    def in_numpy(self, block: np.ndarray, values: np.ndarray, *leaves: np.ndarray) -> np.ndarray:
        assert self.product.in_numpy is not None
        return self.product.in_numpy(block, values, self.tree.unflatten(leaves))

    def __repr__(self) -> str:
        return self.product.name


_primitive = Primitive("many_body_product")


@functools.partial(jax.jit, static_argnames="plan")
def _compiled(*arrays: Array, plan: _Plan) -> Array:
    if not arrays[0].shape[1]:
        return jnp.zeros((plan.rows, 0), arrays[0].dtype)
    if not jax.sharding.get_abstract_mesh().empty:  # JAX must see how each step is sharded
        return plan.in_jax(*arrays)
    return _primitive.bind(*arrays, plan=plan)


def _lower(context: Any, *arrays: Any, plan: _Plan, on_cpu: bool) -> Any:
    module, result = context.module_context, context.avals_out[0]
    function: Callable[..., Any] = plan.in_jax
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if on_cpu and alone and not module.lowering_parameters.for_export:
        if (library := kernel.library()) is None:
            kernel.note_absence(plan.rows)
        elif plan.product.in_numpy is not None:
            function = functools.partial(called_back, plan.in_numpy, plan.rows)
        elif result.dtype.name in plan.product.dtypes:
            function = library.traced(plan.product.name, result.shape, result.dtype)
    return mlir.lower_fun(function, multiple_results=False)(context, *arrays)


def _jvp(arrays: Any, tangents: Any, *, plan: _Plan) -> tuple[Array, Array]:
    terms = [
        _primitive.bind(*arrays[:k], tangent, *arrays[k + 1 :], plan=plan)
        for k, tangent in enumerate(tangents[:2])
        if not isinstance(tangent, ad.Zero)
    ]
    product = _primitive.bind(*arrays, plan=plan)
    return product, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(product)


def _transpose(cotangent: Any, block: Any, values: Any, *leaves: Array, plan: _Plan) -> list[Any]:
    results: list[Any] = [None] * (2 + len(leaves))
    if isinstance(cotangent, ad.Zero):
        return results
    if not ad.is_undefined_primal(block) and plan.product.in_values is not None:
        results[1] = plan.product.in_values(cotangent, block, plan.tree.unflatten(leaves))
    elif not ad.is_undefined_primal(block):
        results[1] = _pulled_back(lambda x: plan.in_jax(block, x, *leaves), values.aval, cotangent)
    elif plan.product.transposed is None:
        results[0] = _pulled_back(lambda x: plan.in_jax(x, values, *leaves), block.aval, cotangent)
    else:
        transposed = plan.product.transposed(values, plan.tree.unflatten(leaves))
        results[0] = plan.product(cotangent, *transposed, rows=block.aval.shape[0])
    return results


def _pulled_back(linear: Callable[[Array], Array], argument: Any, cotangent: Array) -> Array:
    return jax.vjp(linear, jnp.zeros(argument.shape, argument.dtype))[1](cotangent)[0]


def _batch(arrays: tuple[Array, ...], axes: tuple[int | None, ...], *, plan: _Plan) -> Any:
    """A batch of blocks is one wider block. A batch of matrices is a loop."""
    if axes[0] is not None and all(axis is None for axis in axes[1:]):
        blocks = jnp.moveaxis(arrays[0], axes[0], 1)
        wide = blocks.reshape(len(blocks), blocks.shape[1] * blocks.shape[2])
        return _compiled(wide, *arrays[1:], plan=plan).reshape(plan.rows, *blocks.shape[1:]), 1

    def one(members: dict[int, Array]) -> Array:
        return _compiled(*(members.get(k, x) for k, x in enumerate(arrays)), plan=plan)

    batched = {
        k: jnp.moveaxis(arrays[k], axis, 0) for k, axis in enumerate(axes) if axis is not None
    }
    return jax.lax.map(one, batched), 0


def _shape(block: Any, *_: Any, plan: _Plan) -> Any:
    return jax.core.ShapedArray((plan.rows, block.shape[1]), block.dtype)


def _without_jit(*arrays: Array, plan: _Plan) -> Array:
    with jax.disable_jit(False):
        return _compiled(*arrays, plan=plan)


_primitive.def_impl(_without_jit)
_primitive.def_abstract_eval(_shape)
mlir.register_lowering(_primitive, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_primitive, functools.partial(_lower, on_cpu=True), platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
