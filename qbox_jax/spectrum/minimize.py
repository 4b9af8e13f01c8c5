"""Finding a level as the zero of g_k in an interval (Section VI A)."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Array, epsilon, is_traced, numeric, positive, warn, whole_number
from ..boxes.batching import in_chunks
from ..boxes.dispatch import stable_source
from ..chain.block_chain import BlockChain, require_chain
from ..errors import ConvergenceWarning, InputError
from ..report import Report, Table, cells
from .minimizers import Point, Problem, newton, parabolic, with_optax
from .scan import branches_at

_REPEATS = {"parabolic": 100, "newton": 120, "lbfgs": 100, "adam": 800}
_OPTAX_REPEATS = 2000
_EVALUATIONS = 100  # of g_k in a typical search, which decides whether the poles are worth finding
_INTERVALS_AT_ONCE = 32  # intervals searched together all take as many repeats as the slowest
_FAILURES_NAMED = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Root(Report):
    """Where g_k is least. Each field has the shape of the batch of intervals.

    Attributes:
        energy: the result of the last repeat.
        history: one energy a repeat, along an extra last axis. In a batch or under ``jit``, a
            search that ended early is padded with its last value.
        converged: whether ``energy`` is a level: F_k = E within the tolerance, and not at a pole.
        g: g_k at ``energy``.
    """

    energy: Array
    history: Array
    converged: Array
    g: Array

    def _table(self) -> Table:
        columns = {
            "energy": cells(self.energy, ".15g"),
            "g": cells(self.g, ".2e"),
            "converged": cells(self.converged),
        }
        count = np.shape(self.history)[-1]
        return Table(f"Root after {count} repeat{'' if count == 1 else 's'}", columns)


class _Search(NamedTuple):
    point: Point
    history: jax.Array
    repeats: Array
    finished: Array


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

    The search is local: a level with little weight in P needs a narrow interval, and `solve` needs
    none. The energy is differentiable in the chain.

    Args:
        chain: from `tridiagonalize`.
        interval: a tuple (a, b) of numbers or arrays, or m intervals as an (m, 2) array or a list
            of pairs. a, b and ``branch`` broadcast.
        branch: k, counted from 0 in ascending order of F_k.
        method: ``"parabolic"`` (the paper's scheme), ``"newton"``, ``"lbfgs"``, ``"adam"``, or an
            optax optimiser, whose parameter is the energy.
        f0: the energy that makes F_k - E dimensionless.
        tol: converged means |F_k - E| <= tol (b - a), give or take rounding, and |F'_k| < 1/2.
            The parabolic scheme and Newton's go on until rounding stops them.
        repeats: the most repeats to do. The default suits the method.

    Returns:
        The level in the unit of H, with the history of the search; each field has the shape of the
        batch of intervals.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> print(f"{qj.minimize_g(chain, (0, 1), 0).energy:.10f}")
        0.3655501520
    """
    precision = require_chain(chain).scale.dtype
    a, b, branch = _batch(interval, branch, chain.dimension, precision)
    default = _default_repeats(method)
    repeats = default if repeats is None else whole_number(repeats, "repeats", 1)
    f0, tol = positive(f0, "f0"), positive(tol, "tol")
    shape = a.shape
    a, b, branch = a.ravel(), b.ravel(), branch.ravel()
    settings = jnp.asarray(f0, precision), jnp.asarray(tol, precision)
    problem = Problem(stable_source(chain, _EVALUATIONS), chain.scale, *settings, a, b, branch)
    search, converged = _minimize(problem, method, repeats, chain.dimension)
    energy = search.point.energy
    if is_traced(chain):
        energy = _level(chain, energy, jnp.asarray(branch))
    history = search.history
    if not is_traced(search):
        search, converged = jax.device_get((search, converged))
        history = jax.device_put(search.history[:, : search.repeats.max(initial=1)])
        if not converged.all():
            warn(_complaint(problem, search, converged), ConvergenceWarning)
    fields = energy, history, converged, search.point.g
    return Root(*(jnp.reshape(x, shape + x.shape[1:]) for x in fields))


def _default_repeats(method: Any) -> int:
    if isinstance(method, str) and method in _REPEATS:
        return _REPEATS[method]
    if all(callable(getattr(method, name, None)) for name in ("init", "update")):
        return _OPTAX_REPEATS
    raise InputError(
        f"method must be one of {', '.join(map(repr, _REPEATS))} or an optax optimiser "
        f"such as optax.adam(0.01), not {method!r}"
    )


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


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _minimize(batch: Problem, method: Any, repeats: int, dimension: int) -> tuple[_Search, Array]:
    batch = lax.stop_gradient(batch)

    def one(row: Array) -> tuple[_Search, Array]:
        problem = batch._replace(a=batch.a[row], b=batch.b[row], branch=batch.branch[row])
        search = _search(problem, method, repeats)
        # `_batch` cannot check traced input, so an invalid search is marked as not converged.
        valid = (problem.a < problem.b) & (problem.branch >= 0) & (problem.branch < dimension)
        return search, valid & _is_level(problem, search.point, problem.tol)

    return in_chunks(jax.vmap(one), jnp.arange(len(batch.a)), _INTERVALS_AT_ONCE)


def _is_level(problem: Problem, point: Point, tol: Array | float) -> Array:
    """F = E holds at poles too, but there F' is 2 and not 0."""
    rounding = 8 * epsilon(point.F.dtype) * problem.scale
    close = jnp.abs(point.F - point.energy) <= tol * (problem.b - problem.a) + rounding
    return close & (jnp.abs(point.dF) < 0.5)


def _search(problem: Problem, method: Any, repeats: int) -> _Search:
    scheme = {"parabolic": parabolic, "newton": newton}.get(method)
    start, repeat = scheme(problem) if scheme else with_optax(problem, method)

    def advance(carry: tuple[Any, _Search]) -> tuple[Any, _Search]:
        state, (last, history, count, _) = carry
        state, point, done = repeat(state)
        # Once F = E to rounding, a repeat that does not lower g is dropped, and ends the search.
        futile = _is_level(problem, last, 0) & ~(point.g < last.g)
        point = jax.tree.map(functools.partial(jnp.where, futile), last, point)
        return state, _Search(
            point, history.at[count].set(point.energy), count + ~futile, done | futile
        )

    def unfinished(carry: tuple[Any, _Search]) -> Array:
        return ~carry[1].finished & (carry[1].repeats < repeats)

    far = jnp.full_like(problem.a, jnp.inf)
    history = jnp.zeros(repeats, far.dtype)
    blank = _Search(Point(problem.a, far, far, far), history, jnp.int32(0), jnp.bool_(False))
    _, search = lax.while_loop(unfinished, advance, (start, blank))
    done = jnp.arange(repeats) < search.repeats
    return search._replace(history=jnp.where(done, search.history, search.point.energy))


@jax.custom_jvp
def _level(chain: BlockChain, energies: Array, branches: Array) -> Array:
    """The energies, with the derivative that F_k(E) = E and F'_k = 0 imply."""
    return energies


@_level.defjvp
def _level_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    chain, energies, branches = primals
    energies = _level(*primals)

    def values(chain: BlockChain) -> Array:
        return jax.vmap(lambda e, k: branches_at(chain, e)[0][k])(energies, branches)

    return energies, jax.jvp(values, (chain,), tangents[:1])[1]


def _complaint(problem: Problem, search: _Search, converged: Array) -> str:
    def cause(row: int) -> str:
        a, b = problem.a[row], problem.b[row]
        energy, F, dF, g = (field[row] for field in search.point)
        place = f"branch {problem.branch[row]} on [{a:.10g}, {b:.10g}]"
        if abs(dF - 2) < 0.5 and abs(F - energy) <= 2 * (b - a):
            return (
                f"{place} ended at a pole of the Q box, near E = {energy:.10g} (F' = {dF:.3g}); "
                "choose an interval without it"
            )
        if search.finished[row]:
            return (
                f"{place} has a minimum that is no root (g = {g:.3g} at E = {energy:.10g}); "
                "try another branch or interval, or qj.solve, which needs neither"
            )
        return (
            f"{place} ran out of repeats after {search.repeats[row]}, with |F - E| = "
            f"{abs(F - energy):.3g}; raise repeats or narrow the interval"
        )

    failed = np.flatnonzero(~converged)
    where = f" on {len(failed)} of {len(converged)} intervals" if len(converged) > 1 else ""
    return f"minimize_g did not converge{where}: " + ". ".join(map(cause, failed[:_FAILURES_NAMED]))
