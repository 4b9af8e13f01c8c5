import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import qbox_jax as qj


@pytest.fixture
def saved(run, H):
    run("chain H.npy --model-space 0,1 --depth 4 -o short.npz")


def test_a_chain_is_extended_and_serves_every_command(run, run_json, H, saved):
    facts = run_json("chain H.npy --extend short.npz --depth 50 -o whole.npz --no-vectors")
    shape = {"size": 20, "dimension": 2, "depth": 9, "ranks": [2] * 9}
    assert facts == shape | {"exhausted": True, "converged": True}
    assert Path("whole.npz").stat().st_size < Path("short.npz").stat().st_size
    os.remove("H.npy")
    exact = np.linalg.eigvalsh(H)
    np.testing.assert_allclose(run_json("solve whole.npz")["energies"], exact, atol=1e-11)
    matrix = run_json("heff whole.npz --states lowest")["matrix"]
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix), exact[:2], atol=1e-11)
    scan = run_json("scan whole.npz --points 2 --window", exact[0], exact[-1])
    # At a level, one branch of the Z box equals the energy.
    assert abs(np.array(scan["F"]) - exact[[0, -1], None]).min(axis=1).max() < 1e-8
    assert "ends at depth 4" in run("solve short.npz --depth 9", status=1).stderr


def test_a_window_sets_the_depth(run_json, H):
    line = "chain H.npy --model-space 0,1 --window -2 2 --eta 40 --tol 1e-6 -o c.npz"
    facts = run_json(line)
    assert facts["converged"]
    E = 1 + 40j
    exact = H[:2, :2] + H[:2, 2:] @ np.linalg.solve(E * np.eye(18) - H[2:, 2:], H[2:, :2])
    np.testing.assert_allclose(qj.qbox(qj.load_chain("c.npz"), E), exact, atol=1e-6)
    assert not run_json(f"{line} --depth 1", status=1)["converged"]
    assert qj.load_chain("c.npz").depth == 1


@pytest.mark.parametrize(
    "line", ["solve H.npy", "heff H.npy", "scan H.npy --points 2", "chain H.npy --depth 9 -o c.npz"]
)
def test_shared_options_reach_the_run(run, H, line):
    line += " --model-space 0,1"
    assert "memory limit" in run(f"{line} --memory 100", status=2).stderr
    for _ in range(2):
        run(f"{line} --precision single --memory 1GB --checkpoint run.npz")
    chain = qj.load_chain("run.npz")
    assert chain.exhausted
    assert chain.diagonal.dtype == np.float32
    assert "single precision" in run(f"{line} --checkpoint run.npz", status=2).stderr


def test_device(run, H, monkeypatch):
    seen, load = [], qj.load

    def watched(*arguments, **options):
        seen.append(jax.config.jax_default_device)
        return load(*arguments, **options)

    def absent(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(qj, "load", watched)
    run("solve H.npy --device cpu:0")
    assert seen == jax.devices("cpu")[:1]
    monkeypatch.setattr(jax, "local_devices", absent)
    assert "qbox-jax[cuda]" in run("solve H.npy --device gpu", status=2).stderr
    assert "no TPU" in run("solve H.npy --device tpu:1", status=2).stderr


BUILD = "chain H.npy --model-space 0"
GROW = "chain H.npy --extend short.npz"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("chain H.npy --depth 3 -o c.npz", "--model-space"),
        (f"{BUILD} -o c.npz", "--depth K or --window"),
        (f"{BUILD} --depth 3 -o c.txt", ".npz"),
        (f"{BUILD} --depth 3 --eta 1 -o c.npz", "--eta"),
        (f"{BUILD} --window 0 1 --eta nan -o c.npz", "--eta"),
        (f"{BUILD} --window 0 inf -o c.npz", "finite"),
        (f"{BUILD} --depth 3 -o H.npy", "overwrite the input"),
        (f"{BUILD} --depth 3 -o c.npz --checkpoint H.npy", "overwrite the input"),
        (f"{BUILD} --depth 3 -o c.npz --checkpoint ./c.npz", "overwrite the checkpoint"),
        (f"{BUILD} --depth 3 -o c.npz --checkpoint short.npz", "another model space"),
        (f"{GROW} --depth 9 -o short.npz", "overwrite the input"),
        (f"{GROW} --depth 9 -o c.npz --checkpoint short.npz", "overwrite the input"),
        (f"{GROW} --depth 9 -o c.npz --model-space 0,1", "--model-space"),
        (f"{GROW} --depth 2 -o c.npz", "depth 4 already"),
        (f"{GROW} -o c.npz", "needs --depth"),
        ("chain other.npy --extend short.npz --depth 9 -o c.npz", "short.npz: this chain was made"),
        ("chain short.npz --model-space 0 --depth 3 -o c.npz", "a saved chain"),
        ("solve short.npz --model-space 0,1", "--model-space"),
        ("solve short.npz --states psi.npy", "--states needs H"),
        ("heff short.npz --checkpoint run.npz", "--checkpoint"),
        ("heff H.npy", "--model-space"),
        ("scan short.npz -o short.npz", "overwrite the input"),
        ("scan cut.npz", "cut.npz: the .npz file is damaged"),
        ("solve H.npy --checkpoint H.npy", "overwrite the input"),
        ("solve H.npy --memory lots", "2GB"),
        ("solve H.npy --device abacus", "cpu, gpu or tpu"),
        ("solve H.npy --device cpu:99", "the last such device"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(run, H, saved, line, cause):
    np.save("other.npy", 2 * H)
    Path("cut.npz").write_bytes(Path("short.npz").read_bytes()[:999])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(line, "--json", status=2)
    assert cause in result.stderr
    assert not result.stdout
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


ON_TERMINAL = """
from qbox_jax.base import progress
from qbox_jax.cli import main
progress._PATIENCE = -1
main("chain H.npy --model-space 0,1 --depth 4 -o c.npz --json".split())
"""


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_shows_one_bar(H):
    reader, terminal = os.openpty()
    environment, shown = os.environ | {"TERM": "xterm", "COLUMNS": "100"}, b""
    command = [sys.executable, "-c", ON_TERMINAL]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as job:
        os.close(terminal)
        try:
            while chunk := os.read(reader, 4096):
                shown += chunk
        except OSError:  # how Linux reports that the other end has closed
            pass
        os.close(reader)
        assert job.stdout.read().startswith(b'{"size": 20')
    assert b"Tridiagonalising: depth 4" in shown
    # Each bar hides the cursor when it starts, and shows it when it ends.
    assert re.findall(rb"\x1b\[\?25([lh])", shown) == [b"l", b"h"] * 2
