import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from interaction_files import EDITS, QUICK, WAYS, mutated, result_or_none, save

from qbox_jax import InputError, InputWarning
from qbox_jax.nuclear import Excitation, Level, load_levels

PLAIN = "20Ne 2+ -38.725 0.01\nNe21 5/2- -46.5\nne21 2.5+ -45.25 0.5\n22Ne ? -50.5\n22Ne 4 -49.5\n"
HEADED = "nucleus J energy error\n" + PLAIN
LEVELS = [
    Level("20Ne", -38.725, 4, 1, 0.01),
    Level("21Ne", -46.5, 5, -1, None),
    Level("21Ne", -45.25, 5, 1, 0.5),
    Level("22Ne", -50.5, None, None, None),
    Level("22Ne", -49.5, 8, None, None),
]


@pytest.fixture
def read(tmp_path):
    return lambda content: load_levels(save(tmp_path, "levels.txt", content))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("levels")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("text", [PLAIN, HEADED], ids=["plain", "headed"])
def test_saved_another_way(read, way, text):
    assert read(WAYS[way](text)) == read(text) == LEVELS


@pytest.mark.parametrize(
    "text",
    [
        "20Ne 2 + -38.725 0.01",
        "²⁰Ne 2^+ -3.8725D1 1e-2  # a remark",
        "Ne-20, 2.0 +, -38.725, 0.01",
        "20Ne\t\t2+\t-38.725\t\t0.01",
        "Levels of 20Ne, 2024\n20Ne 2+ -38.725 0.01",
        "# good to 5 keV\n20Ne 2+ -38.725 0.01",
        "Error,Parity,Energy,Spin,Nuclide\n0.01,+1,-38.725,2,20Ne",
        "# nucleus J error energy\n20Ne 2+ 0.01 -38.725",
        ",nucleus,two_j,parity,energy,error\n0,20Ne,4,1,-38.725,0.01",
        "nucleus Jπ E (keV) dE [keV]\n20Ne 2+ -38725 10",
        "nucleus;J^pi;E/MeV;error_keV\n20Ne;2+;-38,725;10",
        'nucleus,J,"energy, keV",error in keV\n20Ne,2+,-38725,10',
        "nucleus\tJ\tparity\tenergy (MeV)\terror\n20Ne\t2+\t\t-38.725\t0.01",
        "nucleus J energy error\n20Ne 2+ -38.725 0.01\nnucleus J energy error",
    ],
)
def test_layouts(read, text):
    assert read(text) == LEVELS[:1]


def test_unknowns(read):
    assert read("20Ne ?- -1.5 ?\n20Ne,,-2.5,") == [
        ("20Ne", -1.5, None, -1, None),
        Level("20Ne", -2.5),
    ]
    assert read("energy nucleus\n-1.5 20Ne") == [Level("20Ne", -1.5)]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("nucleus,J,E(keV),error\n20Ne,2+,-38725,10", "line 1: the error is taken in keV"),
        ("nucleus,J,E,source,error\n20Ne,2+,-38.725,a b,0.01", "ignored columns: 'source'"),
        ("Kern Spin Energie Fehler\n20Ne 2+ -38.725 0.01", "line 1 names no known columns"),
        ("20Ne 2+ -38.725 0.01\n" * 2, "line 2 repeats line 1"),
    ],
)
def test_read_with_a_note(read, text, note):
    with pytest.warns(InputWarning, match=note):
        assert set(read(text)) == {LEVELS[0]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing", "holds no level"),
        ("nucleus J energy", "holds no level"),
        ("20Nx 0+ -40.5\n20Ne 2+ -38.5", "line 1: .* no element Nx"),
        ("Neon 0 -40.5\n20Ne 2+ -38.5", "line 1: 'Neon' is not a nucleus"),
        ("20Ne 0+ n/a\n20Ne 2+ -38.5", "line 1: 'n/a' is not a number"),
        ("20Ne 0 n/a\n20Ne 2+ -38.5", "line 1: 'n/a' is not a number"),
        ("20Ne 0 -40.5 from a paper\n20Ne 2+ -38.5", "line 1: has 6 cells"),
        ("20Ne -38.5", "line 1: has 2 cells"),
        ("20Ne -38.5 0.01", "line 1: '-38.5' is not a spin"),
        ("20Ne (2+) -38.5", "line 1: .* is not a spin"),
        ("21Ne 5+ -38.5", "line 1: J = 5 is impossible in 21Ne"),
        ("20Ne 5/2+ -38.5", "line 1: J = 2.5 is impossible in 20Ne"),
        ("20Ne 2 -1 3.5", "line 1: -1 may be a parity or an energy"),
        ("20Ne 2+ - -38.5", "line 1: the parity after J differs"),
        ("20Ne 2 -38.5 0.1 0.2", "line 1: '-38.5' is not a parity"),
        ("20Ne 2+ nan", "line 1: 'nan' is not a finite number"),
        ("20Ne 2+ -38.5 0", "line 1: the error '0' is not positive"),
        ("20Ne 2+ -38725", "line 1: .* beyond any nucleus"),
        ("20Ne,2+,-38,725", "line 1: '-38,725' may be one number or two"),
        ("20Ne 0+ -40.5\n20Ne 2+ -38,725", "line 2 has a comma .* line 1 a point"),
        ("# energies in keV\n18O 0+ -1200", "line 1 mentions keV"),
        ("nucleus J E(keV)\n20Ne 2+ -38,725", "line 2: .* thousands"),
        ("nucleus J E(eV)\n20Ne 2+ -38", "line 1: the unit 'eV'"),
        ("nucleus J Ex\n20Ne 2+ 1634", "line 2: .* not an excitation energy"),
        ("nucleus J Ex\n20Ne 2+ -1.6", "line 2: .* not an excitation energy"),
        ("nucleus J E unit\n20Ne 2+ 1.6 keV", "line 1: a column of units"),
        ("J energy\n2+ -38.5", "line 1: the header has no column named nucleus"),
        ("nucleus E energy\n20Ne 1.5 2.5", "line 1: .* two columns for the energy"),
        ("nucleus J energy\n20Ne 2+ -38.5 0.1", "line 2: has 4 cells"),
        ("nucleus J error energy\n20Ne 2+ -38.5", "line 2: has 3 cells"),
        ("nucleus,J,energy,error\n20Ne,2+,,0.1", "line 2: the energy is empty"),
    ],
)
def test_refused(read, text, message):
    with pytest.raises(InputError, match=f"levels.txt: {message}"):
        read(text)


LEVEL = st.builds(
    Level,
    st.just("21Ne"),
    st.floats(-2000, 2000),
    st.none() | st.sampled_from([1, 3, 21]),
    st.sampled_from([None, 1, -1]),
    st.none() | st.floats(1e-9, 10),
)


@settings(QUICK, max_examples=40)
@given(st.lists(LEVEL, min_size=1, max_size=4, unique=True), st.permutations(Level._fields))
def test_write_then_read(folder, levels, names):
    rows = [names, *([getattr(level, name) for name in names] for level in levels)]
    text = "".join(",".join("" if x is None else str(x) for x in row) + "\n" for row in rows)
    assert load_levels(save(folder, "levels.csv", text)) == levels


@QUICK
@given(st.sampled_from([PLAIN, HEADED, WAYS["semicolons"](HEADED)]), EDITS)
def test_mutated_files_give_a_result_or_an_input_error(folder, text, edits):
    levels = result_or_none(load_levels, save(folder, "m.txt", mutated(text, edits)))
    assert all(math.isfinite(level.energy) for level in levels or [])


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        ("nucleus J Ex dE(MeV)\n20Ne 0+ 0 0\n20Ne 2+ 1.634 0.01\n", [Excitation, Excitation]),
        ("nucleus,J,Ex (keV),error (keV)\n20Ne,0+,0,0\n20Ne,2+,1634,10\n", [Excitation] * 2),
        ("nucleus;J;E;Ex;error\n20Ne;0+;0,0;5\n20Ne;2+;;1,634;0,01\n", [Level, Excitation]),
    ],
)
def test_excitation_energies(tmp_path, text, kinds):
    (path := tmp_path / "levels.csv").write_text(text)
    found = load_levels(path)
    assert found == [("20Ne", 0, 0, 1, None), ("20Ne", 1.634, 4, 1, 0.01)]
    assert list(map(type, found)) == kinds
