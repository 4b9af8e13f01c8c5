"""Fitting an interaction to levels.

With the states held fixed, a level is linear in the elements, and has its true gradient (Hellmann
and Feynman). So optax takes its many steps on that cheap model, and H is diagonalised once a round.
"""

import dataclasses
import functools
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ...arrays import Array, numeric, positive, warn, whole_number
from ...errors import ConvergenceWarning, InputError
from ...report import Report, Table, cells
from ..files import Level, load_levels
from ..hamiltonian import census, dimension, hamiltonian
from ..interaction import Interaction
from ..levels import halved
from ..levels import levels as lowest_levels
from ..nucleus import Nucleus
from .parameters import linear_model

_STEPS = 2000
_STATE_TOLERANCE = 1e-9
"""A gradient errs by the residual of its state, and not by the square as a level does."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Report):
    """A fitted interaction. Energies are in MeV.

    Attributes:
        parameters: those of a function that was fitted; None for an interaction.
        levels: as they were given.
        energies, residuals: the fitted value of each, and that less the given one.
        history: the weighted rms of the residuals, at the start and after each round.
        converged: whether no parameter can bring the levels nearer by more than ``tol``. That marks
            a local minimum, and not a good fit.
    """

    interaction: Interaction
    parameters: Any
    levels: tuple[Level, ...]
    energies: np.ndarray
    residuals: np.ndarray
    history: np.ndarray
    converged: bool
    notes: tuple[str, ...]

    def _table(self) -> Table:
        signs = {1: "+", -1: "-", None: ""}
        columns = {
            "nucleus": [str(level.nucleus) for level in self.levels],
            "J": [halved(level.two_j) + signs[level.parity] for level in self.levels],
            "fitted E, MeV": cells(self.energies, ".6f"),
            "residual": cells(self.residuals, ".6f"),
        }
        title = (
            f"Fit of {len(self.levels)} levels: rms {self.history[-1]:.3g} MeV, from "
            f"{self.history[0]:.3g}; {'converged' if self.converged else 'not converged'}"
        )
        return Table(title, columns, self.notes)


def fit(
    interaction: Interaction | Callable[[Any], Interaction],
    levels: Sequence[Level] | str | os.PathLike[str],
    *,
    free: Any = None,
    isospin: bool = False,
    start: Any = None,
    optimizer: Any = None,
    rounds: int = 50,
    tol: float = 1e-6,
) -> Fit:
    """Minimise the squares of the levels' residuals, weighted by 1 / error^2.

    Args:
        interaction: where to start; or a JAX function from any pytree of parameters to one.
        levels: a list of `Level`, or a file of them, with energies from the core. Those of one
            nucleus, parity and J stand for the lowest such levels, in order. One without J takes
            the lowest that is left; one without an error gets the largest that is given.
        free: ``"one_body"``, ``"two_body"``, or a list of these and of labels such as
            ``(0, 0, 0, 0, 2)``. By default every number that the interaction lists.
        isospin: change the free elements and their partners in a way that conserves isospin.
        start: the first parameters, for a function.
        optimizer: any of optax; by default L-BFGS.
        rounds: the most times that the nuclei are diagonalised anew.
        tol: in MeV; see ``converged`` in `Fit`.
    """
    rounds, tol = whole_number(rounds, "rounds"), positive(tol, "tol")
    if isinstance(interaction, Interaction) and start is None:
        model, first = linear_model(interaction, free, isospin)
    elif callable(interaction) and start is not None and free is None and not isospin:
        model, first = interaction, jax.tree.map(lambda x: numeric(x, "start") * 1.0, start)
    else:
        raise InputError(
            "fit takes an Interaction, with free= and isospin=, or a function that returns one, "
            "with start="
        )
    flat, unravel = ravel_pytree(first)
    built = jax.jit(lambda x: model(unravel(x)))
    if not isinstance(sample := built(flat), Interaction):
        raise InputError(f"the function must return an Interaction, not {type(sample).__name__}")
    data = _Data(sample, load_levels(levels) if isinstance(levels, str | os.PathLike) else levels)
    linearised, descend = _compiled(lambda x: _numbers(built(x)), optimizer)

    def at(x: Array) -> _Point:
        return data.point(jax.device_get(built(x)), np.asarray(x))

    point, damping = at(flat), 0.0
    slopes, history = data.slopes(point), [point.rms]
    for remaining in range(rounds, -1, -1):
        jacobian = np.asarray(linearised(point.x, slopes))
        if (converged := _is_stationary(jacobian, point.misfit, tol)) or not remaining:
            break
        step, hoped = jax.device_get(descend(point.x, point.misfit, slopes, damping))
        if not step.any():
            break
        trial = at(point.x + step)
        # Levenberg and Marquardt's damping keeps the steps where fixed states are a fair model.
        promised, gained = point.rms**2 - hoped, point.rms**2 - trial.rms**2
        poor = gained < promised / 4
        damping = max(4 * damping, promised / (step @ step)) if poor else damping / 4
        if gained > 0:
            point, slopes = trial, data.slopes(trial)
        history.append(point.rms)
    converged, notes = converged and point.converged, []
    if (rank := np.linalg.matrix_rank(jacobian, rtol=1e-6)) < len(flat):
        notes.append(f"the levels fix only {rank} combinations of the {len(flat)} parameters")
    if not converged:
        notes.append(
            f"the fit has not converged in {len(history) - 1} rounds: allow more, free fewer "
            "numbers, or try another optimiser"
        )
        warn(notes[-1], ConvergenceWarning)
    parameters = None if start is None else jax.device_get(unravel(jnp.asarray(point.x)))
    shown = point.energies, point.energies - data.targets, np.array(history)
    return Fit(point.interaction, parameters, data.levels, *shown, converged, tuple(notes))


class _Point(NamedTuple):
    x: np.ndarray
    interaction: Interaction
    energies: np.ndarray
    misfit: np.ndarray  # the residuals, weighted so that their norm is the rms
    states: dict[int, np.ndarray]
    converged: bool

    @property
    def rms(self) -> float:
        return float(np.linalg.norm(self.misfit))


class _Sector:
    """The listed levels of one nucleus and parity, as rows of the list and their 2J, ascending."""

    def __init__(
        self, sample: Interaction, nucleus: Nucleus, parity: int, spins: dict[int, int | None]
    ) -> None:
        self.nucleus, self.spins, self.count = nucleus, spins, len(spins)
        known = [two_j for two_j in spins.values() if two_j is not None]
        # No level has J below M, and a larger M has fewer states.
        two_m = min(known) if len(known) == len(spins) else None
        self.basis: dict[str, Any] = {"parity": parity, "two_m": two_m}

        def states(two_m: int | None) -> int:
            try:
                return dimension(sample, nucleus, parity=parity, two_m=two_m)
            except InputError:
                return 0

        for two_j, wanted in (Counter(known) | Counter({None: len(spins)})).items():
            there = states(two_m) if two_j is None else states(two_j) - states(two_j + 2)
            if wanted > there:
                which = "" if two_j is None else f"J = {halved(two_j)} and "
                raise InputError(
                    f"{nucleus.name} has {there} levels with {which}parity {parity:+d} in this "
                    f"valence space, but the list has {wanted}"
                )

    def match(self, interaction: Interaction) -> tuple[Any, dict[int, int]]:
        """Enough of the lowest levels, and the one that each row stands for."""
        while True:
            found = lowest_levels(
                interaction, self.nucleus, self.count, tol=_STATE_TOLERANCE, **self.basis
            )
            left, places = list(range(len(found.two_j))), {}
            for row, two_j in sorted(self.spins.items(), key=lambda item: item[1] is None):
                for place in [k for k in left if two_j in (None, found.two_j[k])][:1]:
                    places[row] = place
                    left.remove(place)
            if len(places) == len(self.spins):
                return found, places
            if self.count >= found.dimension:
                raise InputError(f"levels of {self.nucleus.name} have no sharp J to be matched by")
            self.count *= 2


class _Data:
    def __init__(self, sample: Interaction, levels: Sequence[Level]) -> None:
        self.levels = tuple(levels)
        if not self.levels or not all(isinstance(level, Level) for level in self.levels):
            raise InputError("levels must be a file, or a list of at least one qj.nuclear.Level")
        self.targets = numeric([level.energy for level in self.levels], "the levels' energies")
        errors = [level.error for level in self.levels]
        known = [positive(error, "the error of a level") for error in errors if error is not None]
        weights = 1 / np.array([error or max(known, default=1.0) for error in errors])
        self.weights = weights / np.linalg.norm(weights)
        groups: dict[tuple[Nucleus, int], dict[int, int | None]] = defaultdict(dict)
        for row in np.argsort(self.targets, kind="stable").tolist():
            level = self.levels[row]
            two_j = None if level.two_j is None else whole_number(level.two_j, "two_j")
            parity = census(sample, level.nucleus, level.parity, None, None).sector.parity
            groups[Nucleus.of(level.nucleus), parity][row] = two_j
        self.sectors = [_Sector(sample, *key, spins) for key, spins in groups.items()]

    def point(self, interaction: Interaction, x: np.ndarray) -> _Point:
        energies, states, converged = np.zeros(len(self.levels)), {}, True
        for sector in self.sectors:
            found, places = sector.match(interaction)
            converged &= bool(found.converged.all())
            for row, place in places.items():
                energies[row], states[row] = found.energies[place], found.states[:, place].copy()
        misfit = self.weights * (energies - self.targets)
        return _Point(x, interaction, energies, misfit, states, converged)

    def slopes(self, point: _Point) -> np.ndarray:
        """The derivatives of the misfit by the elements; shape (levels, elements)."""
        rows = {}
        for sector in self.sectors:
            for row in sector.spins:
                slope = _slope(point.interaction, point.states[row], sector.nucleus, **sector.basis)
                rows[row] = self.weights[row] * np.asarray(slope)
        return np.array([rows[row] for row in range(len(rows))])


def _numbers(interaction: Interaction) -> Array:
    return jnp.concatenate([interaction.one_body, interaction.two_body])


@functools.partial(jax.jit, static_argnames=("nucleus", "parity", "two_m"))
def _slope(
    interaction: Interaction, state: Array, nucleus: Nucleus, parity: int, two_m: int | None
) -> Array:
    def energy(varied: Interaction) -> Array:
        return state @ (hamiltonian(varied, nucleus, parity=parity, two_m=two_m) @ state)

    return _numbers(jax.grad(energy)(interaction))


def _is_stationary(jacobian: np.ndarray, misfit: np.ndarray, tol: float) -> bool:
    """A parameter that hardly acts has only noise for a direction, so its length has a floor."""
    lengths = np.linalg.norm(jacobian, axis=0)
    floor = 1e-3 * lengths.max(initial=0)
    return bool((abs(misfit @ jacobian) <= tol * np.maximum(lengths, floor)).all())


def _compiled(
    numbers: Callable[[Array], Array], optimizer: Any
) -> tuple[Callable[..., Array], Callable[..., tuple[Array, Array]]]:
    """With the states held fixed: the Jacobian; and the best step, with its mean square."""
    import optax

    if optimizer is None:
        optimizer = optax.lbfgs(memory_size=30)
    elif not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be one of optax, as optax.adam(0.01), not {optimizer!r}")
    optimizer = optax.with_extra_args_support(optimizer)

    def descend(origin: Array, misfit: Array, slopes: Array, damping: Array) -> tuple[Array, Array]:
        offset = misfit - slopes @ numbers(origin)

        def loss(x: Array) -> Array:
            return jnp.sum((offset + slopes @ numbers(x)) ** 2) + damping * jnp.sum(
                (x - origin) ** 2
            )

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, x, value, slope, memory, best, least = state
            change, memory = optimizer.update(
                slope, memory, x, value=value, grad=slope, value_fn=loss
            )
            value, slope = jax.value_and_grad(loss)(x := x + change)
            best, least = jnp.where(value < least, x, best), jnp.fmin(value, least)
            return count + 1, x, value, slope, memory, best, least

        value, slope = jax.value_and_grad(loss)(origin)
        small = 1e-6 * jnp.linalg.norm(slope)
        *_, best, least = jax.lax.while_loop(
            lambda state: (state[0] < _STEPS) & (jnp.linalg.norm(state[3]) > small),
            advance,
            (0, origin, value, slope, optimizer.init(origin), origin, value),
        )
        return best - origin, least - damping * jnp.sum((best - origin) ** 2)

    return jax.jit(jax.jacrev(lambda x, slopes: slopes @ numbers(x))), jax.jit(descend)
