"""Time `load` against `scipy.io.mmread` on clean Matrix Market files.

`load` also proves the text clean, builds the CSR matrix and checks that it is Hermitian; `mmread`
does none of these. Usage: python benchmarks/reading.py [ENTRIES]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from qbox_jax.io.matrices import load

REPEATS = 7


def lower_triangle(entries: int, scattered: bool) -> sp.csr_array:
    """Five elements a row: at the offsets of a lattice, or anywhere."""
    rng = np.random.default_rng(0)
    n = entries // 5
    rows = np.repeat(np.arange(n), 5)
    offsets = rng.integers(1, n, entries) if scattered else np.tile([1, 2, 30, 100, 10_000], n)
    columns = (rows + offsets) % n
    places = np.maximum(rows, columns), np.minimum(rows, columns)
    return sp.csr_array((rng.normal(size=entries), places), shape=(n, n))


def seconds(read, path: Path) -> float:
    start = time.perf_counter()
    read(path)
    return time.perf_counter() - start


def main(entries: int = 10**7) -> None:
    print(f"{entries:,} entries in the file, best of {REPEATS}")
    print(f"{'file':22}{'mmread/s':>10}{'load/s':>10}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matrix.mtx")
        for symmetry in ("general", "symmetric"):
            for pattern in ("lattice", "scattered"):
                stored = entries // 2 if symmetry == "general" else entries
                half = lower_triangle(stored, pattern == "scattered")
                matrix = half + half.T
                scipy.io.mmwrite(path, matrix, symmetry=symmetry)
                assert (load(path) != matrix).nnz == 0
                runs = [[seconds(f, path) for f in (scipy.io.mmread, load)] for _ in range(REPEATS)]
                peer, ours = np.min(runs, axis=0)
                print(f"{symmetry + ', ' + pattern:22}{peer:10.2f}{ours:10.2f}{ours / peer:8.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
