"""H_eff as a sum of named operators: a least-squares fit, or its Pauli coefficients."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, adjoint, epsilon, frozen, is_traced, magnitude, namespace
from ..base.errors import InputError
from ..base.report import NEGLIGIBLE, Report, Table, cells

_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_NAMES_SHOWN = 32


@jax.tree_util.register_pytree_node_class
class Coefficients(Report, dict):
    """A dictionary from names to numbers, which keeps its order under jit and prints as a table."""

    def tree_flatten(self) -> tuple[list[Array], tuple[Any, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: Iterable[Array]) -> "Coefficients":
        return cls(zip(names, values, strict=True))

    def _table(self) -> Table:
        sizes = {name: np.max(np.abs(value)) for name, value in self.items()}
        floor = NEGLIGIBLE * max(sizes.values(), default=0)
        shown = {name: self[name] for name, size in sizes.items() if not size < floor}
        if len(shown) > _NAMES_SHOWN:
            shown = {name: self[name] for name in sorted(shown, key=lambda x: -sizes[x])}
        title = f"{len(self)} coefficients"
        title += f"; {len(self) - len(shown)} are zero, and not shown" * (len(shown) < len(self))
        return _table(title, list(shown.items()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Couplings(Report):
    """H_eff = constant + sum of values[name] P operator P + remainder.

    Attributes:
        values: the coupling of each operator. They are real if all matrices are Hermitian.
        constant: the multiple of the identity.
        residual: the Frobenius norm of the remainder, in the unit of H. It bounds the error of
            every level of the fitted model.
        remainder: what the operators leave unexplained, shape (d, d).
    """

    values: Coefficients
    constant: Array
    residual: Array
    remainder: Array

    def _table(self) -> Table:
        title = f"Couplings of H_eff; they leave a residual of {np.max(self.residual):.2e}"
        return _table(title, [*self.values.items(), ("(constant)", self.constant)])


def _table(title: str, values: list[tuple[Any, Array]]) -> Table:
    columns = {"operator": [str(name) for name, _ in values]}
    numbers = np.array([value for _, value in values])
    if numbers.ndim == 1:
        columns["value"] = cells(numbers, ".10g")
    else:  # from vmap
        numbers = numbers.reshape(len(values), -1)
        title += f"; a batch of {numbers.shape[1]}"
        columns |= {"first": cells(numbers[:, 0], ".10g"), "last": cells(numbers[:, -1], ".10g")}
    return Table(title, columns, most=_NAMES_SHOWN)


def fit(matrix: Array, hermitian: bool, operators: Mapping[Any, tuple[Array, Array]]) -> Couplings:
    """Each operator comes as its matrix in P, and the size against which that may vanish."""
    parts = _stacked([part for part, _ in operators.values()], -3)
    scales = _stacked([frozen(scale) for _, scale in operators.values()], -1)
    xp, size = namespace(matrix, parts), matrix.shape[-1]
    (target, mean), (design, means) = _centred(matrix), _centred(parts)
    target, design = target.reshape(*mean.shape, size**2), design.reshape(*means.shape, size**2)
    scales = scales + (scales == 0)
    independent = _independent(
        frozen(design) / scales[..., None], frozen(means) / scales, operators
    )

    inverse = namespace(design).linalg.pinv(design / scales[..., None])
    values = xp.einsum("...e,...ek->...k", target, inverse) / scales
    if hermitian and _all_hermitian(frozen(parts)):
        values, mean, means = values.real, mean.real, means.real
    if is_traced(independent):
        values = values * jnp.where(independent, 1, jnp.nan)[..., None]
    remainder = target - xp.einsum("...k,...ke->...e", values, design)
    square = (remainder * remainder.conj()).real.sum(axis=-1)
    return Couplings(
        Coefficients(zip(operators, xp.unstack(values, axis=-1), strict=True)),
        mean - (values * means).sum(axis=-1),
        xp.sqrt(xp.where(square == 0, 1, square)) * (square != 0),  # its slope at 0 is finite
        remainder.reshape(*remainder.shape[:-1], size, size),
    )


def _stacked(arrays: list[Array], axis: int) -> Array:
    xp = namespace(arrays)
    return xp.stack(xp.broadcast_arrays(*arrays), axis)


def _centred(matrix: Array) -> tuple[Array, Array]:
    """Without its trace, whose rounding would drown small couplings; and its mean level."""
    size = matrix.shape[-1]
    mean = matrix.trace(axis1=-2, axis2=-1) / size
    return matrix - mean[..., None, None] * np.eye(size, dtype=mean.real.dtype), mean


def _all_hermitian(parts: Array) -> bool:
    if is_traced(parts):
        return False
    parts = np.asarray(parts)
    defects = magnitude(parts - adjoint(parts)).max(axis=(-2, -1))
    return bool((defects <= 1e3 * epsilon(parts.dtype) * abs(parts).max(axis=(-2, -1))).all())


def _independent(design: Array, means: Array, names: Iterable[Any]) -> Any:
    """Whether the rows are. If it is known that they are not, the error names the operators."""
    xp, count, limit = namespace(design), design.shape[-2], epsilon(design.dtype) ** 0.6
    spare = [(0, 0)] * (design.ndim - 1) + [(0, max(0, count - design.shape[-1]))]
    independent = xp.linalg.svdvals(xp.pad(design, spare))[..., -1] > limit
    if is_traced(independent) or independent.all():
        return independent
    member = np.unravel_index(np.argmin(independent), independent.shape)
    rows = np.asarray(design)[member]
    # The first operator that those before it explain gives the shortest message.
    last = next(k for k in range(count) if np.linalg.matrix_rank(rows[: k + 1], limit) <= k)
    weights = np.append(-np.linalg.lstsq(rows[:last].T, rows[last])[0], 1)
    *others, name = [repr(x) for x, w in zip(names, weights, strict=False) if abs(w) > limit**0.5]
    others += ["the identity"] * bool(abs(weights @ np.asarray(means)[member][: last + 1]) > limit)
    relation = "a combination of " if len(others) > 1 else "a multiple of "
    raise InputError(
        f"within the model space, the operator {name} is "
        + (relation + " and ".join(others) if others else "zero")
        + ", so its coupling cannot be told: leave it out, or use a larger model space"
    )


def pauli(matrix: Array, hermitian: bool) -> Coefficients:
    xp, size, batch = namespace(matrix), matrix.shape[-1], matrix.shape[:-2]
    qubits = size.bit_length() - 1
    if size != 2**qubits or not qubits:
        raise InputError(
            f"Pauli coefficients need a model space of 2, 4, 8, ... states, not {size}: use "
            "couplings with operators of your own"
        )
    rest, mean = _centred(xp.asarray(matrix))
    halves = (_PAULI / 2).astype(np.result_type(matrix.dtype, np.complex64))
    for done in range(qubits):
        left = size >> (done + 1)
        rest = rest.reshape(*batch, 4**done, 2, left, 2, left)
        rest = xp.einsum("pba,...saibj->...spij", halves, rest)
    values = rest.reshape(*batch, size**2)
    values = xp.concatenate([mean[..., None], values[..., 1:]], axis=-1)
    names = map("".join, itertools.product("IXYZ", repeat=qubits))
    values = xp.unstack(values.real if hermitian else values, axis=-1)
    return Coefficients(zip(names, values, strict=True))
