"""The schemes that minimise g_k on a batch of intervals. Each gives a first state and a step.

The parabolic scheme needs only values of g, and runs in NumPy or in JAX. The others take dg/dE
from JAX, and are written for one interval.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, epsilon, namespace
from ..boxes import lanes
from ..boxes.pole_sum import Poles
from ..chain.block_chain import BlockChain
from .scan import branches_at, g_k

_STARTING_POINTS = 9


class Point(NamedTuple):
    """One branch at one energy."""

    energy: Array
    F: Array
    dF: Array
    g: Array


class Model(NamedTuple):
    """A point with dg/dE, and the Gauss-Newton d2g/dE2, which is exact at a level."""

    point: Point
    slope: Array
    curvature: Array


class Problem(NamedTuple):
    """A branch on [a, b]. In a batch, all but the source have shape (m,).

    ``scale`` is the size of H.
    """

    source: Poles | BlockChain
    scale: Array
    f0: Array
    a: Array
    b: Array
    branch: Array

    def take(self, rows: Any) -> "Problem":
        return Problem(self.source, *(field[rows] for field in self[1:]))

    def resolution(self, energy: Array) -> Array:
        """The smallest step that rounding leaves visible. It stays positive at E = 0."""
        size = namespace(self, energy).minimum(self.b - self.a, self.scale)
        return epsilon(energy.dtype) * (abs(energy) + size)


Repeat = Callable[[Any], tuple[Any, Point, Array]]
"""From a state: the next state, the repeat's result, and whether to stop."""

_EACH_ROW = Problem(None, 0, 0, 0, 0, 0)  # type: ignore[arg-type]


def scheme(batch: Problem, method: Any) -> tuple[Any, Repeat]:
    """The first state and the step of a method, for a batch."""
    if method == "parabolic":
        return parabolic(batch)

    def of_row(problem: Problem, first: Model) -> tuple[Any, Repeat]:
        return newton(problem, first) if method == "newton" else with_optax(problem, first, method)

    firsts = jax.vmap(_start, (_EACH_ROW,))(batch)
    start = jax.vmap(lambda *row: of_row(*row)[0], (_EACH_ROW, 0))(batch, firsts)
    step = jax.vmap(lambda problem, first, x: of_row(problem, first)[1](x), (_EACH_ROW, 0, 0))
    return start, lambda state: step(batch, firsts, state)


def _points(batch: Problem, energies: Array) -> Point:
    """Each branch of a batch at a row of energies."""
    if namespace(batch, energies) is not np:
        return jax.vmap(jax.vmap(_point, (None, 0)), (_EACH_ROW, 0))(batch, energies)
    assert isinstance(batch.source, Poles)
    places = np.arange(energies.size), np.repeat(batch.branch, energies.shape[1])
    F, dF = (
        x[places].reshape(energies.shape) for x in lanes.branches(batch.source, energies.ravel())
    )
    return Point(energies, F, dF, g_k(F, dF, energies, batch.f0[:, None]))


@jax.jit
def _point(problem: Problem, energy: Array) -> Point:
    F, dF = (values[problem.branch] for values in branches_at(problem.source, energy))
    return Point(energy, F, dF, g_k(F, dF, energy, problem.f0))


@jax.jit
def _model(problem: Problem, energy: Array) -> Model:
    point, tangent = jax.jvp(lambda e: _point(problem, e), (energy,), (jnp.ones_like(energy),))
    return Model(point, tangent.g, 2 * (((point.dF - 1) / problem.f0) ** 2 + tangent.dF**2))


def _start(problem: Problem) -> Model:
    """The best of a few equally spaced points."""
    grid = jnp.linspace(problem.a, problem.b, _STARTING_POINTS)
    models = jax.vmap(_model, (None, 0))(problem, grid)
    return jax.tree.map(lambda x: x[jnp.argmin(models.point.g)], models)


def parabolic(batch: Problem) -> tuple[Any, Repeat]:
    """The five-point scheme of Section VI, steps (ii) to (v).

    Near a level sqrt(g) is proportional to |E - level|, so each pair of five equally spaced
    energies, Eq. (VI.24), gives an estimate

        E_ij = (E_i sqrt(g_j) + E_j sqrt(g_i)) / (sqrt(g_i) + sqrt(g_j))        (VI.25)

    The two neighbours of the best estimate bound the next interval, Eq. (VI.26).
    """
    xp, (i, j) = namespace(batch), np.triu_indices(5, 1)
    rows = np.arange(len(batch.a))

    def repeat(interval: tuple[Array, Array]) -> tuple[Any, Point, Array]:
        a, b = interval
        E = xp.linspace(a, b, 5, axis=1)
        height = xp.sqrt(_points(batch, E).g)
        total = height[:, i] + height[:, j]
        # The paper's E_ij, arranged so that rounding cannot move it out of [E_i, E_j].
        u = xp.sort(E[:, i] + (E[:, j] - E[:, i]) * (height[:, i] / xp.where(total > 0, total, 1)))
        points = _points(batch, u)
        m = xp.argmin(points.g, axis=1)
        edges = xp.hstack([a[:, None], u, b[:, None]])
        a, b, best = edges[rows, m], edges[rows, m + 2], Point(*(x[rows, m] for x in points))
        return (a, b), best, b - a <= 4 * batch.resolution(best.energy)

    return (batch.a, batch.b), repeat


def newton(problem: Problem, first: Model) -> tuple[Any, Repeat]:
    """Newton steps on g. Bisection replaces one that leaves the bracket or shrinks too slowly."""

    def repeat(state: tuple[Model, Array, Array, Array, Array]) -> tuple[Any, Point, Array]:
        model, low, high, last, before_last = state
        energy = model.point.energy
        low, high = (
            jnp.where(model.slope < 0, energy, low),
            jnp.where(model.slope > 0, energy, high),
        )
        step = -model.slope / model.curvature
        safe = (low <= energy + step) & (energy + step <= high) & (2 * jnp.abs(step) <= before_last)
        step = jnp.where(safe, step, (low + high) / 2 - energy)
        model = _model(problem, energy + step)
        done = jnp.abs(step) <= 4 * problem.resolution(energy)
        return (model, low, high, jnp.abs(step), last), model.point, done

    width = problem.b - problem.a
    spacing = width / (_STARTING_POINTS - 1)
    low = jnp.maximum(first.point.energy - spacing, problem.a)
    high = jnp.minimum(first.point.energy + spacing, problem.b)
    return (first, low, high, width, width), repeat


def with_optax(problem: Problem, first: Model, method: Any) -> tuple[Any, Repeat]:
    """Steps of ``"lbfgs"``, ``"adam"`` or an optax optimiser, clipped to the interval.

    A user's optimiser sees g(E) itself. Ours see x = (E - start) / (b - a) and a g of unit
    curvature, so their settings suit every unit of energy.
    """
    import optax

    width = problem.b - problem.a
    ours = isinstance(method, str)
    origin, unit = (first.point.energy, width) if ours else (0, 1)
    height = jnp.where(ours & (first.curvature > 0), first.curvature * unit**2, 1)
    if method == "lbfgs":
        method = optax.lbfgs(memory_size=1)  # in one dimension older pairs have no effect
    elif method == "adam":
        # Adam's steps stay as long as its rate, so the rate must fall as fast as the error should.
        method = optax.adam(optax.exponential_decay(0.05, 1, 0.95), b1=0.5, b2=0.9, eps=1e-30)
    optimiser = optax.with_extra_args_support(method)
    low, high = (problem.a - origin) / unit, (problem.b - origin) / unit

    def model_at(x: Array) -> Model:
        return _model(problem, jnp.clip(origin + unit * x, problem.a, problem.b))

    def scaled(model: Model) -> tuple[Array, Array]:
        return model.point.g / height, model.slope * unit / height

    # Optax asks for a gradient. This rule gives it the forward-mode slope, which needs no tape.
    @jax.custom_jvp
    def objective(x: Array) -> Array:
        return scaled(model_at(x))[0]

    @objective.defjvp
    def objective_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (x,), (value, slope) = primals, scaled(model_at(*primals))
        return value, jnp.where((low <= x) & (x <= high), slope, 0) * tangents[0]

    def repeat(state: tuple[Array, Model, Any]) -> tuple[Any, Point, Array]:
        x, model, memory = state
        value, slope = scaled(model)
        step, memory = optimiser.update(
            slope, memory, x, value=value, grad=slope, value_fn=objective
        )
        x = jnp.clip(optax.apply_updates(x, jnp.where(jnp.isnan(step), 0, step)), low, high)
        model = model_at(x)
        point = model.point
        solved = jnp.abs(point.F - point.energy) <= problem.resolution(point.energy)
        blocked = ((x == low) & (model.slope > 0)) | ((x == high) & (model.slope < 0))
        flat = model.slope**2 <= epsilon(x.dtype) * point.g * model.curvature
        # A user's optimiser may rest on purpose, as in a warm-up.
        stalled = ours & (jnp.abs(step) * unit <= problem.resolution(point.energy))
        return (x, model, memory), point, solved | (blocked & (x == state[0])) | flat | stalled

    x = (first.point.energy - origin) / unit
    return (x, first, _strongly_typed(optimiser.init(x))), repeat


def _strongly_typed(tree: Any) -> Any:
    """Weak types in a loop's state make JAX trace its body twice."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, x.dtype) if getattr(x, "weak_type", False) else x, tree
    )
