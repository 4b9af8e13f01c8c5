"""Levels and states of H, with no grid and no intervals."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..arrays import Array, epsilon, is_traced, numeric, positive, warn, whole_number
from ..chain.block_chain import BlockChain, live_states
from ..chain.lanczos import Lanczos
from ..errors import ConvergenceWarning, InputError
from ..operators.convert import as_operator
from ..operators.model_space import ModelSpace, random_model_space
from ..operators.operator import Operator
from ..report import Report, Table, cells
from .ritz import Ritz, multiplets
from .search import Found, Request, converge, localised


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Report):
    """Levels in ascending order, each repeated by its multiplicity.

    Attributes:
        energies: shape (k,).
        weights: <psi|P|psi> of each state.
        residuals: |H psi - E psi|, in the unit of H. A level of H lies within that distance.
        converged: one flag for each level.
        states: orthonormal columns, shape (n, k); None for a chain that has no vectors.
        notes: what the result leaves out, in words.
    """

    energies: Array
    weights: Array
    residuals: Array
    converged: Array
    states: Array | None
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def _table(self) -> Table:
        columns = {
            "level": cells(np.indices(np.shape(self.energies))[-1]),
            "energy": cells(self.energies, ".13g"),
            "weight in P": cells(self.weights, ".6g"),
            "residual": cells(self.residuals, ".1e"),
            "converged": cells(self.converged),
        }
        return Table(f"Spectrum of {np.shape(self.energies)[-1]} levels", columns, self.notes)


def solve(
    H: Any,
    model_space: Any = None,
    *,
    lowest: int | None = None,
    window: tuple[float, float] | None = None,
    tol: float = 1e-10,
    depth: int | None = None,
) -> Spectrum:
    """The levels coupled to the model space, with their states.

    Args:
        H: a Hamiltonian, or a `BlockChain`, which is used as it stands.
        model_space: indices, a mask or (n, d) vectors. Without one, seeded random vectors are
            used, as many as it takes to find every level of H with its multiplicity.
        lowest: how many levels, from the bottom of the spectrum or of the window.
        window: the closed range (a, b) of energies. With neither, all levels are found.
        tol: the residual to reach, relative to the width of the spectrum.
        depth: the greatest depth to try.
    """
    lowest = None if lowest is None else whole_number(lowest, "lowest", 1)
    depth = None if depth is None else whole_number(depth, "depth")
    request, tol = Request(lowest, _window(window)), positive(tol, "tol")
    if isinstance(H, BlockChain):
        if model_space is not None:
            raise InputError("a chain has its model space already: give none")
        chain = H if depth is None else H.truncate(depth)
        return _spectrum(chain, request, request(chain), tol, own_space=True)
    operator = as_operator(H)
    if model_space is None:
        lanczos, found = _without_model_space(operator, request, tol, depth)
    else:
        lanczos = Lanczos(operator, ModelSpace(model_space, operator.size), tol)
        found = converge(lanczos, request, lowest or 1, depth)
    return _spectrum(lanczos.chain(), request, found, tol, own_space=model_space is not None)


def _window(window: Any) -> tuple[float, float]:
    if window is None:
        return -np.inf, np.inf
    if is_traced(window):
        raise InputError("a window sets the number of levels, so it cannot be traced: use lowest=")
    try:
        low, high = map(float, window)
    except (TypeError, ValueError):
        raise InputError(f"the window must be two real numbers (a, b), not {window!r}") from None
    numeric(np.clip([low, high], -1, 1), "the window")
    if low > high:
        raise InputError(f"the window ({low}, {high}) is reversed: its lower end comes first")
    return low, high


def _without_model_space(
    operator: Operator, request: Request, tol: float, depth: int | None
) -> tuple[Lanczos, Found]:
    """A block of d vectors finds at most d states of a multiplet: widen it until none is full."""
    most = min(request.lowest or operator.size, operator.size)
    width = min(most, 4)
    while True:
        lanczos = Lanczos(operator, random_model_space(operator.size, width), tol)
        found = converge(lanczos, dataclasses.replace(request, every_state=True), most, depth)
        sizes = np.bincount(multiplets(found.levels.energies, 1e3 * lanczos.threshold))
        if sizes.sum() == request.lowest:  # more copies of the last level would not be returned
            sizes = sizes[:-1]
        if width >= most or sizes.max(initial=0) < width or found.error > lanczos.threshold:
            return lanczos, found
        width = min(most, 2 * sizes.max())
        del lanczos


def _spectrum(
    chain: BlockChain, request: Request, found: Found, tol: float, *, own_space: bool
) -> Spectrum:
    lanczos, levels = chain._lanczos, found.levels
    spread = float(chain.scale) if lanczos is None else lanczos.width
    threshold = tol * spread + 256 * epsilon(chain.scale.dtype) * float(chain.scale)
    doubtful = found.doubtful.take(found.doubtful.residuals <= threshold)
    if lanczos is not None and len(doubtful.energies):
        kept = doubtful.take(localised(lanczos, doubtful))
        levels = Ritz(*(np.concatenate(pair, -1) for pair in zip(levels, kept, strict=True)))
        levels = levels.take(np.argsort(levels.energies, kind="stable")[: request.lowest])
    states, residuals = None, levels.residuals
    if lanczos is not None:
        states = lanczos.expand(levels.vectors)
        defects = lanczos.multiply(states) - states * levels.energies
        residuals = np.asarray((abs(defects) ** 2).sum(axis=0) ** 0.5)
    converged = residuals <= threshold
    notes = _notes(chain, request, len(converged), len(doubtful.energies), own_space)
    if not converged.all() or found.error > threshold:
        notes.append(
            f"not converged at depth {chain.depth}: {np.sum(~converged)} of {len(converged)} "
            "levels miss the tolerance, and others may be missing; allow a greater depth"
        )
        warn(notes[-1], ConvergenceWarning)
    weights = (abs(levels.vectors[: chain.dimension]) ** 2).sum(axis=0)
    return Spectrum(levels.energies, weights, residuals, converged, states, tuple(notes))


def _notes(
    chain: BlockChain, request: Request, count: int, doubtful: int, own_space: bool
) -> list[str]:
    notes = []
    held = int(live_states(chain).sum())
    if own_space and chain.exhausted and held < chain.size:
        notes.append(
            f"{chain.size - held} of the {chain.size} states of H are decoupled from the model "
            "space, and their levels are left out"
        )
    elif own_space and (doubtful or not chain.exhausted):
        notes.append("levels that are decoupled from the model space, if any, are left out")
    if request.lowest is not None and count < request.lowest:
        notes.append(f"{request.lowest} levels were asked for, but there are only {count}")
    return notes
