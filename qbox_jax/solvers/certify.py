"""The verdict on a solver's proposal. Nothing else calls a level converged.

A level is accurate if its true residual r = |H psi - E psi| passes four tests:

1. r meets the tolerance, which refers to the width of the whole spectrum.
2. r is small against the distance to the next level, or is all rounding. A few huge elements make
   the spectrum so wide that the first test alone would pass anything.
3. Rounding is small against that distance, or against the energy itself.
4. If H is far larger than psi sees it, r meets the tolerance on the scale that psi does see.

Rounding is set by the elements of H that psi touches, and not by the norm of H. One more product
measures those, unless the tests pass with the most cautious guesses.

It has converged if it is accurate, and `missed` finds no level that should be there before it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, epsilon, hermitian_part, kernel, magnitude, namespace
from ..base.blocks import absolute_dots, dots, gram, lengths, minus_scaled, times_in_place
from ..chain.ritz import Ritz, degeneracy, norms
from ..operators.layout import Layout
from ..operators.probe import Scales
from ..operators.problem import Problem
from .missed import Known, Lead, look_for_missed
from .proposal import (
    Eigensystem,
    Origin,
    Proposal,
    gaps,
    local_limit,
    rayleigh_ritz,
    resolution,
    seen_on_diagonal,
)
from .request import Request
from .select import Selection, select
from .symmetric.labels import Sectors


class Verdict:
    """Plain integers, which pass through jit. Where several apply, the greatest is given."""

    CONVERGED = 0
    UNPROVEN = 1  # accurate, but another level may belong before it
    INACCURATE = 2  # it misses the tolerance. Up to here, a derivative still means something
    UNRESOLVED = 3  # the solver stopped before it had told the level from its neighbours
    ROUNDING = 4  # the solver finished, but rounding blurs the level
    UNDECIDED = 5  # a level that may be coupled to P would take its place
    MISSED = 6  # H has a level that belongs among these, and was not found
    ABSENT = 7  # there is no such level. Only jit keeps a place for it


class Eigenstates(NamedTuple):
    """Judged pairs, ascending. They carry no derivative.

    Attributes:
        states: shape (n, k); for a chain without vectors, in its basis.
        verdicts: a `Verdict` for each.
        rounding: levels closer than this are one multiplet.
        errors: an estimate of the error of each energy.
        isolation: the distance to the next level; for H_eff, to the next that was not chosen.
        faint: whether the amplitude in P is near the noise of rounding.
    """

    energies: Array
    states: Array
    amplitudes: Array
    residuals: Array
    verdicts: Array
    rounding: Array
    errors: Array
    isolation: Array
    faint: Array

    @property
    def converged(self) -> Array:
        return self.verdicts == Verdict.CONVERGED


class Certificate(NamedTuple):
    """The judged pairs, and what can be told of the levels that they leave out.

    Attributes:
        complete: the `Verdict` on the request as a whole, which may have no pairs.
        finished: whether the solver met its own aim.
        lead: how to go on, if the solver could do better. None under jit.
        sectors: those of the pairs, if symmetries were sought.
        The others are as in `Selection` and `Proposal`.
    """

    pairs: Eigenstates
    complete: Any
    finished: Any
    undecided: Any
    exhausted: Any
    decoupled: Any
    depth: Any
    eigensystem: Eigensystem | None
    products: Any
    lead: Lead | None
    sectors: Sectors = Sectors()

    @property
    def succeeded(self) -> Any:
        return self.pairs.converged.all() & (self.complete == Verdict.CONVERGED)


class _Measured(NamedTuple):
    energies: Array
    states: Array
    amplitudes: Array
    residuals: Array
    overlap: Array  # sum_i |psi_i| |r_i|


class _Local(NamedTuple):
    """The size of H as each state sees it."""

    norm: Any  # of the vector |H| |psi|
    size: Any  # |psi| |H| |psi|
    width: Any  # |psi| |H - E| |psi|
    spread: Any  # the norm of |H - E| |psi|
    lone: Any = False  # whether psi sees no scale at all, as a state of a diagonal H does


def certify(
    problem: Problem | None, request: Request, proposal: Proposal, tol: float
) -> Certificate:
    """``problem`` multiplies by H. Without one, the residuals are those that the solver gave."""
    selection = select(proposal, request, tol)
    xp = namespace(selection.pairs)
    finished = (selection.excess <= 2) | proposal.exhausted
    pairs = _accuracy(problem, request, proposal, selection, tol, finished)
    accurate = pairs.converged
    known = Known(
        pairs.energies, pairs.states, accurate, pairs.residuals, _margins(pairs), pairs.isolation
    )
    finding = look_for_missed(problem, request, proposal, selection, known, finished)
    complete = xp.where(finding.cleared, Verdict.CONVERGED, Verdict.UNPROVEN)
    complete = xp.where(finding.found, Verdict.MISSED, complete)
    in_place = xp.where(finding.vouched, complete, Verdict.UNPROVEN)
    if request.count is None and not request.from_the_bottom:
        in_place *= accurate.all()  # these have no numbers, and one flag tells of the rest
    verdicts = xp.where(selection.certain, in_place, Verdict.UNDECIDED)
    states = pairs.states if problem is None else problem.layout.trim(pairs.states)
    return Certificate(
        pairs._replace(states=states, verdicts=xp.maximum(pairs.verdicts, verdicts)),
        xp.where(finding.whole, complete, xp.maximum(complete, Verdict.UNPROVEN)),
        finished,
        selection.undecided,
        *(proposal.exhausted, proposal.decoupled, proposal.depth, proposal.eigensystem),
        products=0 if problem is None else problem.layout.products,
        lead=finding.lead if xp is np else None,
    )


def _margins(pairs: Eigenstates) -> Array:
    """How far each level of H may lie from its energy here."""
    return 4 * pairs.rounding + namespace(pairs).minimum(pairs.residuals, 100 * pairs.errors)


def _accuracy(
    problem: Problem | None,
    request: Request,
    proposal: Proposal,
    selection: Selection,
    tol: float,
    finished: Any,
) -> Eigenstates:
    """The chosen pairs with their true residuals, and the verdict of the four tests."""
    pairs, norm, expand = selection.pairs, proposal.scales.norm, proposal.expand
    judged = functools.partial(_judged, selection, proposal.scales, tol, finished)
    if problem is None or expand is None or not len(pairs.energies):
        states = pairs.vectors if problem is None or expand is None else expand(pairs.vectors)
        given = _Measured(
            pairs.energies, states, pairs.amplitudes, norms(pairs.leaks), 0 * pairs.energies
        )
        return judged(given, _Local(norm, norm, norm, norm))
    layout, xp, measured = problem.layout, problem.layout.xp, None
    cheap = proposal.image is not None or proposal.origin is Origin.WHOLE_SPACE
    if xp is np and cheap and problem.diagonal is not None:
        measured = _measure(layout, request, pairs, expand, proposal.image)
        heights = layout.place(problem.diagonal[:, None])
        seen = map(np.asarray, seen_on_diagonal(measured.states, heights, measured.energies))
        result = judged(measured, _Local(0, norm, *seen))
        # Errors of eps |H| must be too small to matter to the energies, or to the first test.
        spacing = gaps(pairs.energies, result.rounding, selection.levels, selection.outside, norm)[
            0
        ]
        if result.converged.all() and (epsilon(spacing.dtype) ** 0.5 * norm <= spacing).all():
            return result
        del result
    if measured is None or proposal.image is not None:
        del measured
        measured = _measure(layout, request, pairs, expand, None)
    scrambled = _scrambled(measured.states, layout.random(1, seed=3))
    local = _local_sizes(layout.multiply(scrambled), scrambled, measured.states, measured.energies)
    sizes = _Local(*map(xp.asarray, local))
    del scrambled

    def is_lone(_: Array) -> Array:
        """Without its small elements, which are errors, such a state is exact."""
        trimmed = _trimmed(measured.states)
        guesses = 0 * measured.energies
        energies, residuals, _ = _residuals(layout.multiply(trimmed), trimmed, guesses)
        return xp.asarray(residuals <= 256 * epsilon(layout.dtype) * magnitude(energies))

    suspect = sizes.spread <= 4 * measured.residuals
    lone = layout.update_if(suspect.any(), is_lone, suspect)
    return judged(measured, sizes._replace(lone=lone))


def _measure(layout: Layout, request: Request, pairs: Ritz, expand: Any, image: Any) -> _Measured:
    xp, states, amplitudes = layout.xp, expand(pairs.vectors), pairs.amplitudes
    product = layout.multiply(states) if image is None else image(pairs.vectors)
    if request.spanning and image is None:  # a solver may have mixed levels that it took for one
        rotation = rayleigh_ritz(xp.asarray(gram(states, product)))[1]
        states, product = (times_in_place(x, rotation) for x in (states, product))
        amplitudes = amplitudes @ rotation
    guesses = pairs.energies.astype(pairs.rounding.dtype)
    elements = None
    if xp is np and not request.spanning and not np.diff(pairs.labels).all():
        elements = np.asarray(gram(states, product)) - np.asarray(gram(states, states)) * guesses
    energies, residuals, overlap = map(xp.asarray, _residuals(product, states, guesses))
    if elements is not None:
        energies = _split(energies, elements, pairs.labels)
    return _Measured(energies, states, amplitudes.astype(states.dtype), residuals, overlap)


def _split(energies: Array, elements: Array, labels: Array) -> Array:
    """The levels of H within each multiplet, which the solver's rounding may have merged."""
    energies = np.array(energies)
    for label in np.unique(labels[1:][np.diff(labels) == 0]):
        same = np.flatnonzero(labels == label)
        centre, block = energies[same].mean(), hermitian_part(elements[np.ix_(same, same)])
        block[np.diag_indices(len(same))] = energies[same] - centre
        energies[same[np.argsort(energies[same])]] = centre + np.linalg.eigvalsh(block)
    return energies


def _judged(
    selection: Selection,
    scales: Scales,
    tol: float,
    finished: Any,
    measured: _Measured,
    local: _Local,
) -> Eigenstates:
    pairs, xp = selection.pairs, namespace(selection.pairs)
    real = pairs.rounding.dtype
    energies, states, amplitudes, residuals, overlap = measured
    eps, size = epsilon(real), xp.asarray(local.size + 64 * epsilon(real) * local.norm, real)
    # The neighbours have the solver's energies, so distances are measured from those. Its rounding
    # splits a multiplet by about as much as it leaves in the residuals.
    noise = xp.minimum(100 * residuals, degeneracy(xp.asarray(scales.norm, real)))
    rounding = xp.maximum(xp.minimum(pairs.rounding, degeneracy(100 * size)), noise)
    spacing, isolation = gaps(
        pairs.energies, rounding, selection.levels, selection.outside, scales.norm
    )

    inverse_gap = 1 / xp.where(isolation > 0, isolation, 1)
    errors = eps * local.size + xp.minimum(residuals, overlap) ** 2 * inverse_gap
    sharp = (errors <= max(eps**0.2, tol) * spacing) | (
        errors <= eps ** (2 / 3) * xp.minimum(abs(energies), scales.width)
    )
    at_rounding = residuals <= 256 * eps * local.norm

    def meets(tol: float) -> Array:
        resolving = residuals <= resolution(spacing, isolation, tol)
        one_level = local.lone | (residuals <= local_limit(local.width, local.spread, scales, tol))
        return sharp & (at_rounding | (resolving & one_level))

    verdicts = xp.where(finished, Verdict.ROUNDING, Verdict.UNRESOLVED)
    verdicts = xp.where(meets(max(tol, 1e-5)), Verdict.INACCURATE, verdicts)
    converged = meets(tol) & (residuals <= scales.residual_limit(tol, real))
    verdicts = xp.where(converged, Verdict.CONVERGED, verdicts)
    result = Eigenstates(
        xp.where(selection.present, energies, np.nan),
        states,
        amplitudes,
        xp.where(selection.present, residuals, np.inf),
        xp.where(selection.present, verdicts, Verdict.ABSENT),
        xp.minimum(pairs.rounding, xp.maximum(degeneracy(size), 4 * residuals)),
        errors + residuals**2 * inverse_gap,
        isolation,
        norms(amplitudes) < 1e3 * pairs.noise,
    )
    order = xp.argsort(result.energies, stable=True)  # a multiplet may have changed its order
    if xp is np and (np.diff(order) > 0).all():
        return result
    return Eigenstates(*(field[..., order] for field in result))


@kernel()
def _residuals(product: Array, states: Array, guesses: Array) -> tuple[Array, Array, Array]:
    """The Rayleigh quotients, the norms of the residuals, and sum_i |psi_i| |residual_i|."""
    product = minus_scaled(product, states, guesses)
    shifts = dots(states, product)
    product = minus_scaled(product, states, shifts)
    return guesses + shifts, lengths(product), absolute_dots(states, product)


@kernel()
def _trimmed(states: Array) -> Array:
    trimmed = states * (
        magnitude(states) > epsilon(states.dtype) ** 0.3 * magnitude(states).max(axis=0)
    )
    length = lengths(trimmed)
    return trimmed / (length + (length == 0))


@kernel()
def _scrambled(states: Array, noise: Array) -> Array:
    """Each row with a random sign and size, so that the terms of a product do not cancel."""
    return states * (noise + states.__array_namespace__().sign(noise) / 2)


@kernel()
def _local_sizes(
    product: Array, scrambled: Array, states: Array, energies: Array
) -> tuple[Array, ...]:
    norm, size = lengths(product), absolute_dots(states, product)
    product = minus_scaled(product, scrambled, energies)
    return norm, size, absolute_dots(states, product), lengths(product)
