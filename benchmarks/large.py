"""Heisenberg rings of up to 2.7 million states, beside SciPy and PRIMME.

    python benchmarks/large.py [levels] [qbox] [memory] [scaling]

Only the first two run by default. PRIMME is left out unless it is installed.
"""

import functools
import importlib.util
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import psutil
import scipy.sparse.linalg
from common import best, describe_machine, in_fresh_process, once, peak_gigabytes, print_table
from peers import qbox_by_numpy

import qbox_jax as qj

LEVELS, RESIDUAL = 8, 1e-8
Solver = Callable[[Any], tuple[np.ndarray, np.ndarray]]


def ring(sites: int) -> qj.models.Model:
    return qj.models.heisenberg(qj.models.ring(sites))


def four_states(H: qj.models.Model, sites: int) -> np.ndarray:
    """The two Neel states, and each with one pair of spins exchanged."""
    states = np.tile((np.arange(sites) + np.arange(2)[:, None]) % 2, (2, 1))
    states[2, [0, 1]], states[3, [2, 3]] = states[2, [1, 0]], states[3, [3, 2]]
    return H.index(states)


def tolerance(sites: int) -> float:
    """Ours is relative to the standard deviation of the spectrum."""
    return RESIDUAL / np.sqrt(3 * sites / 16)


def ours(sites: int, stored: bool) -> tuple[float, ...]:
    """A model is built within the time, but a sparse matrix is ready, as it is for the peers."""
    matrix = ring(sites).to_sparse() if stored else None

    def solve() -> tuple[np.ndarray, np.ndarray]:
        found = qj.solve(matrix if stored else ring(sites), lowest=LEVELS, tol=tolerance(sites))
        assert found.converged.all()
        return found.energies, found.states

    (cold, result), warm = once(solve), once(solve)[0]
    return cold, warm, *quality(ring(sites).to_sparse(), *result)


def quality(matrix: Any, levels: Any, states: Any) -> tuple[float, float, float]:
    """The largest residual, and the first and last level."""
    levels, states = np.asarray(levels), np.asarray(states)
    residuals = np.linalg.norm(matrix @ states - states * levels, axis=0)
    return residuals.max(), levels.min(), levels.max()


def peers(sites: int) -> dict[str, dict[str, Solver]]:
    """Their tolerances are relative to a level or to the norm, both near 0.445 for each site."""
    common = {"k": LEVELS, "which": "SA", "tol": RESIDUAL / (0.445 * sites)}
    arpack = functools.partial(scipy.sparse.linalg.eigsh, rng=0, **common)
    found = {"eigsh": {f"ncv {n}": functools.partial(arpack, ncv=n) for n in (20, 32, 48)}}
    if importlib.util.find_spec("primme"):
        import primme

        found["PRIMME"] = {
            f"{method}, blocks of {block}": functools.partial(
                primme.eigsh, method=f"PRIMME_{method}", maxBlockSize=block, **common
            )
            for method, block in [("GD_plusK", 1), ("JDQMR_ETol", 1), ("JDQMR_ETol", 4)]
        }
    return found


def level_rows() -> Iterator[list[str]]:
    chosen: dict[str, str] = {}
    for sites, stored in (20, True), (22, False):
        first, warm, *figures = in_fresh_process(ours, sites, stored)
        results = [("qbox-jax, " + ("CSR" if stored else "model"), first, f"{warm:.2f}", figures)]
        matrix = ring(sites).to_sparse()
        for name, settings in peers(sites).items():
            # Every setting is tried on the smaller ring, and the fastest again on the larger.
            tried = [chosen[name]] if name in chosen else settings
            runs = {key: once(functools.partial(settings[key], matrix)) for key in tried}
            chosen[name] = min(runs, key=lambda key: runs[key][0])
            seconds, result = runs[chosen[name]]
            results.append((f"{name}, {chosen[name]}", seconds, "", quality(matrix, *result)))
        for name, cold, again, (residual, *ends) in results:
            times = f"{cold:.2f}", again, f"{cold / first:.2f}"
            yield [str(sites), name, *times, f"{residual:.0e}", *(f"{x:.8f}" for x in ends)]


def levels() -> None:
    print(f"The lowest {LEVELS} levels with their states, to a residual of {RESIDUAL:g}")
    header = ["sites", "method", "cold, s", "warm, s", "cold / ours", "residual", "E_0", "E_7"]
    print_table(header, level_rows())


def qbox() -> None:
    H = ring(20)
    matrix, rows = H.to_sparse(), four_states(H, 20)
    energies = np.linspace(-10, -5, 4096) + 0.2j

    def scan(given: Any = matrix) -> Any:
        chain = qj.tridiagonalize(given, rows, energies=energies, tol=tolerance(20))
        return qj.qbox(chain, energies), chain.depth

    cold, (Q, depth) = once(scan)
    methods = {
        "qbox-jax, which finds the depth": lambda: scan()[0],
        "the same, matrix-free": lambda: scan(H)[0],
        "qbox-jax, given the depth": lambda: qj.qbox(
            qj.tridiagonalize(matrix, rows, depth), energies
        ),
        "NumPy, given the depth": lambda: qbox_by_numpy(matrix, rows, depth, energies),
    }
    first, table = 0.0, []
    for name, method in methods.items():
        seconds, result = min((once(method) for _ in range(3)), key=lambda run: run[0])
        times = "" if first else f"{cold:.2f}", f"{seconds:.2f}"
        first = first or seconds
        table.append([name, *times, f"{seconds / first:.2f}", f"{abs(result - Q).max():.0e}"])
    print(f"Q at {len(energies)} energies from -10 to -5 + 0.2i; 20 sites, d = 4, depth {depth}")
    print_table(["method", "cold, s", "warm, s", "warm / first row", "difference"], table)


def largest() -> list[str]:
    H = ring(24)
    rows = four_states(H, 24)
    solving, ground = once(lambda: qj.solve(H, rows, lowest=1, tol=tolerance(24)))
    energies = np.linspace(-11, -10, 4096)
    scanning, _ = once(lambda: qj.scan(qj.tridiagonalize(H, rows, 60), energies))
    figures = f"{ground.energies[0]:.8f}", f"{ground.residuals[0]:.0e}", f"{solving:.0f}"
    return [f"{H.size:,}", *figures, f"{scanning:.0f}", f"{peak_gigabytes():.2f}"]


def memory() -> None:
    print("24 sites, d = 4, default memory limit: the ground state, then a scan at depth 60")
    header = "n", "E_0", "residual", "solve, s", "chain and scan, s", "peak, GB"
    print_table(header, [in_fresh_process(largest)])


def costs(sites: int, sz: int, count: int) -> tuple[float, ...]:
    """n, seconds for a Lanczos step and for a scan, and the memory beyond an idle process."""
    jax.block_until_ready(jax.numpy.ones(2) + 1)
    idle = psutil.Process().memory_info().rss / 1e9
    H = qj.models.heisenberg(qj.models.ring(sites), sz=sz)
    chain = qj.tridiagonalize(H, np.arange(1, 5) * (H.size // 5), 20)
    step = once(lambda: chain.extend(40))[0] / 20
    chain, energies = chain.extend(40), np.linspace(-10, -5, count)
    scan = best(lambda: qj.scan(chain, energies), budget=10)
    return H.size, step, scan, peak_gigabytes() - idle


def scaling() -> None:
    print("Ten times n and ten times the energies, d = 4, depth 40")
    small, large = in_fresh_process(costs, 20, 2, 8192), in_fresh_process(costs, 24, 3, 81920)
    names = "n", "Lanczos step, s", "scan of 8,192 and 81,920 energies, s", "memory, GB"
    rows = zip(names, small, large, strict=True)
    table = [[name, f"{a:,.7g}", f"{b:,.7g}", f"{b / a:.1f}x"] for name, a, b in rows]
    print_table(["", "small", "large", "growth"], table)


if __name__ == "__main__":
    describe_machine()
    # A child process inherits the peak memory of its parent, so those parts come first.
    parts = {"memory": memory, "scaling": scaling, "levels": levels, "qbox": qbox}
    for name, part in parts.items():
        if name in (sys.argv[1:] or ["levels", "qbox"]):
            part()
