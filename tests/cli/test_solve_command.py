import numpy as np
import pytest
from numpy.testing import assert_allclose

from qbox_jax.solvers.plan import SOLVERS


def test_levels_and_states(run_json, H):
    result = run_json("solve H.npy --lowest 3 --states psi.npy")
    assert set(result) == {"energies", "weights", "residuals", "converged", "notes"}
    assert_allclose(result["energies"], np.linalg.eigvalsh(H)[:3], atol=1e-10)
    states = np.load("psi.npy")
    assert_allclose(H @ states, states * result["energies"], atol=1e-8)
    assert_allclose(states.T @ states, np.eye(3), atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers(run_json, H, solver):
    result = run_json("solve H.npy --lowest 3 --solver", solver)
    assert_allclose(result["energies"], np.linalg.eigvalsh(H)[:3], atol=1e-10)
    assert result["solver"] == ("dense" if solver == "auto" else solver)
    assert isinstance(result["products"], int)


def test_a_saved_chain_takes_no_other_solver(run, H):
    run("chain H.npy --model-space 0,1 --depth 9 -o chain.npz")
    assert "solver" in run("solve chain.npz --solver davidson", status=2).stderr


def test_negative_window(run_json, H):
    exact = np.linalg.eigvalsh(H)
    result = run_json("solve H.npy --model-space 0,1 --window -6 -1e-3")
    assert_allclose(result["energies"], exact[(exact > -6) & (exact < -1e-3)], atol=1e-10)


def test_empty_window(run, H):
    assert "0 levels" in run("solve H.npy --window 100 101").stdout


def test_table_keeps_its_digits_on_a_narrow_terminal(run, H, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    assert f"{np.linalg.eigvalsh(H)[0]:.12g}"[:-1] in run("solve H.npy --lowest 1").stdout


@pytest.mark.parametrize("space", ["0-2,7", "0, 1,2,7", "indices.txt", "vectors.npy"])
def test_ways_to_give_a_model_space(run_json, H, space):
    np.savetxt("indices.txt", [0, 1, 2, 7], fmt="%d")
    np.save("vectors.npy", np.eye(20)[:, [0, 1, 2, 7]])
    weights = (np.linalg.eigh(H)[1][[0, 1, 2, 7]] ** 2).sum(axis=0)
    assert_allclose(run_json("solve H.npy --model-space", space)["weights"], weights, atol=1e-9)


def test_one_vector_as_the_model_space(run_json, H):
    energies, states = np.linalg.eigh(H)
    np.save("vector.npy", states[:, 3] + states[:, 5])
    assert_allclose(run_json("solve H.npy --model-space vector.npy")["energies"], energies[[3, 5]])


def test_triangle_and_key(run_json, H):
    np.savez("two.npz", upper=np.triu(H), other=np.eye(3))
    result = run_json("solve two.npz --key upper --triangle")
    assert_allclose(result["energies"], np.linalg.eigvalsh(H), atol=1e-10)


def test_not_converged(run, run_json, H):
    line = "solve H.npy --model-space 0 --lowest 2 --depth 3"
    assert "not converged" in run(line, status=1).stderr
    assert run_json(line, status=1)["converged"] == [False, False]
