import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import qbox_jax as qj
from qbox_jax.cli import main
from qbox_jax.cli.output import print_json


@pytest.mark.parametrize("name", ["", *main.commands])
def test_help_has_an_example(run, name):
    assert f"qbox-jax {name}" in run(f"{name} --help").stdout.partition("Example")[2]


def test_help_imports_no_numerics():
    heavy = {"matplotlib", "optax", "scipy.linalg", "qbox_jax.chain", "qbox_jax.io"}
    code = f"import sys, qbox_jax.cli; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve absent.npy", "absent.npy"),
        ("solve wide.npy", "not square"),
        ("solve skew.npy", "Hermitian"),
        ("solve nan.npy", "row 2"),
        ("solve H.npy --model-space 0-2,1", "index 1 is repeated"),
        ("solve H.npy --model-space 20", "index 20"),
        ("solve H.npy --model-space -1", "index -1"),
        ("solve H.npy --model-space 0-999999999999", "out of range"),
        ("solve H.npy --model-space 3-1", "reversed"),
        ("solve H.npy --model-space 0,x", "'x'"),
        ("solve H.npy --model-space=", "empty"),
        ("solve H.npy --model-space twice.npy", "dependent"),
        ("solve H.npy --model-space short.npy", "not an index"),
        ("solve H.npy --window 1 -1", "reversed"),
        ("solve H.npy --window nan 1", "NaN"),
        ("solve H.npy --lowest 0", "--lowest"),
        ("solve H.npy --tol nan", "--tol"),
        ("solve H.npy --states H.npy", "overwrite"),
        ("solve H.npy --model-space twice.npy --states twice.npy", "overwrite"),
        ("solve absent.npy --states nowhere/psi.npy", "does not exist"),
        ("scan H.npy", "--model-space"),
        ("scan absent.npy --model-space 0 --points 1000000000000", "20,000,000"),
        ("scan H.npy --model-space 0-9 --points 10000000", "20,000,000"),
        ("scan H.npy --model-space 0 --window 0 inf", "finite"),
        ("scan H.npy --model-space 0 --delta 0", "--delta"),
        ("scan H.npy --model-space 0 -o scan.txt", ".csv or .npz"),
        ("scan H.npy --model-space 0 --plot scan.doc", ".png"),
        ("paper --output H.npy", "folder"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(run, H, line, cause):
    np.save("wide.npy", np.ones((2, 3)))
    np.save("skew.npy", [[1.0, 2.0], [3.0, 4.0]])
    np.save("nan.npy", [[1.0, 0.0], [0.0, np.nan]])
    np.save("twice.npy", np.ones((20, 2)))
    np.save("short.npy", [0.0, 0.5])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(line, "--json", status=2)
    assert cause in result.stderr
    assert not result.stdout
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 1 TB")])
def test_lack_of_memory_is_bad_input(run, monkeypatch, error):
    def load(*_, **__):
        raise error

    monkeypatch.setattr(qj, "load", load)
    assert "not enough memory" in run("solve H.npy", status=2).stderr


def test_warnings_are_one_line_notes_beside_clean_json(run, H):
    H[0, 1] += 1e-14
    np.savetxt("[bold]x.txt", H * (1 + 1e-7 * np.tri(20)), fmt="%.5f")
    result = run("solve [bold]x.txt --lowest 1 --json")
    assert result.stderr.startswith("Note: [bold]x.txt: ")
    assert result.stderr.count("\n") == 1
    assert len(json.loads(result.stdout)["energies"]) == 1


def test_file_names_are_plain_text(run):
    assert "[/red]\\x1b:smile:" in run("solve", "[/red]\x1b:smile:", status=2).stderr


def test_json_of_complex_and_infinite_values(capsys):
    print_json({"z": np.array([1 + 2j]), "x": np.array([[np.nan, 1]]), "ok": np.True_})
    expected = {"z": {"real": [1], "imag": [2]}, "x": [[None, 1]], "ok": True}
    assert json.loads(capsys.readouterr().out) == expected


def test_cache_folder(run, H, monkeypatch, tmp_path):
    run("solve H.npy")
    assert jax.config.jax_compilation_cache_dir == os.environ["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    run("solve H.npy")
    assert jax.config.jax_compilation_cache_dir == str(tmp_path / "qbox-jax")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "H.npy"))
    assert not run("solve H.npy").stderr
    assert jax.config.jax_compilation_cache_dir is None


def test_every_option_has_help():
    options = [x for command in main.commands.values() for x in command.params]
    assert [x.name for x in options if x.param_type_name == "option" and not x.help] == []
