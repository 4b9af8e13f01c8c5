"""Judging the chosen states by their true residuals. This alone sets ``converged``.

With r = |H psi - E psi|, a level has converged if all of these hold:

1. r meets the tolerance, which refers to the width of the whole spectrum.
2. r is small against the distance to the next level, or is all rounding. A few huge elements make
   the spectrum so wide that the first test alone would pass anything.
3. Rounding is small against that distance, or against the energy itself.
4. If H is far larger than psi sees it, r meets the tolerance on the scale that psi does see.

Rounding is set by the elements of H that psi touches, and not by the norm of H. One more product
measures those, unless the tests pass with the most cautious guesses.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, epsilon, hermitian_part, kernel, magnitude, namespace
from ..blocks import dots, gram, lengths, times_in_place
from ..chain.ritz import degeneracy, norms
from ..operators.layout import Layout
from .request import Request
from .select import Solution, gaps, local_limit, rayleigh_ritz, resolution


class Eigenstates(NamedTuple):
    """Verified pairs, ascending. They carry no derivative.

    Attributes:
        states: shape (n, k), as the layout holds them; for a chain without vectors, in its basis.
        resolved: whether tests 2 to 4 hold loosely, so that a derivative means something.
        certain: false where another level, which may be coupled, would take this one's place.
        rounding: levels closer than this are one multiplet.
        errors: an estimate of the error of each energy.
        isolation: the distance to the next level; for H_eff, to the next that was not chosen.
        faint: whether the amplitude in P is near the noise of rounding.
    """

    energies: Array
    states: Array
    amplitudes: Array
    residuals: Array
    converged: Array
    resolved: Array
    certain: Array
    rounding: Array
    errors: Array
    isolation: Array
    faint: Array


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


def verify(
    layout: Layout | None,
    solution: Solution,
    request: Request,
    tol: float,
    diagonal: Array | None = None,
) -> Eigenstates:
    """``layout`` multiplies by H. Without one, the residuals are those that the solver gave."""
    pairs, norm = solution.selection.pairs, solution.scales.norm
    if layout is None or solution.expand is None or not len(pairs.energies):
        states = pairs.vectors if solution.expand is None else solution.expand(pairs.vectors)
        given = _Measured(
            pairs.energies, states, pairs.amplitudes, norms(pairs.leaks), 0 * pairs.energies
        )
        return _judged(given, _Local(norm, norm, norm, norm), solution, tol)
    xp, measured = layout.xp, None
    if xp is np and diagonal is not None:
        measured = _measure(layout, solution, request, solution.image)
        heights = layout.place(diagonal[:, None])
        seen = map(np.asarray, seen_on_diagonal(measured.states, heights, measured.energies))
        result = _judged(measured, _Local(0, norm, *seen), solution, tol)
        if result.converged.all() and _far_above_rounding(result, solution):
            return result
        del result
    if measured is None or solution.image is not None:
        del measured
        measured = _measure(layout, solution, request, None)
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
    return _judged(measured, sizes._replace(lone=lone), solution, tol)


def _measure(layout: Layout, solution: Solution, request: Request, image: Any) -> _Measured:
    assert solution.expand is not None
    xp, pairs = layout.xp, solution.selection.pairs
    states, amplitudes = solution.expand(pairs.vectors), pairs.amplitudes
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


def _spacings(solution: Solution, rounding: Array) -> tuple[Array, Array]:
    """The neighbours have the solver's energies, so distances are measured from those."""
    (pairs, _, _, levels, outside, *_), norm = solution.selection, solution.scales.norm
    return gaps(pairs.energies, rounding, levels, outside, norm)


def _far_above_rounding(result: Eigenstates, solution: Solution) -> bool:
    """Whether errors of eps |H| are too small to matter to the energies, or to the first test."""
    eps, norm = epsilon(result.rounding.dtype), solution.scales.norm
    return bool((eps**0.5 * norm <= _spacings(solution, result.rounding)[0]).all())


def _judged(measured: _Measured, local: _Local, solution: Solution, tol: float) -> Eigenstates:
    selection, scales = solution.selection, solution.scales
    pairs, xp = selection.pairs, namespace(selection.pairs)
    real = pairs.rounding.dtype
    energies, states, amplitudes, residuals, overlap = measured
    eps, size = epsilon(real), xp.asarray(local.size + 64 * epsilon(real) * local.norm, real)
    rounding = xp.minimum(pairs.rounding, degeneracy(100 * size))
    spacing, isolation = _spacings(solution, rounding)

    inverse_gap = 1 / xp.where(isolation > 0, isolation, 1)
    errors = eps * local.size + xp.minimum(residuals, overlap) ** 2 * inverse_gap
    sharp = (errors <= max(eps**0.2, tol) * spacing) | (
        errors <= eps ** (2 / 3) * xp.minimum(abs(energies), scales.width)
    )
    at_rounding = residuals <= 256 * eps * local.norm

    def meets(tol: float) -> Array:
        resolving = residuals <= resolution(spacing, isolation, tol)
        one_level = local.lone | (residuals <= local_limit(local.width, local.spread, scales, tol))
        return selection.present & sharp & (at_rounding | (resolving & one_level))

    resolved = meets(max(tol, 1e-5))
    converged = meets(tol) & (residuals <= scales.residual_limit(tol, real))
    result = Eigenstates(
        xp.where(selection.present, energies, np.nan),
        states,
        amplitudes,
        xp.where(selection.present, residuals, np.inf),
        converged,
        resolved,
        selection.certain,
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
    product -= states * guesses
    shifts = dots(states, product)
    product -= states * shifts
    return guesses + shifts, lengths(product), dots(magnitude(states), magnitude(product))


@kernel()
def seen_on_diagonal(states: Array, diagonal: Array, energies: Array) -> tuple[Array, Array]:
    """The diagonal's part of |psi| |H - E| |psi|, and of the norm of |H - E| |psi|."""
    terms = magnitude(diagonal.T - energies[:, None]).T * states
    return dots(states, terms), lengths(terms)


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
    sizes = magnitude(states)
    norm, size = lengths(product), dots(sizes, magnitude(product))
    product -= scrambled * energies
    return norm, size, dots(sizes, magnitude(product)), lengths(product)
