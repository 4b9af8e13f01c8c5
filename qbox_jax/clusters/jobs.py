"""Running one job for each class of clusters, on this machine's cores or on any executor."""

import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from ..base.devices import host_memory
from ..base.errors import InputError, MemoryLimitError, QBoxWarning, warn
from ..base.kernel import default_threads
from ..base.progress import progress_bar
from ..base.sizes import USABLE_MEMORY
from ..base.threads import one_blas_thread
from .checkpoint import Arrays, SolvedClusters, digest

_POLL_SECONDS = 0.25

_cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)

Function = Callable[..., Mapping[str, Any]]


class Job(NamedTuple):
    """The work on one cluster.

    Attributes:
        name: for messages, such as "the cluster of the units (0), (1)".
        arguments: plain data, which alone decide the result. A checkpoint knows the job by them.
        cost: its time, in any unit.
        memory: the bytes that it needs while it runs.
    """

    name: str
    arguments: tuple[Any, ...]
    cost: float = 1.0
    memory: float = 0.0


def run_jobs(
    function: Function,
    jobs: Sequence[Job],
    identity: Mapping[str, Any],
    *,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> list[Arrays]:
    """``function(*job.arguments)`` for each job, in their order. The costliest start first.

    Args:
        function: stands at the top of a module, and returns arrays by name. It reports trouble in
            them, since a warning would stay in its worker.
        jobs: one for each class of clusters.
        identity: plain data by name, such as ``{"H": ..., "keep": ...}``, without the size of the
            expansion. A checkpoint in which one of them differs is refused.
        executor: of `concurrent.futures`, or a Dask client. It is left open. By default threads,
            so the function should spend its time in NumPy, SciPy or the kernel.
        checkpoint: a file that holds the finished jobs.
        progress: whether to show a bar. By default, in a long run on a terminal.
    """
    executor = _checked(executor)
    solved = SolvedClusters(checkpoint, identity)
    name = function.__module__, function.__qualname__
    keys = [
        str(place) if checkpoint is None else digest((name, job.arguments))
        for place, job in enumerate(jobs)
    ]
    by_cost = sorted(zip(keys, jobs, strict=True), key=lambda pair: -pair[1].cost)
    waiting = {key: job for key, job in by_cost if key not in solved.results}
    count, total = len(set(keys)), sum(job.cost for job in waiting.values()) or 1.0
    left = total
    with (
        solved.saving() as save_if_due,
        progress_bar(progress) as show,
        closing(_outcomes(function, waiting, executor)) as outcomes,
    ):
        for outcome in outcomes:
            if outcome is not None:
                solved.add(*outcome)
                left -= waiting.pop(outcome[0]).cost
            save_if_due()
            show(f"{count - len(waiting):,} of {count:,} clusters", 1 - left / total)
    return [solved.results[key] for key in keys]


def stop_if_cancelled() -> None:
    """A long job calls this between its steps, since nothing else can end a thread."""
    if (cancelled := _cancelled.get()) is not None and cancelled.is_set():
        raise CancelledError


def _checked(executor: Any) -> Any:
    if hasattr(executor, "get_executor") and not isinstance(executor, type):
        return executor.get_executor(pure=False)  # or Dask would hash the arguments
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(4), or a "
            f"Dask client, not {executor!r}"
        )
    return executor


def _run(
    function: Function, arguments: tuple[Any, ...], cancelled: threading.Event | None = None
) -> Arrays:
    _cancelled.set(cancelled)
    with one_blas_thread():
        return {name: np.asarray(value) for name, value in function(*arguments).items()}


def _outcomes(
    function: Function, waiting: Mapping[str, Job], executor: Any
) -> Generator[tuple[str, Arrays] | None, None, None]:
    """Each key with its result, and None now and then. The caller takes it out of ``waiting``."""
    if executor is not None:
        try:
            yield from _collect(lambda job: executor.submit(_run, function, job.arguments), waiting)
        except (BrokenExecutor, CancelledError) as error:
            # Dask replaces a lost worker. A pool of processes does not, and takes no more jobs.
            warn(
                f"the executor lost a worker or gave up ({error!r}), so the remaining "
                f"{len(waiting):,} clusters are solved in this process",
                QBoxWarning,
            )
    if not waiting:
        return
    cancelled = threading.Event()
    pool = ThreadPoolExecutor(default_threads(), thread_name_prefix="qbox-jax cluster")
    try:
        yield from _collect(
            lambda job: pool.submit(_run, function, job.arguments, cancelled),
            waiting,
            USABLE_MEMORY * host_memory(),
        )
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _collect(
    submit: Callable[[Job], Future[Arrays]], waiting: Mapping[str, Job], memory: float = np.inf
) -> Iterator[tuple[str, Arrays] | None]:
    """Hand out the jobs in order, as many at a time as fit in ``memory``."""
    unsent = deque(waiting.items())
    sent: dict[Future[Arrays], tuple[str, Job]] = {}
    finished: queue.SimpleQueue[Future[Arrays]] = queue.SimpleQueue()
    try:
        while unsent or sent:
            while unsent and (not sent or unsent[0][1].memory <= memory):
                key, job = unsent.popleft()
                future = submit(job)
                sent[future], memory = (key, job), memory - job.memory
                future.add_done_callback(finished.put)
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                yield None
                continue
            key, job = sent.pop(future)
            memory += job.memory
            yield key, _result(future, job)
    finally:
        for future in sent:
            future.cancel()


def _result(future: Future[Arrays], job: Job) -> Arrays:
    try:
        return future.result()
    except (BrokenExecutor, CancelledError):
        raise
    except MemoryError as error:
        raise MemoryLimitError(f"{job.name} ran out of memory: {error}") from error
    except InputError as error:
        raise InputError(f"in {job.name}: {error}") from error
    except Exception as error:
        raise RuntimeError(f"{job.name} failed: {error!r}") from error
