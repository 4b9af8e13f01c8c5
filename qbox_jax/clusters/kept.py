"""The states that a unit keeps, and how they turn when the parameters change."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..manybody.expression import Expression
from ..manybody.limits import require_memory
from ..manybody.sites import Site
from .conserved import Conserved, charges_on, matrix_on, spin_on
from .lattice import Lattice, renamed, terms_by_units
from .parameters import Parameters, hermitian

_DEGENERATE = 1e-9
"""Levels of a unit that differ by less than this part of their range are one multiplet."""


class Kept(NamedTuple):
    """The lowest states of one unit, in ascending order of their charges.

    Attributes:
        vectors: shape (all states of the sites, kept states).
        energy: their mean.
        charges: the particles and twice the S_z of each, or 0 for what H does not conserve.
        odd: whether each has an odd number of fermions.
        lowering, flip: S-, and the exchange of up and down, within them.
        slopes: the derivative of ``vectors``, orthogonal to them, in each parameter that has one.
    """

    sites: tuple[Site, ...]
    vectors: np.ndarray
    energy: float
    charges: np.ndarray
    odd: np.ndarray
    lowering: np.ndarray
    flip: np.ndarray
    slopes: dict[int, np.ndarray]

    @property
    def keep(self) -> int:
        return len(self.odd)

    def reordered(self, order: Sequence[int]) -> "Kept":
        """The same states, with the sites in another order."""
        shape = [site.dimension for site in self.sites]
        levels = np.indices(shape).reshape(len(shape), -1)
        fermions = [charges_on([x])[k, 2] for x, k in zip(self.sites, levels, strict=True)]
        swaps = (fermions[a] * fermions[b] for a, b in itertools.combinations(order, 2) if a > b)
        signs = (-1) ** sum(swaps, np.zeros(levels.shape[1], int))[:, None]
        rows = np.arange(len(signs)).reshape(shape).transpose(order).ravel()
        return self._replace(
            sites=tuple(self.sites[k] for k in order),
            vectors=(signs * self.vectors)[rows],
            slopes={k: (signs * slope)[rows] for k, slope in self.slopes.items()},
        )


def kept_states(
    lattice: Lattice,
    parameters: Parameters,
    conserved: Conserved,
    counts: Sequence[tuple[int, int | None]],
) -> list[Kept]:
    """For each unit of the cell, from its ``keep`` and ``particles`` and the terms within it."""
    found, units = [], zip(lattice.units, own_terms(lattice), counts, strict=True)
    for indices, (sites, terms), (keep, particles) in units:
        H = matrix_on(sites, parameters.known(terms))
        slopes = {k: hermitian(matrix_on(sites, x)) for k, x in parameters.slopes(terms).items()}
        name = f"the unit {list(indices)}"
        labels = _labels(sites, [H, *slopes.values()], conserved, particles, name)
        found.append(_lowest(sites, H, slopes, labels, keep, conserved, name))
    return found


def own_terms(lattice: Lattice) -> Iterator[tuple[tuple[Site, ...], Expression]]:
    """For each unit of the cell its sites, and the terms within it, on the sites 0, 1, ..."""
    groups, origin = terms_by_units(lattice), (0,) * lattice.dimension
    for u, indices in enumerate(lattice.units):
        terms = renamed(groups[(*origin, u),], [(*origin, k) for k in indices].index)
        yield tuple(lattice.sites[k] for k in indices), terms


def multiplet_ends(levels: np.ndarray) -> list[int]:
    """The numbers of these ascending levels that can be kept without cutting a multiplet."""
    apart = np.diff(levels) > _DEGENERATE * np.ptp(levels) + 1e-14 * abs(levels).max()
    return [*(np.flatnonzero(apart) + 1).tolist(), len(levels)]


def _labels(
    sites: tuple[Site, ...], matrices: list[Any], conserved: Conserved, particles: Any, name: str
) -> dict[tuple[int, ...], np.ndarray]:
    """The rows that have each set of charges. The last charge is the parity of the fermions."""
    charges, is_fixed = charges_on(sites), particles is not None
    if is_fixed and particles > charges[:, 0].max():
        raise InputError(f"{name} holds at most {charges[:, 0].max()} particles, not {particles}")
    charges = charges * [conserved.particles or is_fixed, conserved.sz, 1]
    charges[:, 2] %= 2
    for matrix in (x.tocoo() for x in matrices):
        present = abs(matrix.data) > 1e-14 * abs(matrix.data).max(initial=0)
        changes = (charges[matrix.row] != charges[matrix.col])[present].any(axis=0)
        if changes[0]:
            raise InputError(f"the terms within {name} change its particles: leave particles out")
        if changes[2]:
            raise InputError(f"a term within {name} makes or destroys a single fermion")
    return {
        label: np.flatnonzero((charges == label).all(axis=1))
        for label in sorted(set(map(tuple, charges.tolist())))
        if not is_fixed or label[0] == particles
    }


def _lowest(
    sites: tuple[Site, ...],
    H: Any,
    slopes: dict[int, Any],
    labels: dict[tuple[int, ...], np.ndarray],
    keep: int,
    conserved: Conserved,
    name: str,
) -> Kept:
    sizes = [len(rows) for rows in labels.values()]
    needed = 4 * H.dtype.itemsize * sum(size**2 for size in sizes)
    require_memory(sum(sizes), needed, f"for the levels of {name}", "choose smaller units")
    spectra = [np.linalg.eigh(H[rows][:, rows].toarray()) for rows in labels.values()]
    highest = _highest_kept(np.sort(np.concatenate([x[0] for x in spectra])), keep, name)
    vectors, energies = np.zeros((H.shape[0], keep), H.dtype), []
    charges: list[tuple[int, ...]] = []
    turns = {k: np.zeros(vectors.shape, np.result_type(H, x)) for k, x in slopes.items()}
    for (label, rows), (levels, states) in zip(labels.items(), spectra, strict=True):
        count = int((levels <= highest).sum())
        low, high, columns = states[:, :count], states[:, count:], len(charges) + np.arange(count)
        basis = _plainest(low)
        vectors[np.ix_(rows, columns)] = low @ basis
        for k, slope in slopes.items():
            mixing = high.conj().T @ (slope[rows][:, rows] @ low)
            gaps = levels[:count] - levels[count:, None]
            turns[k][np.ix_(rows, columns)] = high @ (mixing / gaps) @ basis
        energies += levels[:count].tolist()
        charges += [label] * count
    table = np.array(charges)
    lowering, flip = (vectors.conj().T @ (x @ vectors) for x in spin_on(sites))
    return Kept(
        sites,
        vectors,
        float(np.mean(energies)),
        table[:, :2] * [conserved.particles, 1],
        table[:, 2],
        lowering,
        flip,
        {k: turn for k, turn in turns.items() if turn.any()},
    )


def _plainest(states: np.ndarray) -> np.ndarray:
    """The rotation that makes them basis states, if they span such: a spin then keeps its axes."""
    basis = np.linalg.eigh(states.conj().T * np.arange(len(states)) @ states)[1]
    turned = states @ basis
    return basis / np.sign(turned[abs(turned).round(8).argmax(axis=0), range(len(basis))])


def _highest_kept(levels: np.ndarray, keep: int, name: str) -> float:
    if keep > len(levels):
        raise InputError(f"keep is {keep}, but {name} has only {len(levels)} such states")
    ends = multiplet_ends(levels)
    if keep not in ends:
        near = [*[x for x in ends if x < keep][-1:], next(x for x in ends if x > keep)]
        raise InputError(
            f"keep={keep} cuts a multiplet of {name}, at the energy {levels[keep]:.8g}: keep "
            f"{' or '.join(map(str, near))} states, or split it by a term within the unit"
        )
    return levels[keep - 1]
