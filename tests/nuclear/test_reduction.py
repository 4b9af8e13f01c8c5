import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax import nuclear
from qbox_jax.nuclear import built_in, hamiltonian, pairing, reduce, surface_delta, truncate

KEEP = "0d5/2,1s1/2"


def dense(interaction, nucleus, **basis):
    H = hamiltonian(interaction, nucleus, **basis)
    return H @ np.eye(H.size)


def spectrum(interaction, nucleus, **basis):
    return np.linalg.eigvalsh(dense(interaction, nucleus, **basis))


@pytest.fixture(scope="module")
def mixed():
    """Both parities, no isospin, scaling, and one-body terms within and out of the kept orbits."""
    bare = surface_delta("0s1/2,0p3/2,1s1/2,2s1/2,1p3/2", energies=[0, 1, 2, 15, 18], core=(2, 2))
    random, off = np.random.default_rng(0), ((0, 2), (0, 3), (1, 4), (2, 3), (5, 8), (6, 9))
    return bare.replace(
        one_body=np.append(bare.one_body, random.uniform(0.5, 1.5, len(off))),
        one_body_labels=bare.one_body_labels + off,
        two_body=random.normal(0, 0.5, len(bare.two_body)),
        scaling=(6.0, -0.3),
        zero_body=-3.0,
    )


def test_file_gives_the_m_scheme_effective_hamiltonians(mixed, tmp_path):
    result = reduce(mixed, "0s1/2,0p3/2,1s1/2", mass=9, states="lowest")
    assert result.converged
    nuclear.write_interaction(tmp_path / "small.snt", result.interaction)
    small, full = nuclear.load_interaction(tmp_path / "small.snt"), mixed.at_mass(9)
    assert (small.scaling, small.core, result.interaction.zero_body) == (None, (2, 2), -3.0)
    for nucleus in (3, 2), (2, 3), (4, 2), (3, 3), (2, 4):
        for parity in 1, -1:
            energies, states = np.linalg.eigh(dense(full, nucleus, parity=parity))
            rows = hamiltonian(full, nucleus, parity=parity).select("2s1/2,1p3/2=0")
            left, _, right = np.linalg.svd(states[rows, : len(rows)])
            exact = left @ right * energies[: len(rows)] @ (left @ right).T
            assert_allclose(dense(small, nucleus, parity=parity), exact, atol=1e-7)


@pytest.mark.parametrize("states", ["overlap", "lowest"])
def test_usdb(data, states):
    full = nuclear.load_interaction(data / "shell_model" / "usdb.snt")
    result = reduce(full, KEEP, mass=20, states=states)
    for nucleus in "17O", "17F", "18O", "18F", "18Ne":
        distances = spectrum(result.interaction, nucleus)[:, None] - spectrum(
            full.at_mass(20), nucleus
        )
        assert abs(distances).min(axis=1).max() < 1e-9


def test_intruder_names_its_channel():
    """A strongly bound pair in the dropped orbit falls below the kept one."""
    full = pairing("n1s1/2,n0g9/2", energies=[0, 1], core=(8, 8))
    energies = np.linalg.eigvalsh([[-1, -(5**0.5)], [-(5**0.5), 2 - 5]])
    with pytest.warns(qj.IntruderWarning, match=r"channel nn 0\+"):
        lowest = reduce(full, "1s1/2", states="lowest")
    overlap = reduce(full, "1s1/2")
    assert_allclose([*lowest.interaction.two_body, *overlap.interaction.two_body], energies)
    assert "nn 0+: intruder" in repr(lowest)
    assert (overlap.mass, overlap.notes) == (18, ())
    assert overlap.channels[-1][:4] == ("nn", 0, 1, 2)
    assert_allclose(lowest.channels[-1].weights + overlap.channels[-1].weights, 1)


@pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")
def test_lowest_states_keep_isospin_multiplets_whole(data):
    """In pn 2+ the very lowest levels have more of one isospin than the kept orbits have."""
    full = nuclear.load_interaction(data / "shell_model" / "gxpf1a.snt")
    small = reduce(full, "0f7/2,1p3/2", states="lowest").interaction
    calcium, scandium = spectrum(small, "42Ca"), spectrum(small, "42Sc")
    assert abs(calcium[:, None] - scandium).min(axis=1).max() < 1e-4
    assert abs(scandium[:, None] - spectrum(full, "42Sc")).min(axis=1).max() < 1e-9


def test_keeping_everything_changes_nothing():
    full = built_in("sdi-p")
    assert_allclose(
        dense(reduce(full, "0p3/2,0p1/2").interaction, "7Li"), dense(full, "7Li"), atol=1e-10
    )


def test_truncation_is_a_block_of_h(mixed):
    full = mixed.replace(kinetic=(10.0, tuple(np.cos(mixed.two_body))))
    rows = hamiltonian(full, (4, 2)).select("2s1/2,1p3/2=0")
    block = dense(full, (4, 2))[np.ix_(rows, rows)]
    assert_allclose(dense(truncate(full, "0s1/2,0p3/2,1s1/2"), (4, 2)), block, atol=1e-12)


def test_holes_count_down_from_the_core():
    assert reduce(pairing("n0d5/2,n1s1/2", energies=[0, 5], core=(8, -16)), "0d5/2").mass == 22


@pytest.mark.parametrize("shrink", [reduce, truncate])
def test_dropping_a_lower_orbit_warns(shrink):
    with pytest.warns(qj.InputWarning, match=r"below kept ones \(n0d5/2\)"):
        shrink(pairing("n0d5/2,n1s1/2", energies=[0, 9]), "1s1/2")


@pytest.mark.parametrize(
    ("keep", "options", "cause"),
    [
        ("0f7/2", {}, "no orbit"),
        ([], {}, "at least one"),
        (KEEP, {"mass": 0}, "mass"),
        (KEEP, {"states": "best"}, "overlap"),
    ],
)
def test_bad_input(keep, options, cause):
    with pytest.raises(qj.InputError, match=cause):
        reduce(built_in("sdi-sd"), keep, **options)
