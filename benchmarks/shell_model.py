"""Levels of nuclei beside KSHELL, each as a whole process.

    python benchmarks/shell_model.py KSHELL_EXE FOLDER [28Si 46Ti 48Cr]

FOLDER holds usdb.snt and gxpf1a.snt. We start with an empty compilation cache. KSHELL stops when no
level moves by 1e-6 MeV in a step, and prints five decimals.
"""

import argparse
import compileall
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import describe_machine, print_table

import qbox_jax as qj

# The interaction, valence protons and neutrons, levels, and KSHELL's block size.
JOBS = {
    "28Si": ("usdb.snt", 6, 6, 10, 8),
    "46Ti": ("gxpf1a.snt", 2, 4, 10, 8),
    "48Cr": ("gxpf1a.snt", 4, 4, 4, 4),
}


def run(
    command: list[str], folder: str, limit: float = 1e6, **environment: str
) -> tuple[float, float, str | None]:
    """Seconds, peak gigabytes, and standard output unless the limit on time stopped the run."""
    start = time.perf_counter()
    process = subprocess.Popen(
        command, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )
    timer = threading.Timer(limit, process.terminate)
    timer.start()
    output = process.stdout.read()
    timer.cancel()
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status and seconds < limit:
        sys.exit(f"{command[0]} failed:\n{output[-2000:]}")
    return seconds, usage.ru_maxrss * 1024 / 1e9, None if status else output


def partition(interaction: qj.nuclear.Interaction, protons: int, neutrons: int) -> str:
    """KSHELL's list of orbit occupations, untruncated, for a space of one parity."""
    lists = []
    for two_tz, count in (-1, protons), (1, neutrons):
        rooms = [range(orbit.two_j + 2) for orbit in interaction.orbits if orbit.two_tz == two_tz]
        lists.append([filled for filled in itertools.product(*rooms) if sum(filled) == count])
    rows = [(protons, neutrons, 1), tuple(map(len, lists))]
    rows += [(k, *filled) for one in lists for k, filled in enumerate(one, 1)]
    pairs = list(itertools.product(*(range(1, len(one) + 1) for one in lists)))
    return "".join(" ".join(map(str, row)) + "\n" for row in [*rows, (len(pairs),), *pairs])


def by_kshell(
    exe: Path, file: Path, name: str, folder: str, limit: float
) -> tuple[float, float, str | None]:
    _, protons, neutrons, levels, block = JOBS[name]
    Path(folder, "job.snt").symlink_to(file)
    Path(folder, "job.ptn").write_text(
        partition(qj.nuclear.load_interaction(file), protons, neutrons)
    )
    Path(folder, "job.input").write_text(
        f"&input\n fn_int='job.snt', fn_ptn='job.ptn', mtot=0, n_eigen={levels}, n_block={block},\n"
        f" n_restart_vec={levels + 6}, max_lanc_vec=200, maxiter=300, tol=1e-6\n&end\n"
    )
    threads = {"OMP_NUM_THREADS": str(os.cpu_count()), "OPENBLAS_NUM_THREADS": "1"}
    return run([str(exe), "job.input"], folder, limit, **threads)


def rows(exe: Path, interactions: Path, names: list[str], patience: float) -> Iterator[list[str]]:
    for name in names:
        file, levels = interactions / JOBS[name][0], JOBS[name][3]
        command = [str(Path(sys.executable).with_name("qbox-jax")), "shell", str(file), name]
        command += ["--levels", str(levels), "--json"]
        with tempfile.TemporaryDirectory() as folder:
            cold, peak, output = run(command, folder, JAX_COMPILATION_CACHE_DIR=folder)
            result = json.loads(output)
            print(name, result["energies"], "2J", result["two_j"], file=sys.stderr)
            seconds, their_peak, log = by_kshell(exe, file, name, folder, patience * cold)
        over, difference = "over ", "stopped"
        if log is not None:
            energies = np.array(re.findall(r"<H>:\s*(\S+)\s+<JJ>", log), float)
            over, difference = "", f"{abs(energies - result['energies']).max():.0e}"
        times = f"{cold:.1f}", f"{over}{seconds:.1f}", f"{over}{seconds / cold:.1f}x"
        peaks = f"{peak:.2f}", f"{their_peak:.2f}"
        yield [name, f"{result['dimension']:,}", *times, *peaks, difference]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kshell", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("nuclei", nargs="*", default=list(JOBS))
    parser.add_argument(
        "--patience", type=float, default=100, help="stop KSHELL at so many times our time"
    )
    options = parser.parse_args()
    describe_machine()
    compileall.compile_dir(Path(qj.__file__).parent, quiet=1)  # as pip does when it installs
    header = ["nucleus", "n", "ours, s", "KSHELL, s", "gain"]
    header += ["ours, GB", "KSHELL, GB", "largest difference, MeV"]
    paths = options.kshell.resolve(), options.folder.resolve()
    print_table(header, rows(*paths, options.nuclei, options.patience))


if __name__ == "__main__":
    main()
