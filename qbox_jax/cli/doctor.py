"""``qbox-jax doctor``: the devices and versions, and whether the numerics work on them."""

from __future__ import annotations

import platform
import time
from importlib import metadata
from typing import TYPE_CHECKING, Any

import click

from .. import __version__
from . import options
from .command import NOT_CONVERGED, Command
from .output import print_json, print_table, printable, working

if TYPE_CHECKING:
    import jax

    from ..base.report import Table
    from .checks import Check

TOLERANCES = {"double": 1e-9, "single": 1e-3}
"""The largest error that passes, relative to the largest expected value."""

# The JSON key, the heading and the format of each figure of a check.
_FIGURES = (
    ("error", "error", ".1e"),
    ("cold_seconds", "cold (s)", ".3f"),
    ("warm_seconds", "warm (s)", ".3f"),
    ("cpu_difference", "against the CPU", ".1e"),
    ("cpu_cold_seconds", "CPU cold (s)", ".3f"),
    ("cpu_warm_seconds", "CPU warm (s)", ".3f"),
)


@click.command(cls=Command)
@options.device
@options.as_json
def doctor(device: str | None, as_json: bool) -> None:
    """Show the devices and versions; check and time the numerics.

    It shows the memory of each device, and whether the compiled kernel is in use. Four checks then
    run on the device, and on an accelerator are also compared with a run on the CPU.

    The first scans the paper's matrix at 65,536 energies by the continued fraction, against the
    dense resolvent. The others take three displaced oscillators, whose states are known, and whose
    17,576 sparse rows are enough for the vectors to be on the device: Q at 16 complex energies from
    a chain of depth 60 with d = 4, the four lowest levels by Lanczos, and H_eff with d = 4 by
    Davidson.

    Each check runs twice. The cold time includes compiling, or reading the compilation cache; the
    warm time does not. A check fails if it raises, does not converge, or differs by more than 1e-9
    of the largest value (1e-3 with JAX_ENABLE_X64=0). Standard error then has a 'Failed:' line with
    the cause, and the exit status is 1.

    \b
    Examples:
      qbox-jax doctor
      qbox-jax doctor --device gpu:1 --json
    """
    import jax

    from ..base.devices import current_device, device_memory, host_memory
    from .checks import checks

    with options.on_device(device):
        chosen = current_device()
    cpus = _cpus()
    precision = "double" if jax.config.values["jax_enable_x64"] else "single"
    report: dict[str, Any] = {
        "versions": _versions(),
        "devices": [
            {"name": _name(one), "kind": one.device_kind, "memory": device_memory(one)}
            for one in _distinct([*jax.local_devices(), chosen, *cpus])
        ],
        "device": _name(chosen),
        "host_memory": host_memory(),
        "kernel": _kernel(),
        "precision": precision,
        "tolerance": TOLERANCES[precision],
    }
    if not as_json:  # at once, in case a faulty driver ends the process
        for table in _machine_tables(report):
            print_table(table)
            click.echo()
        click.echo(printable(_kernel_line(report["kernel"])) + "\n")
    cpu = cpus[0] if cpus and chosen.platform != "cpu" else None
    with working("Checking"):
        results = [_run(check, chosen, cpu, report["tolerance"]) for check in checks()]
    report |= {"checks": results, "passed": all(result["passed"] for result in results)}
    if as_json:
        print_json(report)
    else:
        print_table(_check_table(report))
    for result in results:
        if not result["passed"]:
            line = f"Failed: {result['name']} on {report['device']}: {result['failure']}"
            click.echo(printable(line), err=True)
    if not report["passed"]:
        raise click.exceptions.Exit(NOT_CONVERGED)


def _cpus() -> list[jax.Device]:
    import jax

    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return []


def _distinct(devices: list[jax.Device]) -> list[jax.Device]:
    return list({_name(device): device for device in devices}.values())


def _name(device: jax.Device) -> str:
    """As --device takes it."""
    import jax

    return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"


def _versions() -> dict[str, str]:
    """Of what computes, with JAX's plugins for accelerators."""
    versions = {"qbox-jax": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    plugins = (entry.dist for entry in metadata.entry_points(group="jax_plugins"))
    return versions | {plugin.name: plugin.version for plugin in plugins if plugin is not None}


def _kernel() -> dict[str, Any]:
    from ..base import kernel

    library = kernel.library()
    return {
        "instruction_set": library and library.name,
        "threads": library and library.threads,
        "absence": kernel.absence(),
    }


def _kernel_line(report: dict[str, Any]) -> str:
    from ..base.kernel import LOSS

    if report["absence"]:
        return f"The compiled kernel is not in use: {report['absence']}. {LOSS}."
    return f"Compiled kernel: {report['instruction_set']}, threads: {report['threads']}"


def _run(
    check: Check, device: jax.Device, cpu: jax.Device | None, tolerance: float
) -> dict[str, Any]:
    """The figures of a check. Those that were not measured are None."""
    result: dict[str, Any] = {"name": check.name} | {key: None for key, *_ in _FIGURES}
    failure, where = None, ""
    try:
        found, result["cold_seconds"], result["warm_seconds"] = _timed(check, device)
        result["error"] = _difference(found, check.expected)
        if cpu is not None:
            where = "the comparison on the CPU raised "
            on_cpu, result["cpu_cold_seconds"], result["cpu_warm_seconds"] = _timed(check, cpu)
            result["cpu_difference"] = _difference(found, on_cpu[-1])
    except Exception as error:  # whatever a driver raises, the other checks should still run
        failure = f"{where}{type(error).__name__}: {error}"
    for key, reference in ("error", "the exact value"), ("cpu_difference", "the CPU's result"):
        if failure is None and result[key] is not None and not result[key] <= tolerance:
            failure = f"it differs from {reference} by {result[key]:.1e}; {tolerance:g} is allowed"
    return result | {"passed": failure is None, "failure": failure}


def _timed(check: Check, device: jax.Device) -> tuple[Any, float, float]:
    """The results of two runs, stacked, and their seconds with and without compiling."""
    import jax
    import numpy as np

    results, seconds = [], []
    jax.clear_caches()
    with jax.default_device(device):
        for _ in range(2):
            start = time.perf_counter()
            results.append(np.asarray(check.compute()))
            seconds.append(time.perf_counter() - start)
    return np.stack(results), seconds[0], seconds[1]


def _difference(found: Any, expected: Any) -> float:
    return float(abs(found - expected).max() / abs(expected).max())


def _machine_tables(report: dict[str, Any]) -> tuple[Table, Table]:
    from ..base.report import Table, cells
    from ..base.sizes import UNREPORTED_MEMORY
    from ..operators.resources import in_words

    versions, devices = report["versions"], report["devices"]
    assumed = [x["memory"] == UNREPORTED_MEMORY and x["kind"] != "cpu" for x in devices]
    columns = {
        "device": [device["name"] for device in devices],
        "kind": [device["kind"] for device in devices],
        "memory": [
            in_words(x["memory"]) + " (assumed)" * a for x, a in zip(devices, assumed, strict=True)
        ],
        "in use": cells([device["name"] == report["device"] for device in devices]),
    }
    return (
        Table("Versions", {name: [version] for name, version in versions.items()}),
        Table(f"Devices, on a host with {in_words(report['host_memory'])}", columns),
    )


def _check_table(report: dict[str, Any]) -> Table:
    from ..base.report import Table, cells

    results = report["checks"]
    columns = {"check": [result["name"] for result in results]}
    for key, heading, spec in _FIGURES:
        values = [result[key] for result in results]
        if any(value is not None for value in values):
            columns[heading] = ["" if value is None else format(value, spec) for value in values]
    columns["passed"] = cells([result["passed"] for result in results])
    return Table(f"Checks on {report['device']}, in {report['precision']} precision", columns)
