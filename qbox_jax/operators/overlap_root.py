"""Which root an overlap matrix gets, and whether it is positive enough to have one.

Every S here has been scaled to a unit diagonal.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from ..base.arrays import Array, adjoint, epsilon, frozen, is_traced, namespace
from ..base.errors import InputError
from ..base.linalg import eigh
from ..base.sizes import LARGEST_DENSE_ROWS, LONGEST_ROOT_TERMS, ROOT_TERMS, TRACED_ROOT_TERMS
from .convert import wrapped
from .factorisation import below_spectrum, gershgorin_bounds, symmetric_factors
from .operator import Operator
from .roots import (
    DenseRoot,
    PolynomialRoot,
    SparseRoot,
    defect,
    extreme_eigenvalues,
    root_series,
    terms_needed,
)

Bounds = tuple[float, float]
_DOMINANT = 0.2
"""From here on, Gershgorin's bound on the least eigenvalue is about as good as an estimate."""


def dense_root(S: Array, floor: float, cut: bool) -> DenseRoot:
    """Eigenvalues under the floor are ``cut``; or else are an error, which under jit is NaN."""
    known, kept = frozen(S), None
    lowered = known - floor * np.eye(len(S), dtype=S.dtype)
    if is_traced(known):
        fit = jnp.isfinite(jnp.linalg.cholesky(lowered)).all()
        return DenseRoot(jnp.linalg.cholesky(S) * jnp.where(fit, 1, jnp.nan))
    if not is_positive(lowered):
        if not cut:
            raise _unfit(np.linalg.eigvalsh(known)[0], floor)
        values, vectors = eigh(S) if is_traced(S) else np.linalg.eigh(S)
        kept = vectors[:, np.asarray(frozen(values)) >= floor]
        if not kept.size:
            raise InputError(f"overlap_cutoff = {floor:g} cuts every direction of the overlap S")
        S = adjoint(kept) @ S @ kept
    return DenseRoot(namespace(S).linalg.cholesky(S), kept)


def is_positive(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def sparse_root(S: Any, floor: float, on_host: bool) -> tuple[PolynomialRoot | SparseRoot, Bounds]:
    """For a known S; and bounds on its eigenvalues. It is factorised only if a series is long."""
    operator = wrapped(S, host=True, single=False, mesh=None)
    low, high = gershgorin_bounds(S)
    if low > max(_DOMINANT, floor):
        bounds = min(low, 0.999), max(high, 1.001)
        return _polynomial(S, *bounds, on_host), bounds
    if (found := _by_lanczos(S, operator, floor, ROOT_TERMS, on_host)) is not None:
        return found
    factors = symmetric_factors(S.tocsc())
    if factors is None or (factors.U.diagonal().real <= 0).any():
        raise _unfit(_least_eigenvalue(S, low), floor, S.shape[0])
    least = 1 / float(extreme_eigenvalues(factors.solve, _random(operator), 24)[1])
    if not least >= floor:
        raise _unfit(least, floor, S.shape[0])
    if on_host:
        return SparseRoot.of(factors), (least / 2, high)
    if terms_needed(least / 2, high, S.dtype) > LONGEST_ROOT_TERMS:
        raise _too_long()
    return _polynomial(S, least / 2, high, on_host), (least / 2, high)


def operator_root(S: Operator, floor: float) -> PolynomialRoot:
    """For an S that is traced or matrix-free. Under jit it is NaN if the series is too long."""
    constant = frozen(S)
    if is_traced(constant):
        vector = jnp.asarray(_random(S))
        low, high = _widened(extreme_eigenvalues(constant.__matmul__, vector, _steps(ROOT_TERMS)))
        series = root_series(low, high, TRACED_ROOT_TERMS, S.dtype)
        root = PolynomialRoot(_argument(S, low, high, False), series)
        fit = (low >= floor) & _is_exact(root, constant, low / high)
        return root._replace(series=series * jnp.where(fit, 1, jnp.nan))
    for terms in ROOT_TERMS, LONGEST_ROOT_TERMS:
        if (found := _by_lanczos(S, constant, floor, terms, False)) is not None:
            return found[0]
    least = extreme_eigenvalues(constant.__matmul__, _random(S), _steps(LONGEST_ROOT_TERMS))[0]
    raise _unfit(float(least), floor, S.size) if least < floor else _too_long()


def _by_lanczos(
    S: Any, constant: Operator, floor: float, most_terms: int, on_host: bool
) -> tuple[PolynomialRoot, Bounds] | None:
    """None unless a series of at most so many terms proves to be exact."""
    ends = extreme_eigenvalues(constant.__matmul__, _random(constant), _steps(most_terms))
    low, high = map(float, _widened(ends))
    if not (low >= floor and terms_needed(low, high, S.dtype) <= most_terms):
        return None
    root = _polynomial(S, low, high, on_host)
    return (root, (low, high)) if _is_exact(root, constant, low / high) else None


def _steps(terms: int) -> int:
    """Lanczos steps that find the least eigenvalue of an S whose series is so long."""
    return terms // 4


def _widened(ends: Array) -> tuple[Any, Any]:
    return 0.75 * ends[0], 1.02 * ends[1]


def _random(S: Operator) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(S.size, 1)).astype(S.dtype)


def _is_exact(root: PolynomialRoot, S: Operator, inverse_condition: Any) -> Any:
    return defect(root, S, _random(S)) <= epsilon(S.dtype) * (100 + 10 / inverse_condition)


def _polynomial(S: Any, low: float, high: float, on_host: bool) -> PolynomialRoot:
    series = root_series(low, high, int(terms_needed(low, high, S.dtype)), S.dtype)
    return PolynomialRoot(_argument(S, low, high, on_host), series)


def _argument(S: Any, low: Any, high: Any, on_host: bool) -> Operator:
    centre, slope = (high + low) / 2, 4 / (high - low)
    if isinstance(S, Operator):
        return Operator(_moved, S.size, (S, centre, slope), S.dtype)
    # Rounding would cancel the diagonal in some rows only, and rows of uneven length are slow.
    links = S - scipy.sparse.diags_array(S.diagonal())
    matrix = slope * (links + (1 - centre) * scipy.sparse.eye_array(S.shape[0], format="csr"))
    return wrapped(matrix, host=on_host, single=False, mesh=None)


def _moved(params: Any, block: Array) -> Array:
    S, centre, slope = params
    return slope * (S @ block - centre * block)


def _least_eigenvalue(S: Any, bound: float) -> float:
    factors = below_spectrum(S, bound, 1e-3, S.dtype)
    return factors.shift + factors.nearest(32)[0]


def _unfit(least: float, floor: float, sparse_rows: int = 0) -> InputError:
    fault = "is not positive definite" if least < -floor else "is nearly singular"
    advice = f"To cut such directions, give overlap_cutoff= (--overlap-cutoff), such as {floor:.0e}"
    if sparse_rows > LARGEST_DENSE_ROWS:
        advice = (
            "Remove the dependent basis functions: overlap_cutoff= (--overlap-cutoff) cuts "
            f"directions only of an S that is dense, or has at most {LARGEST_DENSE_ROWS:,} rows"
        )
    return InputError(
        f"the overlap S {fault}: scaled to a unit diagonal, its least eigenvalue is {least:.3g}, "
        f"and must be at least {floor:.3g}. {advice}"
    )


def _too_long() -> InputError:
    return InputError(
        "the overlap S is too ill-conditioned for a series in S, which derivatives, jit and "
        "accelerators need if S is large and not dense: give it as a dense array"
    )
