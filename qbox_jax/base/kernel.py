"""The compiled library: finding it, and calling it from NumPy and from XLA.

Its sources are in ``kernel/``. ``QBOX_JAX_KERNEL`` is ``off``, or the path of another build.
"""

import ctypes
import functools
import hashlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .errors import InputError, QBoxWarning, warn
from .sizes import KERNEL_NOTE_ROWS

FOLDER = Path(__file__).parents[1]
_SOURCES = FOLDER.parent / "kernel"  # only in a checkout

LOSS = "On a CPU, products of lattice models, nuclei and molecules take several times as long"

_MOST_AXES = 5
_TYPE_CODES = {  # as XLA numbers them
    np.dtype(name): code
    for name, code in zip(
        ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16"],
        [1, 2, 3, 4, 5, 6, 7, 8, 9, 11, 12, 15, 18],
        strict=True,
    )
}
_ALIGNMENT = 64
"""Bytes. JAX adopts an array that is aligned so without a copy."""

_registered: dict[str, Path] = {}
"""The library behind each name that XLA knows."""


class Library:
    """One build of the kernel."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._library = ctypes.CDLL(str(path))
        self.set_threads(default_threads())

    @property
    def name(self) -> str:
        """The instruction set that it was built for."""
        return self.path.stem.removeprefix("kernel_")

    def set_threads(self, threads: int) -> None:
        self.threads = threads
        self._library.qbox_set_threads(threads)

    def text(self, name: str) -> str:
        return self._function(name)().decode()

    def call(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: Any,
        arrays: Sequence[Any],
        into: np.ndarray | None = None,
    ) -> np.ndarray:
        """Run a kernel at once on arrays in the host's memory. Its result has this shape."""
        held = [np.asarray(array, order="C") for array in arrays]
        held = [array if array.flags.aligned else array.copy() for array in held]
        held.append(_aligned(shape, np.dtype(dtype)) if into is None else into)
        fields: list[int] = []
        for array in held:
            fields += array.ctypes.data, _TYPE_CODES[array.dtype], array.ndim
            fields += (array.shape + (0,) * _MOST_AXES)[:_MOST_AXES]
        buffers = np.array(fields, np.int64).tobytes()
        if fault := self._function(name)(buffers, ctypes.c_int64(len(held))):
            error = MemoryError if b"bad_alloc" in fault else RuntimeError
            raise error(f"the {name} kernel failed: {fault.decode()}")
        return held[-1]

    def traced(self, name: str, shape: tuple[int, ...], dtype: Any) -> Callable[..., Any]:
        """The same kernel as a function of JAX arrays, for a CPU. It has no derivative."""
        return jax.ffi.ffi_call(self.target(name), jax.ShapeDtypeStruct(shape, dtype))

    def target(self, name: str) -> str:
        """Register a kernel with XLA. Its name there is the same for all builds of these sources.

        Only a second build in one process, as `using` allows, has its path in the name.
        """
        target = f"qbox_{name}_{self.text('digest')[:12]}"
        if _registered.get(target, self.path) != self.path:
            target += "_" + hashlib.sha256(bytes(self.path)).hexdigest()[:12]
        if target not in _registered:
            handler = jax.ffi.pycapsule(getattr(self._library, f"qbox_{name}_xla"))
            jax.ffi.register_ffi_target(target, handler, platform="cpu")
            _registered[target] = self.path
        return target

    def _function(self, name: str) -> Any:
        function = getattr(self._library, f"qbox_{name}")
        function.restype = ctypes.c_char_p
        return function


_chosen: list[Library | None] = []


def library() -> Library | None:
    """The kernel in use, or None if products run in JAX."""
    if _chosen:
        return _chosen[-1]
    found = _found()
    return found if isinstance(found, Library) else None


def register_targets() -> None:
    """Make every kernel known to XLA, for a program that another process has compiled.

    This runs at import. A faulty library is reported only by `library`, when it is needed.
    """
    with suppress(InputError, OSError, AttributeError):
        if isinstance(found := _best(), Library):
            # ctypes cannot list a library's symbols, but the file holds their names.
            for name in set(re.findall(rb"qbox_(\w+)_xla\0", found.path.read_bytes())):
                found.target(name.decode())


def absence() -> str | None:
    """Why there is no kernel, with the remedy; None if there is one."""
    found = _found()
    return None if isinstance(found, Library) else found


@contextmanager
def using(chosen: Library | None) -> Iterator[None]:
    """Multiply with another build for a while, or with None in JAX. It drops compiled code."""
    _chosen.append(chosen)
    jax.clear_caches()
    try:
        yield
    finally:
        _chosen.pop()
        jax.clear_caches()


def note_absence(rows: int) -> None:
    """Say once what a large product loses, unless the kernel was turned off on purpose."""
    if rows >= KERNEL_NOTE_ROWS and not _chosen and not _turned_off():
        _note()


@functools.cache
def _note() -> None:
    warn(f"the compiled kernel is not in use: {absence()}. {LOSS}.", QBoxWarning)


def _turned_off() -> bool:
    return os.environ.get("QBOX_JAX_KERNEL", "").lower() in ("off", "0")


def _best() -> Library | str:
    """The best library that this processor can run, or the reason why there is none."""
    if _turned_off():
        return "QBOX_JAX_KERNEL turns it off"
    given = os.environ.get("QBOX_JAX_KERNEL")
    path = Path(given).resolve() if given else FOLDER / "kernel_baseline.so"
    if not path.is_file():
        if given:
            raise InputError(f"QBOX_JAX_KERNEL must be 'off' or a library's path, not {given!r}")
        return "it was not built; install GCC or Clang, and then this package again"
    try:
        found = Library(path)
        best = path.with_name(f"kernel_{found.text('instruction_set')}.so")
        if not given and best != path and best.is_file():
            found = Library(best)
    except OSError as error:
        return f"it cannot be loaded ({error}); install this package again"
    return found


@functools.cache
def _found() -> Library | str:
    """`_best`, unless it is older than the sources beside it."""
    found, checkout = _best(), (_SOURCES / "kernel.h").is_file()
    if isinstance(found, Library) and checkout and found.text("digest") != _digest(_SOURCES):
        reason = "it was built from other sources than this checkout's; run `make kernel`"
        warn(f"the compiled kernel is not in use: {reason}", QBoxWarning)
        return reason
    return found


def _digest(folder: Path) -> str:
    sources = sorted([*folder.glob("*.cpp"), *folder.glob("*.h")])
    digests = "".join(hashlib.sha256(source.read_bytes()).hexdigest() for source in sources)
    return hashlib.sha256(digests.encode()).hexdigest()


def default_threads() -> int:
    """``OMP_NUM_THREADS``, which batch systems set; or else the cores that the process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked):
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = functools.reduce(int.__mul__, shape, dtype.itemsize)
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
