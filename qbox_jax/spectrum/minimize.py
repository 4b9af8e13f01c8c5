"""Finding a level as the zero of g_k in an interval (Section VI A)."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, frozen, is_traced, namespace, numeric, positive, warn, whole_number
from ..base.errors import ConvergenceWarning, InputError
from ..boxes.dispatch import stable_source
from ..chain.block_chain import BlockChain, split_tangent
from .accuracy import Verdict, judge, reason
from .minimizers import Problem
from .root import Root, root_of
from .search import Search, default_repeats, minimise

_EVALUATIONS = 100  # of g_k in a typical search, which decides whether the poles are worth finding
_FAILURES_NAMED = 3


def minimize_g(
    chain: BlockChain,
    interval: Any,
    branch: Any,
    method: Any = "parabolic",
    *,
    f0: float = 1.0,
    tol: float = 1e-10,
    repeats: int | None = None,
) -> Root:
    """Minimise g_k = ((F_k - E) / f0)^2 + F'_k^2, Eq. (VI.15), on intervals of one level each.

    The search is local: a level with little weight in P needs a narrow interval, which
    `find_levels` chooses by itself. The energy has a first derivative with respect to H, which is
    NaN if the search did not end at a level of the chain.

    Args:
        chain: from `tridiagonalize`.
        interval: a tuple (a, b) of numbers or arrays, or m intervals as an (m, 2) array or a list
            of pairs. a, b and ``branch`` broadcast.
        branch: k, counted from 0 in ascending order of F_k.
        method: ``"parabolic"`` (the paper's scheme), ``"newton"``, ``"lbfgs"``, ``"adam"``, or an
            optax optimiser, whose parameter is the energy.
        f0: the energy that makes F_k - E dimensionless.
        tol: the error that ``converged`` allows, relative to the distance to the next level, or to
            b - a if that is less. The search itself goes on until rounding stops it.
        repeats: the most repeats to do. The default suits the method.

    Returns:
        The level in the unit of H, with the history of the search; each field has the shape of the
        batch of intervals.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> print(f"{qj.minimize_g(chain, (0, 1), 0).energy:.10f}")
        0.3655501520
    """
    fixed = frozen(split_tangent(chain)[0])
    precision = fixed.scale.dtype
    a, b, branch = _batch(frozen(interval), branch, fixed.dimension, precision)
    default = default_repeats(method)
    repeats = default if repeats is None else whole_number(repeats, "repeats", 1)
    f0, tol = frozen((positive(f0, "f0"), positive(tol, "tol")))
    shape, xp = a.shape, namespace(fixed, a, b, branch, f0)
    a, b, branch = (xp.asarray(x).ravel() for x in (a, b, branch))
    scale, f0 = (xp.full(a.shape, xp.asarray(x), precision) for x in (fixed.scale, f0))
    batch = Problem(stable_source(fixed, _EVALUATIONS), scale, f0, a, b, branch)
    search = minimise(batch, method, repeats)
    verdict = judge(fixed, search.point.energy, tol, b - a)
    # `_batch` cannot check traced input, so an invalid search is marked as not converged.
    valid = (a < b) & (branch >= 0) & (branch < fixed.dimension)
    verdict = verdict._replace(found=verdict.found & valid)
    notes: tuple[str, ...] = ()
    if not is_traced(verdict) and not verdict.converged.all():
        notes = (_complaint(fixed, batch, search, verdict),)
        warn(notes[0], ConvergenceWarning)
    return root_of(chain, search, branch, verdict, shape, notes)


def _batch(interval: Any, branch: Any, dimension: int, precision: np.dtype) -> tuple[Array, ...]:
    """a, b and the branch, checked and broadcast to one shape."""
    if isinstance(interval, tuple) and len(interval) == 2:
        a, b = (numeric(end, "the interval") for end in interval)
    else:
        pairs = numeric(interval, "the interval")
        if pairs.shape[-1:] != (2,):
            raise InputError(
                f"the interval must be (a, b) or an (m, 2) array, but has shape {pairs.shape}"
            )
        a, b = pairs[..., 0], pairs[..., 1]
    if "c" in (a.dtype.kind, b.dtype.kind):
        raise InputError("the interval must be real, not complex")
    branch = numeric(branch, "branch")
    if branch.dtype.kind not in "iu":
        raise InputError(f"branch must be an integer, not {branch.dtype}")
    if not is_traced(branch) and (outside := branch[(branch < 0) | (branch >= dimension)]).size:
        raise InputError(
            f"branch {outside[0]} is out of range: a model space of dimension {dimension} has "
            f"branches 0 to {dimension - 1}"
        )
    try:
        shape = np.broadcast_shapes(a.shape, b.shape, branch.shape)
    except ValueError:
        raise InputError(
            f"a, b and branch must broadcast, but have shapes {a.shape}, {b.shape} and "
            f"{branch.shape}"
        ) from None
    a, b, branch = (
        (jnp if is_traced(x) else np).broadcast_to(x, shape)
        for x in (a.astype(precision), b.astype(precision), branch.astype(np.int32))
    )
    if not is_traced(a, b) and (a >= b).any():
        place = np.unravel_index(np.argmax(a >= b), shape)
        where = f" at index {', '.join(map(str, place))}" if place else ""
        fault = "reversed" if a[place] > b[place] else "empty"
        raise InputError(f"the interval ({a[place]}, {b[place]}){where} is {fault}: it needs a < b")
    return a, b, branch


def _complaint(chain: BlockChain, problem: Problem, search: Search, verdict: Verdict) -> str:
    def cause(row: int) -> str:
        a, b = problem.a[row], problem.b[row]
        energy, F, dF, g = (field[row] for field in search.point)
        place = f"branch {problem.branch[row]} on [{a:.10g}, {b:.10g}]"
        if verdict.found[row]:
            why = reason(chain, verdict.deep[row])
            return f"{place} has a level of the chain at E = {energy:.10g}, but {why}"
        if abs(dF - 2) < 0.5 and abs(F - energy) <= 2 * (b - a):
            return (
                f"{place} ended at a pole of the Q box, near E = {energy:.10g} (F' = {dF:.3g}); "
                "choose an interval without it"
            )
        if search.finished[row]:
            return (
                f"{place} has a minimum that is no root (g = {g:.3g} at E = {energy:.10g}); "
                "try another branch or interval, or qj.find_levels, which needs neither"
            )
        return (
            f"{place} ran out of repeats after {search.repeats[row]}, with |F - E| = "
            f"{abs(F - energy):.3g}; raise repeats or narrow the interval"
        )

    converged = verdict.converged
    failed = np.flatnonzero(~converged)
    where = f" on {len(failed)} of {len(converged)} intervals" if len(converged) > 1 else ""
    return f"minimize_g did not converge{where}: " + ". ".join(map(cause, failed[:_FAILURES_NAMED]))
