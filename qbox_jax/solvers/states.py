"""From the arguments of `solve` and `effective_hamiltonian` to differentiable states."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ..base.arrays import Array, frozen, is_traced, namespace, one_of, positive, whole_number
from ..base.errors import InputError
from ..chain.block_chain import BlockChain, split_tangent
from ..chain.run import LanczosRun
from ..operators.convert import MatrixOperator, as_operator
from ..operators.model_space import ModelSpace, RandomSpace
from ..operators.operator import Operator
from ..operators.overlap import reduced
from ..operators.problem import Problem
from ..operators.resources import Resources
from ..operators.roots import Overlap
from .certify import Certificate, Verdict
from .derivatives import Complement, chain_eigensystem, chain_operator, invariant_subspace
from .plan import SOLVERS, chain_eigenstates, eigenstates
from .request import Request
from .sweeps.continuation import guided
from .symmetric.sectors import eigenstates_by_sector, wants_symmetries

_STORED_ROWS = 256
"""Up to which a traced H is made a matrix first."""


class States(NamedTuple):
    """A certificate, and the same as functions of H and P.

    Attributes:
        subspace: a basis of the states that is smooth in H, also where levels cross.
        matrix: H in that basis. It is diagonal, and None unless derivatives are wanted.
        operator, space: H and P with their derivatives. None for a chain that has no vectors.
        full_space: whether ``subspace`` is in the full space, and not in the basis of a chain.
        traced: whether values are unknown, so that nothing can warn.
        overlap: the way back to the user's basis, if that is not orthonormal. All else here is in
            the orthonormal one.
    """

    certificate: Certificate
    request: Request
    solver: str
    subspace: Array
    matrix: Array | None
    amplitudes: Array
    operator: Operator | None
    space: ModelSpace | None
    full_space: bool
    traced: bool
    size: int
    tol: float
    diagonal: Callable[[], Array | None] = lambda: None
    overlap: Overlap | None = None

    def in_given_basis(self, states: Array) -> Array | None:
        """None for a chain that has no vectors."""
        if not self.full_space:
            return None
        return states if self.overlap is None else self.overlap.states(states)

    def given_space(self) -> ModelSpace | None:
        """P in the user's basis."""
        if self.overlap is None or self.space is None:
            return self.space
        vectors = self.overlap.states(self.space.vectors(self.subspace.dtype))
        return ModelSpace.unchecked(vectors, len(vectors))

    def complement(self, operator: Operator) -> Complement:
        system = self.certificate.eigensystem
        return Complement(
            operator, self.certificate.pairs, system, None if system else self.diagonal()
        )


def find_states(
    H: Any,
    model_space: Any,
    ask: Callable[[int], Request],
    tol: Any,
    depth: Any,
    resources: Resources,
    *,
    optional: bool = False,
    depends_on: Any = None,
    solver: str = "auto",
    diagonal: Any = None,
    start: Any = None,
    overlap: Any = None,
    overlap_cutoff: Any = None,
    symmetries: Any = False,
) -> States:
    """``ask`` makes the request from the dimension of the model space."""
    one_of(solver, SOLVERS, "solver")
    search = eigenstates_by_sector if wants_symmetries(symmetries, H, overlap) else eigenstates
    if isinstance(H, BlockChain):
        if solver not in ("auto", "lanczos") or diagonal is not None or start is not None:
            raise InputError("a chain is used as it stands: solver, diagonal and start need H")
        if model_space is not None:
            raise InputError("a chain has its model space already: give none")
        if overlap is not None or overlap_cutoff is not None:
            raise InputError("a chain has its overlap already: give overlap= to tridiagonalize")
        chain = H if depth is None else H.truncate(whole_number(depth, "depth"))
        if (request := ask(chain.dimension)).earlier:
            raise InputError("a chain is used as it stands: to follow an earlier result, give H")
        return _of_chain(chain, request, positive(tol, "tol"))
    H, model_space, start, overlap = reduced(
        H, model_space, overlap, overlap_cutoff, resources, start, depends_on
    )
    diagonal = diagonal if overlap is None else overlap.diagonal
    problem = Problem.of(
        H,
        model_space,
        tol,
        depth,
        resources,
        optional=optional,
        depends_on=(depends_on, diagonal, start),
        overlap=overlap,
    ).with_hints(diagonal, start)
    request = ask(problem.space.dimension if problem.space else 0)
    if overlap is not None and request.earlier and len(request.earlier[0]) == len(overlap.lengths):
        last = frozen(overlap).coordinates(request.earlier[0])  # S may have changed since
        request = dataclasses.replace(request, earlier=(ModelSpace(last, problem.size).data,))
    smooth = as_operator(H) if is_traced(H) else problem.operator
    if problem.traced and is_traced(H) and problem.size <= _STORED_ROWS:
        # Each place that multiplies by H is compiled anew, and most quickly for a matrix.
        smooth = _as_matrix(smooth, problem.dtype)
        problem = dataclasses.replace(problem, operator=frozen(smooth))
    run = functools.partial(_followed, search) if request.earlier else search
    solver, certificate = run(problem, request, solver)
    pairs, operator, space = certificate.pairs, problem.operator, problem.space
    found = States(
        certificate,
        request,
        solver,
        pairs.states,
        None,
        pairs.amplitudes,
        operator,
        space,
        True,
        problem.traced,
        problem.size,
        problem.tol,
        lambda: problem.diagonal,
        overlap,
    )
    # With no model space, the weights are those in the usual random start.
    random = RandomSpace(
        problem.size, min(request.count or problem.size, problem.size, operator._block_width)
    )
    if not is_traced(H, model_space, certificate):
        if space is None and not pairs.amplitudes.any():
            found = found._replace(amplitudes=np.asarray(random.amplitudes(pairs.states)))
        return found
    found = found._replace(
        operator=smooth,
        space=ModelSpace(model_space, problem.size) if is_traced(model_space) else space,
    )
    return _differentiable(found, smooth, found.space or random)


def _followed(
    search: Callable[..., tuple[str, Certificate]], problem: Problem, request: Request, solver: str
) -> tuple[str, Certificate]:
    """As ``search``, by overlap with the earlier states. The amplitudes are those in P."""
    assert problem.space is not None
    solver, certificate = search(guided(problem, request.earlier[0]), request, solver)
    states = namespace(certificate).asarray(certificate.pairs.states)
    pairs = certificate.pairs._replace(amplitudes=problem.space.amplitudes(states))
    return solver, certificate._replace(pairs=pairs)


def _as_matrix(operator: Operator, dtype: np.dtype) -> Operator:
    if isinstance(operator, MatrixOperator):
        return operator
    return as_operator(operator @ np.eye(operator.size, dtype=dtype), hermitian=False)


def _of_chain(given: BlockChain, request: Request, tol: float) -> States:
    # Resolved levels hardly feel the drift of the Krylov space, but would feel its noise.
    chain, tangent = split_tangent(given)[0], given._tangent
    differentiated = is_traced(given, request)
    run = cast(LanczosRun | None, chain._run)
    certificate = chain_eigenstates(chain, request, tol, vectors=not differentiated)
    pairs, full_space = certificate.pairs, run is not None and not differentiated
    operator, space = (run.problem.operator, run.space) if run and full_space else (None, None)
    found = States(
        certificate,
        request,
        "lanczos",
        pairs.states,
        None,
        pairs.amplitudes,
        operator,
        space,
        full_space,
        is_traced(certificate),
        chain.size,
        tol,
        overlap=run.problem.overlap if run else None,
    )
    if not differentiated:
        return found
    operator = chain_operator(chain, tangent)
    certificate = certificate._replace(eigensystem=chain_eigensystem(chain))
    first_rows = ModelSpace(np.arange(chain.dimension), operator.size)
    return _differentiable(found._replace(certificate=certificate), operator, first_rows)


def _differentiable(found: States, operator: Operator, space: ModelSpace) -> States:
    subspace, matrix = invariant_subspace(operator, found.complement(frozen(operator)), found.tol)
    return found._replace(subspace=subspace, matrix=matrix, amplitudes=space.amplitudes(subspace))


def shortfalls(found: States) -> list[str]:
    """In words, why a result has not converged. Values must be known."""
    certificate, verdicts = found.certificate, found.certificate.pairs.verdicts
    failed = (verdicts >= Verdict.INACCURATE) & (verdicts <= Verdict.ROUNDING)
    counts, notes = f"{failed.sum()} of {len(failed)} levels", []
    where = "" if certificate.depth is None else f" at depth {certificate.depth}"
    advice = 'allow a greater depth, or give H with solver="auto"'
    if certificate.complete == Verdict.MISSED:
        notes.append(
            f"not converged{where}: H has a level that belongs among these, and the "
            f"{found.solver} solver has not found it; {advice}"
        )
    elif failed.any() and certificate.finished:
        notes.append(
            f"not converged: rounding keeps {counts} from being told from their neighbours, "
            "since H has elements that are huge against the spacing of its levels"
        )
    elif failed.any():
        notes.append(
            f"not converged{where}: {counts} miss the tolerance, and others may be missing; "
            "allow a greater depth"
        )
    elif certificate.complete != Verdict.CONVERGED:
        notes.append(f"not converged{where}: it is not proved that no level is missing; {advice}")
    if certificate.undecided:
        advice = "give no model space" if found.full_space else "pass H, or load the chain with it"
        notes.append(
            "a level whose weight in the model space is below rounding may belong among these, and "
            f"it cannot be decided whether it is coupled: {advice}"
        )
    return notes
