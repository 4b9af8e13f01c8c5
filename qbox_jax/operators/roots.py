"""Roots F of an overlap matrix, S = F F^H. In the coordinates F^H x the basis is orthonormal.

Each has ``apply(block, inverse, adjoint)``, which multiplies by F, F^-1, F^H or F^-H.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # it loads a submodule on first use

from ..base import arrays
from ..base.arrays import Array, epsilon, frozen, is_traced, namespace
from ..base.sizes import ROOT_COLUMNS
from .operator import Operator


class DenseRoot(NamedTuple):
    """F = U L, with L triangular. U holds the directions that were not cut; None is all."""

    lower: Array
    kept: Array | None = None

    def apply(self, block: Array, inverse: bool, adjoint: bool) -> Array:
        shortens = inverse != adjoint
        if self.kept is not None and shortens:
            block = arrays.adjoint(self.kept) @ block
        factor = arrays.adjoint(self.lower) if adjoint else self.lower
        if not inverse:
            block = factor @ block
        elif is_traced(factor, block):
            block = jax.scipy.linalg.solve_triangular(factor, block, lower=not adjoint)
        elif block.size:
            block = scipy.linalg.solve_triangular(factor, block, lower=not adjoint)
        return block if self.kept is None or shortens else self.kept @ block


class SparseRoot(NamedTuple):
    """F = ``lower[order]``, a sparse Cholesky factor on the host. SuperLU solves with ``lower``."""

    lower: Any
    order: np.ndarray
    solver: Any

    @classmethod
    def of(cls, factors: Any) -> "SparseRoot":
        """From SuperLU's L U, with positive pivots on the diagonal."""
        lower = (factors.L @ scipy.sparse.diags_array(factors.U.diagonal().real ** 0.5)).tocsc()
        solver = scipy.sparse.linalg.splu(lower, permc_spec="NATURAL", diag_pivot_thresh=0)
        return cls(lower, factors.perm_r, solver)

    def apply(self, block: Array, inverse: bool, adjoint: bool) -> Array:
        block = np.asarray(block)
        if block.dtype.kind == "c" and self.lower.dtype.kind != "c":
            real, imaginary = (self.apply(x, inverse, adjoint) for x in (block.real, block.imag))
            return real + 1j * imaginary
        if inverse != adjoint:
            block = block[np.argsort(self.order)]
        if inverse:
            block = self.solver.solve(block.astype(self.lower.dtype), "H" if adjoint else "N")
        else:
            block = (self.lower.T @ block.conj()).conj() if adjoint else self.lower @ block
        return block if inverse != adjoint else block[self.order]


class PolynomialRoot(NamedTuple):
    """F = S^(1/2) and its inverse as Chebyshev series, which need only products with S.

    Attributes:
        argument: S, with its spectrum moved into (-2, 2).
        series: the coefficients of the two, shape (2, terms). They may end in zeros.
    """

    argument: Operator
    series: Array

    def apply(self, block: Array, inverse: bool, adjoint: bool) -> Array:
        series = self.series[int(inverse)]
        block = block.astype(np.result_type(block.dtype, self.argument.dtype))
        if not isinstance(block, np.ndarray) or is_traced(self):
            return _compiled_sum(self.argument, series, block)
        result = np.empty_like(block)
        with jax.core.eval_context():  # a constant stays one, even while jit is tracing
            for first in range(0, block.shape[1], ROOT_COLUMNS):
                part = slice(first, first + ROOT_COLUMNS)
                result[:, part] = _sum(self.argument, series, np.ascontiguousarray(block[:, part]))
        return result

    def shortened(self, error: float) -> "PolynomialRoot":
        """Without the terms that are under this relative error. Its values must be known."""
        series = np.asarray(self.series)
        return self._replace(series=series * (abs(series) > error * series[:, :1]))


Root = DenseRoot | SparseRoot | PolynomialRoot


def _sum(argument: Operator, series: Array, block: np.ndarray) -> Array:
    """Clenshaw's recurrence."""
    series, add = (
        np.trim_zeros(np.asarray(series), "b"),
        scipy.linalg.get_blas_funcs("axpy", [block]),
    )
    flat = block.ravel()
    last, before = series[-1] * flat, np.zeros_like(flat)
    for k in reversed(range(len(series) - 1)):
        image = np.require(argument @ last.reshape(block.shape), block.dtype, ["C", "W"]).ravel()
        image = add(flat, add(before, image if k else image / 2, a=-1), a=series[k])
        last, before = image, last
    return last.reshape(block.shape)


@jax.jit
@jax.checkpoint  # reverse mode sums again, and keeps no block for each term
def _compiled_sum(argument: Operator, series: Array, block: Array) -> Array:
    def step(state: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
        return term * block + argument @ state[0] - state[1], state[0]

    def unless_padding(state: Any, term: Any) -> tuple[Any, None]:
        return jax.lax.cond(term[1], step, lambda x, _: x, state, term[0]), None

    series, zeros = series.astype(block.real.dtype), jnp.zeros_like(block)
    terms = series[:0:-1], jnp.cumsum(series[:0:-1] != 0) > 0
    last, before = jax.lax.scan(unless_padding, (zeros, zeros), terms)[0]
    return series[0] * block + (argument @ last) / 2 - before


def terms_needed(low: Any, high: Any, dtype: np.dtype) -> Any:
    """For series that are exact to rounding on a spectrum between these positive bounds."""
    xp, ratio = namespace(low, high), (low / high) ** 0.5
    return xp.ceil(np.log(epsilon(dtype)) / xp.log((1 - ratio) / (1 + ratio))) + 1


def root_series(low: Any, high: Any, terms: int, dtype: np.dtype) -> Array:
    """The ``series`` of a `PolynomialRoot`."""
    xp, nodes = namespace(low, high), 2 * terms + 16
    points = low + (high - low) * np.cos(np.pi * np.arange(2 * nodes) / (2 * nodes)) ** 2
    series = xp.fft.rfft(xp.stack([points**0.5, points**-0.5]))[:, :terms].real / nodes
    order = np.arange(terms)
    return xp.where(order < terms_needed(low, high, dtype), series / (1 + (order == 0)), 0)


def extreme_eigenvalues(multiply: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Estimates from within, by Lanczos, for a matrix that has 1 in the range of its spectrum."""
    xp = namespace(start)

    def step(state: Any, _: None = None) -> tuple[Any, Any]:
        before, vector, link = state
        image = xp.asarray(multiply(vector)) - link * before
        height = xp.vdot(vector, image).real
        link = xp.linalg.norm(image := image - height * vector)
        following = image / xp.where(link > 0, link, 1)
        return (vector, following, link), xp.stack([xp.where(vector.any(), height, 1), link])

    state = 0 * start, start / xp.linalg.norm(start), xp.zeros((), start.real.dtype)
    if xp is np:
        elements = np.empty((steps, 2))
        for k in range(steps):
            state, elements[k] = step(state)
    else:
        elements = jax.lax.scan(step, state, length=steps)[1]
    links = xp.diag(elements[:-1, 1], -1)
    return xp.linalg.eigvalsh(xp.diag(elements[:, 0]) + links + links.T)[np.array([0, -1])]


def defect(root: PolynomialRoot, overlap: Operator, vector: Array) -> Any:
    """The relative error of F^-1 S F^-1 = 1 on a random vector.

    An eigenvalue of S that is negative, or near zero, leaves about 1 / sqrt(n) here.
    """
    inverse = functools.partial(frozen(root).apply, inverse=True, adjoint=False)
    with np.errstate(all="ignore"):
        error = inverse(overlap @ inverse(vector)) - vector
        return namespace(error).linalg.norm(error) / namespace(vector).linalg.norm(vector)


class Pencil(NamedTuple):
    """A sparse H and S, scaled to a unit diagonal of S, which stand for F^-1 H F^-H.

    Attributes:
        bounds: on the eigenvalues of S.
    """

    H: Any
    S: Any
    root: Root
    bounds: tuple[float, float]

    @property
    def shape(self) -> tuple[int, int]:
        return self.H.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.H.dtype, self.S.dtype)


class Overlap(NamedTuple):
    """The map between the user's basis and an orthonormal one.

    Attributes:
        lengths: of the basis functions, shape (n, 1).
        root: of S, scaled by those to a unit diagonal.
        pencil: if H and S are sparse and known, so that H - E S can be factorised.
        diagonal: about that of the reduced H, if that is no matrix and S is near the identity.
    """

    lengths: Array
    root: Root
    pencil: Pencil | None = None
    diagonal: Array | None = None

    def coordinates(self, states: Array) -> Array:
        """From columns in the user's basis."""
        return self.root.apply(self.lengths * states, False, True)

    def states(self, coordinates: Array) -> Array:
        """The inverse of `coordinates`."""
        states = self.root.apply(coordinates, True, True) / self.lengths
        return states.astype(coordinates.dtype)

    def duals(self, coordinates: Array) -> Array:
        """S times the `states`."""
        return self.lengths * self.root.apply(coordinates, False, False)
