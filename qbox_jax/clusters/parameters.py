"""The traced numbers of a lattice, and derivatives in them that NumPy computes.

Nothing of an expansion is traced. It is computed from plain numbers, and its derivative is attached
once, as a linear map that JAX can apply, transpose and batch.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..base.arrays import Array, forbid_derivative, frozen, is_traced
from ..base.errors import InputError
from ..manybody.assembly import products_of
from ..manybody.expression import Expression, Terms

Linear: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""A real linear map, applied to each row of an array."""

_NOT_COMPILED = (
    "a linked-cluster expansion runs in NumPy, and needs the values of its parameters: call it "
    "outside jit, vmap and the loops of jax.lax. jax.grad, jacfwd and jacrev work as they are, and "
    "jit would gain nothing"
)
_FIRST_ONLY = (
    "a linked-cluster expansion has only first derivatives: take differences of its gradient"
)


class Parameters:
    """The real numbers on which some terms depend linearly.

    Attributes:
        traced: each product of traced numbers, or its real and imaginary parts. None if none.
        count: how many they are.
    """

    def __init__(self, terms: Expression) -> None:
        products = list(dict.fromkeys(symbols for _, symbols in terms.terms if symbols))
        self._places = {symbols: k for k, symbols in enumerate(products)}
        self._values: dict[Any, complex] = {(): 1}
        self.traced, self.count, self._phases = None, 0, [1 + 0j]
        if not products:
            return
        traced = products_of(products)
        if is_traced(known := frozen(traced)):
            raise InputError(_NOT_COMPILED)
        if not np.isfinite(known := np.asarray(known)).all():
            raise InputError("a coefficient of the lattice's terms is not finite")
        self._values |= dict(zip(products, known.tolist(), strict=True))
        if traced.dtype.kind == "c":
            traced, self._phases = jnp.concatenate([traced.real, traced.imag]), [1 + 0j, 1j]
        self.traced, self.count = traced, len(traced)

    def known(self, expression: Expression) -> Expression:
        """With the present value of each traced number."""
        terms: Terms = {}
        for (word, symbols), number in expression.terms.items():
            terms[word, ()] = terms.get((word, ()), 0) + number * self._values[symbols]
        return Expression(terms)

    def slopes(self, expression: Expression) -> dict[int, Expression]:
        """The derivative in each parameter that occurs. Take its `hermitian` part."""
        parts: dict[int, Terms] = {}
        for (word, symbols), number in expression.terms.items():
            for k, phase in enumerate(self._phases if symbols else ()):
                place = self._places[symbols] + k * len(self._places)
                parts.setdefault(place, {})[word, ()] = number * phase
        return {k: Expression(terms) for k, terms in parts.items()}

    def attach(self, values: np.ndarray, push: Linear, pull: Linear) -> Array:
        """A real vector, with its derivative ``push`` and that map's transpose ``pull``."""

        @jax.custom_jvp
        def result(_: Array) -> Array:
            return jnp.asarray(values)

        @result.defjvp
        def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
            slope = _linear.bind(tangents[0], maps=(push, pull), width=len(values))
            return result(*primals), forbid_derivative(_FIRST_ONLY, primals, slope)

        return values if self.traced is None else result(self.traced)


def hermitian(matrix: Any) -> Any:
    """Of a derivative of H, only this part can count: the sum over parameters is Hermitian."""
    return (matrix + matrix.conj().T) / 2


def number_in(constant: Expression) -> float:
    """The value of an expression without operators."""
    return sum(number.real for number in constant.terms.values())


_linear = Primitive("linked_cluster_slope")


@_linear.def_impl
def _apply(rows: Array, *, maps: tuple[Linear, Linear], width: int) -> Array:
    flat = np.asarray(rows, float).reshape(-1, rows.shape[-1])
    # Each row costs a solution for every cluster, so take the side that has fewer.
    mapped = flat @ maps[1](np.eye(width)).T if width < len(flat) else maps[0](flat)
    return jnp.asarray(mapped.reshape(*rows.shape[:-1], width), rows.dtype)


@_linear.def_abstract_eval
def _shape(rows: Any, *, width: int, **_: Any) -> Any:
    return jax.core.ShapedArray((*rows.shape[:-1], width), rows.dtype)


def _transpose(cotangent: Array, rows: Any, *, maps: tuple[Linear, Linear], **_: Any) -> list[Any]:
    return [_linear.bind(cotangent, maps=maps[::-1], width=rows.aval.shape[-1])]


def _batch(arrays: tuple[Array], axes: tuple[int], **fixed: Any) -> tuple[Array, int]:
    return _linear.bind(jnp.moveaxis(arrays[0], axes[0], 0), **fixed), 0


def _refuse(message: str, *_: Any, **__: Any) -> Any:
    raise InputError(message)


ad.deflinear2(_linear, _transpose)
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, functools.partial(_refuse, _NOT_COMPILED))
