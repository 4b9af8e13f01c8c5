"""The Q box and the energy scan at 8,192 energies, against NumPy.

    python benchmarks/energy_scan.py [--dimensions 2 4] [--windows whole low]

H is a random symmetric matrix with its spectrum in [-2, 2]. Errors are against LU solves with the
dense H, relative to each result's largest element, at a sample of energies 1e-3 or more from every
pole. It also gives the memory of a million energies and the compile time of a deep chain.
Its last table takes away each optimisation of the boxes in turn; --optimisations prints only that.
"""

import argparse
import contextlib
import functools
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import best, describe_machine, once, peak_gigabytes, print_table

import qbox_jax as qj
from qbox_jax import sizes
from qbox_jax.boxes import dispatch, near_far, pole_sum
from qbox_jax.boxes.dispatch import GROWTH_LIMITS, Route, recursion

DEPTHS = {2: 49, 4: 100, 8: 100, 16: 100}
WINDOWS = {"whole": (-2.1, 2.1), "low": (-2.1, -1.8)}
COUNT = 8192
SAMPLE = 16
RECURSION_TARGETS = {2: 10, 4: 2, 8: 1, 16: 1}

Arrays = tuple[np.ndarray, ...]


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
    poles, states = np.linalg.eigh(H[d:, d:])
    vertices = states.T @ H[d:, :d]
    return H[:d, :d], poles, (vertices[:, :, None] * vertices[:, None, :]).reshape(-1, d * d)


def numpy_pole_sum(
    PHP: np.ndarray, poles: np.ndarray, weights: np.ndarray, E: np.ndarray
) -> Arrays:
    """Three matrix products, with the factors updated in place."""
    factor = E[:, None] - poles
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


def numpy_scan(diagonal: np.ndarray, coupling: np.ndarray, E: np.ndarray) -> Arrays:
    F, dF = numpy_branches(E, *numpy_recursion(diagonal, coupling, E))
    g = (F - E[:, None]) ** 2 + dF**2
    return F, dF, g, 1 / (g**2 + 1e-4)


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


def measure(function: Callable[[], Any], reference: Arrays, sample: np.ndarray) -> tuple[Any, ...]:
    """The first call's time, the best time, and the error."""
    first, values = once(function)
    warm = best(function, 30, 2.0)
    return first, min(first, warm), error(values, reference, sample)


def compare(d: int, window: str, notes: list[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    jax.clear_caches()
    H, E = random_matrix(d, DEPTHS[d]), np.linspace(*WINDOWS[window], COUNT)
    chain_time, chain = once(lambda: qj.tridiagonalize(H, range(d), DEPTHS[d]))
    poles_time, poles = once(lambda: np.asarray(qj.poles(chain)))
    eigh_time, peer_poles = once(lambda: numpy_poles(H, d))
    blocks = np.asarray(chain.diagonal), np.asarray(chain.coupling)
    clear = np.flatnonzero(abs(E[:, None] - poles).min(axis=1) > 1e-3)
    sample = clear[np.linspace(0, len(clear) - 1, SAMPLE).astype(int)]
    boxes = dense_boxes(H, d, E[sample])
    box = functools.partial(measure, reference=boxes, sample=sample)
    branch = functools.partial(measure, reference=numpy_branches(E[sample], *boxes), sample=sample)

    def our_scan() -> Arrays:
        result = qj.scan(chain, E)
        return result.F, result.dF, result.g, result.f

    def row(
        name: str, ours: tuple[Any, ...], peer: tuple[Any, ...], target: int
    ) -> tuple[Any, ...]:
        times = f"{1e3 * ours[1]:.1f}", f"{1e3 * peer[1]:.1f}", f"{peer[1] / ours[1]:.1f}x"
        return d, DEPTHS[d], name, *times, f"{target}x", ours[2], peer[2], f"{ours[0]:.1f}"

    auto = box(lambda: qj.qbox_derivatives(chain, E))
    piece = 2**16 // d**2
    peer = box(lambda: in_pieces(numpy_recursion, blocks, E, piece))
    yield row("auto / NumPy recursion", auto, peer, 100)
    for name, length in [("pole sum", COUNT), ("pole sum in pieces", 256)]:
        peer_sum = functools.partial(in_pieces, numpy_pole_sum, peer_poles, E, length)
        yield row(f"auto / NumPy {name}", auto, box(peer_sum), 3)
    fraction = box(lambda: qj.qbox_derivatives(chain, E, "continued_fraction"))
    yield row("continued fraction / NumPy recursion", fraction, peer, RECURSION_TARGETS[d])
    alone = box(lambda: qj.qbox_derivatives(chain, E, "continued_fraction", fallback=False))
    yield row("the same, fallback=False / NumPy recursion", alone, peer, RECURSION_TARGETS[d])
    peer = branch(lambda: in_pieces(numpy_scan, blocks, E, piece))
    yield row("scan / NumPy scan", branch(our_scan), peer, 10)
    growth = recursion(chain, E, 2, Route("continued_fraction"))[1]
    redone = np.mean(growth > GROWTH_LIMITS["continued_fraction"][2])
    set_up = (f"{1e3 * seconds:.0f}" for seconds in (chain_time, poles_time, eigh_time))
    notes.append((d, *set_up, f"{redone:.0%}"))


def fraction_alone(chain: qj.BlockChain, E: np.ndarray) -> qj.QBoxDerivatives:
    return qj.qbox_derivatives(chain, E, "continued_fraction", fallback=False)


def optimisations() -> Iterator[tuple[Any, ...]]:
    """Each optimisation where it applies, against the simpler code that could replace it."""
    zbox = sys.modules[qj.zbox.__module__]
    E = np.linspace(*WINDOWS["whole"], COUNT)
    boxes, patch = qj.qbox_derivatives, mock.patch.object

    def layout(name: str, chunk: int) -> Any:
        return patch(sizes, "block_layout", lambda _: (name, chunk))

    def stable_frames_only(
        formula: Any, chain: qj.BlockChain, E: np.ndarray, *_: Any, **__: Any
    ) -> Any:
        return zbox._in_stable_frame(formula, pole_sum.poles_of(chain), E)

    def sweep_for(frame: Callable[..., Any]) -> Any:
        return lambda formula, _, E: frame(formula, chains[4], E)

    chains = {d: qj.tridiagonalize(random_matrix(d, k), range(d), k) for d, k in DEPTHS.items()}
    scan = sys.modules[qj.scan.__module__]
    cases = [
        ("elementwise blocks / energy last", 2, fraction_alone, E, layout("energy last", 256)),
        ("elementwise blocks / matrices", 2, fraction_alone, E, layout("matrix", 1024)),
        ("the same at complex E", 2, fraction_alone, E + 0.1j, layout("matrix", 1024)),
        ("energy last / matrices", 4, fraction_alone, E[::8], layout("matrix", 256)),
        ("matrices / energy last", 8, fraction_alone, E[::32], layout("energy last", 32)),
        ("threads / one", 4, fraction_alone, E, patch(dispatch.os, "cpu_count", lambda: 1)),
        ("panels / plain pole sum", 8, boxes, E, patch(sizes, "PANELS_FROM", np.inf)),
        ("the same at complex E", 8, boxes, E + 0.1j, patch(sizes, "PANELS_FROM", np.inf)),
        ("the same at unsorted E", 8, boxes, np.roll(E, 1), patch(sizes, "PANELS_FROM", np.inf)),
        ("one triangle / whole residues", 16, boxes, E, patch(sizes, "TRIANGLES_FROM", np.inf)),
        ("real products / complex", 8, boxes, E + 0.1j, patch(near_far, "combine", jnp.matmul)),
        (
            "definition of Z / stable frames",
            4,
            qj.scan,
            E,
            patch(scan, "evaluate", stable_frames_only),
        ),
        (
            "deflated frame / sweep",
            4,
            qj.scan,
            E,
            patch(zbox, "_in_stable_frame", sweep_for(zbox._in_stable_frame)),
        ),
    ]
    for name, d, call, energies, simpler in cases:
        times = []
        for context in contextlib.nullcontext(), simpler:
            jax.clear_caches()
            with context:
                once(run := functools.partial(call, chains[d], energies))
                times.append(best(run, 10, 1.0))
        yield name, d, len(energies), *gain(*times)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        yield "shard by shard / one program", 4, COUNT, *gain(*pool.apply(sharded_scan))


def gain(fast: float, slow: float) -> tuple[str, ...]:
    return f"{1e3 * fast:.1f}", f"{1e3 * slow:.1f}", f"{slow / fast:.1f}x"


def sharded_scan() -> list[float]:
    """Run in a fresh process, which can still be given two CPU devices."""
    jax.config.update("jax_num_cpu_devices", 2)
    chain = qj.tridiagonalize(random_matrix(4, 100), range(4), 100)
    mesh = jax.sharding.Mesh(jax.devices("cpu"), ("E",))
    E = jax.device_put(np.linspace(*WINDOWS["whole"], COUNT), jax.NamedSharding(mesh, jax.P("E")))
    scan = functools.partial(qj.scan, chain)
    runs = [functools.partial(call, E) for call in (scan, jax.jit(scan))]
    for run in runs:
        once(run)
    return [best(run, 10, 1.0) for run in runs]


def deep_compile_times() -> Iterator[tuple[Any, ...]]:
    """Tracing and compiling the recursion alone, without running it."""
    for d in DEPTHS:
        times = []
        for depth in (100, 10_000):
            blocks = np.ones((depth + 1, d, d))
            chain = qj.BlockChain(blocks, blocks[1:], blocks[0], np.float64(1), d * (depth + 1))
            jax.clear_caches()
            compiled = jax.jit(fraction_alone)
            start = time.perf_counter()
            compiled.lower(chain, np.zeros(COUNT)).compile()
            times.append(time.perf_counter() - start)
        yield d, *(f"{t:.1f}" for t in times)


def million_energies(call: str) -> tuple[Any, ...]:
    """Run in a fresh process, whose peak memory is then that of this call."""
    chain = qj.tridiagonalize(random_matrix(8, 100), range(8), 100)
    E = np.linspace(*WINDOWS["whole"], 10**6)
    seconds, result = once(lambda: getattr(qj, call)(chain, E))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(result)) / 1e9
    return call, f"{seconds:.1f}", f"{size:.2f}", f"{peak_gigabytes() - size:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimensions", nargs="*", type=int, choices=DEPTHS, default=list(DEPTHS))
    parser.add_argument("--windows", nargs="*", choices=WINDOWS, default=["whole"])
    parser.add_argument("--optimisations", action="store_true")
    options = parser.parse_args()
    describe_machine()
    if not options.optimisations:
        against_numpy(options)
    print("What each optimisation gains\n")
    header = ["with / without", "d", "energies", "with, ms", "without, ms", "gain"]
    print_table(header, optimisations())


def against_numpy(options: argparse.Namespace) -> None:
    # First, because a child process inherits the peak memory of its parent.
    print("A million energies at d = 8, depth 100 (target: under 1 GB beyond the result)\n")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.imap(million_energies, ["qbox_derivatives", "scan"])
        print_table(["call", "first call, s", "result, GB", "rest of the process, GB"], rows)
    for window in options.windows:
        print(f"{COUNT} energies in {list(WINDOWS[window])}\n")
        notes: list[tuple[Any, ...]] = []
        header = ["d", "depth", "ours / peer", "ours, ms", "peer, ms", "gain", "target"]
        header += ["our error", "peer's error", "our first call, s"]
        print_table(header, (row for d in options.dimensions for row in compare(d, window, notes)))
        header = ["d", "chain, ms", "our poles, ms", "peer's eigh, ms"]
        print_table([*header, "energies that the continued fraction redoes by poles"], notes)
    print("Compiling the continued fraction with Q1 and Q2 (target: under 5 s)\n")
    print_table(["d", "depth 100, s", "depth 10,000, s"], deep_compile_times())


if __name__ == "__main__":
    main()
