"""J^2, T^2 and the centre-of-mass Hamiltonian, each in the form of an interaction."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array, namespace
from ..base.errors import InputError
from .coupling import Label, all_labels, exchange_phase, orderings, pair_states, six_j, spins
from .interaction import Interaction, from_elements
from .orbits import NEUTRON, PROTON, Orbit
from .oscillator import electric


def spin_squared(orbits: Sequence[Orbit]) -> Interaction:
    """J^2, as the sum of each j^2 and of 2 j_a . j_b for each pair."""
    own = [orbit.two_j * (orbit.two_j + 2) / 4 for orbit in orbits]
    two_body = {(a, b, a, b, J): J * (J + 1) - own[a] - own[b] for a, b, J in pair_states(orbits)}
    return from_elements(orbits, (0, 0), {(a, a): x for a, x in enumerate(own)}, two_body)


def isospin_squared(orbits: Sequence[Orbit]) -> Interaction:
    """T^2, with 2 t_a . t_b as the exchange of charges less 1/2. Both species need each orbit."""
    mirror = [orbits.index(orbit._replace(two_tz=-orbit.two_tz)) for orbit in orbits]
    two_body: dict[Label, float] = {}
    for a, b, J in pair_states(orbits):
        alike = orbits[a].two_tz == orbits[b].two_tz
        two_body[a, b, a, b, J] = 0.5 if alike else -0.5
        if not alike and (a, b) <= (mirror[b], mirror[a]):
            label = a, b, mirror[b], mirror[a], J
            two_body[label] = two_body.get(label, 0) + exchange_phase(orbits[a], orbits[b], J)
    return from_elements(orbits, (0, 0), {(a, a): 0.75 for a in range(len(orbits))}, two_body)


def weighted_sum(terms: Sequence[tuple[Array | float, Interaction]]) -> Interaction:
    """Of interactions on the same orbits that have no scaling left."""
    xp, changes = namespace(terms), dict[str, Any]()
    for part in "one_body", "two_body":
        lists = [getattr(one, f"{part}_labels") for _, one in terms]
        labels = tuple(dict.fromkeys(itertools.chain(*lists)))
        total = np.zeros(len(labels))
        for (weight, one), own in zip(terms, lists, strict=True):
            place = {label: k for k, label in enumerate(own, 1)}
            padded = xp.concatenate([np.zeros(1), getattr(one, part)])
            total = total + weight * padded[np.array([place.get(x, 0) for x in labels], int)]
        changes |= {part: total, f"{part}_labels": labels}
    return terms[0][1].replace(**changes)


def has_spurious_states(orbits: Sequence[Orbit]) -> bool:
    """Whether a shift of the centre of mass can move a nucleon between two valence orbits."""
    return any(_dipole(a, b) for a, b in itertools.combinations(orbits, 2))


@functools.lru_cache(maxsize=8)
def centre_of_mass(orbits: tuple[Orbit, ...], core: tuple[int, int]) -> Interaction:
    """A times the oscillator quanta of the centre of mass: KSHELL's H_cm.

    That is each nucleon's own quanta, plus r_1 . r_2 + p_1 . p_2 for each pair. Pairs with a
    nucleon of the core count in the one-body part.
    """
    inside = _core_orbits(orbits, core)
    one_body = {}
    for a, orbit in enumerate(orbits):
        exchange = sum(
            (2 * J + 1) * _exchanged_quantum((filled, orbit), (0, 1, 0, 1, J))
            for filled in inside
            for J in spins(filled, orbit)
        )
        one_body[a, a] = orbit.quanta + exchange / (orbit.two_j + 1)
    two_body = {x: value for x in all_labels(orbits) if (value := _exchanged_quantum(orbits, x))}
    return from_elements(orbits, core, one_body, two_body)


def _exchanged_quantum(orbits: Sequence[Orbit], label: Label) -> float:
    """r_1 . r_2 + p_1 . p_2, which is twice the part of r_1 . r_2 that keeps the total quanta."""
    a, b, c, d, J = label
    if orbits[a].quanta + orbits[b].quanta != orbits[c].quanta + orbits[d].quanta:
        return 0.0
    total = 0.0
    for bra, ket in itertools.product(orderings(orbits, a, b, J), orderings(orbits, c, d, J)):
        w, x, y, z = (orbits[place] for place in (*bra[:2], *ket[:2]))
        if product := _dipole(w, y) * _dipole(x, z):
            recoupling = six_j(w.two_j, x.two_j, 2 * J, z.two_j, y.two_j, 2)
            total += bra[2] * ket[2] * (-1) ** ((x.two_j + y.two_j) // 2 + J) * recoupling * product
    return total


@functools.cache
def _dipole(a: Orbit, b: Orbit) -> float:
    """<a||r||b>."""
    linked = a.two_tz == b.two_tz and abs(a.quanta - b.quanta) == 1
    return math.sqrt(4 * math.pi / 3) * electric(a, b, 1) if linked else 0.0


def _core_orbits(orbits: Sequence[Orbit], core: tuple[int, int]) -> list[Orbit]:
    """The orbits outside the valence space, filled by major shell and from the largest j down."""
    if min(core) < 0:
        raise InputError("the Lawson term is not defined for holes in a core")
    filled = []
    for two_tz, count in zip((PROTON, NEUTRON), core, strict=True):
        candidates = (
            Orbit((quanta - l) // 2, l, two_j, two_tz)
            for quanta in itertools.count()
            for l in range(quanta, -1, -2)  # noqa: E741
            for two_j in (2 * l + 1, 2 * l - 1)
            if two_j > 0
        )
        left = count
        while left > 0:
            filled.append(next(orbit for orbit in candidates if orbit not in orbits))
            left -= filled[-1].two_j + 1
        if left:
            kind = "protons" if two_tz == PROTON else "neutrons"
            raise InputError(f"the Lawson term needs a closed core, and {count} {kind} close none")
    return filled
