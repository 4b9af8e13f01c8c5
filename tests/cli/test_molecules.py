from pathlib import Path

import pytest
from numpy.testing import assert_allclose


@pytest.fixture(autouse=True)
def _dimer(_isolated):
    """Two sites with t = 1 and U = 3, whose levels are -1, 0, 3 and 4."""
    Path("dimer").write_text("&FCI NORB=2,NELEC=2/\n3 1 1 1 1\n3 2 2 2 2\n-1 2 1 0 0\n0 0 0 0 0\n")


def test_solve_reports_the_spin(run, run_json):
    result = run_json("solve dimer")
    assert_allclose(result["energies"], [-1, 0, 3, 4], atol=1e-12)
    assert_allclose(result["s_squared"], [0, 2, 0, 0], atol=1e-12)
    assert run_json("solve dimer --electrons 3 --sz -1/2")["particles"] == [1, 2]
    assert "2.0000" in run("solve dimer --sz 1").stdout


def test_solve_resolves_the_spins_of_a_degenerate_level(run, run_json):
    Path("apart").write_text("&FCI NORB=2,NELEC=2/\n3 1 1 1 1\n3 2 2 2 2\n0 0 0 0 0\n")
    assert sorted(run_json("solve apart --lowest 2")["s_squared"]) == [0, 2]
    cut = run("solve apart --model-space 1")
    assert "mixed" in cut.stdout
    assert "degenerate set" in cut.stderr


def test_the_other_commands_take_it(run, run_json):
    matrix = run_json("heff dimer --model-space 1,2")["matrix"]
    assert_allclose(abs(matrix[0][1]), 0.5)
    run("chain dimer --model-space 1,2 --depth 2 -o chain.npz")
    assert_allclose(run_json("solve chain.npz --lowest 1")["energies"], [-1])
    assert "--sz cannot be used" in run("solve chain.npz --sz 0", status=2).stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve dimer --sz 1/0", "not a number such as"),
        ("solve dimer --sz 1/2", "2 electrons cannot have S_z = 0.5"),
        ("heff dimer", "holds a molecule"),
        ("solve sdi-p --nucleus 6Li --electrons 2", "--electrons cannot be used with --nucleus"),
    ],
)
def test_bad_options(run, line, message):
    assert message in run(line, status=2).stderr
