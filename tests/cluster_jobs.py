"""Jobs for the tests of long runs. Workers in other processes import them from here."""

import os
import signal
import time
from pathlib import Path

import numpy as np

from qbox_jax.clusters.jobs import Job


def chains(longest, *more):
    return [Job(f"chain of {n}", (n, *more), cost=n) for n in range(1, longest + 1)]


def levels(n):
    """Of a particle that hops on a chain of n sites."""
    return {"levels": np.linalg.eigvalsh(np.eye(n, k=1) + np.eye(n, k=-1)), "sites": n}


def check(results, longest):
    assert [result["sites"] for result in results] == list(range(1, longest + 1))
    for n, result in enumerate(results, 1):
        exact = -2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
        np.testing.assert_allclose(result["levels"], exact, atol=1e-14)


def dying_once(n, folder):
    """The first process that gets the chain of 3 kills itself."""
    if n == 3 and not (mark := Path(folder, "died")).exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return levels(n)


def logged(n, folder):
    """Leaves a line for each call. While a file "hold" exists, the chain of 1 waits."""
    while n == 1 and Path(folder, "hold").exists():
        time.sleep(0.02)
    with Path(folder, "calls").open("a") as file:
        print(n, file=file)
    return levels(n)
