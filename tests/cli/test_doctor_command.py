import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qbox_jax.cli import checks
from qbox_jax.cli.checks import Check
from qbox_jax.cli.doctor import _run

ONES = np.ones(2)


@pytest.mark.slow
def test_this_machine_passes(run_json):
    report = run_json("doctor --device cpu")
    assert report["passed"] is True
    assert report["versions"]["jax"] == jax.__version__
    assert report["device"] == "cpu:0"
    assert {"name": "cpu:0", "kind": "cpu", "memory": report["host_memory"]} in report["devices"]
    assert len(report["checks"]) == 4
    for check in report["checks"]:
        assert check["error"] < 1e-9
        assert min(check["cold_seconds"], check["warm_seconds"]) > 0
        assert check["cpu_difference"] is None


@pytest.mark.slow
def test_the_checks_pass_by_the_paths_of_an_accelerator(card):
    card(16e9)
    for check in checks.checks():
        assert_allclose(check.compute(), check.expected, rtol=0, atol=1e-9, err_msg=check.name)


def crash():
    raise RuntimeError("INTERNAL: no kernel image")


@pytest.mark.parametrize(
    ("compute", "cause"),
    [
        (lambda: ONES + 1e-7, "it differs from the exact value by 1.0e-07"),
        (lambda: ONES * np.nan, "it differs from the exact value by nan"),
        (crash, "RuntimeError: INTERNAL: no kernel image"),
    ],
)
def test_a_failure_is_named_and_the_other_checks_run(run, run_json, monkeypatch, compute, cause):
    both = [Check("bad", compute, ONES), Check("good", lambda: ONES, ONES)]
    monkeypatch.setattr(checks, "checks", lambda: both)
    result = run("doctor --device cpu", status=1)
    assert result.stderr.startswith(f"Failed: bad on cpu:0: {cause}")
    assert result.stderr.count("\n") == 1
    assert jax.__version__ in result.stdout
    report = run_json("doctor", status=1)
    assert [check["passed"] for check in report["checks"]] == [False, True]
    assert report["passed"] is False


def test_a_device_is_compared_with_the_cpu():
    cpu, results = jax.devices("cpu")[0], iter([ONES, ONES, 2 * ONES, 2 * ONES])
    result = _run(Check("", lambda: next(results), ONES), cpu, cpu, 1e-9)
    assert (result["error"], result["cpu_difference"]) == (0, 0.5)
    assert "the CPU's result" in result["failure"]


def test_an_absent_device_is_bad_input(run):
    assert "the last such device" in run("doctor --device cpu:99", status=2).stderr
