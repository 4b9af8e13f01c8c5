"""H x = E S x as an ordinary problem: F^-1 H F^-H for a root F of S.

Only a factorisation, which is that of H - E S, sees S itself.
"""

import contextlib
import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from ..base.arrays import (
    Array,
    adjoint,
    epsilon,
    frozen,
    hermitian_part,
    is_traced,
    namespace,
    positive,
    warn,
)
from ..base.blocks import gram
from ..base.devices import committed_device, current_device
from ..base.errors import InputError, InputWarning
from ..base.linalg import inverse
from ..base.sizes import DENSE_ROWS, LARGEST_DENSE_ROWS
from .convert import MatrixOperator, check_hamiltonian, wrapped
from .model_space import ModelSpace, rows_of_states
from .objects import require_room
from .operator import HostOperator, Operator
from .overlap_root import dense_root, is_positive, operator_root, sparse_root
from .problem import checked_start
from .resources import Resources
from .roots import Overlap, Pencil, PolynomialRoot

_FLOOR = 1e-8
"""The least eigenvalue of S, at a unit diagonal. Rounding over it is the error of a level."""


class Reduced(NamedTuple):
    """The arguments of a call in an orthonormal basis, and the way back, if there is an S."""

    H: Any
    model_space: Any
    start: Any
    overlap: Overlap | None


def reduced(
    H: Any,
    model_space: Any,
    S: Any,
    cutoff: Any,
    resources: Resources,
    start: Any = None,
    depends_on: Any = None,
) -> Reduced:
    """With no S, the arguments as they are. ``depends_on`` is anything else that may be traced."""
    if S is None:
        if cutoff is not None:
            raise InputError("overlap_cutoff= has no use without overlap=")
        _warn_of_overlap(model_space, getattr(H, "shape", None))
        return Reduced(H, model_space, start, None)
    device = committed_device(frozen(H))
    on_host = (device or current_device()).platform == "cpu" and resources.get("mesh") is None
    on_host &= not is_traced(H, S, model_space, start, depends_on)
    model_space = rows_of_states(model_space, H)
    with _unless_traced(H, S):
        H, overlap = _orthonormalised(H, S, cutoff, on_host)
    if device is not None and not on_host and not is_traced(H):
        H = jax.device_put(H, device)
    size = len(overlap.lengths)
    if model_space is not None:
        # Made orthonormal symmetrically, as any vectors are, these are P (P^H S P)^(-1/2).
        given = ModelSpace.columns(model_space, size)
        model_space = overlap.coordinates(given)
        if len(model_space) < size:
            _require_uncut(frozen(overlap.lengths * given), frozen(model_space), cutoff)
    if start is not None:
        start = frozen(overlap).coordinates(checked_start(start, size))
    return Reduced(H, model_space, start, overlap)


def _require_uncut(given: Array, left: Array, cutoff: float) -> None:
    """Otherwise what rounding leaves of a vector would be normalised, and pass for a state."""
    if is_traced(given, left):
        return
    norms = np.linalg.norm(given, axis=0)
    left = np.asarray(left) / np.where(norms > 0, norms, 1)
    if np.linalg.eigvalsh(adjoint(left) @ left)[0] < cutoff / 2:
        raise InputError(
            "the model space is linearly dependent in the directions that overlap_cutoff leaves: "
            "take its dependent basis functions out of it"
        )


def _unless_traced(*trees: Any) -> Any:
    """A context in which constants stay constants, even while jit is tracing."""
    return contextlib.nullcontext() if is_traced(trees) else jax.core.eval_context()


def _orthonormalised(given_H: Any, given_S: Any, cutoff: Any, on_host: bool) -> tuple[Any, Overlap]:
    H = check_hamiltonian(given_H)
    try:
        S = check_hamiltonian(given_S, name="S")
    except InputError as error:
        raise type(error)(f"overlap: {error}") from None
    if S.shape != H.shape:
        raise InputError(f"the overlap S has shape {S.shape}, but H has {H.shape}")
    stored_as = np.dtype(getattr(given_S, "dtype", float))
    floor = max(_FLOOR, 10 * epsilon(stored_as if stored_as.kind in "fc" else S.dtype))
    if cutoff is not None:
        if is_traced(cutoff, frozen(S)):
            raise InputError(
                "overlap_cutoff= sets the size of the basis, so under jit or vmap neither it nor "
                "the overlap can be traced"
            )
        floor = positive(cutoff, "overlap_cutoff")
    size, is_dense = H.shape[0], any(isinstance(x, np.ndarray | MatrixOperator) for x in (H, S))
    if is_dense or size <= (DENSE_ROWS if cutoff is None else LARGEST_DENSE_ROWS):
        return _of_dense(_dense(H, "H"), _dense(S, "S"), floor, cutoff is not None)
    return _of_sparse(H, S, floor, on_host)


def _dense(checked: Any, name: str) -> Array:
    if isinstance(checked, MatrixOperator):
        return checked.params.astype(checked.dtype)
    if isinstance(checked, np.ndarray):
        return checked
    require_room(checked.shape, name)
    if scipy.sparse.issparse(checked):
        return checked.toarray()
    elements = checked @ np.eye(checked.size, dtype=checked.dtype)
    return _dense(check_hamiltonian(elements, name=name), name)


def _lengths(diagonal: Array) -> Array:
    """A diagonal element that is not positive is left for the least eigenvalue to show."""
    xp = namespace(diagonal)
    squares = abs(xp.asarray(diagonal).real)
    return xp.where(squares > 0, squares, 1)[:, None] ** 0.5


def _of_dense(H: Array, S: Array, floor: float, cut: bool) -> tuple[Array, Overlap]:
    lengths = _lengths(S.diagonal())
    root = dense_root(S / lengths / lengths.T, floor, cut)
    half = root.apply(H / lengths / lengths.T, True, False)
    return hermitian_part(root.apply(adjoint(half), True, False)), Overlap(lengths, root)


def _of_sparse(H: Any, S: Any, floor: float, on_host: bool) -> tuple[Operator, Overlap]:
    if (diagonal := S.diagonal()) is None:
        raise InputError(
            f"an overlap S of more than {DENSE_ROWS:,} rows must tell its diagonal: give it as a "
            "dense or sparse matrix"
        )
    lengths, pencil, heights = _lengths(diagonal), None, H.diagonal()
    H, S = _scaled(H, lengths), _scaled(S, lengths)
    with _unless_traced(S):
        if isinstance(S, Operator):
            overlap = Overlap(lengths, operator_root(S, floor))
        else:
            root, bounds = sparse_root(S, floor, on_host)
            if on_host and scipy.sparse.issparse(H):
                pencil = Pencil(H, S, root, bounds)
            overlap = Overlap(lengths, root, pencil)
    if heights is not None and isinstance(overlap.root, PolynomialRoot):
        overlap = overlap._replace(diagonal=heights.real / lengths[:, 0] ** 2)
    params = wrapped(H, host=on_host, single=False, mesh=None), overlap.root
    size, dtype = H.shape[0], np.result_type(H.dtype, S.dtype)
    if on_host:
        operator: Operator = HostOperator(functools.partial(_on_host, params), size, None, dtype)
    else:
        operator = Operator(_product, size, params, dtype)
    return operator, overlap


def _scaled(checked: Any, lengths: Array) -> Any:
    if scipy.sparse.issparse(checked) and not is_traced(lengths):
        matrix, scale = checked.copy(), 1 / lengths[:, 0]
        matrix.data *= np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
        return matrix
    operator = wrapped(checked, host=False, single=False, mesh=None)
    return Operator(_scaled_product, operator.size, (operator, lengths), operator.dtype)


def _scaled_product(params: Any, block: Array) -> Array:
    operator, lengths = params
    return operator @ (block / lengths) / lengths


def _product(params: Any, block: Array) -> Array:
    H, root = params
    return root.apply(
        namespace(params, block).asarray(H @ root.apply(block, True, True)), True, False
    )


def _on_host(params: Any, _: None, block: np.ndarray) -> Array:
    return _product(params, block)


def with_fixed_model_space(operator: Operator, vectors: Array) -> Operator:
    """H in a basis that turns with orthonormal vectors, so that they have no derivative there."""
    dtype = np.result_type(operator.dtype, vectors.dtype)
    return Operator(_turned, operator.size, (operator, vectors), dtype)


def _turned(params: Any, block: Array) -> Array:
    """U^H H U, for two block reflections U that take the vectors from their value to themselves."""
    operator, moving = params
    fixed = frozen(moving)
    mirror = fixed + moving
    weights = inverse(gram(mirror, fixed), 0.0)
    block = block - 2 * fixed @ gram(fixed, block)
    block = operator @ (block - mirror @ (weights @ gram(mirror, block)))
    block = block - mirror @ (adjoint(weights) @ gram(mirror, block))
    return block - 2 * fixed @ gram(fixed, block)


def _warn_of_overlap(given: Any, shape: Any) -> None:
    """A positive matrix is of no use as a model space: made orthonormal, it is the identity."""
    if getattr(given, "shape", ()) != shape or len(shape) != 2 or is_traced(given := frozen(given)):
        return
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            matrix = check_hamiltonian(given)
    except InputError:
        return
    if isinstance(matrix, Operator) or not ((diagonal := matrix.diagonal().real) > 0).all():
        return
    if abs(matrix - diagonal[0] * scipy.sparse.eye_array(shape[0])).max() < 1e-6 * diagonal[0]:
        return
    lengths = _lengths(diagonal)
    if scipy.sparse.issparse(matrix) and shape[0] > DENSE_ROWS:
        looks_so = abs(_scaled(matrix, lengths)).max() <= 1 + 1e-6
    else:
        looks_so = is_positive(_dense(matrix, "S") / lengths / lengths.T + 1e-6 * np.eye(shape[0]))
    if looks_so:
        warn(
            "the model space is a positive matrix of the size of H, and so is the whole space: if "
            "it is the overlap matrix of the basis, give it as overlap= (--overlap)",
            InputWarning,
        )
