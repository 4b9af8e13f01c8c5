import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qbox_jax import nuclear

SD = nuclear.built_in("sdi-sd")


def test_moments_transitions_and_their_files(run, run_json):
    line = "shell sdi-sd 18F --levels 3 --moments --transitions e2,M1 --densities --charges 1,0"
    found, levels = run_json(f"{line} -o out.json --plot out.svg"), nuclear.levels(SD, "18F", 3)
    assert found == json.loads(Path("out.json").read_text())
    assert_allclose(found["Q"], nuclear.moments(levels, charges=(1, 0)).Q)
    for entry, kind in zip(found["transitions"], ["E2", "M1"], strict=True):
        assert_allclose(entry["B"], nuclear.transitions(levels, kind, charges=(1, 0)).B, atol=1e-12)
        assert np.shape(entry["densities"]) == (3, 3, 6, 6)
    assert "B(E2) =" in Path("out.svg").read_text()
    printed = run(f"{line} -o out.csv").stdout
    rows = list(csv.reader(Path("out.csv").read_text().splitlines()))
    assert ["# Moments of 18F"] in rows
    assert all(cell.removeprefix("# ") in printed for row in rows for cell in row)


def test_both_parities_by_default(run, run_json):
    """One neutron, whose ground state has negative parity."""
    nuclear.write_interaction("h.snt", nuclear.pairing("0p1/2,1s1/2", energies=[0, 3], core=(6, 6)))
    result = run("shell h.snt 13C --transitions E1 --states psi.npy --plot out.png")
    lines = [line.split() for line in result.stdout.splitlines()]
    assert [line[1:3] for line in lines[3:5]] == [["0.000", "1/2-"], ["3.000", "1/2+"]]
    assert "--beta-cm" in result.stdout
    assert np.load("psi.npy").shape == np.load("psi.1.npy").shape == (1, 1)
    found = run_json("shell h.snt 13C --transitions E1 --beta-cm 10 --levels 1")
    assert [(x["parity"], x["energies"]) for x in (found, *found["others"])] == [
        (1, [3]),
        (-1, [0]),
    ]
    assert [(x["initial"], x["final"]) for x in found["transitions"]] == [(0, 1), (1, 0)]
    assert found["notes"] == []
    assert "others" not in run_json("shell h.snt 13C --parity=+1")


def test_an_yrast_band(run_json):
    found = run_json("shell sdi-sd 18O --two-j 8,4 --levels 1 --transitions E2")
    whole = nuclear.levels(SD, "18O", 14)
    i, f = whole.two_j.index(8), whole.two_j.index(4)
    assert_allclose(found["energies"] + found["others"][0]["energies"], whole.energies[[i, f]])
    (down,) = [x["B"] for x in found["transitions"] if (x["initial"], x["final"]) == (0, 1)]
    assert_allclose(down, nuclear.transitions(whole, "E2").B[f, i])


def test_scaling_is_given_or_missed(run, run_json):
    Path("f.sps").write_text("iso\n1\n0 3 3.5 1\n")
    Path("f.int").write_text("1 0.0\n1 1 1 1 0 1 -3.0\n")
    line = "shell f.int 42Ca --core 20,20 --levels 1"
    assert "--scaling" in run(line).stderr
    assert_allclose(run_json(f"{line} --scaling 21,-1")["energies"], [-1.5])


def test_decay_of_a_mirror_nucleus(run, run_json):
    """For one nucleon in d5/2, B(F) is 1 and B(GT) is (j + 1) / j."""
    (found,) = run_json("decay sdi-sd 17F 17O --quenching 0.5 --plot out.png")["daughter"]
    assert_allclose([found["B_F"][0], found["B_GT"][0]], [[1], [0.35]])
    assert_allclose(found["log_ft"][0], np.log10(6144 / (1 + 0.35 * 1.2754**2)))
    assert found["log_ft"][1] == [None]
    assert "log ft" in run("decay sdi-sd 17F 17O").stdout


@pytest.mark.parametrize("nuclei", ["17O 16O", "16O 17O"])
def test_transfer_of_one_nucleon(run, run_json, nuclei):
    assert_allclose(run_json(f"decay sdi-sd {nuclei}")["daughter"][0]["C2S"]["n0d5/2"][0], [1])
    assert "n0d5/2" in run(f"decay sdi-sd {nuclei}").stdout.partition("Spectroscopic")[2]


def test_strength(run_json):
    found = run_json("strength sdi-sd 18O GT- --window -5 5 --points 3 --plot out.png -o out.csv")
    exact = nuclear.strength_function(SD, nuclear.levels(SD, "18O", 1), "GT", [-5, 0, 5])
    assert_allclose([found["total"], *found["strength"]], [6, *exact.strength])


def test_reduce_compares_operators(run, run_json):
    line = "reduce sdi-sd --keep 0d5/2,1s1/2 --compare 18O --levels 2 --transitions E2"
    (found,) = run_json(line)["transitions"]
    assert_allclose(found["effective"], found["full"])
    assert found["bare"][0][1] < found["full"][0][1]
    assert "best matched by charges" in run(line).stdout


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("shell sdi-sd 18O --transitions GT", "decay"),
        ("shell sdi-sd 18O --transitions E1", "parity"),
        ("shell sdi-sd 18O --charges 1,0", "without --transitions"),
        ("shell sdi-sd 18O --moments --gs 5", "two numbers"),
        ("shell sdi-sd 18O --two-j 3/2", "twice a J"),
        ("shell sdi-sd 18O --two-j 12", "no state"),
        ("shell sdi-sd 18O --beta-cm nan", "beta_cm"),
        ("shell sdi-sd 18O --scaling 18,-0.3", "built in"),
        ("shell sdi-sd 18O -o out.txt", ".json"),
        ("decay sdi-sd 18O 18Ne", "neither"),
        ("decay sdi-sd 18O 18N", "outside the valence space"),
        ("strength sdi-sd 18O XY", "not a kind"),
        ("reduce sdi-sd --keep 0d5/2 --transitions E2", "without --compare"),
    ],
)
def test_bad_input(run, line, cause):
    result = run(line, status=2)
    assert cause in result.stderr
    assert not result.stdout
    assert not list(Path().iterdir())
