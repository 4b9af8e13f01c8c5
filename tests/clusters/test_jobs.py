"""Jobs on threads, processes and Dask, and their checkpoints."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import cluster_jobs
import numpy as np
import pytest
import scipy.sparse
from cluster_jobs import chains, check, dying_once, levels, logged

from qbox_jax import ops
from qbox_jax.base.progress import reporting_to
from qbox_jax.clusters import jobs
from qbox_jax.clusters.checkpoint import digest
from qbox_jax.clusters.jobs import run_jobs, stop_if_cancelled
from qbox_jax.errors import InputError, QBoxWarning

RUN = {"H": [1.0, ops.Sz(0) * ops.Sz(1)], "keep": 2}
FIXTURE = Path(__file__).with_name("clusters_v1.npz")


def calls(folder):
    """The chains that were solved since the last look."""
    file = folder / "calls"
    lines = file.read_text().split() if file.exists() else []
    file.unlink(missing_ok=True)
    return list(map(int, lines))


def test_the_default_shows_its_progress():
    shown = []
    with reporting_to(lambda *state: shown.append(state)):
        check(run_jobs(levels, chains(5), RUN), 5)
    assert shown[-1] == ("5 of 5 clusters", 1.0)


def test_the_largest_start_first_and_the_executor_stays_open(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        check(run_jobs(logged, chains(4, str(tmp_path)), RUN, executor=pool), 4)
        assert pool.submit(abs, -1).result() == 1
    assert calls(tmp_path) == [4, 3, 2, 1]


def test_jobs_that_do_not_fit_together_take_turns(monkeypatch):
    monkeypatch.setattr(jobs, "host_memory", lambda: 100)
    alone = threading.Lock()

    def large(n):
        assert alone.acquire(blocking=False)
        time.sleep(0.02)
        alone.release()
        return levels(n)

    check(run_jobs(large, [job._replace(memory=60) for job in chains(3)], RUN), 3)


@pytest.mark.parametrize("executor", [4, "dask", ThreadPoolExecutor])
def test_what_is_no_executor_is_refused(executor):
    with pytest.raises(InputError, match="executor must be"):
        run_jobs(levels, chains(1), RUN, executor=executor)


@pytest.mark.parametrize(
    ("raised", "seen"), [(InputError, InputError), (KeyError, RuntimeError), (MemoryError,) * 2]
)
def test_an_error_names_its_cluster_cancels_the_rest_and_keeps_what_is_done(tmp_path, raised, seen):
    started, failing, released = [], [True], threading.Event()

    def job(n):
        started.append(n)
        if failing and n == 5:
            raise raised("no luck")
        if n < 5:
            released.wait(30)
        return levels(n)

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(seen, match=r"chain of 5.*no luck"):
            run_jobs(job, chains(6), RUN, executor=pool, checkpoint=tmp_path / "run")
        released.set()
    assert min(started) >= 4
    started.clear(), failing.clear()
    check(run_jobs(job, chains(6), RUN, checkpoint=tmp_path / "run"), 6)
    assert sorted(started) == [1, 2, 3, 4, 5]


def test_ctrl_c_keeps_what_is_done_and_stops_what_runs(tmp_path, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    started, running, stopped = [], threading.Event(), threading.Event()

    def job(n):
        started.append(n)
        if n == 1 and not stopped.is_set():
            running.set()
            try:
                for _ in range(3000):
                    stop_if_cancelled()
                    time.sleep(0.01)
            except CancelledError:
                stopped.set()
        return levels(n)

    def interrupt(text, _):
        if text.startswith("2 of") and running.wait(30):
            signal.raise_signal(signal.SIGINT)

    with reporting_to(interrupt), pytest.raises(KeyboardInterrupt):
        run_jobs(job, chains(3), RUN, checkpoint=tmp_path / "run")
    assert stopped.wait(30)
    started.clear()
    check(run_jobs(job, chains(3), RUN, checkpoint=tmp_path / "run"), 3)
    assert started == [1]


def test_a_pool_of_processes_that_loses_a_worker(tmp_path):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(QBoxWarning, match="lost a worker.*remaining 3 clusters"):
        check(run_jobs(dying_once, chains(5, str(tmp_path)), RUN, executor=pool), 5)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        before = client.submit(os.getpid, pure=False).result()
        check(run_jobs(dying_once, chains(5, str(tmp_path)), RUN, executor=client), 5)
        assert client.submit(os.getpid, pure=False).result() != before
        check(run_jobs(levels, chains(3), RUN, executor=client.get_executor()), 3)
        with pytest.raises(RuntimeError, match="chain of 1 failed: TypeError"):
            run_jobs(levels, chains(1, "one too many"), RUN, executor=client)


def test_a_killed_run_resumes_and_then_grows(tmp_path):
    file, folder = tmp_path / "run.npz", str(tmp_path)
    (tmp_path / "hold").touch()
    script = tmp_path / "unguarded.py"
    script.write_text(
        f"import sys; sys.path.insert(0, {str(Path(cluster_jobs.__file__).parent)!r})\n"
        "from cluster_jobs import chains, logged\n"
        "from qbox_jax.clusters.jobs import run_jobs\n"
        f"run_jobs(logged, chains(4, {folder!r}), {{}}, checkpoint={str(file)!r})"
    )

    def saved():
        if not file.exists():
            return 0
        with np.load(file) as archive:
            return archive["arrays"] // 2

    with subprocess.Popen([sys.executable, script]) as process:
        try:
            while saved() < 3 and process.poll() is None:
                time.sleep(0.05)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    assert sorted(calls(tmp_path)) == [2, 3, 4]
    (tmp_path / "hold").unlink()
    for size, new in (4, [1]), (6, [5, 6]), (2, []), (6, []):
        check(run_jobs(logged, chains(size, folder), {}, checkpoint=file), size)
        assert sorted(calls(tmp_path)) == new


def test_version_1_stays_readable(tmp_path, monkeypatch):
    file = shutil.copy(FIXTURE, tmp_path)
    monkeypatch.setattr(jobs, "_run", None)
    check(run_jobs(levels, chains(3), RUN, checkpoint=file), 3)


def test_another_job_takes_no_saved_result(tmp_path):
    file = shutil.copy(FIXTURE, tmp_path)
    results = run_jobs(lambda n: {"square": n**2}, chains(3), RUN, checkpoint=file)
    assert results == [{"square": 1}, {"square": 4}, {"square": 9}]


@pytest.mark.parametrize(
    ("run", "edit", "message"),
    [
        (RUN | {"keep": 3}, {}, "another keep"),
        (RUN | {"H": [1.0, (1 + 1e-15) * ops.Sz(0) * ops.Sz(1)]}, {}, "another H"),
        ({"H": RUN["H"], "bands": 2}, {}, "another kind"),
        (RUN, {"qbox_jax_clusters": 2}, "version 2.*upgrade"),
        (RUN, {"qbox_jax_clusters": None}, "not a checkpoint"),
        (RUN, {"identity": None}, "damaged"),
        (RUN, {"identity": np.arange(3)}, "damaged"),
        (RUN, {"arrays": 7}, "holds 6 of 7"),
    ],
)
def test_another_file_is_refused_and_left_as_it_is(tmp_path, run, edit, message):
    file = tmp_path / "run.npz"
    with np.load(FIXTURE) as saved:
        np.savez(file, **{k: x for k, x in (dict(saved) | edit).items() if x is not None})
    before = file.read_bytes()
    with pytest.raises(InputError, match=rf"run\.npz: .*{message}"):
        run_jobs(levels, chains(4), run, checkpoint=file)
    assert file.read_bytes() == before


def test_a_damaged_file_is_refused(tmp_path):
    whole, file = FIXTURE.read_bytes(), tmp_path / "run.npz"
    with np.load(FIXTURE) as saved:
        number = max((saved[name] for name in saved if "/levels" in name), key=len).tobytes()
    for content in whole[:-40], whole.replace(number, number[::-1]):
        file.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            run_jobs(levels, chains(3), RUN, checkpoint=file)


def test_different_data_have_different_digests():
    data = [
        None,
        "None",
        1,
        "1",
        [1],
        [[1], 2],
        [[1, 2]],
        {1: 2},
        {1, 2},
        ops.Spin(1),
        ops.Level(3),
    ]
    data += [np.zeros(2), np.zeros((1, 2)), np.zeros(2, int), ops.Sz(0), ops.Sz(1), ops.Sx(0)]
    data += [scipy.sparse.eye_array(2), scipy.sparse.eye_array(2, k=1)]
    assert len(set(map(digest, data))) == len(data)
    assert digest(np.arange(3.0).astype(">f8")) == digest(np.arange(3.0))
