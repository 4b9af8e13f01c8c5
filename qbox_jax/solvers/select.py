"""Choosing among a solver's Ritz pairs. No shape depends on a value, so this runs under jit too."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, adjoint, epsilon, hermitian_part, magnitude, namespace
from ..chain.coupling import RemoteTest, classify
from ..chain.ritz import Ritz, norms
from ..control import searchsorted
from ..operators.probe import Scales
from .request import Request
from .spanning import best_span


class Selection(NamedTuple):
    """The k chosen pairs, ascending.

    Attributes:
        present: false for a level that was asked for and does not exist. Only jit keeps those.
        certain: false where a level that may be coupled would take its place.
        levels: the energies of all the coupled pairs, ascending, with inf for the others.
        outside: the same without the chosen ones.
        excess: the largest residual in units of its aim, of the chosen pairs and of those that
            could displace them. It is inf while pairs are missing.
        bracketed: whether a coupled pair lies below, and whether one lies above, the chosen ones.
        undecided: how many levels in the range that was asked for may or may not be coupled.
        edges: the pairs next to a window.
    """

    pairs: Ritz
    present: Array
    certain: Array
    levels: Array
    outside: Array
    excess: Any
    bracketed: tuple[Any, Any]
    undecided: Any
    edges: Ritz


class Eigensystem(NamedTuple):
    """Every eigenpair of H, ascending. Levels closer than ``rounding`` are one multiplet."""

    energies: Array
    vectors: Array
    rounding: Array


class Solution(NamedTuple):
    """What a solver returns.

    Attributes:
        expand: from the pairs' vectors to full-space states. None for a chain without vectors.
        spans_all: whether its basis holds every state that is coupled to the model space.
        decoupled: how many states of H are known not to be.
        image: like ``expand``, but to H times the states, if the solver has that at hand.
        eigensystem: of the whole H, if the solver has that.
    """

    selection: Selection
    scales: Scales
    expand: Callable[[Array], Array] | None
    spans_all: Any = False
    decoupled: Any = 0
    depth: Any = None
    image: Callable[[Array], Array] | None = None
    eigensystem: Eigensystem | None = None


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
    """The residual at which an iteration stops: half of what `verify` accepts.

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


def rayleigh_ritz(matrix: Array) -> tuple[Array, Array]:
    """`eigh` of a small matrix, after taking off the constant that its diagonal shares."""
    xp, diagonal = namespace(matrix), matrix.diagonal().real
    shift = diagonal[xp.argmin(abs(diagonal))]
    unit = xp.eye(len(matrix), dtype=diagonal.dtype)
    values, vectors = xp.linalg.eigh(hermitian_part(matrix) - shift * unit)
    return values + shift, vectors


def select(ritz: Ritz, request: Request, test: RemoteTest, scales: Scales, tol: float) -> Selection:
    xp = namespace(ritz)
    if request.by_overlap:
        coupled = norms(ritz.amplitudes) > ritz.noise
        undecided = watched = coupled & False
        bracketed = xp.asarray(False), xp.asarray(False)
        pairs, taken = _spanning(xp, ritz, xp.isfinite(ritz.noise), None)
        present = certain = xp.ones(len(pairs.energies), bool)
    else:
        ritz, coupled, undecided = classify(ritz, test)
        slack = ritz.rounding / 4
        low, high = request.window
        inside = (ritz.energies >= low - slack) & (ritz.energies <= high + slack)
        priority = (
            ritz.energies if request.target is None else magnitude(ritz.energies - request.target)
        )
        order = xp.argsort(xp.where(coupled & inside, priority, np.inf), stable=True)
        order = order[: request.count]
        present = (coupled & inside)[order]
        full = present.all() & (len(order) == request.count)
        undecided &= inside & ~(full & (priority > priority[order[-1]]))
        certain = priority[order] < xp.where(undecided, priority, np.inf).min()
        watched, bracketed = _watched(xp, ritz.energies, coupled, order, present, full, request)
        if request.places is None or len(order) < (request.count or 0):
            pairs, taken = ritz.take(order), coupled & False
            present &= request.places is None
        else:
            picked = ritz.labels[order[np.array(request.places)]]
            pairs, taken = _spanning(xp, ritz, coupled, picked)
            present, certain = (xp.full(len(picked), x.all()) for x in (present, certain))
    levels, outside = (
        xp.sort(xp.where(x, ritz.energies, np.inf)) for x in (coupled, coupled & ~taken)
    )
    excess = 0.0
    for some, mask in ((pairs, present), (ritz, watched & ~taken)):
        limits = aim(some.energies, some.rounding, levels, outside, scales, tol)
        ratios = norms(some.leaks) / xp.where(limits > 0, limits, 1)
        excess = xp.maximum(excess, (mask * ratios).max(initial=0))
    if request.count is not None and request.window[1] == np.inf:
        excess = xp.where(present.sum() >= request.states(np.iinfo(int).max), excess, np.inf)
    edges = ritz.take(watched & ~inside if request.has_window else slice(0))
    if xp is np:
        pairs, certain, present = pairs.take(present), certain[present], present[present]
    return Selection(
        pairs, present, certain, levels, outside, excess, bracketed, undecided.sum(), edges
    )


def _watched(
    xp: ModuleType,
    energies: Array,
    coupled: Array,
    order: Array,
    present: Array,
    full: Any,
    request: Request,
) -> tuple[Array, tuple[Any, Any]]:
    """The pairs that must converge: a level can still come in from beyond one that has not."""
    low, high = request.window
    lowest = xp.where(present, energies[order], np.inf).min()
    highest = xp.where(present, energies[order], -np.inf).max()
    first = xp.minimum(lowest, low) if request.target is None else lowest
    last = xp.where(full, highest, xp.maximum(highest, high))
    below = xp.where(coupled & (energies < first), energies, -np.inf).max()
    above = xp.where(coupled & (energies > last), energies, np.inf).min()
    top = xp.where(full & (request.target is None), last, above)
    return coupled & (energies >= below) & (energies <= top), (below > -np.inf, above < np.inf)


def _spanning(
    xp: ModuleType, ritz: Ritz, allowed: Array, picked: Array | None
) -> tuple[Ritz, Array]:
    """The d states that span P best, from the multiplets picked or from all; and which they are."""
    labels = ritz.labels
    if picked is None:
        sources = xp.broadcast_to(allowed, ritz.amplitudes.shape)
    else:
        # Multiplets that are taken in part come last, to fill what the others leave of P.
        sources = (picked[:, None] == labels) & allowed
        spare = sources.sum(axis=1) - (picked[:, None] == picked).sum(axis=1)
        sources = sources[xp.argsort(spare)]
    choice = best_span(ritz.amplitudes * allowed, labels, sources)
    choice = choice[:, xp.argsort(ritz.energies @ magnitude(choice) ** 2)]
    energies, rotation = rayleigh_ritz(adjoint(choice) * ritz.energies @ choice)
    choice = choice @ rotation
    main = xp.argmax(abs(choice), axis=0)
    vectors, amplitudes, leaks = (x @ choice for x in (ritz.vectors, ritz.amplitudes, ritz.leaks))
    pairs = Ritz(energies, vectors, amplitudes, leaks, ritz.rounding[main], ritz.noise[main])
    return pairs, norms(choice.T) > 0.5
