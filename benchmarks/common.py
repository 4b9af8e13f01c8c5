"""Timing and tables for the benchmark scripts."""

import multiprocessing
import os
import platform
import resource
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import scipy


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds until the result of one call is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best(function: Callable[[], Any], repeats: int = 7, budget: float = 5.0) -> float:
    """The shortest of several calls, stopping early once ``budget`` seconds are spent."""
    time.sleep(0.3)  # the BLAS threads of the previous contestant spin for a while
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        times.append(once(function)[0])
    return min(times)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def describe_machine() -> None:
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.devices()[0].device_kind}; "
        f"JAX {jax.__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}\n"
    )


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """A Markdown table, printed row by row as the measurements arrive."""
    names = list(header)
    print("| " + " | ".join(names) + " |\n|" + "---|" * len(names))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
