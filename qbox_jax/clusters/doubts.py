"""The warnings of an effective lattice. Each function also returns them, for its notes."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base.errors import ConvergenceWarning, IntruderWarning, warn
from .convergence import Convergence, warn_unless_settled
from .expansion import Expansion
from .lattice import terms_by_units
from .named import NamedTerms
from .products import Support, spelled_units


def warn_of_clusters(expansion: Expansion) -> tuple[str, ...]:
    """Of the smallest cluster with each kind of fault, and of terms of H that lie in none."""
    pairs, notes = list(zip(expansion.clusters, expansion.solved, strict=True)), []
    if weak := [(cluster, x["weight"]) for cluster, x in pairs if not x["weight"] >= 0.5]:
        notes.append(
            f"intruder state in {weak[0][0].name}{_others(weak)}: one of its states has only "
            f"{weak[0][1]:.2g} of its weight in the kept ones, so the expansion cannot be trusted. "
            "Keep more states, or choose larger units"
        )
        warn(notes[-1], IntruderWarning)
    if failed := [cluster for cluster, x in pairs if not x["converged"]]:
        notes.append(
            f"the states of {failed[0].name}{_others(failed)} have not converged, since other "
            "levels lie among them or too near. Keep more states, or choose a smaller size"
        )
        warn(notes[-1], ConvergenceWarning)
    widest = max(terms_by_units(expansion.lattice), key=len)
    if len(widest) > max(expansion.sums.size, 2):  # the values could seem settled without it
        notes.append(
            f"H has a term on {spelled_units(widest)}, which no cluster of up to "
            f"{expansion.sums.size} units holds: choose a larger size"
        )
        warn(notes[-1], ConvergenceWarning)
    return tuple(notes)


def warn_unless_held(expansion: Expansion, named: NamedTerms) -> tuple[str, ...]:
    notes = []
    for name, supports in named.supports.items():
        if missing := [x for x in supports if not expansion.sums.holds(x)]:
            notes.append(
                f"no cluster of up to {expansion.sums.size} units holds the term {name!r}, which "
                f"acts on {spelled_units(max(missing, key=len))}, so it counts as zero there: "
                "choose a larger size"
            )
            warn(notes[-1], ConvergenceWarning)
    return tuple(notes)


def warn_of_series(
    expansion: Expansion, series: Convergence, functionals: Mapping[Support, np.ndarray]
) -> tuple[str, ...]:
    names = list(series.values)
    added = functools.cache(lambda: expansion.sums.shares(expansion.entries, functionals))

    def shares(name: Any, size: int) -> dict[str, Any]:
        pairs = zip(expansion.clusters, added(), strict=True)
        return {x.name: own[names.index(name)] for x, own in pairs if x.size == size}

    return warn_unless_settled(series, shares)


def _others(clusters: Sequence[Any]) -> str:
    return f" (and {len(clusters) - 1} more)" * (len(clusters) > 1)
