"""``symmetries=True``: each sector is solved and certified alone, for its share of a request.

Derivatives are attached afterwards in the whole space, so they hold in every direction.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from ...base.arrays import epsilon
from ...base.errors import InputError
from ...base.graded import degeneracy
from ...chain.block_chain import BlockChain
from ...manybody.operator import SpaceOperator
from ...manybody.splitting import Splitting
from ...manybody.subgroup import Copy
from ...operators.problem import Problem
from ..certify import Certificate, certify
from ..plan import eigenstates
from ..proposal import Origin, propose_states
from ..request import Request
from .joining import Found, joined, priorities
from .labels import Sectors


def wants_symmetries(symmetries: Any, H: Any, overlap: Any) -> bool:
    """The argument of that name."""
    if not isinstance(symmetries, bool | np.bool_):
        raise InputError(
            f"symmetries must be True or False, not {symmetries!r}: for one sector of your own, "
            "give a list of qj.Symmetry to Space(..., symmetries=)"
        )
    if symmetries and not isinstance(H, SpaceOperator):
        kind = "a chain" if isinstance(H, BlockChain) else f"this {type(H).__name__}"
        raise InputError(
            f"symmetries=True finds them from the terms of H, and {kind} has none: give an H from "
            "Space.operator or a lattice of qj.models, or leave symmetries out"
        )
    if symmetries and overlap is not None:
        raise InputError("symmetries=True cannot tell which of them an overlap has: leave it out")
    return bool(symmetries)


def eigenstates_by_sector(problem: Problem, request: Request, name: str) -> tuple[str, Certificate]:
    """As `eigenstates`, to which it falls back if no symmetry can be used."""
    if problem.traced:  # unknown coefficients prove no symmetry
        return eigenstates(problem, request, name)
    if problem.source.space._group.order > 1:
        return _whole(problem, request, name, "the space of H is one sector already")
    with jax.core.eval_context():
        splitting = Splitting(problem.source, problem.space, _leak(problem, request))
        if not splitting.symmetries:
            kept = "the earlier states" if request.earlier else "the model space"
            reason = "no permutation of the sites or spin flip keeps H"
            return _whole(problem, request, name, reason + f" and {kept}" * bool(problem.space))
        parts = [_Part(problem, splitting, copies, name) for copies in splitting.classes]
        parts = [part for part in parts if part.share]
        ordered = not _solve_one_for_one(parts, request)
        if ordered:
            _solve_in_order(parts, request)
        found = [part.found for part in parts]
        if problem.space and not request.by_overlap and any(map(_has_faint_levels, found)):
            reason = "only the whole space can tell whether a faint level is coupled to P"
            return _whole(problem, request, name, reason)
        certificate = joined(problem, request, splitting, found, ordered)
    solvers = [part.solver for part in parts if part.solver != "dense"] or ["dense"]
    products = sum(part.products for part in parts)
    return max(solvers, key=solvers.count), certificate._replace(products=products)


def _whole(problem: Problem, request: Request, name: str, reason: str) -> tuple[str, Certificate]:
    name, certificate = eigenstates(problem, request, name)
    numbers = np.zeros((len(certificate.pairs.energies), 0), int)
    notes = (f"symmetries=True has split nothing: {reason}",)
    return name, certificate._replace(sectors=Sectors((), numbers, notes))


def _has_faint_levels(found: Found) -> bool:
    """Phases that cancel leave rounding in the H of a sector, which looks like a weak link to P."""
    return bool(found.certificate.pairs.faint.any() or found.certificate.undecided)


def _leak(problem: Problem, request: Request) -> float:
    """Which levels are coupled depends on the last digits of P. A choice by overlap does not."""
    rounding = 256 * epsilon(problem.dtype)
    return max(rounding, 1e-6 if request.earlier else 1e-9 if request.by_overlap else 0)


class _Part:
    """One sector, which stands for its copies.

    Attributes:
        share: the dimension of its part of the model space; without one, its size.
        asked: how many levels it was last solved for.
    """

    found: Found
    solver: str

    def __init__(self, whole: Problem, splitting: Splitting, copies: list[Copy], name: str) -> None:
        self._whole, self._splitting, self._name = whole, splitting, name
        self.copies, self.space = copies, splitting.sector(copies[0].sector)
        self.model = splitting.model_space(self.space) if self.space.size else None
        self.share = self.space.size if self.model is None else self.model.shape[-1]
        self.asked: int | None = 0
        self.products = 0

    def solve(self, request: Request) -> None:
        problem = self._problem(request)
        if request.earlier:
            assert problem.space is not None
            request = dataclasses.replace(request, earlier=(problem.space.data,))
        # A level is known no better than the terms that cancel in it, whatever the sector shows.
        floor = degeneracy(np.asarray(self._splitting.hopping, np.finfo(problem.dtype).dtype))
        low, high = request.window
        request = dataclasses.replace(
            request, window=(low - float(floor) / 4, high + float(floor) / 4)
        )
        self.solver, certificate = eigenstates(problem, request, self._name)
        pairs = certificate.pairs._replace(rounding=np.maximum(certificate.pairs.rounding, floor))
        certificate = certificate._replace(pairs=pairs, eigensystem=None)
        self.found = Found(self.space, self.copies, certificate)
        self.asked, self.products = request.count, self.products + certificate.products

    def is_clear_up_to(self, energy: float) -> bool:
        """Whether it has no level under this energy but those that were found."""
        pairs = self.found.certificate.pairs
        if pairs.energies[-1] >= energy or len(pairs.energies) == self.space.size:
            return True
        request = Request(window=(-np.inf, energy))
        problem, exists = self._problem(request), np.ones(len(pairs.energies), bool)
        others = (pairs.energies + pairs.isolation)[-1:]
        with problem.layout.in_numpy():
            known = pairs.energies, problem.layout.place(np.array(pairs.states)), pairs.residuals
            proposal = propose_states(problem, request, Origin.GUESS, known, exists, others)
            certificate = certify(problem, request, proposal, problem.tol)
        self.products += problem.layout.products
        return bool(certificate.succeeded)

    def _problem(self, request: Request) -> Problem:
        """It is made anew for each run, so that only one sector holds its vectors at a time."""
        whole, resources = self._whole, dict(self._whole.keywords)
        if (path := resources.get("checkpoint")) is not None:
            numbers = "_".join(map(str, self.copies[0].sector))
            resources["checkpoint"] = f"{path}.sector_{numbers}.{request.count or 'all'}"
        H, start = self._splitting.operator(self.space), whole.start
        if start is not None and whole.space is not None and start is whole.space.data:
            start = self.model
        elif start is not None:
            lengths = np.linalg.norm(start := np.nan_to_num(start), axis=0)
            weight = 1 / (4 * len(self.copies))  # a start may mix the copies
            start = self._splitting.part(self.space, start / (lengths + (lengths == 0)), weight)
        problem = Problem.of(H, self.model, whole.tol, whole.depth, resources, optional=True)  # type: ignore[arg-type]
        return problem.with_hints(None, start if start is not None and start.size else None)


def _solve_one_for_one(parts: list[_Part], request: Request) -> bool:
    """Give each sector as many states as it has of P. True if these are the ones asked for.

    No other choice spans P. So the lowest states are these, unless a sector has one more level
    under the highest of them. That is ruled out in far less time than the level would be found.
    """
    if not (request.by_overlap or (request.spanning and request.from_the_bottom)):
        return False
    for part in parts:
        own = Request.of_states("overlap" if request.by_overlap else "lowest", part.share)
        part.solve(dataclasses.replace(own, earlier=request.earlier))
    certificates = [part.found.certificate for part in parts]
    if request.by_overlap:
        return True
    if not all(x.succeeded and len(x.pairs.energies) for x in certificates):
        return False
    top = max((x.pairs.energies - 16 * x.pairs.rounding).max() for x in certificates)
    return all(part.is_clear_up_to(float(top)) for part in parts)


def _solve_in_order(parts: list[_Part], request: Request) -> None:
    """Ask each sector for enough levels to pass the last that the request takes.

    For H_eff, which chooses within a multiplet, they must go beyond that level.
    """
    plain = dataclasses.replace(request, spanning=False, places=None)
    if (count := request.count) is None:
        for part in parts:
            part.solve(plain)
        return
    total = sum(part.share * len(part.copies) for part in parts)
    for part in parts:
        even, most = count * part.share / total, math.ceil(count / len(part.copies))
        guess = math.ceil(even) + 1 if request.spanning else min(math.ceil(2 * even) + 1, most)
        part.solve(dataclasses.replace(plain, count=min(guess, part.space.size)))
    while True:
        orders = [priorities(part.found.certificate.pairs.energies, request) for part in parts]
        every = np.concatenate(
            [x.repeat(len(y.copies)) for x, y in zip(orders, parts, strict=True)]
        )
        last = np.sort(every)[count - 1] if len(every) >= count else np.inf
        short = [x for x, y in zip(parts, orders, strict=True) if _is_short(x, y, last, request)]
        if not short:
            return
        for part in short:
            assert part.asked is not None
            part.solve(dataclasses.replace(plain, count=min(2 * part.asked + 1, part.space.size)))


def _is_short(part: _Part, order: np.ndarray, last: float, request: Request) -> bool:
    """A sector that has failed is not asked again: it casts doubt on the levels after its own."""
    certificate = part.found.certificate
    if len(order) != part.asked or part.asked == part.space.size:
        return False
    slack = certificate.pairs.rounding.max() * (16 if request.spanning else -1)
    return bool(certificate.succeeded and order.max() < last + slack)
