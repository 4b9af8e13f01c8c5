"""H_eff and interior levels, beside eigsh, PRIMME, Pymablock and the release d1e8472.

    python benchmarks/solvers.py [products] [spins] [interior] [transmons] [titanium] [hubbard]
        [GXPF1A.snt]

Each contestant runs in a fresh process. A cold time is its first call, with any compiling, and a
warm time the best of all calls. PRIMME is left out unless it is installed. Without an interaction
file, 44Ti uses the built-in sdi-pf.
"""

import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import hamiltonians
import numpy as np
import peers
import scipy.sparse.linalg
from common import best, describe_machine, once, print_table

import qbox_jax as qj

RELEASE, TARGET = "d1e8472", 1e-8
TOLERANCES = [10.0 ** (-k / 2) for k in range(4, 27)]
HEADER = "job", "method", "cold, s", "warm, s", "warm / first row", "error"
# An editable install has a finder of its own, which comes before the module search path.
WITHOUT_EDITABLE_INSTALL = """import sys
sys.meta_path[:] = [x for x in sys.meta_path if "editable" not in type(x).__module__]
"""
Call = Callable[..., np.ndarray]


def heff(H: Any, rows: np.ndarray, tol: float) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=qj.IntruderWarning):
        result = qj.effective_hamiltonian(H, rows, tol=tol)
    assert result.converged
    return np.asarray(result.matrix)


def loosest(call: Call, settings: Iterable[Any], exact: np.ndarray) -> Any:
    return next(x for x in settings if abs(call(x) - exact).max() <= TARGET)


def measure(make: Callable[[], Any], method: Call, setting: Any) -> tuple[float, float, Any]:
    call = functools.partial(method, *make(), setting)
    cold, result = once(call)
    return cold, cold if cold > 60 else min(cold, best(call, repeats=25, budget=4.0)), result


def isolated(released: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process, which may import the release in place of this code."""
    with tempfile.TemporaryDirectory() as folder:
        if released:
            root = Path(__file__).parents[1]
            archive = subprocess.check_output(["git", "archive", RELEASE, "qbox_jax"], cwd=root)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            Path(folder, "sitecustomize.py").write_text(WITHOUT_EDITABLE_INSTALL)
        with (
            mock.patch.object(sys, "path", [folder, *sys.path]),
            mock.patch.dict(os.environ, PYTHONPATH=folder),
            multiprocessing.get_context("spawn").Pool(1) as pool,
        ):
            assert pool.apply(imported_from).startswith(folder) == released
            return pool.apply(function, arguments)


def imported_from() -> str:
    return qj.__file__


def race(
    job: str, make: Callable[[], Any], entries: dict[str, tuple[Call, Any]], exact: Any = None
) -> Iterator[list[str]]:
    """Without an exact result, errors are differences from the first row."""
    first = None
    for name, entry in entries.items():
        cold, warm, result = isolated(name.startswith(RELEASE), measure, make, *entry)
        first, exact = first or warm, result if exact is None else exact
        times = f"{cold:.3g}", f"{warm:.3g}", f"{warm / first:.2f}"
        yield [job, name, *times, f"{abs(result - exact).max():.0e}"]


def products() -> None:
    jobs = {f"pinned spins, {field} J": hamiltonians.stored_spins(field) for field in (12, 5)}
    for levels in 3, 4:
        H, rows = hamiltonians.transmons(levels)
        jobs[f"9 transmons, {levels} levels"] = H.to_sparse(), rows
    table = []
    for job, (matrix, rows) in jobs.items():
        blind = scipy.sparse.linalg.aslinearoperator(matrix)
        width = np.sqrt((matrix.data**2).sum() / matrix.shape[0] - matrix.diagonal().mean() ** 2)
        results = [
            qj.effective_hamiltonian(H, rows, tol=tol, diagonal=matrix.diagonal())
            for H in (matrix, blind)
            for tol in (TARGET / width, 1e-10)
        ]
        table.append([job, *(f"{x.products / len(rows):.1f}" for x in results)])
    print(f"Products a state, at a residual of {TARGET:g} and at the default tolerance")
    print_table(["job", "stored", "default", "LinearOperator", "default"], table)


def loosest_for_spins(field: float, method: Call, settings: Any, exact: np.ndarray) -> Any:
    return loosest(functools.partial(method, *hamiltonians.stored_spins(field)), settings, exact)


def spin_rows() -> Iterator[list[str]]:
    methods: dict[str, tuple[Call, Any]] = {
        "qbox-jax": (heff, TOLERANCES),
        "eigsh": (peers.by_eigsh, TOLERANCES),
        "Pymablock": (peers.by_pymablock, range(6, 41)),
        RELEASE: (heff, TOLERANCES),
    }
    for block in (1, 4) * peers.HAS_PRIMME:
        method = functools.partial(peers.by_primme, block=block)
        methods[f"PRIMME, blocks of {block}"] = method, TOLERANCES
    for field in 12, 5:
        make, entries = functools.partial(hamiltonians.stored_spins, field), {}
        exact = peers.by_eigsh(*make(), 0)
        for name, (method, settings) in methods.items():
            setting = isolated(name == RELEASE, loosest_for_spins, field, method, settings, exact)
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


def against_release(jobs: dict[str, Callable[[], Any]]) -> None:
    entries = dict.fromkeys(["qbox-jax", RELEASE], (heff, 1e-10))
    print("H_eff at the default tolerance")
    print_table(HEADER, (row for job, make in jobs.items() for row in race(job, make, entries)))


def transmons() -> None:
    against_release({"9 transmons, 4 levels": functools.partial(hamiltonians.transmons, 4)})


def titanium() -> None:
    interaction = next((x for x in sys.argv if x.endswith(".snt")), "sdi-pf")
    against_release({"44Ti": functools.partial(hamiltonians.titanium, interaction)})


def hubbard() -> None:
    against_release({"Hubbard ring of 10": hamiltonians.hubbard})


if __name__ == "__main__":
    describe_machine()
    parts = [products, spins, interior, transmons, titanium, hubbard]
    for part in [x for x in parts if x.__name__ in sys.argv] or parts:
        part()
