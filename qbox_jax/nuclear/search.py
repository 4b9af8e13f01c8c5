"""Asking the solver for enough states to have the lowest levels, each with a sharp J."""

import itertools
from typing import Any

from ..base.arrays import Array, frozen, is_traced, namespace
from ..spectrum.solve import solve
from .hamiltonian import ShellHamiltonian
from .interaction import Interaction
from .labels import as_array, labelled
from .scalars import spin_squared, weighted_sum


def lowest_states(
    basis: ShellHamiltonian,
    interaction: Interaction,
    count: int,
    two_j: int | None,
    options: dict[str, Any],
) -> dict[str, Any]:
    """The fields of `Levels` that the solver gives.

    A multiple of J^2 lifts every unwanted J. That widens the spectrum and slows the solver, so it
    is kept small, and some levels more are found and dropped.
    """
    orbits, lift, wanted = interaction.orbits, _first_lift(interaction, two_j), count
    if two_j is not None and not is_traced(interaction):
        wanted = min(2 * count + 1, basis.size)
    for attempt in itertools.count():
        lifted = interaction
        if two_j is not None:
            lifted = weighted_sum([(1.0, interaction), (lift, spin_squared(orbits))])
        spectrum = solve(basis.with_interaction(lifted), lowest=wanted, **options)
        states, spins, isospins = labelled(basis, spectrum)
        own = as_array(spins)
        xp = namespace(own)
        unwanted = xp.zeros(len(own), bool) if two_j is None else own != two_j
        chosen = xp.sort(xp.argsort(unwanted, stable=True)[:count])
        if is_traced(own) or not spectrum.converged.all():
            break
        if (own[: chosen[-1] + 1] < 0).any() and wanted < basis.size:
            # A multiplet that is cut short mixes its J, so it is asked for whole.
            wanted = min(count + 4 * (wanted - count) + 3, basis.size)
        elif unwanted[chosen].any() and attempt < 20:
            lift *= 4
        else:
            break
        options = {**options, "checkpoint": None}
    found = {
        "energies": spectrum.energies,
        "two_j": spins,
        "two_t": isospins,
        "residuals": spectrum.residuals,
        "converged": spectrum.converged & ~unwanted,
        "states": states,
    }
    return _picked(found, chosen) | {"notes": spectrum.notes}


def _picked(found: dict[str, Any], places: Array) -> dict[str, Any]:
    """The same fields, for some of the levels."""

    def pick(values: Any) -> Any:
        xp = namespace(values, places)
        if not isinstance(values, tuple):
            return xp.asarray(values).take(places, axis=-1)
        if is_traced(places):
            return tuple(xp.asarray(as_array(values))[places])
        return tuple(values[k] for k in places)

    return {name: pick(values) for name, values in found.items()}


def _first_lift(interaction: Interaction, two_j: int | None) -> Array | float:
    """The factor on J^2 that lifts the next J by the range of the low levels; under jit, beyond."""
    known = frozen(interaction)
    xp = namespace(known)
    spread = xp.ptp(known.one_body) if len(known.one_body) else 0.0
    scale = xp.maximum(spread, xp.abs(known.two_body).max(initial=0))
    return xp.where(scale > 0, scale, 1.0) * (8 if is_traced(known) else 1) / ((two_j or 0) + 2)


def by_own_energy(H: ShellHamiltonian, found: dict[str, Any]) -> dict[str, Any]:
    """With <H> for the energies, which leaves every penalty out, and in that order."""
    xp, states = namespace(H, found), found["states"]
    energies = xp.einsum("nk,nk->k", states, H @ states)
    known = frozen(energies)
    order = namespace(known).argsort(namespace(known).asarray(known), stable=True)
    return _picked(found | {"energies": energies}, order)
