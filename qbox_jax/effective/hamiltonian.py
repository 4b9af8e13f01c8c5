"""`effective_hamiltonian`: find d states of H, project them on P, and warn (Section II)."""

from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from ..base.arrays import (
    epsilon,
    namespace,
    warn,
)
from ..base.errors import ConvergenceWarning, InputError, IntruderWarning
from ..chain.ritz import multiplets
from ..foreign import native, native_with_basis
from ..manybody.space import Space
from ..operators.resources import Resources
from ..solvers.request import Request
from ..solvers.states import States, find_states, shortfalls
from .blocks import block_notes, separate
from .following import followed_amplitudes, judge_step, request_for, trail_of
from .partition import block_numbers
from .projection import project
from .result import EffectiveHamiltonian
from .tiny import with_tiny_couplings


def effective_hamiltonian(
    H: Any,
    model_space: Any = None,
    *,
    states: Any = "overlap",
    hermitian: bool = True,
    blocks: Any = None,
    tol: float = 1e-10,
    depth: int | None = None,
    solver: str = "auto",
    diagonal: Any = None,
    start: Any = None,
    overlap: Any = None,
    overlap_cutoff: float | None = None,
    symmetries: bool = False,
    **resources: Unpack[Resources],
) -> EffectiveHamiltonian:
    """The exact effective Hamiltonian of d states of H, differentiable with respect to H.

    With A the projections of the states on P and E their levels, the paper's H_eff is A E A^-1. The
    Hermitian one (des Cloizeaux, Okubo; Schrieffer-Wolff to all orders) has the unitary polar
    factor of A in its place.

    Args:
        H: a Hamiltonian, or a `BlockChain`, which is used as it stands.
        model_space: indices, a mask, (n, d) vectors, or the labels of states if H has a space.
        states: ``"overlap"`` for the d states that together span P best; ``"lowest"``; an energy,
            for the d nearest to it; or d level numbers. Only levels coupled to P count, from 0, as
            in ``solve(H, model_space)``. Or an earlier result, as in a sweep: then the states that
            overlap most with its own, from which the search starts.
        hermitian: which of the two forms to return.
        blocks: to decouple from each other as well, with least action. Lists of positions in P, as
            in ``[[0, 1], [2, 3]]``, or a label for each state of P.
        tol: the residual to reach, relative to the width of the spectrum.
        depth: the greatest depth to try.
        solver, diagonal, start: as in `solve`.
        overlap, overlap_cutoff: as in `solve`.
        symmetries: find those of the terms of H that keep the model space, and solve sector by
            sector. The result is the same.
        **resources: ``memory``, ``precision``, ``mesh``, ``checkpoint``, ``progress``.

    Returns:
        H_eff in the unit of H, as ``.matrix`` of shape (d, d), with its levels, states and
        diagnostics.

    Examples:
        >>> print(qj.effective_hamiltonian(qj.models.suzuki(), [0, 1]).matrix.round(4))
        [[ 1.3142 -1.2644]
         [-1.2644  2.0507]]
    """
    H, basis = native_with_basis(
        H, model_space=model_space, start=start, states=states, overlap=overlap
    )
    numbers = None

    def ask(dimension: int) -> Request:
        nonlocal numbers  # checked before a solver runs
        numbers = block_numbers(blocks, dimension)
        return request_for(states, dimension)

    found = find_states(
        H,
        model_space,
        ask,
        tol,
        depth,
        resources,
        depends_on=states,
        solver=solver,
        diagonal=diagonal,
        start=start,
        overlap=native(overlap, "the overlap"),
        overlap_cutoff=overlap_cutoff,
        symmetries=symmetries,
    )
    certificate, pairs = found.certificate, found.certificate.pairs
    if not len(pairs.energies):
        advice = "choose lower ones" if certificate.exhausted else "allow a greater depth"
        raise InputError(
            f"states needs {found.request.count} levels coupled to the model space, and fewer were "
            f"found: {advice}"
        )
    smallest = namespace(pairs).linalg.svdvals(pairs.amplitudes)[-1]
    independent = smallest > epsilon(smallest.dtype) ** 0.5
    notes = () if found.traced else _notes(found, smallest, independent)
    followed, doubts = judge_step(found)
    parts = None
    if numbers is not None:
        found, parts = separate(found, numbers, followed_amplitudes(states, found))
        smallest, independent = parts.smallest, independent & parts.sound
        notes += () if found.traced else block_notes(parts, found.certificate.pairs)
    effective, energies, rotation, weights = project(found, hermitian)
    effective = effective if parts is None else effective * parts.within + 0  # not -0
    effective, products = with_tiny_couplings(effective, found, smallest, hermitian, parts)
    if found.traced:  # no error can be raised here
        effective = jnp.where(independent & jnp.isfinite(energies).all(), effective, jnp.nan)
    shown = (
        effective,
        energies,
        weights,
        pairs.residuals,
        smallest,
        certificate.succeeded & independent & followed,
    )
    subspace = found.in_given_basis(found.subspace)
    return EffectiveHamiltonian(
        *shown,
        subspace,
        found.amplitudes,
        rotation,
        found.given_space(),
        hermitian,
        notes + doubts + certificate.sectors.notes,
        found.solver,
        certificate.products + products,
        space if isinstance(space := getattr(H, "space", None), Space) else None,
        basis,
        _inner=namespace(pairs).diag(pairs.energies).astype(rotation.dtype)
        if found.matrix is None
        else found.matrix,
        _multiplets=multiplets(pairs.energies, pairs.rounding),
        _trail=trail_of(found),
        sectors=certificate.sectors.numbers,
        symmetries=certificate.sectors.symmetries,
    )


def _notes(found: States, smallest: float, independent: bool) -> tuple[str, ...]:
    if not independent and not found.certificate.pairs.converged.all():
        raise InputError(
            f"the {found.solver} solver stopped before it had found states that span the model "
            'space: allow a greater depth, or use solver="auto"'
        )
    if not independent:
        raise InputError(
            "the projections of the chosen states on the model space are linearly dependent "
            f"(smallest singular value {smallest:.1e}), so they have no effective Hamiltonian: try "
            'states="overlap", other levels, or a model space that holds more of these states'
        )
    notes, pairs = [], found.certificate.pairs
    if smallest**2 < 0.5:
        worst = np.argmax(abs(np.linalg.svd(pairs.amplitudes)[2][-1]))
        notes.append(
            f"intruder state: a combination of the chosen states, mostly the level at "
            f"{pairs.energies[worst]:.8g}, has only {smallest**2:.2g} of its weight in the model "
            "space; H_eff is exact, but sensitive, and a larger model space would be safer"
        )
        warn(notes[-1], IntruderWarning)
    for shortfall in shortfalls(found):
        cause = shortfall.removeprefix("not converged").lstrip(": ")
        notes.append(f"the effective Hamiltonian has not converged: {cause}")
        warn(notes[-1], ConvergenceWarning)
    return tuple(notes)
