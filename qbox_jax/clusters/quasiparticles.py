"""`quasiparticles`: the ground-state energy and the dispersion of an infinite lattice."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..base.arrays import Array, whole_number
from ..base.devices import host_memory
from ..base.errors import ConvergenceWarning, InputError, IntruderWarning, MemoryLimitError, warn
from ..base.sizes import USABLE_MEMORY
from ..manybody.charges import sector_of
from ..manybody.expression import Expression
from ..operators.resources import in_words
from . import one_particle
from .bands import BandSums, bare_states
from .checkpoint import Arrays
from .cluster_heff import Problem
from .conserved import conserved_by
from .convergence import warn_unless_settled
from .dispersion import Quasiparticles, zone
from .enumeration import Cluster, clusters_of, estimated_count
from .jobs import Job, run_jobs
from .lattice import Lattice, terms_by_units
from .parameters import Parameters, number_in

_MOST_INTRUSION = 1 / 3
"""Of a chosen level's weight, in one other level. Expansions that converge well reach 0.1."""


def quasiparticles(
    lattice: Lattice,
    size: int,
    bands: int = 1,
    *,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Quasiparticles:
    """The ground-state energy and the bands of a gapped lattice, by a linked-cluster expansion.

    The ground state grows out of the product of the units' own, and a particle out of an excited
    state of one unit: a magnon in a field, a triplon of dimers, an electron or a hole. No symmetry
    need protect it. `jax.grad` and `jacfwd` pass through; `jit`, `vmap` and second derivatives do
    not.

    Args:
        lattice: a `Lattice`. The terms within each unit must give it one ground state.
        size: the units in the largest cluster.
        bands: how many excited states a whole cell has. Its units share them equally if that cuts
            no multiplet, and otherwise they are the lowest of the cell.
        executor: of `concurrent.futures`, or a Dask client. By default, threads.
        checkpoint: a file of solved clusters. It resumes a run, and serves a larger size.
        progress: whether to show a bar. By default, in a long run on a terminal.

    Returns:
        The ``.energy`` of a cell and the ``.dispersion(k)``, with their ``.convergence``.

    Examples:
        >>> from qbox_jax.ops import Spin, Sx, Sz
        >>> i, j = (0, 0), (1, 0)
        >>> ising = qj.Lattice([Spin()], 2 * Sz(i) - 0.8 * Sx(i) * Sx(j))
        >>> qj.quasiparticles(ising, 6).dispersion([0, np.pi]).round(4)
        array([[1.6],
               [2.4]])
    """
    if not isinstance(lattice, Lattice):
        raise InputError(f"lattice must be a qj.Lattice, not {type(lattice).__name__}")
    size, bands = whole_number(size, "size", 1), whole_number(bands, "bands", 1)
    parameters = Parameters(lattice.terms)
    conserved = conserved_by(lattice, parameters)
    kept = bare_states(lattice, parameters, conserved, bands)
    smallest = min(kept, key=lambda unit: len(unit.vectors))
    for n in range(2, min(size, 64) + 1):  # before the clusters are listed, which takes long too
        problem = Problem((smallest,) * n, Expression({}), conserved)
        if _needs(problem, 0)[1] > USABLE_MEMORY * host_memory():
            if estimated_count(lattice, n) > estimated_count(lattice, n - 1):
                _job("", problem, {}, size)
            break
    sums = BandSums(lattice, kept, clusters_of(lattice, size, [unit.keep for unit in kept]))
    jobs = []
    for cluster, units in zip(sums.clusters, sums.units, strict=True):
        H = parameters.known(cluster.expression) - sum(unit.energy for unit in units)
        slopes = parameters.slopes(cluster.expression)
        jobs.append(_job(cluster.name, Problem(units, H, conserved), slopes, size))
    identity = {
        "lattice": (lattice.sites, lattice.units, parameters.known(lattice.terms)),
        "number of bands": bands,
    }
    solved = run_jobs(
        one_particle.solve,
        jobs,
        identity,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )

    def spread(name: str) -> list[np.ndarray]:
        """The value and the derivative in every parameter, also those that a cluster lacks."""
        places = np.eye(1 + parameters.count)
        return [
            np.tensordot(places[:, [0, *(1 + k for k in job.arguments[1])]], result[name], 1)
            for job, result in zip(jobs, solved, strict=True)
        ]

    vectors, hoppings = sums.hoppings(spread("hopping"))
    energies = np.transpose(spread("energy")) @ [x.factors.sum(axis=0) for x in sums.clusters]
    constant = terms_by_units(lattice)[()]
    energies[0] += sum(unit.energy for unit in kept) + number_in(parameters.known(constant))
    for k, slope in parameters.slopes(constant).items():
        energies[1 + k] += number_in(slope)
    result = Quasiparticles(energies[0], hoppings[0], tuple(map(tuple, vectors.tolist())))
    result = _judged(result, sums, solved, _warn_unless_held(lattice, size))
    if not parameters.count:
        return result
    flat = np.hstack([energies, *(x.reshape(len(x), -1) for x in (hoppings.real, hoppings.imag))])
    traced = parameters.attach(flat[0], lambda x: x @ flat[1:], lambda x: x @ flat[1:].T)
    return dataclasses.replace(result, **_unpacked(traced, hoppings.shape[1:]))


@functools.partial(jax.jit, static_argnums=1)
def _unpacked(flat: Array, shape: tuple[int, ...]) -> dict[str, Any]:
    real, imaginary = flat[shape[0] :].reshape(2, *shape)
    return {"energies": flat[: shape[0]], "hoppings": real + 1j * imaginary}


def _needs(problem: Problem, slopes: int) -> tuple[float, float, int]:
    """The work, the most bytes, and the states of the largest sector."""
    is_real = not any(x.imag for x in problem.H.terms.values())
    work, memory, largest = 0, 0, 0
    for charges, bare in one_particle.bare_sectors(problem).items():
        rows = sector_of(problem.sites, **problem.fixed(charges)).size
        vectors = one_particle.krylov_vectors(rows, len(bare))
        columns = vectors + 2 * len(problem.H.terms) + 3 * (2 + slopes) * len(bare)
        work, largest = work + rows * len(bare) ** 2, max(largest, rows)
        memory = max(memory, (8 if is_real else 16) * (rows * columns + 4 * vectors**2))
    return work, memory, largest


def _job(name: str, problem: Problem, slopes: dict[int, Expression], size: int) -> Job:
    work, memory, rows = _needs(problem, len(slopes))
    if memory > (usable := USABLE_MEMORY * host_memory()):
        raise MemoryLimitError(
            f"size {size} cannot fit: a cluster of {len(problem.units)} units has a sector of "
            f"{rows:,} states and needs about {in_words(memory)}, but this machine can spare "
            f"{in_words(usable)}. Choose a smaller size"
        )
    return Job(name, (problem, slopes), work, memory)


def _warn_unless_held(lattice: Lattice, size: int) -> tuple[str, ...]:
    """A term that no cluster holds changes nothing, which would pass for convergence."""
    if (most := max(map(len, terms_by_units(lattice)))) <= max(size, 2):
        return ()
    message = f"a term acts on {most} units, so size {size} leaves it out: choose a larger one"
    warn(message, ConvergenceWarning)
    return (message,)


def _judged(
    result: Quasiparticles, sums: BandSums, solved: list[Arrays], notes: tuple[str, ...]
) -> Quasiparticles:
    grid = zone(len(result.vectors[0]))
    series = result.convergence_at(grid)
    bands = np.asarray(series.values["dispersion"])
    notes += _warn_of_clusters(sums.clusters, solved, 1e-9 * abs(bands).max())

    def shares(name: str, size: int) -> dict[str, Any]:
        """Of the energy, or of the point of the bands that changes most."""
        steps = abs(bands[size - 1] - bands[size - 2])
        point, band = np.unravel_index(steps.argmax(), steps.shape)
        state = np.linalg.eigh(result.bloch(grid[point]))[1][:, band]
        plain = [
            np.full(len(sums.clusters[c].cells), x["energy"][0])
            if name == "energy"
            else sums.expectations(c, x["hopping"][0], grid[point], state)
            for c, x in enumerate(solved)
        ]
        added = sums.subtracted(lambda c: plain[c][:, None] + 0j)
        return {x.name: own for x, own in zip(sums.clusters, added, strict=True) if x.size == size}

    notes += warn_unless_settled(series, shares)
    if bands[-1].min() < -1e-9 * abs(bands).max():
        k = grid[bands[-1, :, 0].argmin()].round(3).tolist()
        notes += (
            f"the dispersion falls to {bands[-1].min():.3g} at k = {k}: the gap has closed, and "
            "the ground state is another than the one that grows out of the units' own",
        )
        warn(notes[-1], ConvergenceWarning)
    converged = not notes and all(series.settled.values())
    return dataclasses.replace(result, converged=converged, notes=notes)


def _warn_of_clusters(
    clusters: Sequence[Cluster], solved: list[Arrays], rounding: float
) -> tuple[str, ...]:
    """Of the smallest cluster with each kind of fault."""
    notes = []

    def report(faulty: list[Any], message: str, category: type[Warning]) -> None:
        if found := [x.name for x, is_faulty in zip(clusters, faulty, strict=True) if is_faulty]:
            notes.append(
                message.format(found[0] + f" (and {len(found) - 1} more)" * (len(found) > 1))
            )
            warn(notes[-1], category)

    report(
        [not x["intrusion"] <= _MOST_INTRUSION for x in solved],
        "intruder state in {}: a one-particle state mixes strongly with other levels, such as "
        "those of two particles, so the bands cannot be trusted where they meet these. Choose a "
        "smaller size, or more bands",
        IntruderWarning,
    )
    report(
        [x["lowest"] < -rounding for x in solved],
        "intruder state in {}: a level lies below the one that grows out of the units' ground "
        "states, so the energy is not that of the ground state",
        IntruderWarning,
    )
    report(
        [not x["residual"] <= 1 for x in solved],
        "the states of {} have not converged, since they lie deep among other levels. Choose a "
        "smaller size",
        ConvergenceWarning,
    )
    return tuple(notes)
