"""Helpers for code that runs on NumPy arrays, JAX arrays and tracers alike."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np

from .errors import InputError
from .errors import warn as warn

Array: TypeAlias = np.ndarray | jax.Array
"""A NumPy array, a JAX array or a tracer."""

F = TypeVar("F", bound=Callable[..., Any])


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def kernel(reuse: int | tuple[int, ...] = ()) -> Callable[[F], F]:
    """Compile a function, unless its first argument is a NumPy array.

    Small problems are solved in NumPy in less time than compiling takes. The arguments numbered in
    ``reuse`` give their memory to the result.
    """

    def decorate(function: F) -> F:
        compiled = jax.jit(function, donate_argnums=reuse)

        @functools.wraps(function)
        def dispatch(first: Array, *rest: Any) -> Any:
            if isinstance(first, np.ndarray):
                return function(first, *rest)
            result = compiled(first, *rest)
            # Dozens of queued collectives deadlock the CPU devices of one process.
            spread = not is_traced(first) and len(first.sharding.device_set) > 1
            return jax.block_until_ready(result) if spread else result

        return cast(F, dispatch)

    return decorate


def namespace(*trees: Any) -> Any:
    """NumPy, which compiles nothing, unless something is being traced."""
    return jax.numpy if is_traced(trees) else np


def frozen(tree: Any) -> Any:
    """Without derivatives. Outside jit and vmap that leaves plain arrays, even under grad."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def on_device(array: Array) -> Array:
    """A JAX array that may be cached: a constant stays one, even while jit is tracing."""
    if is_traced(array):
        return array
    with jax.core.eval_context():
        return jax.device_put(array)


def forbid_derivative(message: str, watched: Any, value: Any) -> Any:
    """Return ``value``, but raise if ``watched`` is ever differentiated."""
    leaves = [leaf for leaf in jax.tree.leaves(watched) if is_traced(leaf)]
    if not leaves:
        return value

    @jax.custom_jvp
    def one(*_: Array) -> Array:
        return jax.numpy.ones((), np.float32)

    @one.defjvp
    def _(*_: Any) -> Any:
        raise NotImplementedError(message)

    factor = one(*leaves)
    return jax.tree.map(lambda x: x * factor, value)


def magnitude(array: Array) -> Array:
    """The built-in `abs`, whose result mypy cannot infer for a union of types."""
    return array.__abs__()


def adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def floating(dtype: Any, single: bool = False) -> np.dtype:
    """The working type for data of this type: double, unless asked or JAX's x64 is off."""
    if single:
        return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)
    wide = np.complex128 if np.dtype(dtype).kind == "c" else np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(wide))


def in_native_order(tree: Any) -> Any:
    """JAX and the kernel take only this machine's byte order, and files may hold the other."""

    def swapped(leaf: Any) -> bool:
        return isinstance(leaf, np.ndarray) and not leaf.dtype.isnative

    if not any(map(swapped, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda x: x.astype(x.dtype.newbyteorder("=")) if swapped(x) else x, tree)


def numeric(value: Any, name: str, advice: str = "") -> Array:
    """Convert to an array of finite numbers. A tracer passes unchecked.

    ``advice`` says what would work, if the value is no array of numbers.
    """
    if is_traced(value):
        return jax.numpy.asarray(in_native_order(value))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    except (TypeError, RuntimeError):  # it refuses to become an array
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        kind = _type_name(value)
        if array.ndim and array.size:
            kind += f" of {_type_name(array.item(0))}"
        raise InputError(f"{name} must hold numbers, not {kind}" + f": {advice}" * bool(advice))
    finite = np.isfinite(array)
    if not finite.all():
        place = np.unravel_index(np.argmin(finite), array.shape)
        where = f" at index {', '.join(map(str, place))}" if place else ""
        raise InputError(f"{name} must be finite, but has {not_finite(array[place])}{where}")
    return array if array.dtype.isnative else in_native_order(array)


def _type_name(value: Any) -> str:
    package = type(value).__module__.partition(".")[0]
    return f"{package}." * (package != "builtins") + type(value).__name__


def not_finite(value: complex) -> str:
    return "NaN" if np.isnan(value) else "an infinite value (inf)"


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """Check a count, which must be known while tracing."""
    if is_traced(value):
        raise InputError(f"{name} must be a Python integer: make it a static argument of jit")
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise InputError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    return int(value)


def positive(value: Any, name: str) -> Any:
    """Check a tolerance or a width. A tracer passes unchecked."""
    if is_traced(value):
        return value
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real) or not 0 < float(number) < np.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(number)


def one_of(value: Any, choices: tuple[str, ...], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
