"""What every solver is given and what it returns, and the residual at which it stops."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, epsilon, hermitian_part, kernel, magnitude, namespace
from ..base.blocks import dots, gram, lengths, times
from ..base.control import searchsorted
from ..base.minres import minres
from ..chain import coupling
from ..chain.ritz import Ritz, from_projection, norms
from ..chain.subspace import amplitudes_of
from ..operators.probe import Scales
from ..operators.problem import Problem
from .request import Request

_RESOLVENT_STEPS = 24


class Start(NamedTuple):
    """Where a solver begins. After a failed certificate, the plan gives it more.

    Attributes:
        levels: how many to converge at most.
        width: the least width of a random block.
        states: those that have converged already.
        missed: vectors that lead to the levels which were missed.
    """

    levels: int
    width: int = 0
    states: Array | None = None
    missed: Array | None = None


class Origin(enum.Enum):
    """What a solver began from, which decides what it can have missed."""

    WHOLE_SPACE = enum.auto()  # nothing
    RANDOM = enum.auto()  # copies of a level, beyond the width of its block
    MODEL_SPACE = enum.auto()  # levels far from P
    GUESS = enum.auto()  # anything


class Eigensystem(NamedTuple):
    """Every eigenpair of H, ascending. Levels closer than ``rounding`` are one multiplet."""

    energies: Array
    vectors: Array
    rounding: Array


class Proposal(NamedTuple):
    """Ritz pairs, and facts about the run that gave them. It holds no verdict.

    Attributes:
        coupled, undecided: which pairs are coupled to P, and of which that cannot be told.
        expand: from the pairs' vectors to full-space states. None for a chain without vectors.
        width: of the random block, if the run converged far enough to count as a search; or 0.
        settled: the pairs that the solver has converged, also those that are not coupled.
        others: Ritz values that have no pair here. They tell the gaps.
        covered: the range of energies in which the solver tried to converge every level.
        excess: the largest residual in units of its aim, where the pairs' leaks do not tell.
        exhausted: whether H maps the solver's basis into itself.
        decoupled: how many states of H lie outside such a basis, or are not coupled.
        image: like ``expand``, but to H times the states, if the solver has that at hand.
    """

    pairs: Ritz
    coupled: Array
    undecided: Array
    scales: Scales
    expand: Callable[[Array], Array] | None
    origin: Origin
    width: Any = 0
    settled: Any = False
    others: Array = np.zeros(0, np.float32)
    covered: tuple[Any, Any] = (-np.inf, np.inf)
    excess: Any = 0
    exhausted: Any = False
    decoupled: Any = 0
    depth: Any = None
    image: Callable[[Array], Array] | None = None
    eigensystem: Eigensystem | None = None


def propose_states(
    problem: Problem,
    request: Request,
    origin: Origin,
    pairs: tuple[Array, Array, Array],
    exists: Array,
    others: Array,
    image: Array | None = None,
    **facts: Any,
) -> Proposal:
    """From energies, full-space states and residuals: ascending, then those that do not exist."""
    layout, xp, scales = problem.layout, problem.layout.xp, problem.scales
    if xp is np:
        count = max(exists.sum(), 1)
        pairs = pairs[0][:count], pairs[1][:, :count], pairs[2][:count]
        exists, image = exists[:count], None if image is None else image[:, :count]
    (energies, states, residuals), real = pairs, np.finfo(problem.dtype).dtype
    present = xp.where(exists, energies, 0)
    norm = xp.maximum(scales.norm, magnitude(present).max()).astype(real)
    if problem.diagonal is not None:
        # These solvers keep small rows small, so a wall that the states avoid adds no rounding.
        spread = seen_on_diagonal(states, layout.place(problem.diagonal[:, None]), present)[1]
        seen = 100 * (abs(present) + xp.asarray(spread)).max()
        walled = (magnitude(problem.diagonal).max() > norm / 2) & (seen > 0)
        norm = xp.where(walled, xp.minimum(norm, seen), norm).astype(real)
    levels = xp.sort(xp.concatenate([xp.where(exists, energies, np.inf), others]))
    energies = xp.where(exists, energies, 2 * magnitude(present).max() + norm)
    unit, amplitudes = xp.eye(len(energies), dtype=problem.dtype), amplitudes_of(problem, states)
    width = xp.minimum(scales.width, norm)
    ritz = from_projection(energies, unit, amplitudes, unit[:0], norm, width)
    noise = iteration_noise(energies, residuals, ritz.rounding, levels)
    noise = ritz.noise + xp.minimum(noise, epsilon(real) ** 0.35)
    ritz = ritz._replace(noise=xp.where(exists, noise, np.inf))

    def resolvent(_: Ritz, energies: Array) -> Array:
        """A few steps are enough to show where R is not tiny."""
        model = problem.model_vectors()
        mixing = coupling.generic_combination(model.shape[1], problem.dtype)
        source = times(model, np.outer(mixing, np.ones(len(energies), problem.dtype)))
        shifts, never = energies.astype(real), 0 * lengths(source)

        def apply(x: Array) -> Array:
            return layout.multiply(x) - x * shifts

        R = minres(layout.while_loop, apply, source, never, never, _RESOLVENT_STEPS)[0]
        # If the steps reach the level itself, its pole turns the least amplitude into a large part.
        own = magnitude(ritz.energies[:, None] - shifts) <= 1e-4 * width
        return R - times(states, own * xp.asarray(gram(states, R)))

    expand = functools.partial(times, states)
    test = coupling.by_vectors(problem, expand, resolvent) if problem.space else coupling.all_remote
    facts["image"] = None if image is None else functools.partial(times, image)
    found = classified(ritz, request, test)
    return Proposal(*found, scales, expand, origin, settled=exists, others=others, **facts)


def classified(
    ritz: Ritz, request: Request, test: coupling.RemoteTest
) -> tuple[Ritz, Array, Array]:
    """The first three fields of a proposal. A choice by overlap has no use for remote levels."""
    if not request.by_overlap:
        return coupling.classify(ritz, test)
    coupled = norms(ritz.amplitudes) > ritz.noise
    return ritz, coupled, coupled & False


def working_tol(problem: Problem, request: Request) -> float:
    """Telling a small amplitude from none takes accurate states, whatever the caller needs."""
    if problem.traced and not request.by_overlap:
        return problem.tol * 1e-5  # it cannot run again, if a state sees a smaller scale
    loose = problem.space is None or request.by_overlap
    return problem.tol if loose else min(problem.tol, 1e-10)


def rayleigh_ritz(matrix: Array) -> tuple[Array, Array]:
    """`eigh` of a small matrix, after taking off the constant that its diagonal shares."""
    xp, diagonal = namespace(matrix), matrix.diagonal().real
    shift = diagonal[xp.argmin(abs(diagonal))]
    unit = xp.eye(len(matrix), dtype=diagonal.dtype)
    values, vectors = xp.linalg.eigh(hermitian_part(matrix) - shift * unit)
    return values + shift, vectors


@kernel()
def seen_on_diagonal(states: Array, diagonal: Array, energies: Array) -> tuple[Array, Array]:
    """The diagonal's part of |psi| |H - E| |psi|, and of the norm of |H - E| |psi|."""
    terms = magnitude(diagonal.T - energies[:, None]).T * states
    return dots(states, terms), lengths(terms)


def distance(energies: Array, rounding: Array, levels: Array) -> Array:
    """From each energy to the nearest of ascending levels that is beyond rounding; or inf."""
    xp = namespace(energies, levels)
    ends = xp.pad(levels, 1, constant_values=(-np.inf, np.inf))
    below = ends[searchsorted(xp, levels, energies - rounding, "left")]
    above = ends[searchsorted(xp, levels, energies + rounding, "right") + 1]
    return xp.minimum(energies - below, above - energies)


def gaps(
    energies: Array, rounding: Array, levels: Array, outside: Array, norm: Any
) -> tuple[Array, Array]:
    """The distance from each energy to the next of ``levels``, and to the next of ``outside``."""
    xp = namespace(energies, levels)
    spacing, isolation = (distance(energies, rounding, x) for x in (levels, outside))
    return xp.minimum(spacing, 4 * norm), xp.minimum(isolation, 4 * norm)


def iteration_noise(energies: Array, residuals: Array, rounding: Any, levels: Array) -> Array:
    """The amplitude that a state can have from its neighbours, while it has a residual."""
    return 8 * residuals / distance(energies, rounding + 8 * residuals, levels)


def resolution(spacing: Array, isolation: Array, tol: float) -> Array:
    """The residual r that resolves a level: its error r^2 / isolation is then tol * spacing."""
    return (tol * spacing) ** 0.5 * isolation**0.5


def aim(
    energies: Array,
    rounding: Array,
    levels: Array,
    outside: Array,
    scales: Scales,
    tol: float,
    floor: Array | None = None,
) -> Array:
    """The residual at which an iteration stops: half of what `certify` accepts.

    It stops at ``floor`` too, which is what rounding lets it reach: by default eps |H|.
    """
    xp = namespace(energies)
    resolving = resolution(*gaps(energies, rounding, levels, outside, scales.norm), tol)
    floor = epsilon(rounding.dtype) * scales.norm if floor is None else floor
    return xp.minimum(xp.maximum(resolving, floor), scales.residual_limit(tol, rounding.dtype)) / 2


def local_limit(width: Array, spread: Array, scales: Scales, tol: float) -> Array:
    """The residual that a state may have if H is stiff: far larger than the state sees it.

    A solver may then take a whole band for one level, far from any other. The band is about as wide
    as |psi| |H - E| |psi|. The tolerance must refer to ``spread``, the norm of |H - E| |psi|.
    """
    xp = namespace(width, spread)
    limit = 10 * xp.minimum(tol**0.5 * width, tol * spread)
    return xp.where(scales.norm > 1e4 * spread, limit, np.inf)
