"""H_eff, levels and gradients with ``symmetries=True``, beside the same calls without.

Run with ``python benchmarks/found_symmetries.py [heff] [levels]``. Each case has a process of its
own, so a cold time holds the search for symmetries, the tables and all compiling.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import best, describe_machine, in_fresh_process, once, print_table

import qbox_jax as qj

SPINS = 22


def hubbard_heff(symmetries: bool) -> tuple[float, np.ndarray]:
    def run() -> np.ndarray:
        H = qj.models.hubbard(qj.models.ring(10), U=16.0)
        result = qj.effective_hamiltonian(H, H.model_space, symmetries=symmetries)
        assert result.converged
        return np.asarray(result.matrix)

    return once(run)


def heff() -> None:
    (split, ours), (whole, plain) = (in_fresh_process(hubbard_heff, x) for x in (True, False))
    print("H_eff of the Hubbard ring of 10 at U = 16 t: n = 63,504 and d = 252")
    print_table(
        ["with symmetries, s", "without, s", "gain", "largest difference"],
        [
            [
                f"{split:.1f}",
                f"{whole:.1f}",
                f"{whole / split:.1f}x",
                f"{abs(ours - plain).max():.0e}",
            ]
        ],
    )


def ring_levels(symmetries: bool, gradient: bool) -> tuple[float, float]:
    def total(couplings: Any) -> Any:
        H = qj.models.heisenberg(qj.models.ring(SPINS), couplings)
        return qj.solve(H, lowest=3, symmetries=symmetries).energies.sum()

    function: Callable[[Any], Any] = jax.grad(total) if gradient else total
    cold = once(lambda: function(np.ones(SPINS)))[0]
    return cold, best(lambda: function(np.ones(SPINS)), repeats=2)


def levels() -> None:
    cases = {
        "levels, without symmetries": (False, False),
        "levels, with symmetries": (True, False),
        "their gradient in every bond, with symmetries": (True, True),
    }
    print(f"The lowest 3 levels of the Heisenberg ring of {SPINS}")
    rows = ([x, *(f"{t:.2f}" for t in in_fresh_process(ring_levels, *cases[x]))] for x in cases)
    print_table(["", "cold, s", "warm, s"], rows)


if __name__ == "__main__":
    describe_machine()
    parts = {"heff": heff, "levels": levels}
    for part in sys.argv[1:] or parts:
        parts[part]()
