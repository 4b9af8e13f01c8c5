"""H_eff and chosen levels of a sparse H, beside eigsh, PRIMME and Pymablock.

    python benchmarks/solvers.py [products] [spins] [tridiagonal] [interior] [overlap]

Each contestant runs in a fresh process. A cold time is its first call, with any compiling, and a
warm time the best of all calls. Our modules load in the first call, and the peers' before it, so
the cold time is also given without that. PRIMME is left out unless it is installed.
"""

import functools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import hamiltonians
import numpy as np
import peers
import scipy.linalg
import scipy.sparse.linalg
from common import best, describe_machine, in_fresh_process, once, print_table

import qbox_jax as qj

TARGET = 1e-8
TOLERANCES = [10.0 ** (-k / 2) for k in range(4, 27)]
HEADER = "job", "method", "cold, s", "loaded, s", "warm, s", "cold / first", "warm / first", "error"
Call = Callable[..., np.ndarray]


def heff(H: Any, rows: np.ndarray, tol: float) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=qj.IntruderWarning):
        result = qj.effective_hamiltonian(H, rows, tol=tol)
    assert result.converged
    return np.asarray(result.matrix)


def loosest(call: Call, settings: Iterable[Any], exact: np.ndarray) -> Any:
    return next(x for x in settings if abs(call(x) - exact).max() <= TARGET)


def measure(make: Callable[[], Any], method: Call, setting: Any) -> tuple[Any, ...]:
    """Seconds when cold, the same without loading our modules, and when warm; and the result."""
    call = functools.partial(method, *make(), setting)
    name = {
        heff: "effective_hamiltonian",
        in_window: "solve",
        pair_in_window: "solve",
        lowest: "solve",
    }.get(method)
    loading = once(lambda: getattr(qj, name))[0] if name else 0
    first, result = once(call)
    warm = first if first > 3 else min(first, best(call, repeats=25, budget=2.0))
    return loading + first, first, warm, result


def race(
    job: str, make: Callable[[], Any], entries: dict[str, tuple[Call, Any]], exact: Any = None
) -> Iterator[list[str]]:
    """Without an exact result, errors are differences from the first row."""
    first = None
    for name, entry in entries.items():
        *times, result = in_fresh_process(measure, make, *entry)
        first, exact = first or times, result if exact is None else exact
        ratios = (f"{times[k] / first[k]:.2f}" for k in (0, 2))
        yield [job, name, *(f"{x:.3g}" for x in times), *ratios, f"{abs(result - exact).max():.0e}"]


def counted_products(matrix: Any, rows: np.ndarray, tol: float) -> int:
    """The vectors that H_eff multiplies, as the operator itself counts them."""
    widths = []

    def multiply(block: np.ndarray) -> np.ndarray:
        widths.append(block.size // len(block))
        return matrix @ block

    H = scipy.sparse.linalg.LinearOperator(matrix.shape, multiply, matmat=multiply, dtype=float)
    assert qj.effective_hamiltonian(H, rows, tol=tol, diagonal=matrix.diagonal()).converged
    return sum(widths)


def product_rows() -> Iterator[list[str]]:
    for levels in 3, 4:
        H, rows = hamiltonians.transmons(levels)
        matrix = H.to_sparse()
        width = np.sqrt((matrix.data**2).sum() / matrix.shape[0] - matrix.diagonal().mean() ** 2)
        counts = (counted_products(matrix, rows, tol) for tol in (TARGET / width, 1e-10))
        yield [f"9 transmons, {levels} levels", *(f"{x / len(rows):.1f}" for x in counts)]


def products() -> None:
    print("Products a state for H_eff, counted by a LinearOperator, with diagonal=")
    print_table(["job", f"to a residual of {TARGET:g}", "default tol"], product_rows())


def spin_rows() -> Iterator[list[str]]:
    methods: dict[str, tuple[Call, Any]] = {
        "qbox-jax": (heff, TOLERANCES),
        "eigsh": (peers.by_eigsh, TOLERANCES),
        "Pymablock": (peers.by_pymablock, range(6, 41)),
    }
    for block in (1, 4) * peers.HAS_PRIMME:
        method = functools.partial(peers.by_primme, block=block)
        methods[f"PRIMME, blocks of {block}"] = method, TOLERANCES
    for field in 12, 5:
        make, entries = functools.partial(hamiltonians.stored_spins, field), {}
        matrix, rows = make()
        exact = peers.by_eigsh(matrix, rows, 0)
        for name, (method, settings) in methods.items():
            setting = loosest(functools.partial(method, matrix, rows), settings, exact)
            entries[f"{name} ({setting:.2g})"] = method, setting
        yield from race(f"{field} J", make, entries, exact)


def spins() -> None:
    print(f"H_eff of the pinned spins, each with the loosest setting that reaches {TARGET:g}")
    print_table(HEADER, spin_rows())


def lattice(side: int) -> tuple[Any]:
    return (hamiltonians.anderson(side),)


def in_window(matrix: Any, window: tuple[float, float]) -> np.ndarray:
    return qj.solve(matrix, window=window).energies


def nearest(matrix: Any, sigma: float) -> np.ndarray:
    return np.sort(scipy.sparse.linalg.eigsh(matrix, 12, sigma=sigma, tol=1e-10)[0])


def interior_rows() -> Iterator[list[str]]:
    for side in 141, 447:
        make = functools.partial(lattice, side)
        reach = abs(nearest(*make(), 0.3) - 0.3).max() * 1.001
        window = 0.3 - reach, 0.3 + reach
        entries = {"qbox-jax": (in_window, window), "eigsh(sigma=)": (nearest, 0.3)}
        yield from race(f"n = {side**2:,}", make, entries)


def interior() -> None:
    print("12 levels of the Anderson model near E = 0.3, with their states")
    print_table(HEADER, interior_rows())


def lattice_pair(side: int) -> tuple[Any, Any]:
    """Orbitals of unequal norms, each of which overlaps with its neighbours by 0.1."""
    H = hamiltonians.anderson(side)
    S = scipy.sparse.eye_array(side**2) + 0.1 * (H - scipy.sparse.diags_array(H.diagonal()))
    norms = scipy.sparse.diags_array(np.random.default_rng(1).uniform(0.5, 2, side**2))
    return (norms @ H @ norms).tocsr(), (norms @ S @ norms).tocsr()


def pair_in_window(H: Any, S: Any, window: tuple[float, float]) -> np.ndarray:
    found = qj.solve(H, window=window, overlap=S)
    assert found.converged.all()
    return found.energies


def pair_nearest(H: Any, S: Any, sigma: float) -> np.ndarray:
    return np.sort(scipy.sparse.linalg.eigsh(H, 12, M=S, sigma=sigma, tol=1e-10)[0])


def overlap_rows() -> Iterator[list[str]]:
    for side in 141, 448:
        make = functools.partial(lattice_pair, side)
        reach = abs(pair_nearest(*make(), 0.3) - 0.3).max() * 1.001
        entries = {
            "qbox-jax": (pair_in_window, (0.3 - reach, 0.3 + reach)),
            "eigsh(M=, sigma=)": (pair_nearest, 0.3),
        }
        yield from race(f"n = {side**2:,}", make, entries)


def overlap() -> None:
    print("12 levels of the Anderson model with an overlap near E = 0.3, with their states")
    print_table(HEADER, overlap_rows())


def chain_of_sites(disorder: float) -> tuple[Any]:
    diagonal = 2 + np.random.default_rng(0).uniform(-disorder / 2, disorder / 2, 3_000)
    hopping = -np.ones(len(diagonal) - 1)
    return (scipy.sparse.diags_array([hopping, diagonal, hopping], offsets=[-1, 0, 1]).tocsr(),)


def lowest(matrix: Any, solver: str) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=qj.ConvergenceWarning):
        found = qj.solve(matrix, lowest=100, solver=solver)
    return np.where(found.converged, found.energies, np.nan)


def tridiagonal() -> None:
    make = functools.partial(chain_of_sites, 1.0)
    (matrix,) = make()
    exact = scipy.linalg.eigvalsh_tridiagonal(matrix.diagonal(), matrix.diagonal(1))[:100]
    solvers = "auto", "shift_invert", "dense", "lanczos", "davidson"
    print("The lowest 100 levels of a tridiagonal H. The error is nan if a solver flagged one")
    print_table(HEADER, race("n = 3,000", make, {x: (lowest, x) for x in solvers}, exact))


if __name__ == "__main__":
    describe_machine()
    parts = [products, spins, tridiagonal, interior, overlap]
    for part in [x for x in parts if x.__name__ in sys.argv] or parts:
        part()
