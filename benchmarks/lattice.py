"""Lattice models beside QuSpin, HPhi and SciPy, with set-up and compiling included.

    python benchmarks/lattice.py [product] [ground] [gradient] [thirty] [HPHI_EXE]

A peer that is not installed is left out. `make peers` makes an environment with QuSpin. The ring of
30 takes minutes and 12 GB, and runs only if it is named.
"""

import importlib.util
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import best, describe_machine, once, print_table

import qbox_jax as qj
from qbox_jax.base import kernel

RESIDUAL = 1e-8

# Each of these runs in a process of its own, and is timed from after its imports as well.
TIMED = """
import resource, time
import numpy as np
{imports}
L, residual = {sites}, {residual}
start = time.perf_counter()
{job}
seconds = time.perf_counter() - start
print(seconds, float(E), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
"""
OURS = """
H = qj.models.heisenberg(qj.models.ring(L))
found = qj.solve(H, {space}lowest=1, tol=residual / (3 * L / 16) ** 0.5)
assert found.converged.all()
E = found.energies[0]
"""
QUSPIN = """
basis = spin_basis_1d(L, Nup=L // 2, pauli=0{symmetries})
bonds = lambda J: [[J, i, (i + 1) % L] for i in range(L)]
terms = [["+-", bonds(0.5)], ["-+", bonds(0.5)], ["zz", bonds(1.0)]]
checks = dict(check_herm=False, check_pcon=False, check_symm=False)
H = hamiltonian(terms, [], basis=basis, dtype=np.float64, **checks)
(E,), _ = H.eigsh(k=1, which="SA", tol=residual / (0.445 * L))
"""
HPHI = """
L = {sites}
model = "Spin"
method = "{method}"
lattice = "chain"
J = 1.0
2Sz = 0
outputmode = "none"
"""


def in_process(imports: str, job: str, sites: int) -> tuple[float, ...]:
    """Seconds for the whole process and for the job, the energy, and the peak memory in GB."""
    code = TIMED.format(imports=imports, job=job, sites=sites, residual=RESIDUAL)
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    return time.perf_counter() - start, *map(float, output.split()[-3:])


def ours(sites: int, space: str = "") -> tuple[float, ...]:
    imports = "import qbox_jax as qj; qj.solve, qj.models"
    return in_process(imports, OURS.format(space=space), sites)


def quspin(sites: int, symmetries: str = "") -> tuple[float, ...]:
    imports = "from quspin.basis import spin_basis_1d; from quspin.operators import hamiltonian"
    return in_process(imports, QUSPIN.format(symmetries=symmetries), sites)


def hphi(program: Path, sites: int, method: str) -> tuple[float, ...]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ring.def").write_text(HPHI.format(sites=sites, method=method))
        start = time.perf_counter()
        subprocess.run([program, "-s", "ring.def"], cwd=folder, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        text = Path(folder, "output", "zvo_energy.dat").read_text()
    return seconds, seconds, float(re.findall(r"Energy\s+(\S+)", text)[0]), np.nan


def ground() -> None:
    runs = {"qbox-jax": lambda: ours(24), "qbox-jax, P = Neel": lambda: ours(24, "H.model_space, ")}
    if importlib.util.find_spec("quspin"):
        runs["QuSpin"] = lambda: quspin(24)
        runs["QuSpin, all symmetries"] = lambda: quspin(24, ", kblock=0, pblock=1, zblock=1")
    for program in filter(Path.is_file, map(Path, sys.argv[1:])):
        runs["HPhi"] = lambda program=program: hphi(program.resolve(), 24, "Lanczos")

    def rows() -> Iterator[list[str]]:
        first = None
        for name, run in runs.items():
            whole, job, energy, peak = run()
            first = first or (whole, job)
            gains = f"{job / first[1]:.1f}x", f"{whole / first[0]:.1f}x"
            yield [name, f"{job:.2f}", f"{whole:.2f}", *gains, f"{energy:.10f}", f"{peak:.2f}"]

    print(f"The ground state of the Heisenberg ring of 24, to a residual of {RESIDUAL:g}")
    print_table(["", "job, s", "process, s", "gain", "gain, process", "E_0", "peak, GB"], rows())


def product() -> None:
    couplings = {(i, i + 1): 0.06 for i in range(8)} | {(i, i + 2): 0.004 for i in (0, 2, 4, 6)}
    models = {
        "Heisenberg ring of 22": qj.models.heisenberg(qj.models.ring(22)),
        "Heisenberg 5 x 4": qj.models.heisenberg(qj.models.square(5, 4, periodic=True)),
        "Hubbard ring of 12": qj.models.hubbard(qj.models.ring(12), U=4.0),
        "9 transmons of 4 levels": qj.models.transmons([5, 6.4] * 4 + [5], -0.25, couplings, 4),
    }

    def row(name: str, H: Any) -> list[str]:
        def times(matrix: Any) -> str:
            blocks = (np.ones((H.size, k)) for k in (1, 4))
            each = [best(lambda x=x: matrix @ x, budget=0.5) / x.shape[1] for x in blocks]
            return ", ".join(f"{1e3 * seconds:.1f}" for seconds in each)

        with kernel.using(None):
            for k in 1, 4:
                H @ np.ones((H.size, k))
            in_jax = times(H)
        return [name, f"{H.size:,}", times(H), in_jax, times(H.to_sparse())]

    print("Milliseconds for each vector, in blocks of one and of four")
    print_table(["H", "n", "kernel", "JAX form", "SciPy CSR"], map(row, models, models.values()))


def gradient() -> None:
    def energy(J: Any) -> Any:
        return qj.solve(qj.models.heisenberg(qj.models.ring(22), J), lowest=1).energies[0]

    calls = {"E_0": energy, "and its gradient": jax.grad(energy)}
    times = {name: [once(lambda f=f: f(np.ones(22)))[0] for _ in "cw"] for name, f in calls.items()}
    print("The ring of 22, with a coupling for each bond")
    print_table(
        ["", "cold, s", "warm, s"], ([k, *(f"{t:.2f}" for t in v)] for k, v in times.items())
    )


def thirty() -> None:
    whole, _, energy, peak = ours(30)
    print("The ring of 30, n = 155,117,520")
    print_table(["seconds", "E_0", "peak, GB"], [[f"{whole:.0f}", f"{energy:.10f}", f"{peak:.1f}"]])


if __name__ == "__main__":
    describe_machine()
    # A child process inherits the peak memory of its parent, so those parts come first.
    parts = [thirty, ground, product, gradient]
    for part in [x for x in parts if x.__name__ in sys.argv] or parts[1:]:
        part()
