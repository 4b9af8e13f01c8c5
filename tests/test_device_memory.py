"""The device in use and its memory, on mocked devices and on cgroup files made here."""

from types import SimpleNamespace

import jax
import pytest

from qbox_jax import devices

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


def card(statistics):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)


CASES = {
    "version 2": ("0::/job", {f"job/{V2}": 2000}, 2000),
    "a parent's limit": ("0::/a/b/c", {f"a/b/c/{V2}": "max", f"a/b/{V2}": 9, f"a/{V2}": 7}, 7),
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
    assert devices.device_memory(card({"bytes_limit": 80 * 10**9})) == 80e9
    assert devices.device_memory(card(None)) == 3000


def test_the_default_device_is_the_one_in_use(monkeypatch):
    cpu, gpu = jax.devices("cpu")[0], card({"bytes_limit": 123})
    monkeypatch.setattr(jax, "local_devices", lambda backend: [cpu if backend == "cpu" else gpu])
    assert devices.current_device() is gpu
    assert devices.device_memory() == 123
    for choice in cpu, "cpu":
        with jax.default_device(choice):
            assert devices.current_device() is cpu
            assert devices.device_memory() != 123
