"""The device in use and its memory, on mocked devices and on cgroup files made here."""

import sys
from types import SimpleNamespace
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from jax.experimental import sparse
from matrices import ring_laplacian

import qbox_jax as qj
from qbox_jax.base import devices
from qbox_jax.base.sizes import DENSE_ROWS, HOST_ROWS
from qbox_jax.operators.problem import Problem
from qbox_jax.operators.resources import memory_limit

PHYSICAL = 64e9
V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A host with 64 GB. Call it with the process's cgroups, and the files of the cgroup tree."""
    monkeypatch.setattr(devices.psutil, "virtual_memory", lambda: SimpleNamespace(total=PHYSICAL))
    monkeypatch.setattr(devices, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(devices, "_CGROUPS", tmp_path / "tree")

    def set_up(membership, files):
        (tmp_path / "membership").write_text(membership + "\n")
        for name, content in files.items():
            (path := tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")

    return set_up


def gpu_with(statistics):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)


CASES = {
    "version 2": ("0::/job", {f"job/{V2}": 2000}, 2000),
    "a parent's limit": ("0::/a/b/c", {f"a/b/c/{V2}": "max", f"a/b/{V2}": 9, f"a/{V2}": 7}, 7),
    "memory.high": ("0::/job", {f"job/{V2}": 9, "job/memory.high": 8}, 8),
    "a parent's memory.high": ("0::/a/b", {"a/b/memory.high": "max", "a/memory.high": 7}, 7),
    "a parent that is not mounted": (
        "4:memory:/a",
        {"memory/memory.stat": "cache 1\nhierarchical_memory_limit 5\nhierarchical_memsw_limit 3"},
        5,
    ),
    "a sibling's limit": ("0::/a/b", {f"a/c/{V2}": 5}, PHYSICAL),
    "no limit": ("0::/job", {f"job/{V2}": "max"}, PHYSICAL),
    "container": ("0::/", {V2: 3000}, 3000),
    "version 1": ("5:cpu:/x\n4:memory:/a/b\n0::/", {f"memory/a/{V1}": 8, f"memory/x/{V1}": 1}, 8),
    "version 1 without limit": ("4:memory:/", {f"memory/{V1}": 2**63 - 4096}, PHYSICAL),
    "version 1 container": ("4:memory:/docker/1f", {f"memory/{V1}": 4000}, 4000),
    "joint controllers": ("4:cpu,memory:/a", {f"cpu,memory/a/{V1}": 6}, 6),
    "colon in the name": ("0::/a:b", {f"a:b/{V2}": 6}, 6),
    "outside the mounted tree": ("0::/../other", {V2: 5}, PHYSICAL),
    "unreadable limit": ("0::/job", {f"job/{V2}": ""}, PHYSICAL),
}


@pytest.mark.parametrize(("membership", "files", "expected"), CASES.values(), ids=CASES)
def test_a_host_has_the_least_of_its_limits(host, membership, files, expected):
    host(membership, files)
    assert devices.device_memory(jax.devices("cpu")[0]) == expected


def test_a_host_without_cgroups(host):
    assert devices.device_memory(jax.devices("cpu")[0]) == PHYSICAL


def test_an_accelerator_has_its_own_limit(host):
    host("0::/", {V2: 3000})
    assert devices.device_memory(gpu_with({"bytes_limit": 80 * 10**9})) == 80e9


def test_an_accelerator_that_reports_nothing_is_taken_to_be_small(host, card):
    for statistics in None, {}, {"bytes_limit": 0}:
        assert devices.device_memory(gpu_with(statistics)) == 4e9
    card(None)
    with pytest.raises(qj.MemoryLimitError, match=r"reports no memory.* 3.2 GB"):
        memory_limit(None, 5e9, "")
    assert memory_limit("8GB", 5e9, "") == 8e9


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit(host, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (6000, -1))
    assert devices.host_memory() == 6000


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_a_factorisation_that_runs_out_of_memory(host, monkeypatch, error):
    monkeypatch.setattr("scipy.sparse.linalg.splu", Mock(side_effect=error))
    H = ring_laplacian(DENSE_ROWS + 1)
    with pytest.raises(qj.MemoryLimitError, match=rf"n = {H.shape[0]:,}.*out of memory.*64 GB"):
        qj.solve(H, lowest=1, solver="shift_invert")


def test_the_automatic_choice_factorises_in_vain_only_once(monkeypatch):
    splu = Mock(side_effect=MemoryError)
    monkeypatch.setattr("scipy.sparse.linalg.splu", splu)
    H = ring_laplacian(DENSE_ROWS + 1)
    exact = np.linalg.eigvalsh(H.toarray())
    found = qj.solve(H, window=(1, 5), lowest=2)
    assert found.converged.all()
    assert splu.call_count == 1
    np.testing.assert_allclose(found.energies, exact[exact > 1][:2], atol=1e-9)


def test_the_default_device_is_the_one_in_use(monkeypatch):
    cpu, gpu = jax.devices("cpu")[0], gpu_with({"bytes_limit": 123})
    monkeypatch.setattr(jax, "local_devices", lambda backend: [cpu if backend == "cpu" else gpu])
    assert devices.current_device() is gpu
    assert devices.device_memory() == 123
    for choice in cpu, "cpu":
        with jax.default_device(choice):
            assert devices.current_device() is cpu
            assert devices.device_memory() != 123


def default_limit(H):
    """To within one vector."""
    problem = Problem.of(H, [0], 1e-10, None, {})
    return (
        problem.layout.operator_bytes + problem.spare_vectors(0, "") * problem.layout.vector_bytes
    )


def test_the_default_limit_on_a_host(host):
    assert memory_limit(None, 1e6, "") == 2.5e9
    assert memory_limit(None, 2e9, "") == 4e9
    assert memory_limit(None, 5e9, "") == 7.5e9
    host("0::/", {V2: 10**9})
    assert memory_limit(None, 1e6, "") == 0.8e9


def test_what_exceeds_the_cgroup_is_refused(host):
    host("0::/", {V2: 10**6})
    with pytest.raises(qj.MemoryLimitError, match="this machine can spare 800 kB"):
        qj.solve(ring_laplacian(HOST_ROWS + 1), lowest=2)
    with pytest.raises(qj.InputError, match="choose fewer sites"):
        qj.models.heisenberg(qj.models.ring(18))
    with pytest.raises(qj.MemoryLimitError, match="this machine can spare"):
        qj.nuclear.levels(qj.nuclear.built_in("sdi-sd"), "24Mg")


def test_the_default_limit_on_an_accelerator(host, card):
    card(80e9)
    large = ring_laplacian(HOST_ROWS + 1)
    assert default_limit(large) == pytest.approx(64e9, rel=1e-4)
    assert default_limit(ring_laplacian(100)) == pytest.approx(2.5e9, rel=1e-4)  # in NumPy
    with jax.default_device(jax.devices("cpu")[0]):
        assert default_limit(large) == pytest.approx(2.5e9, rel=1e-4)
    assert memory_limit("1GB", 1e6, "") == 1e9
    with pytest.raises(qj.MemoryLimitError, match="this device can spare 64 GB"):
        memory_limit(None, 65e9, "")


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("committed", [False, True])
def test_a_run_follows_the_device_to_which_H_is_committed(host, card, committed, stored):
    card(80e9)
    diagonal = jax.device_put(np.ones(HOST_ROWS + 1), jax.devices("cpu")[0] if committed else None)
    H = qj.Operator(lambda diagonal, block: diagonal[:, None] * block, len(diagonal), diagonal)
    if stored:
        H = sparse.BCOO((diagonal, np.arange(H.size)[:, None] * [1, 1]), shape=H.shape)
    assert default_limit(H) == pytest.approx(2.5e9 if committed else 64e9, rel=1e-4)
    layout = Problem.of(H, [0], 1e-10, None, {}).layout
    with layout.in_numpy():
        assert isinstance(layout.zeros(1), np.ndarray) == committed


def test_a_mesh_has_the_memory_of_its_own_devices(host, card, monkeypatch):
    mesh = jax.sharding.Mesh(jax.devices("cpu")[:1], ("rows",))
    card(80e9)

    def held():
        return Problem.of(np.eye(4), [0], 1e-10, None, {"mesh": mesh}).layout.device_bytes

    assert held() == (PHYSICAL, False)
    cards = [gpu_with({"bytes_limit": size}) for size in (40e9, 16e9)]
    monkeypatch.setattr(jax.sharding.Mesh, "local_devices", property(lambda _: cards))
    assert held() == (16e9, True)
