"""The linked-cluster expansions of the square Hubbard model at U = 12 t, and of a spin ladder.

    python benchmarks/clusters.py [couplings] [dense] [gradient] [ten] [triplons] [--size 8]

`couplings` runs in a fresh process, from the lattice to its couplings; imports are not counted.
`dense` estimates what `eigh` takes on the same clusters, in the sectors with S_z >= 0: it times
each sector of one cluster of each size. `gradient` is in U and t. `ten` solves the clusters of ten
sites with fewest and with most bonds, and scales to all. `triplons` finds the dispersion of a
Heisenberg ladder whose legs are half its rungs, at size 7, beside `eigh` alone in the sectors with
S_z = 0 and 1 of the same clusters. Without names it runs the first three.
"""

import argparse
import os
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import describe_machine, in_fresh_process, once, peak_gigabytes, print_table

import qbox_jax as qj
from qbox_jax.base.threads import one_blas_thread
from qbox_jax.clusters.cluster_heff import Problem, solve
from qbox_jax.clusters.conserved import conserved_by
from qbox_jax.clusters.enumeration import clusters_of
from qbox_jax.clusters.kept import kept_states
from qbox_jax.clusters.parameters import Parameters
from qbox_jax.ops import Fermion, Spin, dot, hop, n

A, B, C, D = (0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)
RING = dot(A, B) * dot(C, D) + dot(A, D) * dot(B, C) - dot(A, C) * dot(B, D)
TERMS = {"J1": dot(A, B), "J2": dot(A, C), "J3": dot(A, (2, 0, 0)), "ring": RING}
U = 12.0


def square(U: Any = U, t: Any = 1.0) -> qj.Lattice:
    return qj.Lattice([Fermion()], U * n(A, "up") * n(A, "down") - t * (hop(A, B) + hop(A, D)))


def values(size: int, *parameters: Any) -> Any:
    model = qj.effective_lattice(square(*parameters), size, keep=2, particles=1)
    return model.couplings(TERMS).values


def timed(function: Callable[[], Any]) -> tuple[float, float, Any]:
    """The seconds that pass, those of all cores together, and the result."""
    start = time.process_time()
    seconds, result = once(function)
    return seconds, time.process_time() - start, result


def cold(size: int) -> tuple[float, float, Any, float]:
    return *timed(lambda: dict(values(size))), peak_gigabytes()


def cold_gradient(size: int) -> tuple[float, float, Any]:
    both = jax.value_and_grad(lambda x: values(size, x[0], x[1])["ring"])
    return timed(lambda: np.asarray(both(np.array([U, 1.0]))[1]))


def dense(size: int) -> tuple[float, float]:
    clusters = clusters_of(square(), size)
    counts, total = Counter(cluster.size for cluster in clusters), np.zeros(2)
    for sites, cluster in {cluster.size: cluster for cluster in clusters}.items():
        for down in range(sites // 2 + 1):
            space = qj.Space(cluster.sites, particles=(sites - down, down))
            H = space.operator(cluster.expression).to_sparse().toarray()
            total += counts[sites] * np.array(timed(lambda H=H: np.linalg.eigh(H))[:2])
    return total[0], total[1]


def ten() -> list[list[str]]:
    lattice = square()
    parameters = Parameters(lattice.terms)
    conserved = conserved_by(lattice, parameters)
    (unit,) = kept_states(lattice, parameters, conserved, [(2, 1)])
    _, total, clusters = timed(lambda: clusters_of(lattice, 10))
    rows = [[f"listing {len(clusters)} clusters", f"{total:.1f} s"]]
    for size in 9, 10:
        own = sorted((x for x in clusters if x.size == size), key=lambda x: len(x.expression.terms))
        problems = [Problem((unit,) * size, x.expression, conserved) for x in (own[0], own[-1])]
        with one_blas_thread():
            times = [timed(lambda x=x: solve(x, False))[1] for x in problems]
        total += len(own) * max(times)
        rows.append([f"two of the {len(own)} of size {size}", "{:.1f} s, {:.1f} s".format(*times)])
    return [*rows, ["all, each as the slower of its size", f"{total / 60:.0f} min"]]


def ladder(rung: Any, leg: Any) -> qj.Lattice:
    legs = dot((0, 0), (1, 0)) + dot((0, 1), (1, 1))
    return qj.Lattice([Spin()] * 2, rung * dot((0, 0), (0, 1)) + leg * legs, units=[[0, 1]])


def triplons(size: int = 7) -> list[list[str]]:
    def gap(J: Any) -> Any:
        return qj.quasiparticles(ladder(J[0], J[1]), size, bands=3).dispersion(np.pi).mean()

    J, rows = np.array([1.0, 0.5]), {}
    for title, function in ("quasiparticles", gap), ("with its gradient", jax.value_and_grad(gap)):
        for when in "first call", "again":
            rows[f"{title}, {when}"] = timed(lambda f=function: jax.block_until_ready(f(J)))[:2]
    blocks = (
        qj.Space(x.sites, sz=sz).operator(x.expression).to_sparse().toarray()
        for x in clusters_of(ladder(*J), size)
        for sz in (0, 1)
    )
    times = [timed(lambda H=H: np.linalg.eigh(H))[:2] for H in blocks]
    rows["dense eigh on each cluster"] = np.sum(times, axis=0)
    return [[title, f"{a:.2f} s", f"{b:.2f} s"] for title, (a, b) in rows.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help="of couplings, dense, gradient, ten, triplons")
    parser.add_argument("--size", type=int, default=8)
    options = parser.parse_args()
    names, size = set(options.names or ["couplings", "dense", "gradient"]), options.size
    describe_machine()
    if names - {"ten", "triplons"}:
        seconds, cpu, found, peak = in_fresh_process(cold, size)
        print(", ".join(f"{k} = {x:.6f}" for k, x in found.items()), f"in {peak:.1f} GB\n")
        rows = {"effective_lattice, cold": (seconds, cpu)}
        if "gradient" in names:
            rows["with its gradient, cold"] = in_fresh_process(cold_gradient, size)[:2]
        if "dense" in names:
            rows["dense eigh on each cluster, estimated"] = dense(size)
        print_table(
            [f"size {size}", "time", "ratio", "CPU time", "ratio"],
            (
                [title, f"{a:.1f} s", f"{a / seconds:.1f}", f"{b:.1f} s", f"{b / cpu:.1f}"]
                for title, (a, b) in rows.items()
            ),
        )
    if "ten" in names:
        print_table(["size 10", f"CPU time, to share among {os.cpu_count()} cores"], ten())
    if "triplons" in names:
        print_table(["triplons, size 7", "time", "CPU time"], triplons())


if __name__ == "__main__":
    main()
