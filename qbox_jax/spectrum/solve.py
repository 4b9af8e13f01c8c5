"""Levels and states of H, with no grid and no intervals."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import numpy as np

from ..base.arrays import Array, warn
from ..base.errors import ConvergenceWarning
from ..base.report import Report, Table, cells
from ..chain.block_chain import BlockChain
from ..foreign import native, native_with_basis
from ..manybody.symmetric.symmetry import Symmetry
from ..operators.bases import RowBasis
from ..operators.resources import Resources
from ..solvers.derivatives import diagonalise
from ..solvers.request import Request
from ..solvers.states import States, find_states, shortfalls
from ..solvers.symmetric.labels import with_sectors
from .quantum_numbers import quantum_numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Report):
    """Levels in ascending order, each repeated by its multiplicity.

    Attributes:
        energies: shape (k,).
        weights: <psi|P|psi> of each state.
        residuals: |H psi - E psi|, in the unit of H. A level of H lies within that distance.
        converged: one flag for each level.
        states: orthonormal columns, shape (n, k); None for a chain that has no vectors.
        notes: what the result leaves out, in words.
        solver: the one that gave this result.
        products: how many vectors H multiplied, or a factorisation solved for, in all attempts.
        symmetries: the commuting generators that ``symmetries=True`` has used.
        sectors: the ``sector`` of each state under each of those, shape (k, generators); or None.
    """

    energies: Array
    weights: Array
    residuals: Array
    converged: Array
    states: Array | None
    notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    solver: str = dataclasses.field(default="lanczos", metadata={"static": True})
    products: int | Array = 0
    _row_basis: RowBasis | None = dataclasses.field(default=None, metadata={"static": True})
    _tol: float | Array = 1e-10
    _duals: Array | None = None  # S times the states, if there is an overlap S
    sectors: Array | None = None
    symmetries: tuple[Symmetry, ...] = dataclasses.field(default=(), metadata={"static": True})

    def quantum_numbers(self, operators: Mapping[Any, Any]) -> dict[Any, Array]:
        """The eigenvalues of operators that commute with H and with each other, for each level.

        The ``states`` of a multiplet may mix them. The values of one level belong to one common
        eigenstate, which is a combination of those.

        Args:
            operators: by name. Each is an expression, a `Symmetry`, or anything that H may be,
                and is Hermitian or unitary. With ``overlap=``, a matrix holds <i|O|j>, as H does.

        Returns:
            For each name, shape (k,): real for a Hermitian operator that is not traced, and else
            complex. Where the operator does not commute, or the result holds too little of a
            multiplet, the value is NaN, with a `QBoxWarning`.

        Examples:
            >>> spectrum = qj.solve(qj.models.heisenberg(qj.models.ring(4)))
            >>> S2 = sum(qj.ops.dot(i, j) for i in range(4) for j in range(4))
            >>> print(spectrum.quantum_numbers({"S2": S2})["S2"].round(8))
            [0. 2. 0. 2. 2. 6.]
        """
        return quantum_numbers(self, operators)

    def _table(self) -> Table:
        columns = {
            "level": cells(np.indices(np.shape(self.energies))[-1]),
            "energy": cells(self.energies, ".13g"),
            "weight in P": cells(self.weights, ".6g"),
            "residual": cells(self.residuals, ".1e"),
            "converged": cells(self.converged),
        }
        table = Table(f"Spectrum of {np.shape(self.energies)[-1]} levels", columns, self.notes)
        return with_sectors(table, self.symmetries, self.sectors)


def solve(
    H: Any,
    model_space: Any = None,
    *,
    lowest: int | None = None,
    window: tuple[float, float] | None = None,
    tol: float = 1e-10,
    depth: int | None = None,
    solver: str = "auto",
    diagonal: Any = None,
    start: Any = None,
    overlap: Any = None,
    overlap_cutoff: float | None = None,
    symmetries: bool = False,
    **resources: Unpack[Resources],
) -> Spectrum:
    """The levels coupled to the model space, with their states.

    Args:
        H: a Hamiltonian, or a `BlockChain`, which is used as it stands.
        model_space: indices, a mask or (n, d) vectors. Without one, seeded random vectors are
            used, as many as it takes to find every level of H with its multiplicity.
        lowest: how many levels, from the bottom of the spectrum or of the window.
        window: the closed range (a, b) of energies. With neither, all levels are found.
        tol: the residual to reach, relative to the width of the spectrum.
        depth: the greatest depth to try. With it, ``"auto"`` builds one chain and tries no more.
        solver: ``"auto"``, which changes over if one stalls; or ``"davidson"``, ``"lanczos"``,
            ``"shift_invert"`` or ``"dense"``.
        diagonal: that of an H which cannot tell it, shape (n,). It preconditions Davidson.
        start: an earlier result, or states (n, k), to start from in a sweep.
        overlap: the overlap matrix S of a basis that is not orthonormal, dense or sparse. The
            levels are then those of H x = E S x, and the states are orthonormal under S.
        overlap_cutoff: cut the directions in which S, scaled to a unit diagonal, has an eigenvalue
            under this. Without it, one under 1e-8 is an error.
        symmetries: find those of the terms of H, and solve sector by sector. The states are still
            in the basis of H, and complex where a momentum is.
        **resources: ``memory``, ``precision``, ``mesh``, ``checkpoint``, ``progress``.

    Returns:
        The k levels in the unit of H, with states of shape (n, k). They are differentiable with
        respect to H. Under ``jit`` or ``vmap`` give ``lowest``; levels that do not exist are then
        NaN.

    Examples:
        >>> print(qj.solve(qj.models.suzuki(), lowest=3).energies.round(4))
        [0.3656 2.9994 5.5779]
    """
    request = Request.of_levels(lowest, window)
    H, basis = native_with_basis(H, model_space=model_space, start=start, overlap=overlap)
    found = find_states(
        H,
        model_space,
        lambda _: request,
        tol,
        depth,
        resources,
        optional=True,
        solver=solver,
        diagonal=diagonal,
        start=start,
        overlap=native(overlap, "the overlap"),
        overlap_cutoff=overlap_cutoff,
        symmetries=symmetries,
    )
    pairs, states, amplitudes = found.certificate.pairs, found.subspace, found.amplitudes
    energies = pairs.energies
    if found.matrix is not None and len(energies):
        energies, rotation = diagonalise(found.matrix, pairs)
        states, amplitudes = states @ rotation, amplitudes @ rotation
    own_space = model_space is not None or isinstance(H, BlockChain)
    return Spectrum(
        energies,
        (amplitudes * amplitudes.conj()).real.sum(axis=0),
        pairs.residuals,
        pairs.converged,
        found.in_given_basis(states),
        () if found.traced else _notes(found, own_space),
        found.solver,
        found.certificate.products,
        basis,
        found.tol,
        found.overlap.duals(states) if found.overlap and found.full_space else None,
        sectors=found.certificate.sectors.numbers,
        symmetries=found.certificate.sectors.symmetries,
    )


def _notes(found: States, own_space: bool) -> tuple[str, ...]:
    certificate, asked, notes = found.certificate, found.request.count, []
    count, faint = len(certificate.pairs.energies), certificate.pairs.faint.sum()
    if own_space and certificate.decoupled:
        notes.append(
            f"{certificate.decoupled} of the {found.size} states of H are decoupled from the model "
            "space, and their levels are left out"
        )
    elif own_space and found.solver != "dense":
        notes.append("levels that are decoupled from the model space, if any, are left out")
    if own_space and faint:
        notes.append(
            f"{faint} of {count} levels have a weight in the model space that is near rounding or "
            "below it: they are coupled, but only from afar, and their weights have few digits"
        )
    if asked is not None and count < asked:
        notes.append(f"{asked} levels were asked for, but there are only {count}")
    for shortfall in shortfalls(found):
        notes.append(shortfall)
        warn(shortfall, ConvergenceWarning)
    return (*notes, *certificate.sectors.notes)
