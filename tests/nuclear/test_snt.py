import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from interaction_files import (
    EDITS,
    QUICK,
    WAYS,
    edited,
    elements,
    fields,
    mutated,
    result_or_none,
    save,
)

import qbox_jax as qj
from qbox_jax import InputError, InputWarning
from qbox_jax.nuclear import Orbit, load_interaction, write_interaction
from qbox_jax.nuclear.coupling import all_labels
from qbox_jax.nuclear.interaction import from_elements

SNT = """\
! Zero body term: -12.5
3 2 2 4
1 0 0 1 -1
2 1 0 1 -1
3 0 1 3 -1
4 0 0 1 1
5 0 1 3 1
3 0
1 1 -1.5
1 2 0.25
5 5 2.5
4 1 18 -0.3
1 1 2 2 0 -2.5
1 3 1 3 2 0.75
1 5 3 4 2 -1.25
5 5 5 5 2 0.5
"""
NO_CORE = """\
1 1 0 0
1 0 0 1 -1
2 0 0 1 1
1 10 20.0
1 1 0.75
2 10 16.0
1 2 1 2 0 -4.0 0.5
2 1 1 2 1 -6.0 0.25
"""


@pytest.fixture
def read(tmp_path):
    return lambda content, name="h.snt": load_interaction(save(tmp_path, name, content))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("snt")


def test_every_field(read):
    assert fields(read(SNT)) == {
        "one_body": [-1.5, 0.25, 2.5],
        "two_body": [-2.5, 0.75, -1.25, 0.5],
        "orbits": ((0, 0, 1, -1), (1, 0, 1, -1), (0, 1, 3, -1), (0, 0, 1, 1), (0, 1, 3, 1)),
        "core": (2, 4),
        "one_body_labels": ((0, 0), (0, 1), (4, 4)),
        "two_body_labels": ((0, 0, 1, 1, 0), (0, 2, 0, 2, 2), (0, 4, 2, 3, 2), (4, 4, 4, 4, 2)),
        "scaling": (18, -0.3),
        "zero_body": -12.5,
        "one_body_hw": None,
        "kinetic": None,
        "hw": None,
    }


@pytest.mark.parametrize("name", ["h", "h.txt", "h.int"])
def test_the_content_tells_the_format(read, name):
    assert fields(read(SNT, name)) == fields(read(SNT))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("text", [SNT, NO_CORE], ids=["scaled", "no core"])
def test_saved_another_way(read, way, text):
    assert fields(read(WAYS[way](text))) == fields(read(text))


@pytest.mark.parametrize(
    "changes",
    [
        ("3 0\n", "\n     ! indented\n3 0\n# after\n"),
        ("1 2 0.25\n", "1 2 0.25! tight\n! among the data\n"),
        ("1 1 2 2", "a b c d J V\n1 1 2 2", "1 0 0 1 -1", "index n l 2j 2tz\n1 0 0 1 -1"),
        ("0.75", "0.75 7 8 and text", "3 2 2 4", "3 2 2 4 a model space of five orbits"),
        ("2 0.5\n", "2 0.5 /\nend of table 3\n"),
        ("0.75", "7.5D-1", "-2.5", "-0.25q1", "-1.25", "-12.5-1", "0.25", "+.025+1"),
        ("5 5 5 5", "4*5", "1 1 2 2 0", "2*1, 2*2,0"),
        ("1 3 1 3 2 0.75", "1 3\n1 3 2\n\n0.75 text", "4 1 18", "4 1\n18", "3 2 2", "3 2\n2"),
        ("1 3 1 3 2", "1 3 1 3 2.0", " 18 ", " 18.0 "),
        ("3 0\n", "3 0 20\n"),
        ("3 0\n", "3 1\n"),
        ("1 2 0.25", "2 1 0.25"),
        ("1 5 3 4 2 -1.25", "3 4 1 5 2 -1.25"),
        ("1 5 3 4 2 -1.25", "5 1 3 4 2 1.25"),
        ("1 5 3 4 2 -1.25", "4 3 5 1 2 -1.25"),
        ("3 0\n", "4 0\n", "5 5 2.5", "2 1 0.25\n5 5 2.5"),
        ("4 1 18", "5 1 18", "2 0.5\n", "2 0.5\n3 1 1 3 2 -0.75\n"),
        ("1 0 0 1 -1\n2 1 0 1 -1", "2 1 0 1 -1\n1 0 0 1 -1"),
        ("! Zero body term: -12.5", "!Op:Hamiltonian, zerobody:   -1.25e1"),
    ],
    ids=lambda changes: changes[1],
)
def test_written_another_way(read, changes):
    assert fields(read(edited(SNT, *changes))) == fields(read(SNT))


@pytest.mark.parametrize("line", ["3 1 20.0\n", "3 1\n20.0\n"])
def test_a_stated_oscillator_energy_is_kept(read, tmp_path, line):
    found = read(edited(SNT, "3 0\n", line))
    assert fields(found) == fields(read(SNT).replace(hw=20.0))
    write_interaction(tmp_path / "copy.snt", found)
    assert fields(load_interaction(tmp_path / "copy.snt")) == fields(found)
    assert read(NO_CORE).at_mass(4).hw == 20


def test_an_exchange_with_no_sign(read):
    swapped = read(edited(SNT, "1 5 3 4 2", "5 1 3 4 1"))
    assert elements(swapped)[0, 4, 2, 3, 1] == -1.25


@pytest.mark.parametrize("header", ["4 0", "4 0 20", "4 0 18 0.0"])
def test_no_scaling(read, header):
    assert read(edited(SNT, "4 1 18 -0.3", header)).scaling is None


def test_the_methods_at_a_mass(read):
    scaled, no_core = read(SNT).at_mass(9), read(NO_CORE).at_mass(4)
    assert (scaled.one_body[0], scaled.two_body[0]) == (-1.5, -2.5 * 0.5**-0.3)
    assert no_core.one_body.tolist() == [0.75 * 20 * 3 / 4]
    assert no_core.two_body.tolist() == [-4 + 0.5 * 4, -(-6 + 0.25 * 4)]


def test_holes_of_one_species(read):
    holes = read("0 1 20 -28\n1 0 3 7 1\n0 0\n1 0\n1 1 1 1 0 -2.0\n")
    assert (holes.orbits, holes.core) == (((0, 3, 7, 1),), (20, -28))


@pytest.mark.parametrize(
    ("text", "changes", "note"),
    [
        (NO_CORE, ("-4.0", "-4.0 0.0", "-6.0", "-6.0 0.0"), "line 7: the seventh column"),
        (SNT, ("4 1 18 -0.3\n", "5 1 18 -0.3\n5 5 5 5 1 0.0\n"), "line 13: the Pauli"),
        (SNT, ("3 0\n", "4 0\n1 4 0.0\n"), "line 9: .* species"),
        (SNT, ("3 2 2 4", "! zero body term: none\n3 2 2 4"), "line 2: 'none' is not read"),
    ],
)
def test_read_with_a_note(read, text, changes, note):
    with pytest.warns(InputWarning, match=f"h.snt: {note}"):
        assert fields(read(edited(text, *changes))) == fields(read(text))


def test_scaling_numbers_under_method_0(read):
    with pytest.warns(InputWarning, match="line 12: method 0 means no scaling"):
        assert read(edited(SNT, "4 1 18", "4 0 18")).scaling is None


def test_alternating_species(read):
    text = "2 1 0 0\n1 0 0 1 -1\n2 0 0 1 1\n3 0 1 3 -1\n1 0\n2 2 1.5\n1 0\n2 3 3 2 2 0.5\n"
    with pytest.warns(InputWarning, match="renumbered"):
        found = read(text)
    assert [orbit.name for orbit in found.orbits] == ["p0s1/2", "p0p3/2", "n0s1/2"]
    assert (found.one_body_labels, elements(found)) == (((2, 2),), {(1, 2, 1, 2, 2): -0.5})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4 1 18", "3 1 18", "line 16: .* line 12 announces; the count is too small"),
        ("4 1 18", "5 1 18", "line 12: .* only 4 follow; the count is too large"),
        ("3 0\n", "2 0\n", "line 11: .*count in line 8"),
        ("3 0\n", "4 0\n", "line 12: a one-body term cannot|count in line 8"),
        ("3 2 2 4", "3 1 2 4", "line 7: .* where the one-body count line should be"),
        ("3 2 2 4", "3 3 2 4", "line 8: .*count in line 2"),
        ("3 2 2 4", "2 3 2 4", "line 2: announces 2 proton orbits, but 3"),
        ("3 2 2 4", "0 0 2 4", "line 2: the number of orbits is 0"),
        ("3 0\n", "3 2\n", "line 8: the one-body method is 2"),
        ("3 0\n", "3 10\n", "line 8: .* needs 3 values"),
        ("3 0\n", "3 10 -5\n", "line 8: hw is -5"),
        ("4 1 18", "4 3 18", "line 12: the two-body method is 3"),
        ("18 -0.3", "0 -0.3", "line 12: A0 = 0"),
        ("18 -0.3", "18", "line 12: .* needs 4 values"),
        ("1 0 0 1 -1", "1 2 0 1 1", "line 3: .* protons come first"),
        ("4 0 0 1 1", "4 0 0 1 0", "line 6: 2tz is 0"),
        ("3 0 1 3 -1", "3 0 1 5 -1", "line 5: j = 5/2 is not l"),
        ("3 0 1 3 -1", "3 -1 1 3 -1", "line 5: n is '-1'"),
        ("2 1 0 1 -1", "1 1 0 1 -1", "line 4: the orbit index 1 is used twice"),
        ("2 1 0 1 -1", "2 0 0 1 -1", "line 4: this orbit is listed twice"),
        ("1 2 0.25", "1 4 0.25", "line 10: .* differ in species"),
        ("1 2 0.25", "1 3 0.25", "line 10: .* differ in l and j .*tensor"),
        ("2 1 0 1 -1", "2 0 1 1 -1", r"line 10: .* differ in l \("),
        ("5 5 2.5", "2 1 0.5", "line 11: repeats the element of line 10"),
        ("5 5 5 5 2 0.5", "3 1 1 3 2 0.75", "line 16: repeats the element of line 14"),
        ("5 5 5 5 2", "5 5 5 5 1", "line 16: the Pauli principle"),
        ("5 5 5 5 2", "5 5 5 5 4", "line 16: .*triangle"),
        ("5 5 5 5 2", "5 5 3 3 2", "line 16: .*charge"),
        ("5 5 5 5 2", "5 5 4 5 2", "line 16: .*parity"),
        ("5 5 5 5 2", "5 5 5 6 2", "line 16: an orbit index is '6'"),
        ("5 5 5 5 2", "0 5 5 5 2", "line 16: an orbit index is '0'"),
        ("5 5 5 5 2", "5 5 5 5 1.5", "line 16: J is '1.5', not a whole number"),
        ("2 0.75", "2 2 0.75", "line 14: has a second J .*tensor"),
        ("2 0.75", "2", "line 14: a two-body line needs 6 values, and the line has 5"),
        ("2 0.75", "2,,0.75", "line 14: value 6 is empty"),
        ("2 0.75", "2 1* 0.75", "line 14: value 6 is empty"),
        ("0.75", "0,75", "line 14: the comma in '0,75' may be a decimal sign"),
        ("1 3 1 3 2 0.75", "1;3;1;3;2;1,750", "line 14: '1,750' has a comma"),
        ("0.75", "NaN", "line 14: 'NaN' is not a finite number"),
        ("0.75", "******", "line 14: .* is not a number"),
        ("0.75", "#DIV/0!", "line 14: .* is not a number"),
        ("! Zero body term:", "!Op:Rp2, zerobody:", "line 1: .* an operator"),
        ("! Zero", "! J:  2 P:  1 Tz:  0\n! Zero", "line 1: .* an operator"),
        ("3 2 2 4", "! Zero body term: 1\n3 2 2 4", "line 2: repeats .* line 1"),
    ],
)
def test_refused(read, old, new, message):
    with pytest.raises(InputError, match=f"h.snt: .*({message})"):
        read(edited(SNT, old, new))


@pytest.mark.parametrize(
    "changes", [("0.5", "0.1 0.5", "0.25", "0.1 0.25"), ("0.5", "0.0 0.5", "0.25", "0.0")]
)
def test_two_columns_that_may_be_kinetic(read, changes):
    with pytest.raises(InputError, match=r"line 7: .* the seventh or the eighth"):
        read(edited(NO_CORE, *changes))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("3 2 2 4", f"{10**12} 2 2 4"),
        ("3 2 2 4", f"3 2 {10**12} 4"),
        ("3 0\n", f"{10**12} 0\n"),
        ("4 1 18", f"{10**12} 1 18"),
        ("4 1 18", f"{10**9} 1 18"),
        ("4 1 18", "9" * 5000 + " 1 18"),
        ("3 0 1 3 -1", f"3 0 {10**12} {2 * 10**12 + 1} -1"),
        ("5 5 5 5 2 0.5", f"{10**12}*5"),
        ("-0.3", "1e300"),
    ],
    ids=range(9),
)
def test_absurd_sizes_are_refused_at_once(read, old, new):
    start = time.process_time()
    with pytest.raises(InputError, match=r"line \d+"):
        read(edited(SNT, old, new))
    assert time.process_time() - start < 1


def test_other_files_and_arguments(read, tmp_path):
    with pytest.raises(InputError, match="holds no numbers"):
        read("! only a comment\n")
    with pytest.raises(InputError, match="line 1: this starts neither"):
        read("1.5 2.5\n2.5 1.5\n", "matrix.txt")
    path = save(tmp_path, "h.snt", SNT)
    with pytest.raises(InputError, match="leave out space="):
        load_interaction(path, "sd.sp")
    with pytest.warns(InputWarning, match=r"the file's core, \(2, 4\), gives way"):
        assert load_interaction(path, core=(8, 8)).core == (8, 8)


@pytest.mark.parametrize("name", ["h.snt", "h.txt"])
def test_load_points_to_the_right_reader(tmp_path, name):
    with pytest.raises(InputError, match=r"load_interaction.*qbox-jax shell"):
        qj.load(save(tmp_path, name, SNT))


def test_shared_files(data, tmp_path):
    found = {}
    for path in (data / "shell_model").glob("*.snt"):
        if path.name.startswith("tbme"):
            with pytest.warns(InputWarning, match="eighth"):
                interaction = load_interaction(path)
        else:
            interaction = load_interaction(path)
        write_interaction(tmp_path / "copy.snt", interaction)
        found[path.name[:4]] = fields(load_interaction(tmp_path / "copy.snt"))
        assert found[path.name[:4]] == fields(interaction)
    assert found["tbme"] == found["deri"]
    assert found["psd-"]["zero_body"] == pytest.approx(-28.43, abs=0.01)
    assert found["vsim"]["zero_body"] == pytest.approx(-156.60, abs=0.01)
    assert (found["usdb"]["scaling"], found["imsr"]["scaling"]) == ((18, -0.3), None)


@st.composite
def interactions(draw):
    shells = st.sampled_from([(0, 0, 1), (1, 0, 1), (0, 1, 3), (0, 6, 13)])
    both = st.tuples(st.sampled_from([-1, 1]), shells)
    chosen = draw(st.lists(both, min_size=1, max_size=4, unique=True))
    orbits = [Orbit(*shell, two_tz) for two_tz, shell in sorted(chosen, key=lambda x: x[0])]
    real, hw = st.floats(allow_nan=False, allow_infinity=False), st.floats(1e-3, 100)
    pairs = [
        (a, b)
        for b, y in enumerate(orbits)
        for a, x in enumerate(orbits[: b + 1])
        if x[1:] == y[1:]
    ]
    one_body = draw(st.dictionaries(st.sampled_from(pairs), real))
    two_body = draw(st.dictionaries(st.sampled_from(list(all_labels(orbits))), real, max_size=8))
    methods = st.one_of(
        st.just({}),
        st.fixed_dictionaries({"scaling": st.tuples(st.integers(1, 300), st.floats(-2, 2))}),
        st.fixed_dictionaries({"kinetic": st.tuples(hw, st.tuples(*[real] * len(two_body)))}),
    )
    core = draw(st.tuples(*[st.integers(-126, 126)] * 2))
    more = {"zero_body": draw(real), "one_body_hw": draw(st.none() | hw), **draw(methods)}
    return from_elements(orbits, core, one_body, two_body, **more)


@settings(QUICK, max_examples=60)
@given(interactions(), st.text(max_size=20))
def test_write_then_read(folder, interaction, comment):
    write_interaction(folder / "h.snt", interaction, comment)
    assert fields(load_interaction(folder / "h.snt")) == fields(interaction)


def test_a_comment_stays_a_comment(read, tmp_path):
    interaction, path = read(NO_CORE), tmp_path / "copy.snt"
    comment = "a\n1 1 0 0\r2\u20283\x854\0\udc85\nZero body term: 5\nOp:E2, zerobody: 1\nnamelist x"
    write_interaction(path, interaction, comment)
    assert fields(load_interaction(path)) == fields(interaction)
    assert path.read_text().count("! > ") == 8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"two_body": np.full(4, np.nan)}, "finite real"),
        ({"one_body": np.ones(3) * 1j}, "finite real"),
        ({"two_body": np.ones(3)}, "one value for each label"),
        ({"scaling": (18.5, -0.3)}, "whole A0"),
        ({"kinetic": (20.0, (1.0,) * 4)}, "at_mass"),
        ({"one_body_labels": ((0, 0), (0, 3), (4, 4))}, "differ in species"),
        ({"zero_body": np.inf}, "zero-body"),
    ],
)
def test_what_cannot_be_written_leaves_the_old_file(read, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        write_interaction(tmp_path / "h.snt", read(SNT).replace(**changes))
    assert [path.read_text() for path in tmp_path.iterdir()] == [SNT]


@QUICK
@given(st.sampled_from([SNT, NO_CORE]), EDITS)
def test_mutated_files_give_a_result_or_an_input_error(folder, text, edits):
    if found := result_or_none(load_interaction, save(folder, "m.snt", mutated(text, edits))):
        assert set(found.two_body_labels) <= set(all_labels(found.orbits))
        assert np.isfinite(found.two_body).all()
