"""Whether a level was missed, in the range of energies on which a request depends.

The first of these that can tell decides:

1. A count of the levels in the range, by inertia, if H is cheap to factorise.
2. The solver's own run, if that was a random search which converged: its block was wider than any
   multiplet that it met, and its Krylov space was not exhausted.
3. A fresh random search beside the known states, run until it converges. It overlooks a level with
   a chance of about 1e-4. One that runs out of steps tells nothing.
4. A count, if the factorisation is affordable at all. Inside the spectrum it comes before 3.

Only a count is a proof: 2 and 3 rest on a random vector.

States that are chosen by overlap depend on no range. For them, the weights in P decide.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, adjoint, epsilon, kernel, magnitude, namespace
from ..base.blocks import combination, dots, gram, times, without
from ..base.control import group_sums, searchsorted
from ..base.sizes import FACTOR_ENTRIES, SEARCH_STEPS
from ..chain.coupling import generic_combination, model_reach
from ..chain.recurrence import is_clear_of, quadrature
from ..chain.ritz import degeneracy, multiplets, norms
from ..operators.factorisation import stored
from ..operators.problem import Problem
from ..operators.programs import one_program
from .proposal import Origin, Proposal, seen_on_diagonal
from .request import Request
from .select import Selection, lacks_levels
from .sweeps.continuation import main_rows


class Known(NamedTuple):
    """The chosen levels. Each that is ``accurate`` lies within its margin of a level of H."""

    energies: Array
    states: Array
    accurate: Array
    residuals: Array
    margins: Array
    isolation: Array


class Lead(NamedTuple):
    """What a solver needs, to find what it has missed.

    Attributes:
        levels: how many levels the range holds at least; 0 if the solver stopped short of it.
        width: a width for its random block.
        states, vector: the known states, and a vector with a part in a missed one.
    """

    levels: int = 0
    width: int = 0
    states: Array | None = None
    vector: Array | None = None


class Finding(NamedTuple):
    """Whether a missed level was ``found``, or the range was ``cleared`` of any; or neither.

    Attributes:
        whole: whether that range is all that the request depends on.
        vouched: which of the chosen levels lie in it.
    """

    found: Any
    cleared: Any
    whole: Any = True
    vouched: Any = True
    lead: Lead | None = None


class _Range(NamedTuple):
    """Where no level may be missing. An end that is infinite whatever the values is None."""

    low: Any
    high: Any
    margin: Any

    def holds(self, energies: Array, margins: float = 0) -> Array:
        low, high = -np.inf if self.low is None else self.low, self.high
        slack = margins * self.margin
        return (energies > low - slack) & (energies < (np.inf if high is None else high + slack))


def look_for_missed(
    problem: Problem | None,
    request: Request,
    proposal: Proposal,
    selection: Selection,
    known: Known,
    finished: Any,
) -> Finding:
    """Without ``problem``, a chain is taken at its word."""
    if proposal.origin is Origin.WHOLE_SPACE:
        return Finding(False, True)
    xp, (low, high), covered = namespace(selection.pairs), selection.span, proposal.covered
    lacking = lacks_levels(selection, request)
    if request.by_overlap:
        return _by_weights(problem, request, proposal, selection, known, finished & ~lacking)
    short = ((covered[0] > low) | (covered[1] < high) | lacking) & ~xp.asarray(proposal.exhausted)
    lowest = request.from_the_bottom and not request.has_window and request.count is not None
    whole = (finished | lowest) & ~short & (known.accurate | ~selection.present).all()
    # If only the first levels are accurate, those can still be vouched for.
    leading = (xp.cumsum(~known.accurate) == 0) & request.from_the_bottom
    needed = whole | (leading.any() & ~leading.all())
    if problem is None:
        return Finding(False, needed, whole, whole | leading)
    if xp is np and not needed:
        return Finding(False, False, lead=Lead() if short and finished else None)

    from_p = proposal.origin is Origin.MODEL_SPACE
    spent = from_p & proposal.exhausted  # only a link too weak for Lanczos can lead to more
    top = xp.where(leading, known.energies, -np.inf).max(initial=-np.inf)
    high = xp.where(whole & ~(spent & xp.isinf(high)), high, top)
    margin = xp.where(known.accurate, known.margins, 0).max(initial=0)
    margin += epsilon(problem.dtype) ** 3 * problem.scales.width + np.finfo(high.dtype).tiny ** 0.5
    if not len(known.energies):
        margin += degeneracy(np.nan_to_num(np.abs([low, high]), posinf=0).max())
    # More copies of the last level are not asked for, unless its coupled part must be picked out.
    inward = xp.where((selection.full | ~whole) & (problem.space is None or from_p), 1, -1) * margin
    low = low + (-margin if request.target is None else inward)
    below = request.target is not None or request.window[0] > -np.inf
    span = _Range(
        low if below else None, None if xp is np and high == np.inf else high - inward, margin
    )

    settled = spent & ((proposal.decoupled == 0) | (not request.from_the_bottom) | (top == -np.inf))
    finding = _in_range(problem, request, proposal, selection, known, span, needed & ~settled)
    lead = Lead() if xp is np and short and finished else finding.lead
    return Finding(finding.found, finding.cleared & needed, whole, whole | leading, lead)


def _in_range(
    problem: Problem,
    request: Request,
    proposal: Proposal,
    selection: Selection,
    known: Known,
    span: _Range,
    needed: Any,
) -> Finding:
    xp, origin, ritz = problem.layout.xp, proposal.origin, proposal.pairs
    if xp is np and not needed:
        return Finding(False, True)
    distinct = selection.watched | proposal.settled
    copies = _largest_multiplet(problem, known, ritz.energies, distinct, span.holds(ritz.energies))
    roomy = copies < proposal.width
    if problem.space is None and request.count is not None:
        roomy = True if xp is not np else roomy | (proposal.width >= request.count)
    searched = origin is Origin.RANDOM and roomy & selection.sealed & ~xp.asarray(
        proposal.exhausted
    )
    if xp is not np and origin is Origin.RANDOM and roomy is True:
        return Finding(False, True)  # under jit the block is as wide as the request
    wider = 2 * xp.maximum(copies, proposal.width) * (origin is Origin.RANDOM)

    @functools.cache
    def basis() -> Known:
        """The known states. Usually the chosen ones are all that lie in the range."""
        number = (distinct & span.holds(ritz.energies, 2)).sum()
        if xp is np and 0 < len(known.energies) >= number:
            return known
        assert proposal.expand is not None
        most = 2 * (request.count or 0) + 10
        some = np.flatnonzero(distinct) if xp is np else xp.argsort(~distinct, stable=True)[:most]
        states = proposal.expand(ritz.vectors[:, some] * distinct[some])
        return known._replace(energies=ritz.energies[some], states=states, accurate=distinct[some])

    def count(most_entries: float | None) -> Finding | None:
        if (matrix := stored(problem, most_entries)) is None:
            return None
        energies, weights = ritz.energies, 1.0 * distinct
        if matrix.rows is not None:
            energies, states, accurate = basis()[:3]
            weights = accurate * norms(problem.layout.gather(states)[matrix.rows]) ** 2
        # A count is safer away from the levels, but then takes in more copies of the last.
        for margins in np.clip(known.isolation.min(initial=0) / 4 / span.margin, 3, 1e6), 0:
            low = -np.inf if span.low is None else span.low - margins * span.margin
            high = np.inf if span.high is None else span.high + margins * span.margin
            if (levels := matrix.levels_between(low, high)) is None:
                continue
            if abs(missing := levels - weights[span.holds(energies, margins)].sum()) < 1e-3:
                return Finding(False, True)
        if levels is None or missing < 0 or origin is Origin.MODEL_SPACE:
            return None  # from P, the others may be decoupled
        width = max(wider, copies + round(missing)) * (origin is Origin.RANDOM)
        return Finding(True, False, lead=Lead(levels, width))

    def search() -> Finding:
        found, cleared, vector = _beside(problem, proposal, basis(), span, needed & ~searched)
        if xp is not np or not found:
            return Finding(found, cleared)
        levels = int((distinct & span.holds(ritz.energies, 2)).sum()) + 1
        return Finding(found, cleared, lead=Lead(levels, wider, basis().states, vector))

    searched = xp.asarray(searched)
    if xp is not np:
        return search()
    # Davidson goes on from the vector of a search, and a count gives none.
    if (finding := count(None)) is not None and not (finding.found and origin is Origin.GUESS):
        return finding
    if searched:
        return Finding(False, True)
    if span.low is not None and span.high is not None and (finding := count(FACTOR_ENTRIES)):
        return finding
    sought = search()
    if finding is not None and not sought.found:
        return finding
    return sought if sought.found or sought.cleared else count(FACTOR_ENTRIES) or sought


def _largest_multiplet(
    problem: Problem, known: Known, energies: Array, distinct: Array, inside: Array
) -> Any:
    """The most levels in a range that are so close that an iteration may take two for one."""
    xp, scales = problem.layout.xp, problem.scales
    limit = scales.residual_limit(problem.tol, problem.dtype)
    gap = xp.clip(1e-6 * scales.width, 10 * limit, 1e3 * limit)
    # Beside huge elements the tolerance says nothing of the levels' own scale.
    extent = sum(xp.where(distinct, x, -np.inf).max() for x in (energies, -energies))
    blur = 1e3 * epsilon(problem.dtype) * (magnitude(energies) * distinct).max()
    blur = xp.maximum(blur, 100 * xp.where(known.accurate, known.residuals, 0).max(initial=0))
    gap = xp.where((blur < extent) & (extent < gap), xp.maximum(1e-3 * extent, blur), gap)
    sizes = group_sums(xp, 1 * distinct, multiplets(energies, gap))
    return (sizes * (inside & distinct)).max()


def _beside(
    problem: Problem, proposal: Proposal, known: Known, span: _Range, needed: Any
) -> tuple[Any, Any, Array]:
    """Search beside the known states. After a run from P, only for levels that P reaches from afar.

    That run has met every coupled level that lives in the rows of the states it found. Those that
    it has not met there are of another symmetry, so the search keeps to the other rows.
    """
    layout, xp = problem.layout, problem.layout.xp
    search = functools.partial(_negative_curvature, problem, known, span)
    if proposal.origin is not Origin.MODEL_SPACE:
        return search(layout.random(1, seed=4), 1, needed)
    weights = norms(xp.asarray(gram(problem.model_vectors(), known.states))) ** 2
    weights = xp.where(proposal.exhausted, 1, weights) * known.accurate
    weights = weights / xp.maximum(weights.sum(), np.finfo(weights.dtype).tiny)
    empty = _empty_rows(known.states, weights)
    found, cleared, vector = search(layout.random(1, seed=4), empty, needed)
    if xp is np and cleared:
        return found, cleared, vector
    outward = model_reach(problem, ~cleared)
    mixing = generic_combination(outward.vectors.shape[1], layout.dtype)[:, None]
    again = ~cleared & outward.finished
    reached = search(times(outward.vectors, mixing), empty * outward.rows.real, again)
    return layout.update_if(again, lambda _: reached, (found, cleared, vector))


@kernel()
def _empty_rows(states: Array, weights: Array) -> Array:
    density = magnitude(states) ** 2 @ weights[:, None]
    return (density < epsilon(states.dtype) ** 0.5 / len(states)).astype(density.dtype)


@one_program()
def _negative_curvature(
    problem: Problem, known: Known, span: _Range, start: Array, rows: Any, needed: Any
) -> tuple[Any, Any, Array]:
    """Conjugate gradients on A = (H - low)(H - high), with the known states in the range lifted.

    A is positive definite unless a level was missed. A direction of negative curvature proves that
    there is one. While none appears, the residual keeps all that the start had of such a level, so
    a residual far under 1 / sqrt(n) clears the range. The diagonal of H preconditions.
    """
    layout, xp, real = problem.layout, problem.layout.xp, np.finfo(problem.dtype).dtype
    lifted = known.accurate & span.holds(known.energies, 2)
    factors, weights, values = [], rows, 1 - 2 * (span.high is None)
    for end in (xp.asarray(x, real) for x in span[:2] if x is not None):
        unit = problem.scales.width + span.margin
        if problem.diagonal is not None:
            diagonal, ends = layout.place(problem.diagonal[:, None]), xp.full(len(lifted), end)
            seen = xp.asarray(seen_on_diagonal(known.states, diagonal, ends)[0]) * known.accurate
            unit = xp.where(known.accurate.any(), seen.max(initial=0) + span.margin, unit)
            weights = weights * (1 + magnitude(diagonal - end) / unit.astype(real)) ** -0.5
        factors.append((end, xp.asarray(unit, real)))
        values = values * (xp.where(lifted, known.energies, end) - end) / unit
    lifts = ((1 + abs(values)) * lifted).astype(real)[:, None]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, residual, direction, square, _ = state
        image = vector = weights * direction
        for end, unit in factors:
            image = (layout.multiply(image) - end * image) / unit
        overlaps = lifts * xp.asarray(gram(known.states, vector))
        image = -image if span.high is None else image
        image = weights * combination([image, known.states], [None, overlaps])
        curvature = xp.asarray(dots(direction, image))[0]
        found = curvature <= 0
        residual = residual - image * xp.where(found, 0, square / xp.where(found, 1, curvature))
        new = xp.asarray(dots(residual, residual))[0]
        direction = residual * ~found + direction * (new / square)
        return count + 1, residual, direction, new, found

    start = start * rows
    square = xp.asarray(dots(start, start))[0]
    enough = 1e-8 / problem.size * square

    def go_on(state: tuple[Any, ...]) -> Any:
        return needed & ~state[4] & (state[3] > enough) & (state[0] < SEARCH_STEPS)

    first = 0, start, start, square, xp.asarray(False)
    _, _, direction, square, found = layout.while_loop(go_on, step, first)
    return found, ~found & (~needed | (square <= enough)), weights * direction


def _by_weights(
    problem: Problem | None,
    request: Request,
    proposal: Proposal,
    selection: Selection,
    known: Known,
    finished: Any,
) -> Finding:
    """Whether no other level would span P better, and no state holds a part of a decoupled one.

    With A the chosen amplitudes, a level psi in the place of state s multiplies |det A|^2 by
    |<psi|u_s>|^2, where u = P A^-H. That is below 1 if |u_s| is, outside the known states. If not,
    Gauss quadrature bounds the weight of any one level in u_s by that of two adjacent nodes.
    """
    if problem is None or proposal.expand is None or len(proposal.pairs.leaks):
        return Finding(False, finished)  # all the Ritz pairs of a chain have competed
    layout, xp, ritz = problem.layout, problem.layout.xp, proposal.pairs
    chosen, exists = selection.pairs.amplitudes, proposal.settled
    dual = adjoint(xp.linalg.pinv(chosen))
    unseen = norms(dual) ** 2 - norms(adjoint(ritz.amplitudes * exists) @ dual) ** 2
    best = finished & (xp.linalg.svdvals(chosen)[-1] > epsilon(chosen.dtype) ** 0.25)
    doubtful = best & (unseen >= 0.99)
    if xp is np:
        dual, unseen = dual[:, doubtful], unseen[doubtful]
    if xp is not np or doubtful.any():
        states = proposal.expand(ritz.vectors * exists)
        weights = quadrature(layout, times(problem.model_vectors(), dual), states, doubtful.any())[
            1
        ]
        best &= (unseen * (weights[:, 1:] + weights[:, :-1]).max(axis=1) < 0.99).all()
    assert problem.space is not None
    rows = main_rows(problem.space.data, len(chosen)) if request.earlier else problem.space.data
    # A preconditioner or a random start can mix in a degenerate level, which no residual shows.
    if proposal.origin is Origin.RANDOM:
        copies = _largest_multiplet(problem, known, ritz.energies, exists, exists)
        at_risk, wider = best & (copies >= proposal.width), 2 * copies
    else:
        at_risk, wider = best & _may_hide_partners(problem, rows), 0
    pure: Any = True
    if xp is np and at_risk and proposal.origin is not Origin.RANDOM:
        at_risk = not _is_pure_by_solving(problem, known, rows)
    if xp is not np or at_risk:
        mixing = generic_combination(len(chosen), layout.dtype)[:, None]
        rest = times(problem.model_vectors(), mixing)
        pure = is_clear_of(layout, rest, known.states, known.energies, problem.tol, at_risk)
    lead = Lead(width=0 if pure else wider) if xp is np and finished else None
    return Finding(False, best & pure, lead=lead)


def _is_pure_by_solving(problem: Problem, known: Known, rows: Array) -> bool:
    """As `is_clear_of`, in far fewer products if the diagonal dominates. False is no answer.

    The residual of (H - E) x = P psi, outside the known states, bounds the part of P psi in any
    other level at E. Only a state in rows of P whose energy another row shares can have one.
    """
    from scipy.sparse.linalg import LinearOperator, gmres  # slow to load

    layout, diagonal = problem.layout, problem.diagonal
    if diagonal is None or rows.ndim == 2 or not layout.on_host:
        return False
    states, rest = np.asarray(known.states), np.delete(diagonal, rows)
    slack = degeneracy(abs(diagonal[rows]).max())
    least = 10 * problem.tol + 1e4 * epsilon(rest.dtype)
    shared = rows[[(abs(rest - x) <= slack).any() for x in diagonal[rows]]]

    # A run that starts near its end meets no close level, and so overrates the isolation.
    couplings = seen_on_diagonal(states, diagonal[:, None], known.energies)[1]
    floors = np.where(couplings > slack, np.minimum(known.isolation, couplings), known.isolation)

    def is_pure(k: int) -> bool:
        # The state may hold this much of its nearest neighbour anyway.
        limit = np.clip(known.residuals[k] / known.isolation[k], least, 100 * least)
        # Nearby rows are dressed alike, so their bare gaps are the best guess.
        bare = diagonal[:, None] - np.average(diagonal[rows], weights=abs(states[rows, k]) ** 2)
        gaps = np.copysign(np.maximum(abs(bare), floors[k]), bare)
        model = problem.model_vectors()
        source = without(times(model, gram(model, states[:, k : k + 1])), states)[:, 0]

        def shifted(y: Array) -> Array:
            x = without(y.reshape(-1, 1) / gaps, states)
            return without(layout.multiply(x) - x * known.energies[k], states)

        system = LinearOperator((problem.size,) * 2, shifted, dtype=states.dtype)
        y, failed = gmres(system, source, rtol=0, atol=0.8 * limit, restart=30, maxiter=1)
        # A level that is off by a margin could be solved for, but only with a huge x.
        return not failed and known.margins[k] * np.linalg.norm(y / gaps[:, 0]) <= 0.2 * limit

    exposed = np.flatnonzero(norms(states[shared]) ** 2 > 0.1 / len(rows))
    return problem.diagonal_dominates and all(map(is_pure, exposed.tolist()))


def _may_hide_partners(problem: Problem, rows: Array) -> Any:
    """Whether a symmetry may give a state of P a degenerate partner that the diagonal can reach.

    It cannot if P is made of rows, the diagonal dominates H, and no other row shares an energy.
    ``rows`` are those of P, or its vectors. States that are followed count as their main rows.
    """
    xp, diagonal = problem.layout.xp, problem.diagonal
    if diagonal is None or rows.ndim == 2:
        return xp.asarray(diagonal is not None)
    own = xp.sort(diagonal[rows])
    slack = degeneracy(abs(own).max())
    alike = searchsorted(xp, own, diagonal + slack, "right") > searchsorted(
        xp, own, diagonal - slack
    )
    return (alike.sum() > len(rows)) | ~problem.diagonal_dominates
