"""The gradient of H_eff for a large H, and a sweep of a small circuit beside NumPy.

Run with ``python benchmarks/effective.py [gradient] [sweep]``. A cold time is the first call in the
process, with JAX's caches cleared; a warm time is the best of all calls.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import best, describe_machine, once, print_table
from hamiltonians import spin_parameters, spins
from peers import by_eigsh, projected

import qbox_jax as qj


def by_qbox(p: Any, tol: float) -> np.ndarray:
    return qj.effective_hamiltonian(*spins(p), tol=tol).matrix


def timed(function: Callable[[], Any]) -> tuple[float, float, Any]:
    jax.clear_caches()
    cold, result = once(function)
    return cold, min(cold, best(function, repeats=15, budget=5.0)), result


def gradient() -> None:
    p, rng = spin_parameters(5.0), np.random.default_rng(1)
    weights, direction = rng.normal(size=(4, 4)), rng.normal(size=100) / 10

    def reference(p: np.ndarray) -> np.ndarray:
        H, rows = spins(p)
        return by_eigsh(H.to_sparse(), rows, 0)

    def value(p: Any) -> Any:
        return (weights * by_qbox(p, tol)).sum()

    exact = reference(p)
    tol = next(x for x in 0.1 ** np.arange(2, 14) if abs(by_qbox(p, x) - exact).max() <= 1e-8)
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
    parts = {"gradient": gradient, "sweep": sweep}
    for part in sys.argv[1:] or parts:
        parts[part]()
