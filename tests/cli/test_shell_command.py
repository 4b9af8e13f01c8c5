import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qbox_jax import nuclear


def dense(name, nucleus, **basis):
    H = nuclear.hamiltonian(nuclear.built_in(name), nucleus, **basis)
    return H @ np.eye(H.size), H.occupations


def test_levels_states_and_plot(run):
    result = run("shell sdi-sd f-19 --levels 4 --states psi.npy --plot levels.svg --json")
    found, (H, _) = json.loads(result.stdout), dense("sdi-sd", "19F")
    assert set(found) == {field.name for field in dataclasses.fields(nuclear.Levels)} - {"states"}
    assert_allclose(found["energies"], np.linalg.eigvalsh(H)[:4], atol=1e-6)
    states = np.load("psi.npy")
    assert_allclose(states.T @ H @ states, np.diag(found["energies"]), atol=1e-6)
    assert "dimension 128" in result.stderr
    assert "memory" in result.stderr
    assert "<svg" in Path("levels.svg").read_text()


def test_table_and_basis_options(run, run_json):
    assert "7/2-" in run("shell sdi-pf 41Ca").stdout
    found = run_json("shell sdi-pf 43Ca --parity=-1 --two-m 15 --limit 0f7/2>=1 --limit 0f7/2=3")
    assert (found["dimension"], found["two_j"], found["parity"]) == (1, [15], -1)


def test_isospin_file_with_its_orbits(run_json):
    Path("f.sps").write_text("iso\n1\n0 3 3.5 1\n")
    Path("f.int").write_text("1 -8.0\n1 1 1 1 0 1 -3.0\n")
    found = run_json("shell f.int 42Ca --sp f.sps --core 20,20 --levels 1")
    assert_allclose(found["energies"], [-19])


def test_not_converged(run_json):
    assert not all(run_json("shell sdi-sd 19F --levels 2 --depth 2", status=1)["converged"])


def test_a_nucleus_in_its_lowest_configurations(run, run_json):
    H, occupations = dense("sdi-pf", "43Ca")
    rows, source = np.flatnonzero(occupations[:, 4] == 3), "sdi-pf --nucleus 43Ca"
    energies, states = np.linalg.eigh(H)
    assert_allclose(run_json(f"solve {source} --lowest 3")["energies"], energies[:3], atol=1e-9)
    source += " --model-space 0f7/2=3"
    # Each J occurs once in (7/2)^3, so the best states are those of the largest weights.
    chosen = np.argsort((states[rows] ** 2).sum(axis=0))[-len(rows) :]
    left, _, right = np.linalg.svd(states[np.ix_(rows, chosen)])
    exact = left @ right * energies[chosen] @ (left @ right).T
    assert_allclose(run_json(f"heff {source}")["matrix"], exact, atol=1e-8)
    grid, rest = "--window -27.1 -24.3 --points 3", np.delete(np.arange(len(H)), rows)
    run(f"chain {source} --depth 100 -o chain.npz")
    for scan in run_json(f"scan {source} {grid}"), run_json(f"scan chain.npz {grid}"):
        for E, F in zip(scan["energies"], scan["F"], strict=True):
            X = np.linalg.solve(
                E * np.eye(len(rest)) - H[np.ix_(rest, rest)], H[np.ix_(rest, rows)]
            )
            Q, Q1 = H[np.ix_(rows, rows)] + H[np.ix_(rows, rest)] @ X, -X.T @ X
            Z = np.linalg.solve(np.eye(len(rows)) - Q1, Q - E * Q1)
            assert_allclose(F, np.sort(np.linalg.eigvals(Z).real), atol=1e-8)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("shell absent.snt 20Ne", "sdi-sd"),
        ("shell sdi-sd 48Ca", "outside the valence space"),
        ("shell sdi-sd neon", "not a nucleus"),
        ("shell sdi-sd 20Ne --parity=-1", "no state"),
        ("shell sdi-sd 20Ne --two-m 1", "even"),
        ("shell sdi-sd 20Ne --limit 0d5/2", "not a limit"),
        ("shell sdi-sd 20Ne --core 8,8", "built in"),
        ("shell H.npy 20Ne --core 16", "--core"),
        ("shell sdi-pf 56Ni --memory 8GB", "1,087,455,228"),
        ("shell H.npy 20Ne --states H.npy", "overwrite"),
        ("shell x.int 20Ne --sp H.npy --checkpoint H.npy", "overwrite"),
        ("solve x.int --nucleus 20Ne --sp H.npy --states H.npy", "overwrite"),
        ("solve sdi-sd", "--nucleus is needed"),
        ("solve usdb.snt", "--nucleus is needed"),
        ("solve H.npy --parity=+1", "without --nucleus"),
        ("solve sdi-sd --nucleus 18O --triangle", "with --nucleus"),
        ("heff sdi-sd --nucleus 18O", "--model-space is needed"),
        ("heff sdi-sd --nucleus 18O --model-space 0d5/2=3", "no basis state"),
    ],
)
def test_bad_input(run, H, line, cause):
    result = run(line, "--json", status=2)
    assert cause in result.stderr
    assert not result.stdout
    assert [path.name for path in Path().iterdir()] == ["H.npy"]
