"""The certificates of the sectors, joined into one in the basis of H."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...chain.ritz import multiplets
from ...manybody.space import Space
from ...manybody.splitting import Splitting
from ...manybody.subgroup import Copy
from ...operators.problem import Problem
from ..certify import Certificate, Eigenstates, Verdict
from ..proposal import distance
from ..request import Request
from ..select import spanning_combinations
from .labels import Sectors


class Found(NamedTuple):
    """The certificate of one sector, and the sectors for which it stands."""

    space: Space
    copies: list[Copy]
    certificate: Certificate


def priorities(energies: Array, request: Request) -> np.ndarray:
    """A request takes the levels for which this is least."""
    levels = np.asarray(energies)
    return levels if request.target is None else np.abs(levels - np.asarray(request.target))


def joined(
    problem: Problem, request: Request, splitting: Splitting, found: list[Found], ordered: bool
) -> Certificate:
    """If ``ordered``, the request chooses among the levels. Otherwise it takes them all."""
    origins, levels = _all_levels(found)
    order = priorities(levels.energies, request)
    labels = multiplets(levels.energies, levels.rounding + 2 * levels.errors)
    counted = np.argsort(order, stable=True)[: request.count if ordered else None]
    full = ordered and len(counted) == request.count
    last = order[counted[-1]] if full else np.inf
    if picks := ordered and request.spanning:
        picked = labels[counted[list(request.places or ())] if full else []]
        chosen = np.flatnonzero(np.isin(labels, picked))
    else:
        chosen = np.sort(counted)

    states = _states(problem, request, splitting, found, origins[chosen])
    amplitudes = np.asarray(problem.space.amplitudes(states)) if problem.space else states[:0]
    if picks and len(chosen) > len(picked):  # a multiplet is taken in part
        allowed = np.ones(len(chosen), bool)
        choice = np.asarray(spanning_combinations(np, amplitudes, labels[chosen], allowed, picked))
        choice = choice[:, np.argsort(np.argmax(abs(choice), axis=0), stable=True)]
        levels.residuals[chosen] = ((labels[chosen, None] == labels) * levels.residuals).max(axis=1)
        states, amplitudes = states @ choice, amplitudes @ choice
        chosen = chosen[np.argmax(abs(choice), axis=0)]
    pairs = Eigenstates(*(field[..., chosen] for field in levels))

    others = np.delete(levels.energies, chosen) if request.spanning else levels.energies
    isolation = distance(pairs.energies, pairs.rounding, others)
    if not picks:  # else the next level in a sector may be a chosen one
        isolation = np.minimum(isolation, pairs.isolation)
    certificates = [x.certificate for x in found]
    reaches = [_vouched_up_to(x, request) for x in certificates]
    failed = [x for x, reach in zip(certificates, reaches, strict=True) if reach < last]
    doubt = Verdict.UNPROVEN * (order[chosen] > min(reaches))
    pairs = pairs._replace(
        states=states,
        amplitudes=amplitudes,
        verdicts=np.maximum(pairs.verdicts, doubt),
        isolation=np.where(isolation < np.inf, isolation, pairs.isolation),
    )
    numbers = [found[part].copies[copy].sector for part, copy, _ in origins[chosen].tolist()]
    exhausted = all(x.exhausted for x in certificates)
    coupled = sum(len(x.copies) * (x.space.size - x.certificate.decoupled) for x in found)
    return Certificate(
        pairs,
        complete=max(
            (max(x.complete, Verdict.UNPROVEN) for x in failed), default=Verdict.CONVERGED
        ),
        finished=all(x.finished for x in failed),
        undecided=sum(x.undecided for x in (failed if full else certificates)),
        exhausted=exhausted,
        decoupled=problem.size - coupled if exhausted else 0,
        depth=max((x.depth for x in failed if x.depth is not None), default=None),
        eigensystem=None,
        products=0,
        lead=None,
        sectors=Sectors(
            splitting.symmetries, np.array(numbers, int).reshape(-1, len(splitting.symmetries))
        ),
    )


def _all_levels(found: list[Found]) -> tuple[np.ndarray, Eigenstates]:
    """Ascending, without their states; and the sector, the copy and the column of each."""
    origins, tables = [], []
    for part, (_, copies, certificate) in enumerate(found):
        none = np.zeros((0, count := len(certificate.pairs.energies)))
        tables += [certificate.pairs._replace(states=none, amplitudes=none)] * len(copies)
        origins += [(part, *place) for place in np.ndindex(len(copies), count)]
    levels = Eigenstates(*(np.concatenate(x, axis=-1) for x in zip(*tables, strict=True)))
    order = np.argsort(levels.energies, stable=True)
    return np.array(origins, int).reshape(-1, 3)[order], Eigenstates(
        *(x[..., order] for x in levels)
    )


def _vouched_up_to(certificate: Certificate, request: Request) -> float:
    """The priority up to which a sector is known to lack no level."""
    if certificate.succeeded:
        return np.inf
    pairs = certificate.pairs
    leading = np.logical_and.accumulate(pairs.converged) & request.from_the_bottom
    return float((pairs.energies + pairs.rounding)[leading].max(initial=-np.inf))


def _states(
    problem: Problem,
    request: Request,
    splitting: Splitting,
    found: list[Found],
    origins: np.ndarray,
) -> np.ndarray:
    """In the basis of H. A real H has a real H_eff, so that gets standing waves for k and -k."""
    standing = splitting.real and request.spanning
    used = np.unique(origins[:, 0]).tolist()
    dtypes = [] if standing else [found[part].certificate.pairs.states.dtype for part in used]
    states = np.empty((problem.size, len(origins)), np.result_type(problem.dtype, *dtypes), "F")
    for part in used:
        space, copies, certificate = found[part]
        places = np.flatnonzero(origins[:, 0] == part)
        columns, where = np.unique(origins[places, 2], return_inverse=True)
        first = splitting.embedding(space) @ np.asarray(certificate.pairs.states)[:, columns]
        for k in np.unique(origins[places, 1]).tolist():
            own, element = origins[places, 1] == k, copies[k].element
            block = first[:, where[own]]
            if standing and block.dtype.kind == "c":
                block = 2**0.5 * (block.imag if copies[k].conjugated else block.real)
            elif copies[k].conjugated:
                block = block.conj()
            states[:, places[own]] = block if element is None else splitting.moved(element, block)
    return states
