"""Ten levels of 28Si with their moments, E2 and M1, beside KSHELL and its transit program.

    python benchmarks/observables.py KSHELL_FOLDER USDB_FILE

KSHELL_FOLDER holds kshell.exe and transit.exe. Each program is timed as a whole process, ours with
an empty cache of compiled code.
"""

import argparse
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import describe_machine, print_table
from shell_model import partition, run

import qbox_jax as qj

LEVELS = 10
SOLVE = """&input
 fn_int='job.snt', fn_ptn='job.ptn', fn_save_wave='job.wav', mtot=0, n_eigen={levels},
 n_block={block}, n_restart_vec=16, max_lanc_vec=200, maxiter=300, tol={tol}
&end
"""
TRANSIT = """&input
 fn_int='job.snt', fn_ptn_l='job.ptn', fn_ptn_r='job.ptn', fn_load_wave_l='job.wav',
 fn_load_wave_r='job.wav', hw_type=2, eff_charge=1.5,0.5, gl=1.0,0.0, gs=5.585,-3.826
&end
"""


def parsed(log: str, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """B[final, initial] and the moments, from the lines that follow the heading of one kind."""
    B, moments = np.zeros((LEVELS, LEVELS)), np.zeros(LEVELS)
    for line in log.partition(f"{kind} transition")[2].partition("Mom.\n")[2].splitlines():
        if not (cells := re.findall(r"-?[0-9.]+", line)):
            break
        final, initial = int(cells[1]) - 1, int(cells[4]) - 1
        B[final, initial] = float(cells[9])
        if final == initial:
            moments[final] = float(cells[10])
    return B, moments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kshell", type=Path)
    parser.add_argument("usdb", type=Path)
    parser.add_argument("--block", type=int, default=8, help="of KSHELL's Lanczos")
    parser.add_argument("--tol", type=float, default=1e-7, help="of KSHELL's levels, in MeV")
    options = parser.parse_args()
    describe_machine()
    command = [str(Path(sys.executable).with_name("qbox-jax")), "shell", "job.snt", "28Si"]
    command += ["--levels", str(LEVELS), "--moments", "--transitions", "E2,M1", "--json"]
    threads = {"OMP_NUM_THREADS": str(os.cpu_count()), "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.snt").symlink_to(options.usdb.resolve())
        Path(folder, "job.ptn").write_text(
            partition(qj.nuclear.load_interaction(options.usdb), 6, 6)
        )
        Path(folder, "kshell").write_text(SOLVE.format(levels=LEVELS, **vars(options)))
        Path(folder, "transit").write_text(TRANSIT)
        ours, _, output = run(command, folder, JAX_COMPILATION_CACHE_DIR=folder)
        (solving, _, _), (transit, _, log) = (
            run([str(options.kshell.resolve() / f"{name}.exe"), name], folder, **threads)
            for name in ("kshell", "transit")
        )
    found, differences = json.loads(output), []
    for entry, moment in zip(found["transitions"], ["Q", "mu"], strict=True):
        for mine, theirs in zip(
            [entry["B"], found[moment]], parsed(log, entry["kind"]), strict=True
        ):
            differences.append(f"{abs(mine - theirs).max() / abs(theirs).max():.0e}")
    header = ["ours, s", "KSHELL, s", "transit, s", "gain", "B(E2) differs", "Q", "B(M1)", "mu"]
    times = [f"{seconds:.1f}" for seconds in (ours, solving, transit)]
    print_table(header, [[*times, f"{(solving + transit) / ours:.1f}x", *differences]])


if __name__ == "__main__":
    main()
