"""Which levels are coupled to the model space.

A level whose amplitude in P exceeds the noise of rounding is coupled. One with less is either
decoupled, by a symmetry or because no element of H leads to it, or *remote*: coupled, but so far
away that its amplitude has decayed below rounding, as for a localised state. Two tests tell:

- Rounding changes an amplitude by eps sum_i |R_i| |psi_i|, with R the resolvent acting on P. If
  that sum is large, the amplitude is small because terms cancel, and the level is decoupled.
- Otherwise the level is far from P. It is remote if it overlaps the `Reach` of P.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, epsilon, kernel, magnitude, namespace
from ..base.blocks import dots, gram, lengths
from ..base.control import group_sums, set_columns
from ..base.sizes import LARGEST_DENSE_ROWS
from ..operators.layout import Layout
from ..operators.problem import Problem
from ..operators.programs import one_program
from .ritz import Ritz, amplitude_noise, multiplets, norms, principal_axes

_STATES_AT_ONCE = 64

RemoteTest = Callable[[Ritz, Array], tuple[Ritz, Array, Array]]
"""From Ritz pairs and a mask of those with no measurable amplitude: the pairs, which it may turn
within multiplets, and masks of the remote ones and of those that it cannot decide."""


def classify(ritz: Ritz, test: RemoteTest) -> tuple[Ritz, Array, Array]:
    """The pairs with each multiplet split, and masks of the coupled and of the undecided."""
    xp = namespace(ritz)
    ritz, _ = principal_axes(xp, ritz, ritz.labels, ritz.amplitudes)
    measurable = norms(ritz.amplitudes) > ritz.noise
    ritz, remote, undecided = test(ritz, ~measurable & xp.isfinite(ritz.noise))
    return ritz, measurable | remote, undecided


def all_remote(ritz: Ritz, faint: Array) -> tuple[Ritz, Array, Array]:
    """For a request that has no model space."""
    return ritz, faint, faint & False


def none_remote(ritz: Ritz, faint: Array) -> tuple[Ritz, Array, Array]:
    """For a Krylov basis that is not orthogonal, and so holds ghosts: copies of levels."""
    return ritz, faint & False, faint & False


def unknown(ritz: Ritz, faint: Array) -> tuple[Ritz, Array, Array]:
    """For a chain that has no vectors. In the multiplet of a coupled level it sees ghosts."""
    xp = namespace(ritz)
    return ritz, faint & False, faint & (group_sums(xp, 1 * ~faint, ritz.labels) == 0)


def as_listed(levels: np.ndarray) -> RemoteTest:
    """For a chain whose file lists its remote levels."""

    def test(ritz: Ritz, faint: Array) -> tuple[Ritz, Array, Array]:
        labels, remote = ritz.labels, np.zeros(len(faint), bool)
        for level in levels:
            nearest = np.argmin(abs(ritz.energies - level))
            if abs(ritz.energies[nearest] - level) <= ritz.rounding[nearest]:
                remote[np.flatnonzero(faint & ~remote & (labels == labels[nearest]))[:1]] = True
        return ritz, remote, faint & False

    return test


class Reach(NamedTuple):
    """The model space, carried outward through the elements of H one layer of rows at a time.

    Attributes:
        vectors: shape (n, d). They keep the symmetries of P and H, but do not decay.
        rows: 1 in the rows that were reached, and else 0; shape (n, 1).
        finished: whether those are all the rows that H connects to P.
    """

    vectors: Array
    rows: Array
    finished: Any


@one_program()
def reach(layout: Layout, start: Array, needed: Any = True, most: float = np.inf) -> Reach:
    """It gives up once it has more than ``most`` rows, or is not ``needed``."""
    weights = 2 + layout.random(1, seed=2)  # in a product with these, no terms cancel

    def step(state: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        count, layer, vectors, rows = state
        return count + 1, *_next_layer(layout.multiply(layer), vectors, rows, weights, count)

    def go_on(state: tuple[Any, Array, Array, Array]) -> Any:
        count, layer, _, rows = state
        return (
            needed & (count < LARGEST_DENSE_ROWS) & (rows.real.sum() <= most) & layer[:, -1].any()
        )

    sizes = _row_sizes(start)
    rows = (sizes > 0).astype(start.dtype)
    first = 0, _with_probes(start, sizes, rows, weights), start, rows
    _, layer, vectors, rows = layout.while_loop(go_on, step, first)
    return Reach(vectors, rows, ~layer[:, -1].any())


def model_reach(problem: Problem, needed: Any) -> Reach:
    """The reach of a problem's model space. Outside jit it is found once."""
    assert problem.space is not None
    layout = problem.layout
    if problem.traced:
        return reach(layout, problem.model_vectors(), needed)
    if "reach" not in problem.memo:
        problem.memo["reach"] = reach(layout, problem.model_vectors())
    vectors, rows, finished = problem.memo["reach"]
    return Reach(layout.adopt(vectors), layout.adopt(rows), finished)


def _row_sizes(block: Array) -> Array:
    return magnitude(block).max(axis=1, keepdims=True)


def _with_probes(layer: Array, sizes: Array, rows: Array, weights: Array) -> Array:
    """Two more columns, whose products tell the size of the terms and the rows that they reach."""
    return layer.__array_namespace__().hstack([layer, sizes * weights, rows * weights])


@kernel()
def _next_layer(
    product: Array, vectors: Array, rows: Array, weights: Array, count: Any
) -> tuple[Array, Array, Array]:
    xp = product.__array_namespace__()
    new = (product[:, -1:] != 0) & (rows == 0)
    sizes = _row_sizes(product[:, :-2])
    alive = new & (sizes > epsilon(product.dtype) ** 0.5 * abs(product[:, -2:-1]))
    # A row behind a weak link is lifted to a thousandth of the largest.
    scale = xp.where(alive, xp.minimum((sizes * alive).max(), 1e3 * sizes), xp.inf)
    layer = product[:, :-2] / scale
    # Unequal weights keep layers from cancelling on a state that is odd about its own centre.
    weight = (2 + xp.sin(count * (count + 0.5))).astype(sizes.dtype)
    return _with_probes(layer, sizes / scale, new, weights), vectors + weight * layer, rows + new


def by_vectors(
    problem: Problem,
    expand: Callable[[Array], Array],
    resolvent: Callable[[Ritz, Array], Array],
) -> RemoteTest:
    """The two tests above.

    Args:
        expand: from coefficients in the solver's basis to full-space vectors.
        resolvent: R at some energies, in the full space.
    """
    xp, eps, layout = problem.layout.xp, epsilon(problem.dtype), problem.layout

    def batches(mask: Array) -> list[Any]:
        if xp is not np:
            return [slice(None)]
        index = np.flatnonzero(mask)
        return [index[k : k + _STATES_AT_ONCE] for k in range(0, len(index), _STATES_AT_ONCE)]

    def test(ritz: Ritz, faint: Array) -> tuple[Ritz, Array, Array]:
        def find_far(far: Array) -> Array:
            for some in batches(faint):
                R = resolvent(ritz, ritz.energies[some])
                sensitivity = xp.asarray(
                    dots(magnitude(R), magnitude(expand(ritz.vectors[:, some])))
                )
                least = xp.maximum(eps**0.4, 1e3 * ritz.noise[some]) * xp.asarray(lengths(R))
                far = set_columns(xp, far, some, faint[some] & (sensitivity <= least))
            return far

        far = layout.update_if(faint.any(), find_far, faint & False)
        if xp is np and not far.any():
            return ritz, far, far
        outward = model_reach(problem, far.any())
        # Where the reach has cancelled, or has not yet come, it tells nothing.
        blind = (_row_sizes(outward.vectors) == 0) & ((outward.rows != 0) | ~outward.finished)

        def decide(state: tuple[Ritz, Array, Array]) -> tuple[Ritz, Array, Array]:
            overlaps, unseen = 0 * ritz.amplitudes, 0 * ritz.energies
            for some in batches(far):
                states = expand(ritz.vectors[:, some])
                overlaps = set_columns(xp, overlaps, some, gram(outward.vectors, states))
                unseen = set_columns(xp, unseen, some, dots(states, blind * states))
            groups = multiplets(2 * ritz.labels + faint, 0)
            errors = xp.sqrt(ritz.rounding[:, None] * ritz.rounding)
            noise = (
                eps**0.5
                + 10 * ritz.noise
                + amplitude_noise(ritz.energies, overlaps, ritz.labels, errors)
            )
            turned, overlaps = principal_axes(xp, ritz, groups, overlaps * far)
            remote = faint & (norms(overlaps) > noise)
            return turned, remote, far & ~remote & (group_sums(xp, unseen - remote, groups) > 0.5)

        return layout.update_if(far.any(), decide, (ritz, far, far))

    return test


def sum_over_pairs(width: Any, expand: Callable[[Array], Array]) -> Callable[[Ritz, Array], Array]:
    """The resolvent of a solver that has all the pairs of its basis."""

    def resolvent(ritz: Ritz, energies: Array) -> Array:
        gaps, broadening = ritz.energies[:, None] - energies, 1e-4 * width
        squares = gaps**2 + broadening**2
        poles = gaps / namespace(squares).where(squares > 0, squares, 1)
        source = generic_combination(len(ritz.amplitudes), gaps.dtype) @ ritz.amplitudes.conj()
        return expand(ritz.vectors @ (source[:, None] * poles * width))

    return resolvent


def generic_combination(count: int, dtype: Any = float) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 2, count).astype(dtype)
