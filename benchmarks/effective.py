"""The gradient of H_eff for a large H, a sweep of a small circuit, and a followed sweep of a chip.

Run with ``python benchmarks/effective.py [gradient] [sweep] [following]``. A cold time is the first
call in the process, with JAX's caches cleared; a warm time is the best of all calls.
"""

import sys
import warnings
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


def chip(frequencies: np.ndarray) -> qj.models.Model:
    links = {(i, i + 1): 0.055 for i in range(8)} | {(i, i + 2): 0.004 for i in range(0, 8, 2)}
    return qj.models.transmons(frequencies, [-0.25, -0.2] * 4 + [-0.25], links)


def followed_row(mode: int, ends: tuple[float, float], rows: np.ndarray) -> list[Any]:
    """The two ways take turns at each point, so that a busy machine slows both alike."""
    frequencies = np.array([5.0, 5.9, 5.12, 5.83, 4.98, 5.91, 5.09, 5.77, 5.03])
    previous: Any = "overlap"
    seconds, products, differences = np.zeros(2), np.zeros(2, int), []
    for frequencies[mode] in np.linspace(*ends, 100):
        times, results = zip(
            *(
                once(lambda x=states: qj.effective_hamiltonian(chip(frequencies), rows, states=x))
                for states in (previous, "overlap")
            ),
            strict=True,
        )
        assert all(x.converged for x in results)
        previous, seconds = results[0], seconds + times
        products += [x.products for x in results]
        differences.append(abs(results[0].matrix - results[1].matrix).max())
    figures = (f"{x:.2f}" for x in (*seconds, seconds[0] / seconds[1]))
    return [*figures, "{:,} / {:,}".format(*products), (np.array(differences) < 1e-8).sum()]


def following() -> None:
    quanta = chip(np.zeros(9)).basis
    computational = (quanta.max(axis=1) <= 1) & ~quanta[:, 1::2].any(axis=1)
    spaces = [computational & (quanta.sum(axis=1) <= 2), computational & ~quanta[:, 3:].any(axis=1)]
    sweeps = {"a coupler": (1, (5.6, 6.4)), "a qubit, through crossings": (0, (5.2, 5.5))}
    warnings.simplefilter("ignore", qj.IntruderWarning)
    print(f"H_eff of 9 transmons (n = {len(quanta):,}) at 100 frequencies, with the building of H")
    print_table(
        ["tuned", "d", "followed, s", "separate, s", "ratio", "products", "points that agree"],
        (
            [name, mask.sum(), *followed_row(*sweep, np.flatnonzero(mask))]
            for name, sweep in sweeps.items()
            for mask in spaces
        ),
    )


if __name__ == "__main__":
    describe_machine()
    parts = {"gradient": gradient, "sweep": sweep, "following": following}
    for part in sys.argv[1:] or parts:
        parts[part]()
