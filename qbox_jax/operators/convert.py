"""Check a Hamiltonian of any accepted kind, and turn it into an Operator."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.sharding import Mesh

from ..base.arrays import Array, epsilon, floating, hermitian_part, is_traced, not_finite, warn
from ..base.devices import current_device
from ..base.errors import InputError, InputWarning
from ..base.sizes import HOST_DENSE_ROWS, HOST_ROWS
from ..io.hermitian import surely_hermitian
from .objects import classes_of, dense
from .operator import HostOperator, Operator
from .sharded import shard_matrix, shard_operator
from .shards import is_remote
from .sparse import compressed_operator, finite_and_hermitian, host_product, padded_operator

_KERNEL_TERMS = 40_000
"""SciPy finishes a smaller sparse product in about the time that it takes to call the kernel."""


@jax.tree_util.register_pytree_node_class
class MatrixOperator(Operator):
    """A dense JAX matrix."""

    def diagonal(self) -> Array:
        return self.params.diagonal()


def as_operator(
    matrix: Any,
    *,
    host: bool = True,
    hermitian: bool = True,
    single: bool = False,
    mesh: Mesh | None = None,
) -> Operator:
    """Wrap a dense, sparse or matrix-free H, and never make it dense.

    With ``host`` a small matrix stays in NumPy; without it, the product suits any platform for
    which it may be lowered. With ``hermitian`` stored elements are checked; a matrix-free H is
    probed later, when it first meets vectors. A ``mesh`` shards H by rows.
    """
    return wrapped(check_hamiltonian(matrix, hermitian), host=host, single=single, mesh=mesh)


def wrapped(checked: Any, *, host: bool, single: bool, mesh: Mesh | None) -> Operator:
    if isinstance(checked, Operator):
        operator = jax.tree.map(_in_single, checked) if single else checked
        return operator if mesh is None else shard_operator(operator, mesh)
    matrix = checked.astype(floating(checked.dtype, single), copy=False)
    size, is_sparse = matrix.shape[0], scipy.sparse.issparse(matrix)
    if mesh is not None:
        return shard_matrix(matrix, mesh)
    if host and size <= (HOST_ROWS if is_sparse else HOST_DENSE_ROWS):
        return on_host(matrix)
    if is_sparse:
        on_cpu = host and current_device().platform == "cpu"
        return compressed_operator(matrix) if on_cpu else padded_operator(matrix)
    return MatrixOperator(_matmul, size, jnp.array(matrix), checked.dtype)


def check_hamiltonian(matrix: Any, hermitian: bool = True, name: str = "H") -> Any:
    """A NumPy or CSR matrix if the elements are at hand, and otherwise an Operator."""
    if is_remote(matrix):
        return Operator(_matmul, _side(matrix.shape, name), matrix, floating(matrix.dtype))
    if isinstance(matrix, Operator):
        return matrix._checked(hermitian)
    if hasattr(matrix, "shape") and hasattr(matrix, "matvec"):
        from .linear import linear_operator  # SciPy's solvers are slow to load

        return linear_operator(matrix, _side(matrix.shape, name))
    if "jax.JAXSparse" in classes_of(matrix):
        from . import jax_sparse

        _side(matrix.shape, name)
        if is_traced(matrix):
            return jax_sparse.traced_operator(matrix)
        matrix = jax_sparse.to_scipy(matrix)
    is_sparse = scipy.sparse.issparse(matrix)
    if not is_sparse:
        matrix = dense(matrix, name if hermitian else "the operator", _advice(matrix))
    size, dtype = _side(matrix.shape, name), floating(matrix.dtype)
    if is_traced(matrix):
        return MatrixOperator(_matmul, size, hermitian_part(matrix) if hermitian else matrix, dtype)
    rounding = epsilon(matrix.dtype if matrix.dtype.kind in "fc" else dtype)
    matrix = (scipy.sparse.csr_array(matrix) if is_sparse else matrix).astype(dtype, copy=False)
    if is_sparse:
        if hermitian and finite_and_hermitian(matrix):
            return matrix
        _require_finite(matrix, name)
    return _symmetrised(matrix, rounding, name) if hermitian else matrix


def detached(checked: Any) -> Any:
    """A copy, of any matrix whose memory its operator may share."""
    small = isinstance(checked, np.ndarray) and len(checked) <= HOST_DENSE_ROWS
    return checked.copy() if small or scipy.sparse.issparse(checked) else checked


def _advice(refused: Any) -> str:
    if isinstance(refused, str | os.PathLike):
        return "qj.load reads a file"
    if "qbox_jax.Expression" in classes_of(refused):
        return "qj.Space(sites).operator(expression) makes an operator of it"
    return (
        "give a NumPy or JAX array, a sparse matrix, a SciPy LinearOperator, a qj.Operator, "
        "QuTiP's Qobj, QuSpin's hamiltonian, a qubit or HilbertSpace of scqubits, OpenFermion's "
        "QubitOperator or FermionOperator, or Qiskit's SparsePauliOp"
    )


def _in_single(leaf: Any) -> Any:
    """A parameter in double precision would promote the whole product."""
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf
    if leaf.dtype not in (np.float64, np.complex128):
        return leaf
    if is_traced(leaf):
        return leaf.astype(floating(leaf.dtype, single=True))
    with jax.core.eval_context():  # a constant stays one, even while jit is tracing
        return leaf.astype(floating(leaf.dtype, single=True))


def _matmul(matrix: Any, block: Array) -> Array:
    return matrix @ block


class HostProduct:
    """The ``apply`` of a NumPy or SciPy matrix."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __call__(self, _: None, block: Array) -> Array:
        matrix = self.matrix
        is_csr = getattr(matrix, "format", None) == "csr"
        if is_csr and matrix.nnz * block.shape[1] >= _KERNEL_TERMS:
            return host_product(matrix.data, matrix.indices, matrix.indptr, np.asarray(block))
        return matrix @ block


def on_host(matrix: Any) -> HostOperator:
    size, dtype = matrix.shape[0], floating(matrix.dtype)
    return HostOperator(HostProduct(matrix), size, None, dtype)


def _side(shape: tuple[int, ...], name: str) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{name} must be a square matrix, but has shape {tuple(shape)}")
    if shape[0] == 0:
        raise InputError(f"{name} is empty: it has shape (0, 0)")
    return int(shape[0])


def _require_finite(rows: scipy.sparse.csr_array, name: str) -> None:
    finite = np.isfinite(rows.data)
    if not finite.all():
        first = np.argmin(finite)
        row = np.searchsorted(rows.indptr, first, side="right") - 1
        raise InputError(
            f"{name} must be finite, but has {not_finite(rows.data[first])} at index "
            f"{row}, {rows.indices[first]}"
        )


def _symmetrised(matrix: Any, rounding: float, name: str) -> Any:
    """Accept what is Hermitian to the rounding of its own type, and mend a little more."""
    if surely_hermitian(matrix):
        return matrix
    defect = matrix - matrix.conj().T
    worst = abs(defect).max()
    if worst == 0:
        return matrix
    relative = worst / abs(matrix).max()
    if relative > max(1e-10, 100 * rounding):
        row, column = np.unravel_index(abs(defect).argmax(), matrix.shape)
        raise InputError(
            f"{name} is not Hermitian: {name}[{row}, {column}] = {matrix[row, column]:.12g} but "
            f"{name}[{column}, {row}] = {matrix[column, row]:.12g}. If that is only rounding, "
            f"pass ({name} + {name}.conj().T) / 2"
        )
    if relative > 1000 * rounding:
        warn(
            f"{name} was symmetrised: it was Hermitian only to {relative:.1e} (relative)",
            InputWarning,
        )
    return matrix - defect / 2
