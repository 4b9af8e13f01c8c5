"""Energy scans at 8,192 energies and the search for levels, against NumPy and plain JAX.

    python benchmarks/energy_scan.py [--tables warm levels ...] [--dimensions 2 4]

H is a random symmetric matrix with its spectrum in [-2, 2]. The peer is ``eigh`` of QHQ and a pole
sum in NumPy, in pieces of its best length, with a batched ``eigh`` for the branches. Errors are
against LU solves with the dense H, relative to each result's largest element, at a sample of
energies 1e-3 or more from every pole. Each first call has a fresh process; imports are not counted.
The slow tables take only the first two or three dimensions. ``first_scan.py`` times a new H.
"""

import argparse
import contextlib
import functools
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import best, describe_machine, once, peak_gigabytes, print_table

from qbox_jax import (
    find_levels,
    minimize_g,
    poles,
    qbox_derivatives,
    scan,
    tridiagonalize,
)
from qbox_jax.base import kernel

DEPTHS = {2: 49, 4: 100, 8: 100, 16: 100}
SCAN_TARGETS = {2: 20, 4: 10, 8: 6, 16: 3}
ENERGIES = np.linspace(-2.1, 2.1, 8192)
PIECES = (64, 256, 1024)
SAMPLE = 8
MINIMISERS = "parabolic", "newton", "lbfgs", "adam"

Arrays = tuple[np.ndarray, ...]
Rows = Iterator[tuple[Any, ...]]


def random_matrix(d: int, depth: int) -> np.ndarray:
    n = d * (depth + 1)
    H = np.random.default_rng(0).normal(size=(n, n))
    return (H + H.T) / np.sqrt(2 * n)


def in_pieces(function: Callable[..., Arrays], data: Arrays, E: np.ndarray, length: int) -> Arrays:
    """Fewer energies at a time keep NumPy's temporaries in the cache."""
    if length >= len(E):
        return function(*data, E)
    pieces = [function(*data, E[start : start + length]) for start in range(0, len(E), length)]
    return tuple(map(np.concatenate, zip(*pieces, strict=True)))


def numpy_recursion(diagonal: np.ndarray, coupling: np.ndarray, E: np.ndarray) -> Arrays:
    """The continued fraction with Appendix A, batched over the energies."""
    unit = np.eye(diagonal.shape[-1])
    energy = E[:, None, None] * unit
    Q = Q1 = Q2 = np.zeros_like(energy)
    for block, down in zip(diagonal[:0:-1], coupling[::-1], strict=True):
        propagator = np.linalg.inv(energy - block - Q)
        left, right = np.ascontiguousarray(down.T) @ propagator, propagator @ down
        slope = Q1 - unit
        moved = slope @ right
        Q, Q1, Q2 = left @ down, left @ moved, left @ (slope @ (propagator @ moved) + Q2 @ right)
    return diagonal[0] + Q, Q1, Q2


def numpy_poles(H: np.ndarray, d: int) -> Arrays:
    positions, states = np.linalg.eigh(H[d:, d:])
    vertices = states.T @ H[d:, :d]
    return H[:d, :d], positions, (vertices[:, :, None] * vertices[:, None, :]).reshape(-1, d * d)


def numpy_pole_sum(
    PHP: np.ndarray, positions: np.ndarray, weights: np.ndarray, E: np.ndarray
) -> Arrays:
    """Three matrix products, with the factors updated in place."""
    factor = E[:, None] - positions
    np.reciprocal(factor, out=factor)
    Q = factor @ weights
    Q += PHP.ravel()
    power = factor * factor
    Q1 = power @ -weights
    power *= factor
    return tuple(x.reshape(-1, *PHP.shape) for x in (Q, Q1, power @ weights))


def numpy_branches(E: np.ndarray, Q: np.ndarray, Q1: np.ndarray, Q2: np.ndarray) -> Arrays:
    """F and F' from the pencil (Q - E, 1 - Q1), by batched Cholesky and ``eigh``."""
    unit = np.eye(Q.shape[-1])
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(unit - Q1))
    except np.linalg.LinAlgError:  # next to a pole, rounding can leave 1 - Q1 indefinite
        values, axes = np.linalg.eigh(unit - Q1)
        whiten = axes.mT / np.sqrt(np.maximum(values, 1))[:, :, None]
    shifts, axes = np.linalg.eigh(whiten @ (Q - E[:, None, None] * unit) @ whiten.mT)
    vectors = whiten.mT @ axes
    return E[:, None] + shifts, 2 * shifts * (vectors * (Q2 @ vectors)).sum(axis=1)


def numpy_scan(
    PHP: np.ndarray, positions: np.ndarray, weights: np.ndarray, E: np.ndarray
) -> Arrays:
    F, dF = numpy_branches(E, *numpy_pole_sum(PHP, positions, weights, E))
    g = (F - E[:, None]) ** 2 + dF**2
    return F, dF, g, 1 / (g**2 + 1e-4)


@jax.jit
def jitted_pole_sum(PHP: Any, positions: Any, weights: Any, E: Any) -> tuple[Any, ...]:
    factor = 1 / (E[:, None] - positions)
    Q, Q1, Q2 = ((x @ weights).reshape(-1, *PHP.shape) for x in (factor, -(factor**2), factor**3))
    return PHP + Q, Q1, Q2


@jax.jit
def jitted_scan(PHP: Any, positions: Any, weights: Any, E: Any) -> tuple[Any, ...]:
    Q, Q1, Q2 = jitted_pole_sum(PHP, positions, weights, E)
    unit = jnp.eye(len(PHP))
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(unit - Q1))
    shifts, axes = jnp.linalg.eigh(whiten @ (Q - E[:, None, None] * unit) @ whiten.mT)
    vectors = whiten.mT @ axes
    dF = 2 * shifts * (vectors * (Q2 @ vectors)).sum(axis=1)
    g = shifts**2 + dF**2
    return E[:, None] + shifts, dF, g, 1 / (g**2 + 1e-4)


def our_scan(chain: Any, E: np.ndarray, method: str = "auto") -> tuple[Any, ...]:
    result = scan(chain, E, method=method)
    return result.F, result.dF, result.g, result.f


def dense_boxes(H: np.ndarray, d: int, E: np.ndarray) -> Arrays:
    """The reference, which shares neither the chain nor an eigenvector with a contestant."""
    rows = []
    for energy in E:
        factors = scipy.linalg.lu_factor(energy * np.eye(len(H) - d) - H[d:, d:])
        chi = scipy.linalg.lu_solve(factors, H[d:, :d])
        twice = scipy.linalg.lu_solve(factors, chi)
        rows.append((H[:d, :d] + H[:d, d:] @ chi, -chi.T @ chi, chi.T @ twice))
    return tuple(map(np.array, zip(*rows, strict=True)))


def error(values: Any, reference: Arrays, sample: np.ndarray) -> str:
    worst = 0.0
    for value, exact in zip(values, reference, strict=False):
        axes = tuple(range(1, exact.ndim))
        relative = abs(np.asarray(value)[sample] - exact).max(axes) / abs(exact).max(axes)
        worst = max(worst, relative.max())
    return f"{worst:.0e}"


@functools.cache
def problem(d: int) -> tuple[Any, Arrays, np.ndarray, Arrays]:
    """The chain, the peer's poles, a sample of the energies, and the true Q, Q1 and Q2 there."""
    H = random_matrix(d, DEPTHS[d])
    peer = numpy_poles(H, d)
    clear = np.flatnonzero(abs(ENERGIES[:, None] - peer[1]).min(axis=1) > 1e-3)
    sample = clear[np.linspace(0, len(clear) - 1, SAMPLE).astype(int)]
    return tridiagonalize(H, range(d), DEPTHS[d]), peer, sample, dense_boxes(H, d, ENERGIES[sample])


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def compilations() -> list[float]:
    """A list that grows by one entry for each program that XLA compiles from here on."""
    durations: list[float] = []

    def note(event: str, seconds: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            durations.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(note)
    return durations


def side_by_side(ours: float, peer: float) -> tuple[str, ...]:
    return f"{1e3 * ours:.2f}", f"{1e3 * peer:.2f}", f"{peer / ours:.2f}x"


def warm_scans(dimensions: list[int]) -> Rows:
    for d in dimensions:
        chain, peer, sample, boxes = problem(d)
        branches = numpy_branches(ENERGIES[sample], *boxes)
        for name, call, in_numpy, exact, target in [
            ("scan", our_scan, numpy_scan, branches, f"{SCAN_TARGETS[d]}x"),
            ("qbox_derivatives", qbox_derivatives, numpy_pole_sum, boxes, ""),
        ]:
            ours = functools.partial(call, chain, ENERGIES)
            peers = [functools.partial(in_pieces, in_numpy, peer, ENERGIES, n) for n in PIECES]
            errors = [error(run(), exact, sample) for run in (ours, peers[0])]
            times = best(ours, 200, 0.7), min(best(run, 20, 0.3) for run in peers)
            yield name, d, DEPTHS[d], *side_by_side(*times), target, *errors


def count_programs(in_jax: bool) -> int:
    H = random_matrix(4, 100)
    with kernel.using(None) if in_jax else contextlib.nullcontext():
        scan(chain := tridiagonalize(H, range(4)), ENERGIES)
        compiled = compilations()
        for count in 500, 2001, 5000:
            scan(chain, np.linspace(-2, 2, count))
        for depth in range(5, 101, 5):
            scan(tridiagonalize(H, range(4), depth), ENERGIES)
    return len(compiled)


def programs(_: list[int]) -> Rows:
    yield "kernel", in_fresh_process(count_programs, False), 0
    yield "JAX", in_fresh_process(count_programs, True), 4


def first_search(name: str, method: str) -> tuple[Any, ...]:
    """The lowest 6 levels of one H, and then the lowest 3 and 5 of others with other depths."""
    compiled, runs = compilations(), []
    for depth, count in (49, 6), (40, 3), (30, 5):
        H = random_matrix(2, depth)
        chain, levels = tridiagonalize(H, range(2)), np.linalg.eigvalsh(H)
        if name == "find_levels":
            window = levels[0] - 0.1, (levels[count - 1] + levels[count]) / 2
            search = functools.partial(find_levels, chain, window, method)
        else:
            intervals = levels[:count, None] + [-1e-5, 2e-5]
            branches = np.asarray(scan(chain, levels[:count]).g).argmin(axis=1)
            search = functools.partial(minimize_g, chain, intervals, branches, method)
        before = len(compiled)
        seconds, root = once(search)
        runs.append((seconds, len(compiled) - before, abs(root.energy - levels[:count]).max()))
    seconds, counts, errors = zip(*runs, strict=True)
    times = f"{seconds[0]:.3f}", counts[0], f"{max(seconds[1:]):.3f}", sum(counts[1:])
    return name, method, *times, f"{max(errors):.0e}"


def first_searches(_: list[int]) -> Rows:
    yield in_fresh_process(first_search, "minimize_g", "parabolic")
    for method in MINIMISERS:
        yield in_fresh_process(first_search, "find_levels", method)


def first_in_jax(d: int, name: str) -> float:
    """Both sides have their poles, and JAX has started."""
    H = random_matrix(d, DEPTHS[d])
    jax.jit(jnp.sin)(0.0)
    if name in ("jitted_pole_sum", "jitted_scan"):
        peer = numpy_poles(H, d)
        return once(lambda: globals()[name](*peer, ENERGIES))[0]
    poles(chain := tridiagonalize(H, range(d)))
    with kernel.using(None):
        return once(lambda: globals()[name](chain, ENERGIES))[0]


def first_calls_in_jax(dimensions: list[int]) -> Rows:
    for d in dimensions[:2]:
        names = "qbox_derivatives", "jitted_pole_sum", "our_scan", "jitted_scan"
        box, plain, ours, peer = (in_fresh_process(first_in_jax, d, name) for name in names)
        for job, *times in [
            ("qbox_derivatives / pole sum", box, plain),
            ("scan / pole sum", ours, plain),
            ("scan / pole sum with branches", ours, peer),
        ]:
            yield job, d, *(f"{x:.2f}" for x in times), f"{times[0] / times[1]:.1f}"


def continued_fractions(dimensions: list[int]) -> Rows:
    for d in dimensions[:3]:
        chain, _, sample, boxes = problem(d)
        blocks = np.asarray(chain.diagonal), np.asarray(chain.coupling)
        ours = functools.partial(qbox_derivatives, chain, ENERGIES, "continued_fraction")
        peer = functools.partial(in_pieces, numpy_recursion, blocks, ENERGIES, 2**16 // d**2)
        (first, values), (slow, theirs) = once(ours), once(peer)
        times = best(ours, 20, 1.0), min(slow, best(peer, 2)) if slow < 1 else slow
        errors = error(values, boxes, sample), error(theirs, boxes, sample)
        yield d, DEPTHS[d], *side_by_side(*times), *errors, f"{first:.1f}"


def million_energies(call: Callable[..., Any]) -> tuple[Any, ...]:
    chain = tridiagonalize(random_matrix(8, 100), range(8), 100)
    seconds, result = once(lambda: call(chain, np.linspace(-2.1, 2.1, 10**6)))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(result)) / 1e9
    return call.__name__, f"{seconds:.1f}", f"{size:.2f}", f"{peak_gigabytes() - size:.2f}"


def memory(_: list[int]) -> Rows:
    for call in qbox_derivatives, scan:
        yield in_fresh_process(million_energies, call)


TIMES, ERRORS = ["ours, ms", "peer, ms", "gain"], ["our error", "peer's error"]
TABLES = {
    # First, because a child process inherits the peak memory of its parent.
    "memory": (
        "A million energies at d = 8, depth 100 (target: under 1 GB beyond the result)",
        ["call", "first call, s", "result, GB", "rest of the process, GB"],
        memory,
    ),
    "warm": ("A further call", ["call", "d", "depth", *TIMES, "target", *ERRORS], warm_scans),
    "programs": (
        "Programs compiled after a first scan, for 3 more grids and 20 depths",
        ["form", "programs", "target"],
        programs,
    ),
    "levels": (
        "The first search for levels, and two more of other shapes (target: parabolic under 0.3 s, "
        "and the others compile once)",
        ["call", "method", "first, s", "programs", "later, s", "programs", "error against eigh"],
        first_searches,
    ),
    "jax": (
        "The first call in the JAX form, over plain jitted code (target: at most 3 pole sums)",
        ["ours / peer", "d", "ours, s", "peer, s", "ratio"],
        first_calls_in_jax,
    ),
    "fraction": (
        "Q, Q1 and Q2 by the continued fraction, warm, against the same recursion in NumPy",
        ["d", "depth", *TIMES, *ERRORS, "our first call, s"],
        continued_fractions,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--dimensions", nargs="+", type=int, choices=DEPTHS, default=list(DEPTHS))
    options = parser.parse_args()
    describe_machine()
    for name, (title, header, rows) in TABLES.items():
        if name in options.tables:
            print(f"{title}\n")
            print_table(header, rows(options.dimensions))


if __name__ == "__main__":
    main()
