"""--overlap in the commands that take a matrix."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose


@pytest.fixture
def levels(H):
    S = np.diag(np.linspace(1, 3, 20)) + 0.1
    np.save("S.npy", S)
    np.save("singular.npy", np.ones((20, 20)))
    np.savez("both.npz", F=H, S=S)
    return scipy.linalg.eigvalsh(H, S)


@pytest.mark.parametrize(
    "files",
    [
        "H.npy --overlap S.npy",
        "both.npz --key F --overlap-key S",
        "H.npy --overlap both.npz --overlap-key S",
    ],
)
def test_solve(run_json, levels, files):
    assert_allclose(run_json(f"solve {files}")["energies"], levels, atol=1e-12)


def test_heff_scan_and_chain(run, run_json, levels):
    given = "H.npy --overlap S.npy --model-space 0,1"
    assert_allclose(run_json(f"heff {given} --states lowest")["energies"], levels[:2])
    assert_allclose(run_json(f"scan {given} --points 9")["levels"]["energy"], levels)
    run(f"chain {given} --depth 2 -o short.npz")
    extend = "chain H.npy --extend short.npz --depth 20 -o long.npz"
    assert "--overlap" in run(extend, status=2).stderr
    run(f"{extend} --overlap S.npy")
    assert_allclose(run_json("solve long.npz")["energies"], levels)


def test_errors_name_the_flag(run, run_json, levels, H):
    assert "--overlap-key" in run("solve H.npy --overlap both.npz", status=2).stderr
    assert "without --overlap" in run("solve H.npy --overlap-cutoff 1e-8", status=2).stderr
    assert "--overlap-cutoff" in run("solve H.npy --overlap singular.npy", status=2).stderr
    cut = run_json("solve H.npy --overlap singular.npy --overlap-cutoff 1e-8")
    assert_allclose(cut["energies"], [H.mean()])
    run("solve H.npy --overlap S.npy --states S.npy", status=2)
