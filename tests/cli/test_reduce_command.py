from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from qbox_jax import nuclear


def test_file_has_the_two_nucleon_levels_and_comparison(run_json):
    line = "reduce sdi-sd --keep 0d5/2,1s1/2 -o small.snt --compare 19O --levels 2 --plot 19O.png"
    found = run_json(line)
    assert (found["mass"], found["converged"], len(found["orbits"])) == (18, True, 4)
    small, full = (run_json(f"shell {name} 18O --levels 3") for name in ("small.snt", "sdi-sd"))
    assert_allclose(small["energies"], full["energies"], atol=1e-6)
    pair = next(one for one in found["channels"] if (one["nucleons"], one["two_j"]) == ("nn", 0))
    assert_allclose(pair["energies"][0], full["energies"][0], atol=1e-6)
    spaces = {"full": "sdi-sd", "reduced": "small.snt", "truncated": "sdi-sd --limit 0d3/2=0"}
    for name, source in spaces.items():
        exact = run_json(f"shell {source} 19O --levels 2")["energies"]
        assert_allclose(found["compare"][name]["energies"], exact, atol=1e-6)
    assert Path("19O.png").stat().st_size


def test_table_notes_and_names_as_text(run):
    force = nuclear.pairing("n1s1/2,n0g9/2", energies=[0, 1], core=(8, 8))
    name = "[b]$x^$\n1 2.snt"
    nuclear.write_interaction(name, force.replace(scaling=(18.0, -0.3)))
    line = "reduce --keep 1s1/2 --states lowest --mass 20 --compare 18O -o out.snt --plot out.svg"
    result = run(line, name)
    assert "nn 0+: intruder" in result.stderr
    assert "--mass 18" in result.stderr
    assert "truncated" in result.stdout
    assert len(nuclear.load_interaction("out.snt").orbits) == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--keep 0f7/2 -o out.snt", "no orbit"),
        ("--keep 0p3/2 -o full.snt", "overwrite"),
        ("--keep 0p3/2 -o out.int", ".snt"),
        ("--keep 0p3/2 --plot out.png", "without --compare"),
        ("--keep 0p3/2 --compare 14N -o out.snt", "in the kept orbits"),
    ],
)
def test_bad_input(run, line, cause):
    nuclear.write_interaction("full.snt", nuclear.built_in("sdi-p"))
    before = Path("full.snt").read_bytes()
    assert cause in run(f"reduce full.snt {line}", status=2).stderr
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"full.snt": before}
