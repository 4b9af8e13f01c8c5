"""A Hamiltonian that is known only through its product with a block of vectors."""

import re
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, in_native_order, is_traced, numeric, whole_number
from ..base.errors import InputError
from .bases import basis_of, require_basis
from .shards import RowShards, gathered


@jax.tree_util.register_pytree_node_class
class Operator:
    """A matrix-free Hermitian H.

    Args:
        apply: ``apply(params, block)``, a JAX function from shape (n, k) to (n, k). Compiled code
            is reused for as long as the same function object is passed.
        size: the dimension n.
        params: any pytree of arrays. Derivatives with respect to H are taken through it.
        dtype: the type of the elements of H, real or complex.

    Examples:
        >>> H = qj.Operator(lambda levels, block: levels[:, None] * block, 3, jnp.arange(3.0))
        >>> print(H @ np.ones(3))
        [0. 1. 2.]
    """

    # The block of random vectors that `solve` starts from. Four cost least for each product.
    _block_width = 4
    # The cost of a product, in units of that with a sparse matrix of a few elements a row.
    _product_cost = 1
    # Whether Davidson usually finds the lowest levels in far fewer products than Lanczos.
    _diagonal_dominates = False
    # Whether it is Hermitian by construction, so that no product is spent on checking that.
    _known_hermitian = False
    _static: tuple[str, ...] = ("apply", "size", "dtype")

    def __init__(
        self,
        apply: Callable[[Any, Array], Array],
        size: int,
        params: Any = None,
        dtype: Any = float,
    ) -> None:
        if not callable(apply):
            raise InputError(f"apply must be a function apply(params, block), not {apply!r}")
        self.apply = apply
        self.size = whole_number(size, "the size of an Operator", 1)
        self.params = in_native_order(params)
        self.dtype = np.dtype(dtype).newbyteorder("=")

    @property
    def _any_width(self) -> bool:
        """Whether a product with a NumPy block of a new width compiles nothing."""
        return False

    @property
    def shape(self) -> tuple[int, int]:
        return (self.size, self.size)

    def with_params(self, params: Any) -> Self:
        """The same operator with other parameters."""
        return self.tree_unflatten(self.tree_flatten()[1], (in_native_order(params),))

    def diagonal(self) -> Array | None:
        """The diagonal of H, or None if it cannot be told."""
        return None

    def __matmul__(self, block: Array) -> Array:
        """The product with a vector (n,) or a block (n, k)."""
        if not hasattr(block, "dtype") or not hasattr(block, "ndim"):
            require_basis(basis_of(self), block, "the vector")
            block = numeric(block, "the vectors")
        block = in_native_order(block)
        if np.ndim(block) not in (1, 2) or len(block) != self.size:
            raise InputError(
                f"an Operator of size {self.size} cannot multiply shape {np.shape(block)}"
            )
        if block.ndim == 1:
            return (self @ block[:, None])[:, 0]
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            return self._multiply(block.real) + 1j * self._multiply(block.imag)
        if block.dtype.kind not in "fc":
            block = block.astype(float)
        if self.dtype.kind == "c" and block.dtype.kind != "c":
            block = block + 0j
        return self._multiply(block)

    def _multiply(self, block: Array) -> Array:
        return _apply(self, block)

    def _multiply_on_mesh(self, rows: RowShards, block: Array) -> Array:
        """Under jit. By default the compiler decides how the devices share the work."""
        return self @ block

    def _checked(self, hermitian: bool) -> Self:
        """Raise if it is known, with no product, to be unfit as a square or a Hermitian matrix."""
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}(size={self.size}, dtype={self.dtype})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.params,), tuple(getattr(self, name) for name in self._static)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: tuple[Any]) -> Self:
        operator = object.__new__(cls)
        vars(operator).update(zip(cls._static, static, strict=True))
        (operator.params,) = leaves
        return operator


def _needs_values(error: BaseException) -> bool:
    """Whether a tracer was converted, written into or handed to Numba. NumPy may wrap the error."""
    conversions = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
    if isinstance(error, conversions) or re.search("are immutable|Numba type", str(error)):
        return True
    return error.__cause__ is not None and _needs_values(error.__cause__)


@jax.jit
def _apply(operator: Operator, block: Array) -> Array:
    try:
        product = jnp.asarray(operator.apply(operator.params, block))
    except Exception as error:
        if not _needs_values(error):
            raise
        raise InputError(
            "an Operator's apply must be a JAX function, but this one treats its block as a NumPy "
            "array: write it with jax.numpy, or give scipy.sparse.linalg.LinearOperator((n, n), "
            "matvec=function) as H"
        ) from error
    if product.shape != block.shape:
        raise InputError(
            f"an Operator's apply must keep the shape of the block, but turned {block.shape} "
            f"into {product.shape}"
        )
    if product.dtype.kind == "c" and operator.dtype.kind != "c":
        raise InputError("this Operator's apply returns complex numbers: give it dtype=complex")
    return product.astype(block.dtype)


@jax.tree_util.register_pytree_node_class
class HostOperator(Operator):
    """An operator whose product runs in NumPy or SciPy."""

    @property
    def _any_width(self) -> bool:
        return True

    def _multiply(self, block: Array) -> Array:
        def product(block: Array) -> Array:
            return np.asarray(self.apply(None, gathered(block)), block.dtype)

        if not is_traced(block):
            return product(block)
        result = jax.ShapeDtypeStruct(block.shape, block.dtype)
        return jax.pure_callback(product, result, block, vmap_method="sequential")
