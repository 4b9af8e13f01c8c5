"""H_eff of a large sparse H, its gradient, and a sweep of a small circuit, each beside its peers.

Run with ``python benchmarks/effective.py [sparse] [gradient] [sweep]``. Every method has the
loosest setting that reaches 1e-8. A cold time is the first call in the process, with JAX's caches
cleared; a warm time is the best of all calls.
"""

import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
import pymablock
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from common import best, describe_machine, once, print_table

import qbox_jax as qj

TARGET = 1e-8
TOLERANCES = [10.0**-k for k in range(2, 14)]
SITES, FREE = 19, [0, 1, 2, 3]
BONDS = [(i, (i + step) % SITES) for step in (1, 2, 3) for i in range(SITES)][:41]
PINNED = np.array([0, 0, 0, 0, 1, -1, 1, 1, -1, 1, -1, 1, 1, -1, 1, -1, 1, -1, 1])


def spin_parameters(field: float) -> np.ndarray:
    """100 numbers: 41 couplings, 41 anisotropies and 18 fields."""
    rng = np.random.default_rng(0)
    J = np.where(np.arange(41) < SITES, 1.0, 0.3) * rng.uniform(0.8, 1.2, 41)
    return np.concatenate([J, rng.uniform(0.1, 0.3, 41), field * PINNED[1:]])


def spins(p: Any) -> tuple[qj.models.Model, np.ndarray]:
    """Fields pin all spins but four, which share one up spin: these are the four lowest states."""
    fields = p[82:] @ np.eye(SITES)[1:]
    H = qj.models.heisenberg(BONDS, p[:41], anisotropy=p[41:82], fields=fields)
    return H, H.index((PINNED > 0) + np.eye(SITES, dtype=int)[FREE])


def projected(levels: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    unitary = scipy.linalg.polar(amplitudes)[0]
    return unitary * levels @ unitary.T


def by_eigsh(matrix: Any, rows: np.ndarray, tol: float) -> np.ndarray:
    start = np.zeros(matrix.shape[0])
    start[rows] = np.arange(1, len(rows) + 1)  # it too may start from the model space
    levels, states = scipy.sparse.linalg.eigsh(matrix, len(rows), which="SA", v0=start, tol=tol)
    return projected(levels, states[rows])


def series(matrix: Any, rows: np.ndarray) -> Callable[[int], np.ndarray]:
    """Partial sums in Pymablock's implicit mode.

    H_0 is the diagonal, so a division takes the place of its sparse solver, and is faster.
    """
    energies = matrix.diagonal()
    unperturbed = scipy.sparse.diags_array(energies, format="csr")
    vectors = np.zeros((len(energies), len(rows)))
    vectors[rows, np.arange(len(rows))] = 1
    gaps = energies[rows, None] - energies
    gaps[:, rows] = np.inf
    terms = pymablock.block_diagonalize(
        [unperturbed, matrix - unperturbed],
        subspace_eigenvectors=[vectors],
        solve_sylvester=lambda Y, _: Y if Y is pymablock.series.zero else Y / gaps,
    )[0]
    return lambda order: sum(terms[0, 0, : order + 1].compressed())


def by_pymablock(matrix: Any, rows: np.ndarray, order: int) -> np.ndarray:
    return series(matrix, rows)(order)


def by_qbox(H: Any, rows: np.ndarray, tol: float) -> np.ndarray:
    return qj.effective_hamiltonian(H, rows, states="lowest", tol=tol).matrix


def loosest(method: Callable[[Any], Any], settings: Iterable[Any], exact: np.ndarray) -> Any:
    for setting in settings:
        if abs(method(setting) - exact).max() <= TARGET:
            return setting
    raise RuntimeError(f"no setting reaches {TARGET}")


def timed(function: Callable[[], Any]) -> tuple[float, float, Any]:
    jax.clear_caches()
    cold, result = once(function)
    return cold, min(cold, best(function, repeats=15, budget=5.0)), result


def sparse_rows() -> Iterator[list[str]]:
    for field in 12.0, 5.0:
        H, rows = spins(spin_parameters(field))
        matrix = H.to_sparse()
        exact = by_eigsh(matrix, rows, 0)
        order = loosest(series(matrix, rows), range(2, 41), exact)
        tol = loosest(functools.partial(by_qbox, H, rows), TOLERANCES, exact)
        arpack = loosest(functools.partial(by_eigsh, matrix, rows), TOLERANCES, exact)
        methods = {
            f"qbox-jax, CSR, tol {tol:g}": (by_qbox, matrix, rows, tol),
            f"qbox-jax, matrix-free, tol {tol:g}": (by_qbox, H, rows, tol),
            f"eigsh and projection, tol {arpack:g}": (by_eigsh, matrix, rows, arpack),
            f"Pymablock, order {order}": (by_pymablock, matrix, rows, order),
        }
        ours = None
        for name, call in methods.items():
            cold, warm, result = timed(functools.partial(*call))
            ours = ours or warm
            figures = f"{cold:.3f}", f"{warm:.3f}", f"{warm / ours:.2f}"
            yield [f"{field:g}", name, *figures, f"{abs(result - exact).max():.0e}"]


def sparse() -> None:
    print(f"H_eff with d = 4, n = {spins(spin_parameters(1))[0].size:,}; error against eigsh at 0")
    header = "field / J", "method", "cold, s", "warm, s", "warm / first row", "error"
    print_table(header, sparse_rows())


def gradient() -> None:
    p, rng = spin_parameters(5.0), np.random.default_rng(1)
    weights, direction = rng.normal(size=(4, 4)), rng.normal(size=100) / 10

    def reference(p: np.ndarray) -> np.ndarray:
        H, rows = spins(p)
        return by_eigsh(H.to_sparse(), rows, 0)

    def value(p: Any) -> Any:
        return (weights * by_qbox(*spins(p), tol)).sum()

    tol = loosest(functools.partial(by_qbox, *spins(p)), TOLERANCES, reference(p))
    change = reference(p + 1e-4 * direction) - reference(p - 1e-4 * direction)
    slope = (weights * change).sum() / 2e-4
    cold, warm, _ = timed(lambda: value(p))
    grad_cold, grad_warm, result = timed(lambda: jax.grad(value)(p))
    error = abs(result @ direction / slope - 1)
    print(f"A sum over H_eff at field 5 J and tol {tol:g}, as a function of 100 parameters")
    print_table(
        ["", "cold, s", "warm, s", "evaluations", "error against a finite difference"],
        [
            ["value", f"{cold:.3f}", f"{warm:.3f}", 1, ""],
            [
                "gradient",
                f"{grad_cold:.3f}",
                f"{grad_warm:.3f}",
                f"{grad_warm / warm:.2f}",
                f"{error:.0e}",
            ],
        ],
    )


def circuit(coupler: Any) -> qj.models.Model:
    couplings = {(0, 1): 0.06, (1, 2): 0.05, (0, 2): 0.004}
    return qj.models.transmons([5.0, coupler, 5.12], [-0.25, -0.2, -0.24], couplings, qubits=[0, 2])


def sweep() -> None:
    couplers, rows = np.linspace(5.3, 7.0, 1000), circuit(0.0).model_space
    fixed = circuit(0.0).to_sparse().toarray()
    number = circuit(1.0).to_sparse().toarray() - fixed

    def loop() -> np.ndarray:
        matrices = []
        for coupler in couplers:
            levels, states = np.linalg.eigh(fixed + coupler * number)
            chosen = np.argsort((states[rows] ** 2).sum(axis=0))[-4:]
            matrices.append(projected(levels[chosen], states[rows][:, chosen]))
        return np.array(matrices)

    mapped = jax.jit(jax.vmap(lambda w: qj.effective_hamiltonian(circuit(w), rows).matrix))
    ours, theirs = timed(lambda: mapped(couplers)), timed(loop)
    print(
        f"H_eff of two transmons and a coupler (n = {len(fixed)}) at 1,000 frequencies; "
        f"the two differ by {abs(ours[2] - theirs[2]).max():.0e}"
    )
    times = {"qbox-jax, jit of vmap": ours, "NumPy eigh loop": theirs}
    table = [[name, f"{cold:.3f}", f"{warm:.3f}"] for name, (cold, warm, _) in times.items()]
    print_table(["method", "cold, s", "warm, s"], table)


if __name__ == "__main__":
    describe_machine()
    parts = {"sparse": sparse, "gradient": gradient, "sweep": sweep}
    for part in sys.argv[1:] or parts:
        parts[part]()
