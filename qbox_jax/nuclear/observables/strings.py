"""Products of creation and annihilation operators, between two M-scheme bases.

A string (a, b; c, d) stands for c+_a c+_b c_d c_c, with the single-particle states counted over
both species. It takes each determinant to at most one other, so it acts as a signed copy of rows.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base.arrays import Array, is_traced
from ..basis import Basis, Census, Sector
from ..orbits import Orbit

_ODD_BITS = np.uint64(0xAAAAAAAAAAAAAAAA)


class Strings(NamedTuple):
    """The states that each string fills and empties, ascending; shape (strings, nucleons)."""

    created: np.ndarray
    removed: np.ndarray


class _Copy(NamedTuple):
    source: Array
    target: Array
    sign: Array


@functools.lru_cache(maxsize=8)
def basis_of(sector: Sector) -> Basis | None:
    """None if the sector has no state."""
    counted = Census(sector)
    return Basis(counted) if counted.dimension else None


def single_particle_states(orbits: Sequence[Orbit]) -> tuple[np.ndarray, np.ndarray]:
    """The orbit and the 2m of each, in the order of the basis."""
    states = [(a, m) for a, one in enumerate(orbits) for m in range(-one.two_j, one.two_j + 1, 2)]
    return tuple(np.array(states).T)


def strings_between(final: Sector, initial: Sector, created: int, removed: int) -> Strings:
    """All that fill and empty so many states, and give the final charge, parity and M."""
    orbit, two_m = single_particle_states(initial.orbits)
    _, l, _, two_tz = np.array(initial.orbits)[orbit].T  # noqa: E741
    choices = [
        np.array(list(itertools.combinations(range(len(orbit)), count)), int)
        for count in (created, removed)
    ]

    def change(number: np.ndarray) -> np.ndarray:
        gained, lost = (number[states].sum(axis=1).astype(np.int16) for states in choices)
        return gained[:, None] - lost

    allowed = change(two_m) == final.two_m - initial.two_m
    allowed &= change(two_tz < 0) == final.nucleons[0] - initial.nucleons[0]
    allowed &= change(l) % 2 == (final.parity != initial.parity)
    rows, columns = np.nonzero(allowed)
    return Strings(choices[0][rows], choices[1][columns])


def string_elements(
    final: Sector, bras: Array, strings: Strings, initial: Sector, kets: Array
) -> Array:
    """<bra|string|ket> for states as columns; shape (strings, bras, kets)."""
    copies = _copies(final, strings, initial)
    if is_traced(bras, kets) and len(strings.created):
        return _traced_elements(bras, _stacked(copies), kets)
    elements = np.zeros((len(strings.created), bras.shape[1], kets.shape[1]))
    if elements.size:
        bras, kets = np.ascontiguousarray(bras), np.ascontiguousarray(kets)
    for element, copy in zip(elements, copies, strict=True):
        element[...] = _elements(bras, copy, kets)
    return elements


def apply_strings(
    final: Sector, weights: Array, strings: Strings, initial: Sector, kets: Array
) -> Array:
    """A weighted sum of strings times states as columns. The final sector must have a state."""
    basis = basis_of(final)
    assert basis is not None
    if not is_traced(weights):
        strings = Strings(*(states[weights != 0] for states in strings))
        weights = weights[weights != 0]
    total = np.zeros((basis.size, kets.shape[1]))
    if not len(weights):
        return total
    copies = _copies(final, strings, initial)
    if is_traced(weights, kets):
        return _traced_sum(total, weights, _stacked(copies), kets)
    kets = np.ascontiguousarray(kets)
    for weight, copy in zip(np.asarray(weights), copies, strict=True):
        total[copy.target] += kets.take(copy.source, axis=0) * (weight * copy.sign[:, None])
    return total


def _elements(bras: Array, copy: _Copy, kets: Array) -> Array:
    return bras.take(copy.target, axis=0).T @ (kets.take(copy.source, axis=0) * copy.sign[:, None])


@jax.jit
def _traced_elements(bras: Array, copies: _Copy, kets: Array) -> Array:
    # Reverse mode gathers the rows again, rather than keeping those of every string.
    return jax.lax.map(jax.checkpoint(lambda copy: _elements(bras, copy, kets)), copies)


@jax.jit
def _traced_sum(total: Array, weights: Array, copies: _Copy, kets: Array) -> Array:
    @jax.checkpoint
    def add(total: jax.Array, term: tuple[Array, _Copy]) -> tuple[jax.Array, None]:
        weight, copy = term
        return total.at[copy.target].add(kets[copy.source] * weight * copy.sign[:, None]), None

    return jax.lax.scan(add, jnp.asarray(total), (weights, copies))[0]


def _stacked(copies: Iterator[_Copy]) -> _Copy:
    """Padded to one length, with signs of 0."""
    listed = list(copies)
    length = max(1, *(len(copy.sign) for copy in listed))
    fields = zip(*listed, strict=True)
    return _Copy(*(np.stack([np.pad(x, (0, length - len(x))) for x in field]) for field in fields))


def _copies(final: Sector, strings: Strings, initial: Sector) -> Iterator[_Copy]:
    """For each string, the rows that it takes into the final basis."""
    old, new = basis_of(initial), basis_of(final)
    assert old is not None
    assert new is not None
    protons, neutrons = old.factors
    first_neutron = old.species[0].size

    @functools.cache
    def moved(which: int, steps: tuple[tuple[int, bool], ...]) -> tuple[np.ndarray, np.ndarray]:
        return _moved_determinants(new, which, steps, old)

    for created, removed in zip(strings.created.tolist(), strings.removed.tolist(), strict=True):
        steps: tuple[list[tuple[int, bool]], ...] = [], []
        passed, present = 0, initial.nucleons[0]
        for state, fills in [(x, False) for x in removed] + [(x, True) for x in created[::-1]]:
            if state < first_neutron:
                steps[0].append((state, fills))
                present += 1 if fills else -1
            else:  # in a determinant, all protons stand before the neutrons
                steps[1].append((state - first_neutron, fills))
                passed += present
        (p_index, p_sign), (n_index, n_sign) = (moved(k, tuple(steps[k])) for k in (0, 1))
        sign = p_sign.take(protons) * n_sign.take(neutrons)
        source = np.flatnonzero(sign != 0)
        p, n = p_index.take(protons.take(source)), n_index.take(neutrons.take(source))
        if final.limits:
            within = new.partners[new.kinds[0][p], new.kinds[1][n]]
            source, p, n = source[within], p[within], n[within]
        target = new.rows(p, n).astype(np.int32)
        yield _Copy(source.astype(np.int32), target, sign.take(source) * (-1) ** passed)


def _moved_determinants(
    new: Basis, which: int, steps: Sequence[tuple[int, bool]], old: Basis
) -> tuple[np.ndarray, np.ndarray]:
    """Where filling and emptying some states takes each determinant of one species, and its sign.

    The sign is 0 if it leads nowhere. A determinant of holes is c_i c_k ... |full> with i < k,
    which is (-1)^(i + k + ...) times the determinant of its particles.
    """
    full = np.uint64(2 ** old.species[which].size - 1)
    words = old.words[which]
    alive, flips = np.ones(len(words), bool), np.zeros(len(words), np.uint8)
    if old.species[which].holes:
        flips, words = np.bitwise_count(words & _ODD_BITS), words ^ full
    for state, fills in steps:
        bit = np.uint64(1 << state)
        alive &= (words & bit == 0) == fills
        flips, words = flips ^ np.bitwise_count(words & bit - np.uint64(1)), words ^ bit
    if new.species[which].holes:
        words = words ^ full
        flips = flips ^ np.bitwise_count(words & _ODD_BITS)
    index = np.searchsorted(new.words[which], words).clip(max=len(new.words[which]) - 1)
    alive &= new.words[which][index] == words
    return index, alive * (1 - 2 * (flips & 1).astype(np.int8))
