"""The device in use, and how much memory it has."""

import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import jax.experimental
import psutil

from .sizes import UNREPORTED_MEMORY

enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
"""The context that sets JAX's precision in one thread. It was experimental before JAX 0.8."""

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def current_device() -> jax.Device:
    """The device on which JAX puts new arrays, which ``jax.default_device`` can change."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):  # a string names a platform
        return jax.local_devices(backend=chosen)[0]
    return chosen


def committed_device(tree: Any) -> jax.Device | None:
    """The device to which an array of a pytree is committed, so that JAX computes there."""
    for leaf in jax.tree.leaves(tree):
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if is_concrete and leaf.committed and len(leaf.devices()) == 1:
            return next(iter(leaf.devices()))
    return None


def device_memory(device: jax.Device | None = None) -> float:
    """The bytes that a device can hold; by default, the device in use.

    A CPU has `host_memory`, and an accelerator what it reports, or else `UNREPORTED_MEMORY`.
    Unlike the free memory, the result is the same in every run.
    """
    device = current_device() if device is None else device
    if device.platform == "cpu":
        return host_memory()
    try:
        return float((device.memory_stats() or {}).get("bytes_limit") or UNREPORTED_MEMORY)
    except RuntimeError:  # a plugin need not implement it
        return UNREPORTED_MEMORY


def host_memory() -> float:
    """The physical memory, or less if a cgroup (Slurm, Docker) or ``ulimit`` limits it."""
    return min([float(psutil.virtual_memory().total), *map(_limit_in, _limit_files()), *_ulimits()])


def _ulimits() -> Iterator[float]:
    if sys.platform == "linux":  # others do not enforce them
        import resource

        for kind in resource.RLIMIT_AS, resource.RLIMIT_DATA:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield float(limit)


def _limit_files() -> Iterator[Path]:
    """The files that may limit this process: those of its cgroup and of every parent.

    A container often mounts its own cgroup as the root, so the deeper folders need not exist.
    Beyond ``memory.high`` a process is not ended, but slowed almost to a halt.
    """
    for line in _read(_MEMBERSHIP).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:  # version 2
            mount, names = _CGROUPS, ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):  # version 1
            mount, names = _CGROUPS / controllers, ["memory.limit_in_bytes", "memory.high"]
            yield mount / "memory.stat"
        else:
            continue
        path = PurePosixPath(group.lstrip("/"))
        if ".." not in path.parts:  # else the cgroup lies outside the tree that is mounted here
            yield from (mount / folder / name for folder in (path, *path.parents) for name in names)


def _limit_in(file: Path) -> float:
    """A lone number, or the line of ``memory.stat`` that covers parents which are not mounted."""
    found = re.search(r"^(?:hierarchical_memory_limit )?(\d+)$", _read(file), re.MULTILINE)
    return float(found[1]) if found else math.inf  # "max" means no limit


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""
