"""Fitting an interaction to levels.

With the states held fixed, a level is linear in the elements, and has its true gradient (Hellmann
and Feynman). So optax takes its many steps on that cheap model, and H is diagonalised once a round.
"""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ...base.arrays import Array, numeric, positive, warn, whole_number
from ...base.errors import ConvergenceWarning, InputError
from ...base.report import Report, Table, cells
from ..files import Excitation, Level, load_levels
from ..interaction import Interaction
from ..labels import halved
from .data import Data, Point, all_elements
from .parameters import linear_model

_STEPS = 2000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Report):
    """A fitted interaction. Energies are in MeV.

    Attributes:
        parameters: those of a function that was fitted; None for an interaction.
        levels: as they were given.
        energies, residuals: the fitted value of each, counted as it was given, and that less the
            given one.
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
            "counted from": [
                "ground state" if isinstance(level, Excitation) else "core" for level in self.levels
            ],
            "fitted E, MeV": cells(self.energies, ".6f"),
            "residual": cells(self.residuals, ".6f"),
        }
        if "ground state" not in columns["counted from"]:
            del columns["counted from"]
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
        levels: a list of `Level`, or a file of them, with energies from the core, or of
            `Excitation`. Those of one nucleus, parity and J stand for the lowest such levels, in
            order. One without J takes the lowest that is left; one without an error gets the
            largest that is given. The ground state is the nucleus's lowest `Level`, or else its
            `Excitation` of 0, or else is added with a note.
        free: ``"one_body"``, ``"two_body"``, or a list of these and of labels such as
            ``(0, 0, 0, 0, 2)``. By default every number that the interaction lists.
        isospin: change the free elements and their partners in a way that conserves isospin.
        start: the first parameters, for a function.
        optimizer: any of optax; by default L-BFGS.
        rounds: the most times that the nuclei are diagonalised anew.
        tol: in MeV; see ``converged`` in `Fit`.

    Returns:
        A `Fit`, with the fitted ``interaction`` and the residual of each level, in MeV.

    Examples:
        >>> shell = qj.nuclear.pairing("0f7/2", core=(20, 20))
        >>> found = qj.nuclear.fit(shell, [qj.nuclear.Level("42Ca", -5.0)], free="one_body")
        >>> print(qj.nuclear.levels(found.interaction, "42Ca", 1).energies.round(4))
        [-5.]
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
    data = Data(sample, load_levels(levels) if isinstance(levels, str | os.PathLike) else levels)
    linearised, descend = _compiled(lambda x: all_elements(built(x)), optimizer)

    def at(x: Array) -> Point:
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
    converged, notes = converged and point.converged, list(data.notes)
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
