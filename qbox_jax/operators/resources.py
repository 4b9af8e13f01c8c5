"""What a long run may use, and how much memory it will need."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypedDict

import jax
import numpy as np

from ..base.arrays import one_of, positive
from ..base.devices import current_device, device_memory, host_memory
from ..base.errors import InputError, MemoryLimitError
from ..base.sizes import DEFAULT_MEMORY, UNREPORTED_MEMORY, USABLE_MEMORY

_WORKING_BLOCKS = 6  # two Lanczos blocks, two more in a second pass, a product and a temporary
_WORKING_STATES = 3
_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


class Resources(TypedDict, total=False):
    """Keywords that `tridiagonalize`, `solve` and `effective_hamiltonian` share.

    Attributes:
        memory: the limit for H and the vectors on each device, in bytes or as ``"2GB"``. Lanczos
            vectors beyond it are dropped, and made again when states are needed. The default is 80%
            of an accelerator's memory; on a host 2.5 GB, or what the job needs if the host has it.
        precision: ``"double"`` or ``"single"``.
        mesh: a ``jax.sharding.Mesh`` over whose devices the rows of H and of the vectors are
            sharded. If it spans processes, each must make the same call.
        checkpoint: a file in which the run saves itself, and from which it resumes.
        progress: whether to show a bar. By default, in a long run on a terminal.
    """

    memory: float | str | None
    precision: str
    mesh: jax.sharding.Mesh | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None


def is_single(resources: Resources) -> bool:
    """Check the keywords, and say whether they ask for single precision."""
    for name in resources.keys() - Resources.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {name!r}")
    return (
        one_of(resources.get("precision", "double"), ("double", "single"), "precision") == "single"
    )


def to_bytes(memory: Any) -> float:
    if not isinstance(memory, str):
        return positive(memory, "memory")
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*([kmgt]i?)?b?\s*", memory.lower())
    if match is None:
        raise InputError(
            f"memory must be a number of bytes or a size such as '2GB', not {memory!r}"
        )
    return positive(float(match[1]) * _UNITS[match[2] or ""], "memory")


def in_words(size: float) -> str:
    power = int(np.clip(np.log10(max(size, 1)) // 3, 0, 5))
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


class DeviceBytes(NamedTuple):
    """The memory that holds the vectors of a run, and whether it is an accelerator's."""

    total: float
    on_accelerator: bool

    @classmethod
    def of(cls, device: jax.Device) -> "DeviceBytes":
        return cls(device_memory(device), device.platform != "cpu")

    @classmethod
    def of_host(cls) -> "DeviceBytes":
        return cls(host_memory(), False)


def working_vectors(dimension: int, states: int) -> int:
    """The vectors that a Lanczos run needs if it keeps none of its basis."""
    return _WORKING_BLOCKS * dimension + _WORKING_STATES * states


def memory_limit(memory: Any, needed: float, job: str, device: DeviceBytes | None = None) -> float:
    """The limit in bytes, by default on the device in use. A job that needs more is refused."""
    if memory is None:
        total, on_accelerator = device or DeviceBytes.of(current_device())
        most = USABLE_MEMORY * total
        source = f"this {'device' if on_accelerator else 'machine'} can spare"
        if on_accelerator and total == UNREPORTED_MEMORY:
            source = "this device reports no memory, and without memory= is taken to spare"
        ample = needed + min(needed, DEFAULT_MEMORY)
        limit = most if on_accelerator else min(most, max(DEFAULT_MEMORY, ample))
    else:
        limit = most = to_bytes(memory)
        source = "the memory limit is"
    if needed > most:
        raise MemoryLimitError(
            f"{job} needs about {in_words(needed)} of memory, but {source} {in_words(most)}"
        )
    return limit


@contextmanager
def within_memory(job: str) -> Iterator[None]:
    """Estimates can be too low. A job that runs out of the host's memory is refused as they do."""
    try:
        yield
    except MemoryLimitError:
        raise
    except MemoryError as error:
        raise MemoryLimitError(
            f"{job} ran out of memory, of which this machine has {in_words(host_memory())}"
        ) from error
