"""The first scan of a new dense H in a fresh process, at 8,192 energies, against NumPy.

    python benchmarks/first_scan.py [--sizes 100 400] [--dimensions 2 4] [--repeats 2]

Our time includes the chain and the start of JAX's backend. The peer's includes its ``eigh`` of QHQ.
No time includes ``import qbox_jax``, which loads the rest of the package and SciPy only when they
are first used: that is timed apart. The difference is the median over the energies, in F.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

ENERGIES = np.linspace(-2.1, 2.1, 8192)
CHUNKS = 64, 512


def random_matrix(n: int) -> np.ndarray:
    H = np.random.default_rng(0).normal(size=(n, n))
    return (H + H.T) / np.sqrt(2 * n)


def ours(n: int, d: int) -> tuple[float, float, np.ndarray]:
    """The seconds of the job and of loading its modules, and F."""
    import qbox_jax as qj

    H, start = random_matrix(n), time.perf_counter()
    tridiagonalize, scan = qj.tridiagonalize, qj.scan
    loaded = time.perf_counter()
    F = np.asarray(scan(tridiagonalize(H, range(d)), ENERGIES).F)
    return time.perf_counter() - loaded, loaded - start, F


def peer(n: int, d: int, chunk: int) -> tuple[float, np.ndarray]:
    H, start = random_matrix(n), time.perf_counter()
    poles, states = np.linalg.eigh(H[d:, d:])
    vertices, unit, parts = states.T @ H[d:, :d], np.eye(d), []
    residues = (vertices[:, :, None] * vertices[:, None, :]).reshape(-1, d * d)
    for E in ENERGIES.reshape(-1, chunk, 1):
        factor = 1 / (E - poles)
        square = factor * factor
        Q, slope, Q2 = ((x @ residues).reshape(-1, d, d) for x in (factor, square, square * factor))
        # Next to a pole, rounding can leave 1 - Q1 indefinite.
        lift = 1 + 1e-15 * slope.max(axis=(1, 2), keepdims=True)
        whiten = np.linalg.inv(np.linalg.cholesky(lift * unit + slope))
        shifts, axes = np.linalg.eigh(whiten @ (H[:d, :d] + Q - E[..., None] * unit) @ whiten.mT)
        vectors = whiten.mT @ axes
        dF = 2 * shifts * (vectors * (Q2 @ vectors)).sum(axis=1)
        g = shifts**2 + dF**2
        parts.append((E + shifts, dF, g, 1 / (g**2 + 1e-4)))
    F, *_ = map(np.concatenate, zip(*parts, strict=True))
    return time.perf_counter() - start, F


def fastest(function: Callable[..., Any], cases: list[tuple[int, ...]]) -> Any:
    """Each case runs in a process of its own."""
    runs = []
    for case in cases:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            runs.append(pool.apply(function, case))
    return min(runs, key=lambda run: run[0])


def rows(sizes: list[int], dimensions: list[int], repeats: int) -> Iterator[list[Any]]:
    for n in sizes:
        for d in dimensions:
            job, loading, F = fastest(ours, [(n, d)] * repeats)
            other, expected = fastest(peer, [(n, d, chunk) for chunk in CHUNKS] * repeats)
            times = (f"{1e3 * seconds:.0f}" for seconds in (other, job, loading))
            gains = f"{other / job:.1f}x", f"{other / (job + loading):.1f}x"
            yield [n, d, *times, *gains, f"{np.median(abs(F - expected).max(axis=1)):.0e}"]


if __name__ == "__main__":
    from common import describe_machine, print_table  # it loads SciPy, so the children must not

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 400, 1000, 2000])
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 4, 16])
    parser.add_argument("--repeats", type=int, default=2)
    describe_machine()
    header = ["n", "d", "NumPy, ms", "qbox-jax, ms", "loading, ms", "gain", "with loading"]
    print_table([*header, "difference"], rows(**vars(parser.parse_args())))
