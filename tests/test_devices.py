"""The same results on four CPU devices and on two processes, each holding only its share."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress

import devices_worker
import jax
import numpy as np
import pytest

import qbox_jax as qj


def run_workers(*argument_lists):
    """What each worker printed. None of them outlives the call."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    with ExitStack() as stack:
        logs = [stack.enter_context(tempfile.TemporaryFile("w+")) for _ in argument_lists]
        workers = []
        for arguments, log in zip(argument_lists, logs, strict=True):
            command = [sys.executable, devices_worker.__file__, *map(str, arguments)]
            worker = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        with suppress(subprocess.TimeoutExpired):
            for worker in workers:
                worker.wait(240)
        for log in logs:
            log.seek(0)
        return [log.read() for log in logs]


def assert_all_passed(log, checks):
    failed = [c.__name__ for c in checks if f"\n{c.__name__} passed\n" not in log]
    assert not failed, log


@pytest.mark.slow
def test_four_devices():
    assert_all_passed(*run_workers([]), devices_worker.FOUR_DEVICES)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as finder:
        finder.bind(("127.0.0.1", 0))
        port = finder.getsockname()[1]
    for log in run_workers([port, 0], [port, 1]):
        assert_all_passed(log, devices_worker.TWO_PROCESSES)


@pytest.mark.parametrize("call", [qj.tridiagonalize, qj.solve, qj.effective_hamiltonian])
@pytest.mark.parametrize("mesh", [4, "rows", jax.sharding.AbstractMesh((2,), ("rows",))])
def test_a_wrong_mesh_is_refused(call, mesh):
    with pytest.raises(qj.InputError, match=r"mesh must be a jax\.sharding\.Mesh"):
        call(np.eye(3), [0], mesh=mesh)
