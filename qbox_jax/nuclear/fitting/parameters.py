"""Which numbers of an interaction a fit may change."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ..coupling import all_labels, canonical, exchange_phase
from ..interaction import Interaction
from ..orbits import Orbit

Name = tuple[int, ...]
"""A one-body or a two-body label."""


def linear_model(
    start: Interaction, free: Any, isospin: bool
) -> tuple[Callable[[Array], Interaction], np.ndarray]:
    """A function from the changes of the free numbers to the interaction, and no changes."""
    orbits = start.orbits
    listed: list[Name] = [*start.one_body_labels, *start.two_body_labels]
    pairs = itertools.combinations_with_replacement(range(len(orbits)), 2)
    singles = [(a, b) for a, b in pairs if orbits[a][1:] == orbits[b][1:]]
    allowed: dict[Name, None] = dict.fromkeys([*listed, *singles, *all_labels(orbits)])
    terms = {
        name: list(_in_isospin(orbits, name)) if isospin else [(name, 1.0)] for name in allowed
    }
    keys = dict.fromkeys(key for name in _chosen(start, free, allowed) for key, _ in terms[name])
    if not keys:
        raise InputError(f"free={free!r} leaves nothing to fit")
    column = {key: k for k, key in enumerate(keys)}
    entries = [(name, column[key], x) for name in allowed for key, x in terms[name] if key in keys]
    # Elements that the interaction leaves out are zero, and are added if they may change.
    names = list(dict.fromkeys([*listed, *(name for name, _, _ in entries)]))
    one, two = ([name for name in names if len(name) == size] for size in (2, 5))
    row = {name: k for k, name in enumerate(one + two)}
    values = np.zeros(len(row))
    values[[row[name] for name in listed]] = np.concatenate([start.one_body, start.two_body])
    added = (0.0,) * (len(two) - len(start.two_body_labels))
    kinetic = start.kinetic and (start.kinetic[0], start.kinetic[1] + added)
    whole = start.replace(one_body_labels=tuple(one), two_body_labels=tuple(two), kinetic=kinetic)
    rows, columns, factors = map(
        np.array, zip(*((row[n], k, x) for n, k, x in entries), strict=True)
    )

    def model(changes: Array) -> Interaction:
        numbers = jnp.asarray(values).at[rows].add(factors * changes[columns])
        return whole.replace(one_body=numbers[: len(one)], two_body=numbers[len(one) :])

    return model, np.zeros(len(keys))


def _chosen(start: Interaction, free: Any, allowed: dict[Name, None]) -> Iterator[Name]:
    groups: dict[str, tuple[Name, ...]] = {
        "one_body": start.one_body_labels,
        "two_body": start.two_body_labels,
    }
    for item in groups if free is None else [free] if isinstance(free, str) else free:
        if isinstance(item, str) and item in groups:
            yield from groups[item]
            continue
        name: Any = tuple(item) if isinstance(item, tuple | list) else ()
        if all(place in range(len(start.orbits)) for place in name[:4]):
            name = canonical(start.orbits, name)[0] if len(name) == 5 else tuple(sorted(name))
        if name not in allowed:
            raise InputError(
                'free must list "one_body", "two_body" or labels (a, b) and (a, b, c, d, J) that '
                f"charge, parity and J allow, with orbits counted from 0; not {item!r}"
            )
        yield name


def _in_isospin(orbits: Sequence[Orbit], name: Name) -> Iterator[tuple[Any, float]]:
    """An element as a sum of those in isospin form, which the species share."""
    members = [orbits[place] for place in name[:4]]
    if len(name) == 2:
        yield tuple(sorted(orbit[:3] for orbit in members)), 1.0
        return
    J, pairs = name[4], (members[:2], members[2:])
    alike, twins = members[0].two_tz == members[1].two_tz, [a[:3] == b[:3] for a, b in pairs]
    shells = tuple(sorted(tuple(sorted((a[:3], b[:3]))) for a, b in pairs))
    size = 1.0 if alike else math.sqrt(2 ** sum(twins)) / 2
    for T in (1,) if alike else (0, 1):
        if (J + T) % 2 or not any(twins):
            phases = (exchange_phase(a, b, J) * (2 * T - 1) for a, b in pairs if a[:3] > b[:3])
            yield (shells, J, T), size * math.prod(phases)
