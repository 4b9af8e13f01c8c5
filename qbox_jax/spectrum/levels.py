"""Every level in a window, as a zero of g_k (Section VI)."""

from typing import Any

import jax
import numpy as np

from ..base.arrays import frozen, is_traced, positive, warn
from ..base.errors import ConvergenceWarning, InputError
from ..base.sizes import CHAIN_STATES
from ..boxes.pole_sum import poles_of
from ..chain.block_chain import BlockChain, live_states, split_tangent
from ..chain.ritz import degeneracy
from ..solvers.lanczos import given_chain
from ..solvers.request import Request
from ..solvers.select import Selection
from .accuracy import Verdict, judge, reason
from .brackets import Inertia
from .count import may_lack_far_levels
from .minimizers import Point, Problem
from .root import Root, root_of
from .scan import g_k, scan
from .search import Search, default_repeats, minimise

_NARROWING = 1e-3  # of a bracket in which the search has missed its level


def find_levels(
    chain: BlockChain, window: Any, method: Any = "parabolic", *, tol: float = 1e-10
) -> Root:
    """Every level in a window: Section VI of the paper, with no grid and no intervals to choose.

    Counting the levels under an energy brackets each one, however narrow its peak of f_k is, and
    tells its branch. Then g_k is minimised in the bracket. The levels are those that `solve` gives
    for the chain: a multiplet comes as often as P reaches it, and a pole never does.

    The energies have first derivatives with respect to H, by ``jax.grad`` or ``jax.jvp``. Their
    number sets the shape of the result, so under ``jit`` and ``vmap`` the chain and the window must
    be constants. For traced ones use `minimize_g`, or `solve` with ``lowest=``.

    Args:
        chain: from `tridiagonalize`.
        window: the closed range (a, b) of energies. Either end may be infinite.
        method: as in `minimize_g`.
        tol: the error that ``converged`` allows, relative to the distance to the next level.

    Returns:
        The result of `minimize_g` for each level, in ascending order. Its ``g`` is that of `scan`
        with f0 = 1, and does not vanish at a level whose peak is narrower than rounding.

    Examples:
        >>> chain = qj.tridiagonalize(qj.models.suzuki(), [0, 1])
        >>> print(np.round(np.asarray(qj.find_levels(chain, (0, 10)).energy), 8))
        [0.36555015 2.99942409 5.57791158 7.9756389 ]
    """
    fixed, window, tol = frozen(split_tangent(chain)[0]), frozen(window), frozen(tol)
    if is_traced(fixed, window, tol):
        raise InputError(
            "find_levels needs the values of its arguments, since the number of levels sets the "
            "shape of its result: under jit or vmap use minimize_g, or solve with lowest="
        )
    request = Request.of_levels(None, (-np.inf, np.inf) if window is None else window)
    repeats, tol = default_repeats(method), positive(tol, "tol")
    if (states := int(live_states(fixed).sum())) > CHAIN_STATES + fixed.dimension:
        raise InputError(
            f"find_levels needs the poles of Q, and a chain of {states} states is too long for "
            f"that (at most {CHAIN_STATES}): use qj.solve(chain, window=...)"
        )
    with jax.core.eval_context():
        inertia = Inertia(poles_of(fixed), float(fixed.scale))
        slack = float(degeneracy(np.asarray(fixed.scale))) + 8 * inertia.rounding
        numbers = np.arange(*inertia.count(np.add(request.window, (-slack, slack))))
        search, branch = _search(fixed, inertia, numbers, method, repeats)
        selection = given_chain(fixed, request, tol)[1]
        search, branch = _coupled(fixed, search, branch, selection.pairs.energies, slack)
        found, edges = search.point.energy, selection.edges.energies
        verdicts = judge(fixed, np.concatenate([found, edges]), tol)
    verdict, outside = (
        Verdict(*(field[rows] for field in verdicts))
        for rows in (slice(len(found)), slice(len(found), None))
    )
    notes = _notes(fixed, request, selection, verdict, outside)
    for note in notes:
        warn(note, ConvergenceWarning)
    return root_of(chain, search, branch, verdict, found.shape, notes)


def _search(
    chain: BlockChain, inertia: Inertia, numbers: np.ndarray, method: Any, repeats: int
) -> tuple[Search, np.ndarray]:
    """Minimise g for each numbered level. The count confirms a result, or narrows its bracket."""
    real, poles, scale = inertia.precision, poles_of(chain), float(chain.scale)

    def within_peak(numbers: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """With no pole in a bracket, and F_k flat at its ends, g_k is nearly a parabola."""
        good = inertia.without_poles(a, b)
        if good.any():
            branch = np.tile(inertia.branch(numbers, a)[good], 2)
            slopes = np.asarray(scan(chain, np.concatenate([a[good], b[good]])).dF)
            good[good] = (abs(slopes[np.arange(len(branch)), branch]) < 0.5).reshape(2, -1).all(0)
        return good

    def attempt(numbers: np.ndarray, widest: np.ndarray) -> tuple[Search, np.ndarray]:
        a, b = inertia.bracket(numbers, widest, within_peak)
        branch = inertia.branch(numbers, a).astype(np.int32)
        # An f0 well under the width lets F - E decide, in any unit: it has more digits than F'.
        scales, f0, low, high = np.array([np.full(len(a), scale), (b - a) / 100, a, b], real)
        result = minimise(Problem(poles, scales, f0, low, high, branch), method, repeats), branch
        missed = ~inertia.holds(numbers, result[0].point.energy) & (b - a > 2 * inertia.rounding)
        if missed.any():
            again = attempt(numbers[missed], _NARROWING * (b - a)[missed])
            for whole, part in zip(*map(jax.tree.leaves, (result, again)), strict=True):
                whole[missed] = part
        return result

    return attempt(numbers, np.full(len(numbers), np.inf))


def _coupled(
    chain: BlockChain, search: Search, branch: np.ndarray, levels: Any, slack: float
) -> tuple[Search, np.ndarray]:
    """One search for each of the levels that are coupled to P, in ascending order.

    Where a weight in P is below rounding, Q cannot tell what is coupled. Rounding may have let in a
    state of another symmetry, which is dropped here. And a state far from P may have left no pole:
    it has no peak to search, and keeps the energy that the chain gives it.
    """
    energies, sources = search.point.energy, []
    waiting = np.argsort(energies, kind="stable").tolist()[::-1]
    for level in levels:
        while waiting and energies[waiting[-1]] < level - slack:
            waiting.pop()
        searched = waiting and energies[waiting[-1]] <= level + slack
        sources.append(waiting.pop() if searched else -1)
    rows = np.array(sources, int)
    if (remote := rows < 0).any():
        E = levels[remote].astype(energies.dtype)
        graph = scan(chain, E)
        F, dF = np.asarray(graph.F), np.asarray(graph.dF)
        nearest = np.arange(len(E)), abs(F - E[:, None]).argmin(axis=1).astype(np.int32)
        history = np.repeat(E[:, None], search.history.shape[1], axis=1)
        none = np.zeros(len(E), np.int32)
        more = Search(Point(E, F[nearest], dF[nearest], E), history, none, none == 0), nearest[1]
        rows[remote] = len(energies) + np.arange(len(E))
        search, branch = jax.tree.map(lambda *x: np.concatenate(x), (search, branch), more)
    rows = rows[np.argsort(search.point.energy[rows], kind="stable")]
    search, branch = jax.tree.map(lambda x: x[rows], (search, branch))
    energy, F, dF, _ = search.point
    with np.errstate(over="ignore"):
        return search._replace(
            point=Point(energy, F, dF, g_k(F, dF, energy, np.ones((), F.dtype)))
        ), branch


def _notes(
    chain: BlockChain,
    request: Request,
    selection: Selection,
    inside: Verdict,
    outside: Verdict,
) -> tuple[str, ...]:
    """What is wrong with the levels, and whether one next to the window could still move in."""
    notes, edges = [], selection.edges.energies
    clearance = np.maximum(request.window[0] - edges, edges - request.window[1])
    unsettled = ~outside.converged & (outside.residual > 1e-2 * clearance)
    if failed := int(np.sum(~inside.converged)):
        notes.append(
            f"{failed} of {len(inside.found)} levels have not converged, and others may be "
            f"missing: {reason(chain, inside.deep.all())}"
        )
    elif unsettled.any():
        notes.append(f"the window may lack levels: {reason(chain, outside.deep.all())}")
    elif may_lack_far_levels(chain, request):
        notes.append(
            "the window may lack levels that lie far from the model space: extend the chain"
        )
    if selection.undecided:
        notes.append(
            f"{selection.undecided} levels have a weight in the model space below rounding, and it "
            "cannot be decided whether they are coupled; they are left out: load the chain with H"
        )
    return tuple(notes)
