import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from matrices import exact_effective
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    ("choice", "numbers"),
    [
        ("--states lowest", [0, 1]),
        ("--states 0,3", [0, 3]),
        ("--states 99.0", [18, 19]),
        ("--near -99", [0, 1]),
        ("--states 0,3 --non-hermitian", [0, 3]),
    ],
)
def test_choices(run_json, H, choice, numbers):
    result = run_json(f"heff H.npy --model-space 4,1 {choice}")
    hermitian = "--non-hermitian" not in choice
    assert_allclose(result["matrix"], exact_effective(H, [4, 1], numbers, hermitian), atol=1e-9)
    assert result.pop("hermitian") is hermitian
    assert result.pop("converged") is True
    diagnostics = {"weights", "residuals", "smallest_singular_value", "notes"}
    dressed = {"dressed", "dressed_weights", "dressed_ambiguous"}
    assert set(result) == {"matrix", "energies", *diagnostics, *dressed}


def test_dressed_levels(run, run_json):
    H = np.diag([2.0, 0.0, 1.0, 1.0, 9.0]) + 0.05 * (1 - np.eye(5))
    np.save("small.npy", H)
    levels, states = np.linalg.eigh(H)
    result = run_json("heff small.npy --model-space 0-3")
    assert_allclose(result["dressed"][:2], levels[[3, 0]], atol=1e-12)
    assert_allclose(result["dressed_weights"][:2], states[[0, 1], [3, 0]] ** 2, atol=1e-12)
    assert result["dressed_ambiguous"] == [False, False, True, True]
    text = run("heff small.npy --model-space 0-3").stdout
    assert all(x in text for x in ("state of P", f"{states[0, 3] ** 2:.6g}", "ambiguous"))


@pytest.mark.parametrize("solver", ["davidson", "lanczos"])
def test_solvers(run_json, H, solver):
    result = run_json("heff H.npy --model-space 4,1 --states lowest --solver", solver)
    assert_allclose(result["matrix"], exact_effective(H, [4, 1], [0, 1]), atol=1e-9)
    assert result["solver"] == solver
    assert result["products"] > 0


def test_table_and_files(run, run_json, H):
    line, exact = "heff H.npy --model-space 0,1 --states lowest", exact_effective(H, [0, 1], [0, 1])
    text = run(line, "-o", "out.npy").stdout
    assert f"{exact[0, 1]:.12g}"[:-2] in text
    assert "smallest singular value" in text
    assert run_json(line, "-o", "out.json") == json.loads(Path("out.json").read_text())
    run(line, "-o", "out.mtx")
    assert_allclose([np.load("out.npy"), scipy.io.mmread("out.mtx")], [exact] * 2, atol=1e-9)


def test_too_shallow(run_json, H):
    assert run_json("heff H.npy --model-space 0,1 --depth 2", status=1)["converged"] is False


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--states best", "--states must be"),
        ("--states 0,1,2", "2 different level numbers"),
        ("--states lowest --near 1", "only one"),
        ("--solver best", "--solver"),
        ("--near nan", "finite"),
        ("-o out.txt", "must end in"),
        ("-o H.npy", "overwrite"),
    ],
)
def test_bad_input(run, H, words, message):
    assert message in run(f"heff H.npy --model-space 0,1 {words}", status=2).stderr
