import shutil

import matplotlib.image
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal


def test_values_in_every_format(run, run_json, H):
    line = "scan H.npy --model-space 0,1 --window -2 -1 --points 5 --f0 2 --delta 0.1"
    result = run_json(line, "-o", "scan.npz")
    assert result["energies"] == [-2, -1.75, -1.5, -1.25, -1]
    for E, F in zip(result["energies"], result["F"], strict=True):
        G = np.linalg.inv(E * np.eye(18) - H[2:, 2:])
        Q, Q1 = H[:2, :2] + H[:2, 2:] @ G @ H[2:, :2], -H[:2, 2:] @ G @ G @ H[2:, :2]
        Z = np.linalg.solve(np.eye(2) - Q1, Q - E * Q1)
        assert_allclose(F, np.sort(np.linalg.eigvals(Z)), atol=1e-9)
    with np.load("scan.npz") as saved:
        assert set(saved) == {"energies", "F", "dF", "g", "f"}
        for name in saved:
            assert_array_equal(saved[name], result[name])
        g = ((saved["F"] - saved["energies"][:, None]) / 2) ** 2 + saved["dF"] ** 2
    assert_allclose(result["f"], 1 / (g**2 + 0.01))
    run(line, "-o", "scan.csv")
    table = np.genfromtxt("scan.csv", delimiter=",", names=True)
    assert_array_equal(table["dF_2"], np.array(result["dF"])[:, 1])


def test_default_window_holds_the_spectrum(run_json, H):
    energies = run_json("scan H.npy --model-space 0,1 --points 5")["energies"]
    low, *_, high = np.linalg.eigvalsh(H)
    assert low - 1 < energies[0] < low
    assert high < energies[-1] < high + 1


def test_lists_the_levels_that_the_grid_steps_over(run, run_json, H):
    exact = np.linalg.eigvalsh(H)
    line = f"scan H.npy --model-space 0,1 --points 2 --window {exact[2] - 1e-3} {exact[9] + 1e-3}"
    levels = run_json(line)["levels"]
    assert_allclose(levels["energy"], exact[2:10], rtol=0, atol=1e-12)
    assert all(levels["converged"])
    text = run(line).stdout
    assert "8 levels in this window" in text
    assert all(f"{energy:.13g}" in text for energy in levels["energy"])


def test_levels_of_a_cut_chain_are_not_called_converged(run_json, H):
    result = run_json("scan H.npy --model-space 0,1 --points 5 --depth 2")
    assert result["levels"]["converged"] == [False] * 6


def test_plot_with_an_awkward_file_name(run, H):
    name = "$\\frac{$ [red] 行列.npy"
    shutil.copy("H.npy", name)
    assert not run("scan --model-space 0,1 --points 5 --plot scan.png", name).stderr
    assert matplotlib.image.imread("scan.png").std() > 0


def test_says_when_the_chain_is_cut(run, H):
    assert "not exhausted" in run("scan H.npy --model-space 0,1 --points 5 --depth 2").stdout


@pytest.mark.slow
def test_large_matrix_gets_the_default_depth(run_json):
    hopping = scipy.sparse.eye_array(8193, k=1)
    scipy.sparse.save_npz("line.npz", (hopping + hopping.T).tocsr())
    result = run_json("scan line.npz --model-space 0 --points 5")
    assert (result["depth"], result["exhausted"]) == (2048, False)
    assert "depth 2048 was used" in result["notes"][0]
