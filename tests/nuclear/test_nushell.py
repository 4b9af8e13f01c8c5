import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given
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
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax import InputError, InputWarning
from qbox_jax.nuclear import load_interaction
from qbox_jax.nuclear.coupling import all_labels

SP = "! p shell\nt\n4 2\n2\n1 2\n1 1 1 3\n2 1 1 1\n"
PN_SP = "pn\n4 2\n4\n2 2 2\n1 1 1 3\n2 1 1 1\n3 1 1 3\n4 1 1 1\n"
SPS = "iso\n2\n0.0 1.0 1.5 1\n0.0 1.0 0.5 1\n"
WPN = "wpn\n2 2\n0.0 1.0 1.5 1\n0.0 1.0 0.5 1\n0.0 1.0 1.5 0\n0.0 1.0 0.5 2\n"
INT = """\
! made up
-4 1.5 2.5 4. 6. 0.3
1 1 1 1 0 1 -2.5
1 1 1 2 1 0 0.5
1 2 1 2 2 0 -4.0
1 2 1 2 2 1 -1.0
"""
PN_INT = """\
-13 1.5 2.5 1.5 2.5 4. 6. 0.3
1 1 1 1 0 1 -2.5
3 3 3 3 0 1 -2.5
1 3 1 3 0 1 -2.5
1 3 1 4 1 0 0.5
1 3 3 2 1 0 0.5
1 2 1 2 2 1 -1.0
3 4 3 4 2 1 -1.0
1 4 1 4 2 0 -4.0
1 4 2 3 2 0 -4.0
2 3 2 3 2 0 -4.0
1 4 1 4 2 1 -1.0
1 4 2 3 2 1 1.0
2 3 2 3 2 1 -1.0
"""
UNSCALED = edited(INT, "-4 1.5 2.5 4. 6. 0.3", "4 1.5 2.5")


@pytest.fixture
def read(tmp_path):
    def read(content=INT, space=SP, **more):
        paths = save(tmp_path, "h.int", content), save(tmp_path, "space", space)
        return load_interaction(*paths, **more)

    return read


def test_isospin_form(read):
    found = read()
    assert [orbit.name for orbit in found.orbits] == ["p0p3/2", "p0p1/2", "n0p3/2", "n0p1/2"]
    assert (found.core, found.scaling) == ((2, 2), (6, -0.3))
    assert found.one_body.tolist() == [1.5, 2.5, 1.5, 2.5]
    expected = {
        **dict.fromkeys([(0, 0, 0, 0, 0), (0, 2, 0, 2, 0), (2, 2, 2, 2, 0)], -2.5),
        **dict.fromkeys([(0, 1, 0, 1, 2), (2, 3, 2, 3, 2)], -1.0),
        **dict.fromkeys([(0, 3, 0, 3, 2), (1, 2, 1, 2, 2)], -2.5),
        (0, 3, 1, 2, 2): -1.5,
        (0, 2, 0, 3, 1): 0.5 / 2**0.5,
        (0, 2, 1, 2, 1): -0.5 / 2**0.5,
    }
    assert elements(found) == pytest.approx(expected, abs=1e-15)


def test_proton_neutron_form(read):
    assert fields(read(PN_INT, PN_SP)) == fields(read())


def test_imsrg_form_with_different_orbits(read):
    """One line for each pn element, under whichever T, and more lines than the 999 announced."""
    text = "! Zero body term: -7.5\n-999 1.0 2.0 4 6 0.00000\n" + "1 2 1 2 1 0 3.0\n" * 1000
    found = read(text, "pn\n4 2\n2\n2 1 1\n1 1 1 3\n2 1 1 1\n")
    assert (elements(found), found.scaling, found.zero_body) == ({(0, 1, 0, 1, 1): 1.5}, None, -7.5)


@pytest.mark.parametrize("way", WAYS)
def test_saved_another_way(read, way):
    assert fields(read(WAYS[way](INT), WAYS[way](SP))) == fields(read())
    for space in SPS, WPN:
        found = read(WAYS[way](UNSCALED), WAYS[way](space), core=(2, 2), scaling=(6, -0.3))
        assert fields(found) == fields(read())


@pytest.mark.parametrize(
    "changes",
    [
        ("1 1 1 2 1 0 0.5", "2 1 1 1 1 0 -0.5"),
        ("1 2 1 2 2 0 -4.0", "2 1 1 2 2 0 -4.0"),
        ("1 2 1 2 2 1 -1.0", "1 2 2 1 2 1 1.0"),
        ("-4 ", "-5 ", "-1.0\n", "-1.0\n2 1 2 1 2 1 -1.0\n"),
        ("-4 ", "-999 "),
        ("-4 ", "-4.0 "),
        ("1.5 2.5 ", "1.5\n2.5\n"),
        ("1 1 1 1 0 1 -2.5", "4*1, 0\n1 -25.-1 remark"),
    ],
    ids=lambda changes: changes[1],
)
def test_written_another_way(read, changes):
    assert fields(read(edited(INT, *changes))) == fields(read())


@pytest.mark.parametrize("count", ["4 ", "0 ", ""])
def test_counts_that_are_not_negative(read, count):
    with pytest.warns(InputWarning, match="line 2 has no mass scaling"):
        assert fields(read(edited(UNSCALED, "4 ", count))) == fields(read().replace(scaling=None))
    with pytest.warns(InputWarning, match=r"h.int: line 2: .* mass scaling, by \(A/6\)\^-0.3"):
        assert fields(read(edited(INT, "-4 ", count))) == fields(read())


def test_a_negative_count_is_an_upper_bound(read):
    with pytest.warns(InputWarning, match="only 4 of the 9 .* truncated"):
        assert fields(read(edited(INT, "-4 ", "-9 "))) == fields(read())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-4 ", "-3 ", "line 6: .* the count is too small"),
        ("-4 ", "5 ", "only 4 of the 5 .* line 2 .* the count is too large"),
        ("-4 ", f"{10**12} ", "line 2: the count is"),
        (" 4. 6. 0.3", "", "line 2: .* Acore A0 x are missing"),
        (" 2.5 ", " 2.5 3.5 ", "line 2: has 6 numbers after the count"),
        (" 2.5 ", " 2.5x ", "line 2: '2.5x' is not a number"),
        ("-4 1.5 2.5 4.", "4 1.5 2.5 4x", "line 2: '4x' is not a number"),
        (" 4. ", " 3. ", "line 2: Acore is 3"),
        (" 6. ", " 0. ", "line 2: A0 = 0"),
        ("1 1 1 1 0 1", "1 1 1 1 0 0", "line 3: the Pauli principle forbids J = 0, T = 0"),
        ("1 1 1 1 0 1", "1 1 1 1 0 2", "line 3: T is '2'"),
        ("1 1 1 1 0 1", "1 1 1 1 0 1 1", "line 3: .* operator"),
        ("1 1 1 1 0 1", "1 1 1 1 0", "line 3: .* needs 7 values"),
        ("1 1 1 1 0 1", "1 1 1 3 0 1", "line 3: an orbit index is '3'"),
        ("1 2 1 2 2 0", "1 2 1 2 3 0", "line 5: .*triangle"),
        ("1 2 1 2 2 1 -1.0", "2 1 1 2 2 0 4.0", "line 6: repeats the element of line 5"),
    ],
)
def test_int_refused(read, old, new, message):
    with pytest.raises(InputError, match=f"h.int: {message}"):
        read(edited(INT, old, new))


def test_proton_neutron_form_refused(read):
    with pytest.raises(InputError, match=r"line 1: .* needs a pn \.sp"):
        read(PN_INT, SP)
    with pytest.raises(InputError, match="line 7: two like nucleons cannot have T = 0"):
        read(edited(PN_INT, "1 2 1 2 2 1", "1 2 1 2 2 0"), PN_SP)
    with pytest.raises(InputError, match="line 2: the element changes the charge"):
        read(edited(PN_INT, "1 1 1 1", "1 1 3 3"), PN_SP)


@pytest.mark.parametrize(
    ("space", "old", "new", "message"),
    [
        (SP, "t\n", "", "line 2: a .sp file starts with"),
        (SP, "4 2", "2 4", "line 3: .* the mass comes first"),
        (SP, "\n2\n", f"\n{10**12}\n", "line 4: the number of orbits"),
        (SP, "\n1 2\n", "\n1 3\n", "line 5: the groups hold 3"),
        (SP, "2 1 1 1", "3 1 1 1", "line 7: the orbit index should be 2"),
        (SP, "2 1 1 1", "2 1 1 3", "line 7: this orbit is listed twice"),
        (SP, "2 1 1 1\n", "", "the file ends after line 6"),
        (PN_SP, "2 2 2", "1 4", "line 4: the pn form needs two groups"),
        (SPS, "1.5", "3.0", "line 3: j = 6/2 is not l"),
        (SPS, "1.5", "1e300", "line 3: j = "),
        (SPS, "\n2\n", "\n1\n", "line 4: the orbits go on"),
        (WPN, "2 2", "2 3", "line 2: .* as many neutron orbits"),
        (WPN, "0.5 2", "1.5 2", "line 6: neutron orbit 2 differs"),
        (WPN, "0.0 1.0 0.5 2\n", "", "the file ends"),
        (SPS, "iso", "pns", "BIGSTICK's form 'pns'"),
    ],
)
def test_space_refused(read, space, old, new, message):
    with pytest.raises(InputError, match=f"space: {message}"):
        read(INT, edited(space, old, new))


def test_sp_with_more_text_or_n_from_0(read):
    assert fields(read(INT, SP + "\nold input\n1 2 3 4 5 6\n")) == fields(read())
    with pytest.warns(InputWarning, match="space: .* counted from 0"):
        assert fields(read(INT, edited(SP, "1 1 1 3", "1 0 1 3", "2 1 1", "2 0 1"))) == fields(
            read()
        )


def test_the_core_of_a_sps(read):
    with pytest.warns(InputWarning, match="Z = N = 2"):
        assert fields(read(INT, SPS)) == fields(read())
    calcium = edited(INT, " 4. ", " 48. ")
    for text in UNSCALED, calcium:
        with pytest.raises(InputError, match=r"give core=\(Z, N\)"):
            read(text, SPS)
    assert read(calcium, SPS, core=(20, 28)).core == (20, 28)
    for core, message in [(4, "must be"), ((2.5, 2), "integer")]:
        with pytest.raises(InputError, match=message):
            read(INT, SPS, core=core)


def test_a_given_core_overrides_the_files(read):
    with pytest.warns(InputWarning, match=r"line 2: Acore = 4 gives way to core=\(8, 8\)"):
        assert read(INT, SPS, core=(8, 8)).core == (8, 8)
    with pytest.warns(InputWarning, match=r"space: the file's core, \(2, 2\), gives way"):
        assert read(core=(1, 3)).core == (1, 3)


def test_a_core_that_overlaps_the_orbits_is_not_adopted(read):
    oxygen = edited(INT, " 4. ", " 16. ")
    with pytest.raises(InputError, match=r"Acore = 16 would overlap .* give core="):
        read(oxygen, SPS)
    with pytest.warns(InputWarning, match="Acore = 16 gives way .* overlaps"):
        assert fields(read(oxygen)) == fields(read())


def test_a_given_scaling(read):
    assert fields(read(scaling=(6, -0.3))) == fields(read())
    assert read(UNSCALED, scaling=(6, 0)).scaling is None
    with pytest.warns(InputWarning, match=r"scaling, \(A/6\)\^-0.3, gives way"):
        assert read(scaling=[7, -0.5]).scaling == (7, -0.5)
    for wrong in 18, (18,), (-0.3, 18), (18, np.nan), "18,-0.3":
        with pytest.raises(InputError, match="scaling"):
            read(scaling=wrong)


def test_two_weights_for_each_orbit(read):
    space = "pnw\n2\n0 1 1.5 1 0\n0 1 0.5 1 2\n"
    assert fields(read(INT, space, core=(2, 2))) == fields(read())


def test_shared_files_of_bigstick(data, tmp_path):
    folder, given = data / "shell_model", {"core": (8, 8), "scaling": (18, -0.3)}
    usdb = load_interaction(folder / "usdb_unscaled.int", folder / "sd.sps", **given)
    assert_allclose(qj.nuclear.levels(usdb, "19F", 1).energies, -23.86096, atol=1e-5)
    force = save(tmp_path, "h.int", "1 1 2 3 4 5 6 7\n4 4 4 4 0 1 -2.0\n")
    found = load_interaction(force, folder / "sdpf_wpn.sps", **given)
    assert [orbit.name for orbit in found.orbits[6:8]] == ["p1p1/2", "n0d3/2"]


@pytest.mark.parametrize(("core", "first"), [((2, 2), 1), ((28, 28), 0), ((3, 3), 1)])
def test_a_sps_that_does_not_show_where_n_starts(read, core, first):
    with pytest.warns(InputWarning, match=f"taken to start at {first}"):
        found = read(UNSCALED, SPS.replace("0.0", "1.0"), core=core, scaling=(6, 0))
    assert {orbit.n for orbit in found.orbits} == {1 - first}


def test_the_space_beside(read, tmp_path):
    path = save(tmp_path, "my.p.int.gz", gzip.compress(INT.encode()))
    with pytest.raises(InputError, match=r"no my\.p\.sp or .* space= \(--sp"):
        load_interaction(path)
    save(tmp_path, "my.p.sps", SPS)
    with pytest.warns(InputWarning, match="has no core"):
        load_interaction(path)
    space = save(tmp_path, "my.p.sp", SP)
    assert fields(load_interaction(path)) == fields(read())
    assert fields(load_interaction(save(tmp_path, "my.p.txt", INT))) == fields(read())
    with pytest.raises(InputError, match="lists only orbits"):
        load_interaction(space)


@pytest.mark.parametrize(("name", "text"), [("h.txt", INT), ("h", PN_INT), ("h.int", "1 2\n2 1\n")])
def test_load_points_to_the_right_reader(tmp_path, name, text):
    with pytest.raises(InputError, match=r"load_interaction.*qbox-jax shell"):
        qj.load(save(tmp_path, name, text))


@pytest.mark.parametrize(
    ("name", "space", "twin", "notes", "tolerance"),
    [
        # usdb.snt has eight decimals. The pf files round some elements to three.
        ("usdb.int", "sd.sps", "usdb.snt", 2, 5e-9),
        ("usdb.int", "derived_sd.sp", "usdb.snt", 1, 5e-9),
        ("gx1a.int", "fp.sp", "gxpf1a.snt", 1, 5.0001e-4),
        ("gx1a.int", "fp0.sps", "gxpf1a.snt", 3, 5.0001e-4),
        ("gx1apn.int", "derived_fppn.sp", "gxpf1a.snt", 0, 5.0001e-4),
    ],
)
def test_shared_files_equal_their_snt_twins(data, name, space, twin, notes, tolerance):
    folder = data / "shell_model"
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = load_interaction(folder / name, folder / space)
    assert [warning.category for warning in caught] == [InputWarning] * notes
    expected = load_interaction(folder / twin)
    for field in "orbits", "core", "scaling", "one_body_labels":
        assert getattr(found, field) == getattr(expected, field)
    assert_allclose(found.one_body, expected.one_body, rtol=0, atol=tolerance)
    assert elements(found) == pytest.approx(elements(expected), rel=0, abs=tolerance)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("int")


@pytest.mark.parametrize("target", [0, 1], ids=["int", "space"])
@QUICK
@given(st.sampled_from([(INT, SP), (INT, SPS), (PN_INT, PN_SP)]), EDITS)
def test_mutated_files_give_a_result_or_an_input_error(folder, target, texts, edits):
    paths = [
        save(folder, name, mutated(texts[k], edits) if k == target else texts[k])
        for k, name in enumerate(["m.int", "m.sp"])
    ]
    if found := result_or_none(load_interaction, *paths):
        assert set(found.two_body_labels) <= set(all_labels(found.orbits))
        assert np.isfinite(found.two_body).all()
