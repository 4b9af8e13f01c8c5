"""The schemes that minimise one g_k on one interval. Each gives a first state and a step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, epsilon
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
    """One branch on [a, b]. ``scale`` is the size of H."""

    source: Poles | BlockChain
    scale: Array
    f0: Array
    tol: Array
    a: Array
    b: Array
    branch: Array

    def resolution(self, energy: Array) -> Array:
        """The smallest step that rounding leaves visible. It stays positive at E = 0."""
        return epsilon(energy.dtype) * (jnp.abs(energy) + jnp.minimum(self.b - self.a, self.scale))


Repeat = Callable[[Any], tuple[Any, Point, Array]]
"""From a state: the next state, the repeat's result, and whether to stop."""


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


def parabolic(problem: Problem) -> tuple[Any, Repeat]:
    """The five-point scheme of Section VI, steps (ii) to (v).

    Near a level sqrt(g) is proportional to |E - level|, so each pair of five equally spaced
    energies, Eq. (VI.24), gives an estimate

        E_ij = (E_i sqrt(g_j) + E_j sqrt(g_i)) / (sqrt(g_i) + sqrt(g_j))        (VI.25)

    The two neighbours of the best estimate bound the next interval, Eq. (VI.26).
    """
    points_at = jax.vmap(lambda energy: _point(problem, energy))
    i, j = np.triu_indices(5, 1)

    def repeat(interval: tuple[Array, Array]) -> tuple[Any, Point, Array]:
        a, b = interval
        E = jnp.linspace(a, b, 5)
        height = jnp.sqrt(points_at(E).g)
        total = height[i] + height[j]
        # The paper's E_ij, arranged so that rounding cannot move it out of [E_i, E_j].
        u = jnp.sort(E[i] + (E[j] - E[i]) * (height[i] / jnp.where(total > 0, total, 1)))
        points = points_at(u)
        m = jnp.argmin(points.g)
        edges = jnp.concatenate([a[None], u, b[None]])
        a, b = edges[m], edges[m + 2]
        return (a, b), jax.tree.map(lambda x: x[m], points), b - a <= 4 * problem.resolution(u[m])

    return (problem.a, problem.b), repeat


def newton(problem: Problem) -> tuple[Any, Repeat]:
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

    first, width = _start(problem), problem.b - problem.a
    spacing = width / (_STARTING_POINTS - 1)
    low = jnp.maximum(first.point.energy - spacing, problem.a)
    high = jnp.minimum(first.point.energy + spacing, problem.b)
    return (first, low, high, width, width), repeat


def with_optax(problem: Problem, method: Any) -> tuple[Any, Repeat]:
    """Steps of ``"lbfgs"``, ``"adam"`` or an optax optimiser, clipped to the interval.

    A user's optimiser sees g(E) itself. Ours see x = (E - start) / (b - a) and a g of unit
    curvature, so their settings suit every unit of energy.
    """
    import optax

    first, width = _start(problem), problem.b - problem.a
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
        # A margin, so that the energy is within the tolerance too, and not only F - E.
        solved = jnp.abs(point.F - point.energy) <= 1e-3 * problem.tol * width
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
