"""The classic iterations for H_eff, each with its history and a check of what it reached."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import Array, epsilon, is_traced, numeric, one_of, positive, warn, whole_number
from ..base.errors import ConvergenceWarning, InputError
from ..base.report import Report, Table, cells
from ..boxes.pole_sum import poles_of
from ..chain.block_chain import BlockChain, split_tangent
from ..chain.truncation import chi_residuals
from ..operators.probe import Scales
from ..spectrum.accuracy import judge, nearest_levels, reason
from . import schemes
from .schemes import Breakdown, PoleForm, Steps

_SCHEMES = {
    "self_consistent": schemes.self_consistent,
    "krenciglowa_kuo": schemes.krenciglowa_kuo,
    "lee_suzuki": schemes.lee_suzuki,
    "extended_krenciglowa_kuo": schemes.extended_krenciglowa_kuo,
    "zbox": schemes.zbox,
}
_ONE_ENERGY = ("lee_suzuki", "extended_krenciglowa_kuo")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Iteration(Report):
    """Where an iteration ended. Every number is finite, whether it converged or not.

    Attributes:
        matrix: the last non-Hermitian H_eff, shape (d, d).
        energies: its levels, ascending (their real parts, if it has not converged).
        weights: <psi|P|psi> of each state.
        residuals: |H psi - E psi| of each state, with what leaves the end of a truncated chain.
        history: the levels after each step, shape (steps, d).
        converged: whether ``matrix`` solves the decoupling equation of the whole H, and its levels
            are those of H, to the accuracy asked.
        method: the name of the iteration.
        notes: why it did not converge.
    """

    matrix: Array
    energies: Array
    weights: Array
    residuals: Array
    history: Array
    converged: bool
    method: str = dataclasses.field(metadata={"static": True})
    notes: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def _table(self) -> Table:
        outcome, steps = "converged" if self.converged else "not converged", len(self.history)
        columns = {
            "energy": cells(self.energies, ".13g"),
            "weight in P": cells(self.weights, ".6g"),
            "residual": cells(self.residuals, ".1e"),
        }
        title = f"Iteration {self.method}: {outcome} after {steps} step{'s' * (steps != 1)}"
        return Table(title, columns, self.notes)


def iterate(
    chain: BlockChain,
    method: str,
    *,
    start: Any = None,
    tol: float = 1e-10,
    max_iterations: int = 1000,
) -> Iteration:
    """Iterate towards the non-Hermitian H_eff. The method and the start decide which states it has.

    This runs in NumPy. To choose the states, or for jit and derivatives, use
    `effective_hamiltonian`.

    Args:
        chain: from `tridiagonalize`.
        method: ``"self_consistent"``, Eq. (II.19), ``"krenciglowa_kuo"`` and
            ``"extended_krenciglowa_kuo"`` tend to the states with most weight in P;
            ``"lee_suzuki"`` to those nearest ``start``; ``"zbox"`` (Section V) to a level near the
            start of each branch, whatever its weight.
        start: one energy, or one for each branch, from the lowest up; by default the levels of PHP.
            ``"lee_suzuki"`` and ``"extended_krenciglowa_kuo"`` expand Q about a single energy, by
            default the mean of those levels.
        tol: the error of a level, relative to the distance to the next one; and the residual,
            relative to the width of the spectrum or to 100 times what P sees of it, if less.
        max_iterations: the most steps to take.

    Returns:
        The last H_eff, of shape (d, d) and in the unit of H, with the levels after each step.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> print(qj.iterate(chain, "krenciglowa_kuo").energies.round(4))
        [0.3656 2.9994]
    """
    if is_traced(chain, start, tol):
        raise InputError("iterate does not run under jit, vmap or grad: use effective_hamiltonian")
    chain, _ = split_tangent(chain)
    scheme = _SCHEMES[one_of(method, tuple(_SCHEMES), "method")]
    most = whole_number(max_iterations, "max_iterations", 1)
    tol, unit = positive(tol, "tol"), float(chain.scale)
    form, limit = _pole_form(chain, tol)

    def solved(candidate: _Checked) -> bool:
        return bool(nearest_levels(chain, candidate.levels * unit, tol).found.all())

    with np.errstate(all="ignore"):
        steps = scheme(form, _start(form, start, method, unit))
        last, history, fault = _run(form, steps, most, limit, solved)
    residuals = last.residuals
    if not chain.exhausted:
        leaving = np.einsum(
            "kij,jk->ki", chi_residuals(chain, last.levels * unit).right, last.amplitudes
        )
        residuals = np.hypot(residuals, np.linalg.norm(leaving / unit, axis=1))
        if fault is None and not residuals.max() <= 2 * limit:
            fault = "it solves the truncated chain, but not H; allow a greater depth"
    if fault is None and not (verdict := judge(chain, last.levels * unit, tol)).converged.all():
        fault = reason(chain, verdict.deep.all())
    notes = () if fault is None else (f"the {method} iteration has not converged: {fault}",)
    for note in notes:
        warn(note, ConvergenceWarning)
    weights = (abs(last.amplitudes) ** 2).sum(axis=0)
    shown = last.matrix * unit, last.levels * unit, weights, residuals * unit, history * unit
    return Iteration(*shown, fault is None, method, notes)


def _pole_form(chain: BlockChain, tol: float) -> tuple[PoleForm, float]:
    """The pole form in double precision, and the residual to reach, in units of chain.scale."""
    poles, dtype = poles_of(chain), chain.diagonal.dtype
    PHP, energies, vertices = (
        np.asarray(part, np.result_type(part.dtype, np.float64)) / float(chain.scale)
        for part in (poles.PHP, poles.energies, poles.vertices)
    )
    bare, coupling = np.linalg.eigvalsh(PHP), 2 * np.linalg.norm(vertices, axis=0).max()
    width = max(np.ptp(np.concatenate([bare, energies])), coupling)
    # A few huge elements widen the spectrum, and must not loosen the tolerance.
    width = min(width, 100 * max(np.ptp(bare), coupling))
    limit = float(Scales(1.0, width).residual_limit(tol, dtype))
    return PoleForm(PHP, energies, vertices, epsilon(float), 32 * epsilon(dtype)), limit / 2


def _start(form: PoleForm, start: Any, method: str, unit: float) -> np.ndarray:
    levels, single = np.linalg.eigvalsh(form.PHP), method in _ONE_ENERGY
    if start is None:
        return np.full_like(levels, levels.mean()) if single else levels
    given = numeric(start, "start")
    if given.dtype.kind not in "iuf" or given.shape not in ((), () if single else levels.shape):
        each = "" if single else f", or {len(levels)} of them"
        raise InputError(f"start must be one real energy{each} for {method!r}, not {start!r}")
    return np.broadcast_to(given.astype(float) / unit, levels.shape)


class _Checked(NamedTuple):
    """A candidate for H_eff, and the states that its omega implies."""

    matrix: np.ndarray
    levels: np.ndarray
    amplitudes: np.ndarray
    residuals: np.ndarray


def _check(form: PoleForm, matrix: np.ndarray, levels: np.ndarray) -> _Checked:
    """The residuals of a candidate in H (P + omega) = (P + omega) H_eff.

    The Q rows of that equation, Eq. (II.10), give omega. The P rows, Eq. (II.7), are the test.
    The residuals belong to orthonormal states, so a level found twice cannot pass as two.
    """
    omega = form.omega(matrix)
    amplitudes = form.ritz(omega)[1]
    residuals = np.linalg.norm((form.effective(omega) - matrix) @ amplitudes, axis=0)
    if not np.isfinite(residuals).all():
        raise Breakdown("it overflowed; try another start")
    return _Checked(matrix, np.sort(levels), amplitudes, residuals)


def _run(
    form: PoleForm, steps: Steps, most: int, limit: float, solved: Callable[[_Checked], bool]
) -> tuple[_Checked, np.ndarray, str | None]:
    """The last finite step, the history, and what went wrong if anything did.

    It ends when the residuals are within ``limit``, and ``solved`` accepts the levels.
    """
    last, history = _check(form, form.PHP, np.linalg.eigvalsh(form.PHP)), []
    fault: str | None = (
        f"it was still moving after {most} steps; try more, another start or another method"
    )
    try:
        for matrix, levels in itertools.islice(steps, most):
            before, last = last, _check(form, matrix, levels)
            history.append(levels)
            independent = np.linalg.svdvals(last.amplitudes)[-1] > form.tiny**0.5
            if independent and last.residuals.max() <= limit:
                if solved(last):
                    fault = None
                    break
            elif len(history) > 1 and abs(matrix - before.matrix).max() <= 8 * form.tiny:
                raise Breakdown(
                    "it stopped at a pole of Q, or at states whose projections on the model space "
                    "are dependent, and so solves no decoupling equation; try another start"
                )
    except Breakdown as error:
        fault = str(error)
    except (np.linalg.LinAlgError, ValueError):  # SciPy refuses infinities with a ValueError
        fault = "a step was singular or overflowed; try another start"
    return last, np.reshape(history, (-1, len(form.PHP))), fault
