"""Reduced matrix elements between levels, from their M-scheme states.

The Wigner-Eckart theorem divides an element by a Clebsch-Gordan coefficient. Where that vanishes,
as for a magnetic moment at M = 0, the initial states are also taken one step further in M.
"""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, is_traced, magnitude, namespace
from ...base.errors import InputError
from ..basis import Sector
from ..coupling import wigner_eckart
from ..labels import as_array
from ..levels import Levels
from .strings import (
    Strings,
    apply_strings,
    basis_of,
    single_particle_states,
    string_elements,
    strings_between,
)

_WEAK_COUPLING = 0.05
"""A smaller Clebsch-Gordan coefficient would magnify the error of the states too much."""

_kept: weakref.WeakKeyDictionary[Levels, weakref.WeakKeyDictionary[Levels, dict[Any, Array]]]
_kept = weakref.WeakKeyDictionary()
"""The elements of the strings between two results, which all their observables share."""


class Term(NamedTuple):
    """A part of a tensor operator, which creates and removes so many nucleons.

    Attributes:
        weights: from strings and their change of 2M to the operator's M-scheme elements; shape
            (..., strings). The leading axes hold several operators.
    """

    created: int
    removed: int
    weights: Callable[[Strings, int], Array]


def check_levels(*given: Any) -> None:
    """Refuse what is not a result of `levels`, and results of different valence spaces."""
    for one in given:
        if not isinstance(one, Levels):
            raise InputError(f"expected a result of qj.nuclear.levels, not {type(one).__name__}")
        if (one.orbits, one.core) != (given[0].orbits, given[0].core):
            raise InputError("the two sets of levels must have the same orbits and core")
        if np.ndim(one.states) != 2:
            raise InputError("these levels are a batch: compute their observables inside vmap")


def reduced_elements(final: Levels, terms: list[Term], two_rank: int, initial: Levels) -> Array:
    """<f||T||i>, of shape (..., final, initial). It is NaN for a state with no sharp J."""
    two_mf, two_mi = final.two_m, initial.two_m
    while abs(two_mf - two_mi) > two_rank:  # every state exists at a smaller |M|
        if abs(two_mf) > abs(two_mi):
            two_mf -= 2 * _outwards(two_mf)
        else:
            two_mi -= 2 * _outwards(two_mi)
    views = [two_mi]
    factors = [_factors(final, two_mf, two_rank, initial, two_mi)]
    further = two_mi + 2 * _outwards(two_mi)
    if abs(two_mf - further) <= two_rank and basis_of(initial._sector._replace(two_m=further)):
        other = _factors(final, two_mf, two_rank, initial, further)
        if is_traced(other) or _is_weak(final, factors[0], other):
            views, factors = [two_mi, further], [factors[0], other]
    # With two views, this is the least-squares solution of their two equations.
    total: Any = 0.0
    for two_m, factor in zip(views, factors, strict=True):
        for term in terms:
            strings, elements = _elements(final, two_mf, term, initial, two_m)
            weights = term.weights(strings, two_mf - two_m)
            total = total + factor * namespace(weights, elements).tensordot(weights, elements, 1)
    xp, norm = namespace(total), sum(factor**2 for factor in factors)
    sharp = (as_array(final.two_j) >= 0)[:, None] & (as_array(initial.two_j) >= 0)
    return xp.where(sharp, total / xp.where(norm > 0, norm, 1), np.nan)


def _outwards(two_m: int) -> int:
    return 1 if two_m >= 0 else -1


def _is_weak(final: Levels, first: Array, second: Array) -> bool:
    """Whether the first view has a weak coefficient that the second improves on."""
    first, second = (np.abs(x) * np.sqrt(multiplicities(final))[:, None] for x in (first, second))
    return bool(((first < _WEAK_COUPLING) & (second > first)).any())


def multiplicities(levels: Levels) -> Array:
    """2J + 1, and some positive number where J is not sharp."""
    return magnitude(as_array(levels.two_j)) + 1


def by_spin(function: Callable[..., float], *given: Levels) -> Array:
    """A function of the 2J of one level of each result, as an array with an axis for each.

    Under jit it is tabulated for every J that the nuclei can have. It is 0 for no sharp J.
    """
    spins = [as_array(one.two_j) for one in given]
    if is_traced(spins):
        possible = [np.arange(abs(one.two_m), _greatest_spin(one._sector) + 1, 2) for one in given]
    else:
        possible = [np.unique(one) for one in spins]
    table = np.zeros([len(one) for one in possible])
    for place in np.ndindex(table.shape):
        values = [int(one[k]) for one, k in zip(possible, place, strict=True)]
        table[place] = function(*values) if min(values) >= 0 else 0.0
    xp = namespace(spins)
    return xp.asarray(table)[xp.ix_(*map(xp.searchsorted, possible, spins))]


def _greatest_spin(sector: Sector) -> int:
    orbit, two_m = single_particle_states(sector.orbits)
    is_proton = np.array(sector.orbits)[orbit, 3] < 0
    parts = zip((two_m[is_proton], two_m[~is_proton]), sector.nucleons, strict=True)
    return sum(int(np.sort(own)[::-1][:count].sum()) for own, count in parts)


def _factors(final: Levels, two_mf: int, two_rank: int, initial: Levels, two_mi: int) -> Array:
    return by_spin(lambda f, i: wigner_eckart(f, two_mf, two_rank, i, two_mi), final, initial)


def _elements(
    final: Levels, two_mf: int, term: Term, initial: Levels, two_mi: int
) -> tuple[Strings, Array]:
    """The strings between the levels at these M, and their elements."""
    new, old = final._sector._replace(two_m=two_mf), initial._sector._replace(two_m=two_mi)
    strings = strings_between(new, old, term.created, term.removed)
    kept: dict[Any, Array] = {}
    if not is_traced(final, initial):
        kept = _kept.setdefault(final, weakref.WeakKeyDictionary()).setdefault(initial, {})
    if (key := (two_mf, two_mi, term.created, term.removed)) not in kept:
        bras, kets = _at_projection(final, two_mf), _at_projection(initial, two_mi)
        kept[key] = string_elements(new, bras, strings, old, kets)
    return strings, kept[key]


def _at_projection(levels: Levels, two_m: int) -> Array:
    """The states at another M, by J+ or J-. One whose J is too small becomes zero."""
    old, states = levels._sector, levels.states
    orbit, own_m = single_particle_states(old.orbits)
    own_j, two_j = np.array(old.orbits)[orbit, 2], as_array(levels.two_j)
    xp = namespace(two_j)
    while old.two_m != two_m:
        new = old._replace(two_m=old.two_m + 2 * _outwards(two_m - old.two_m))
        strings = strings_between(new, old, 1, 1)
        a, b = strings.created[:, 0], strings.removed[:, 0]
        squares = (orbit[a] == orbit[b]) * (own_j[a] * (own_j[a] + 2) - own_m[a] * own_m[b])
        norms = two_j * (two_j + 2) - old.two_m * new.two_m
        states = apply_strings(new, np.sqrt(squares), strings, old, states)
        states, old = states * ((norms > 0) / xp.sqrt(xp.maximum(norms, 1))), new
    return states
