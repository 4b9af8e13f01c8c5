import itertools
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from second_quantised import coupling, shell_matrix

import qbox_jax as qj
from qbox_jax.nuclear import Orbit
from qbox_jax.nuclear.coupling import all_labels, clebsch_gordan
from qbox_jax.nuclear.interaction import from_elements
from qbox_jax.nuclear.nucleus import Nucleus


def random_interaction(protons, neutrons, core=(0, 0)):
    """Every element that the symmetries allow, with no isospin symmetry."""
    orbits = [Orbit(*shell, -1) for shell in protons] + [Orbit(*shell, 1) for shell in neutrons]
    rng = np.random.default_rng(0)
    places = itertools.combinations_with_replacement(range(len(orbits)), 2)
    one_body = {(a, b): rng.normal() for a, b in places if orbits[a][1:] == orbits[b][1:]}
    return from_elements(orbits, core, one_body, {x: rng.normal() for x in all_labels(orbits)})


# Both parities, an off-diagonal one-body term, and other orbits for neutrons than for protons.
MIXED = random_interaction([(0, 0, 1), (0, 1, 3), (1, 0, 1)], [(0, 1, 1), (0, 2, 3), (1, 1, 1)])
SD_SHELLS = [(0, 2, 3), (0, 2, 5), (1, 0, 1)]
SD = random_interaction(SD_SHELLS, SD_SHELLS, (8, 8))
PF_SHELLS = [(0, 3, 7), (1, 1, 3), (0, 3, 5), (1, 1, 1)]
PF = random_interaction(PF_SHELLS, PF_SHELLS, (20, 20))


def dense(H):
    return np.asarray(H @ np.eye(H.size))


def assert_same_operator(H, matrix, occupations):
    """Equal up to the order and phases of the basis: so are the levels, with any orbit shifted."""
    ours, shifts = dense(H), np.arange(occupations.shape[1]) ** 0.5
    assert_allclose(ours, ours.T, atol=1e-13)
    for size in 0, 1:
        shifted = ours + size * np.diag(H.occupations @ shifts)
        exact = matrix + size * np.diag(occupations @ shifts)
        assert_allclose(np.linalg.eigvalsh(shifted), np.linalg.eigvalsh(exact), atol=1e-11)


def test_clebsch_gordan_coefficients_agree_with_sympy():
    for ja, jb in (1, 3), (5, 5), (11, 3):
        for ma, mb, J in itertools.product(range(-ja, ja + 1, 2), range(-jb, jb + 1, 2), range(8)):
            assert_allclose(clebsch_gordan(ja, ma, jb, mb, J), coupling(ja, ma, jb, mb, J), 1e-14)


@pytest.mark.parametrize("parity", [1, -1])
@pytest.mark.parametrize(
    "nucleons",
    [
        (1, 0),
        (0, 3),
        (1, 1),
        (2, 1),
        (2, 3),
        (4, 1),
        (5, 2),
        (1, 6),
        (7, 7),
        (6, 7),
        (8, 3),
        (7, 8),
    ],
)
def test_every_filling_against_second_quantisation(nucleons, parity):
    exact = shell_matrix(MIXED, *nucleons, parity, sum(nucleons) % 2)
    assert_same_operator(qj.nuclear.hamiltonian(MIXED, nucleons, parity=parity), *exact)


@pytest.mark.parametrize("nucleons", [(0, 0), (8, 8), (8, 0)])
def test_closed_shells(nucleons):
    assert_same_operator(
        qj.nuclear.hamiltonian(MIXED, nucleons), *shell_matrix(MIXED, *nucleons, 1, 0)
    )


@pytest.mark.parametrize(("nucleons", "two_m"), [((2, 2), 4), ((6, 1), -3)])
def test_another_projection(nucleons, two_m):
    H = qj.nuclear.hamiltonian(MIXED, nucleons, two_m=two_m)
    assert_same_operator(H, *shell_matrix(MIXED, *nucleons, 1, two_m))


@pytest.mark.parametrize(
    ("nucleons", "limits", "keep"),
    [
        ((3, 2), {"p0p3/2,n0d3/2": (None, 2)}, lambda n: n[1] + n[4] <= 2),
        ((3, 3), "0s1/2>=1; 0p3/2,0p1/2=2-3", lambda n: n[0] >= 1 and 2 <= n[1] + n[3] <= 3),
        ((6, 2), ["1s1/2,1p1/2<=1"], lambda n: n[2] + n[5] <= 1),
        ((2, 5), {"d3/2": 2}, lambda n: n[4] == 2),
    ],
)
def test_limits_truncate_and_name_a_model_space(nucleons, limits, keep):
    matrix, occupations = shell_matrix(MIXED, *nucleons, 1, sum(nucleons) % 2, keep)
    assert_same_operator(
        qj.nuclear.hamiltonian(MIXED, nucleons, limits=limits), matrix, occupations
    )
    assert qj.nuclear.dimension(MIXED, nucleons, limits=limits) == len(matrix)
    whole = qj.nuclear.hamiltonian(MIXED, nucleons)
    rows = whole.select(limits)
    inside = dense(whole)[np.ix_(rows, rows)]
    assert_allclose(np.linalg.eigvalsh(inside), np.linalg.eigvalsh(matrix), atol=1e-11)


@pytest.mark.slow
def test_derivatives_with_respect_to_the_interaction():
    interaction = MIXED.replace(scaling=(2, -0.3))
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), interaction)

    def exact(step):
        moved = jax.tree.map(lambda x, dx: x + step * dx, interaction, direction)
        moved = moved.replace(two_body=moved.two_body * (7 / 2) ** -0.3)
        return np.linalg.eigvalsh(shell_matrix(moved, 6, 1, 1, 1)[0])[:2].sum()

    def ours(interaction):
        return qj.solve(qj.nuclear.hamiltonian(interaction, (6, 1)), lowest=2).energies.sum()

    gradient = jax.grad(ours)(interaction)
    slope = gradient.one_body @ direction.one_body + gradient.two_body @ direction.two_body
    assert_allclose(slope, (exact(1e-5) - exact(-1e-5)) / 2e-5, rtol=1e-6)


def test_the_tables_are_far_smaller_than_the_matrix():
    H = qj.nuclear.hamiltonian(SD, "28Si")
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(H))
    # The matrix has over 250 elements in each row, of 12 bytes each.
    assert stored < 250 * 12 * H.size / 10


@pytest.mark.parametrize(
    ("nucleus", "size"), [("48Cr", 1_963_461), ("56Ni", 1_087_455_228), ("60Zn", 2_292_604_744)]
)
def test_published_dimensions_of_the_pf_shell(nucleus, size):
    assert qj.nuclear.dimension(PF, nucleus) == size


def test_what_cannot_fit_is_refused_before_it_is_built():
    with pytest.raises(qj.MemoryLimitError, match=r"60Zn, with dimension 2,292,604,744, needs"):
        qj.nuclear.hamiltonian(PF, "60Zn")


def test_a_truncation_of_a_huge_space_is_cheap():
    """Two nucleons may leave the closed shell of 56Ni."""
    H = qj.nuclear.hamiltonian(PF, "56Ni", limits="0f7/2>=14")
    assert H.size == 1353
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(H)) < 1e8


@pytest.mark.parametrize("name", ["24Mg", "Mg24", "mg-24", "24-MG", " 24 mg ", (12, 12)])
def test_names_of_a_nucleus(name):
    assert Nucleus.of(name) == (12, 12)


@pytest.mark.parametrize(
    ("nucleus", "options", "message"),
    [
        ("24Xx", {}, "no element Xx"),
        ("Mg", {}, "write 24Mg"),
        ("5Mg", {}, "Mg has 12 protons"),
        ("12C", {}, "12C is outside the valence space: it has 6 protons, .* 8 to 20"),
        ("48Ca", {}, "28 neutrons"),
        ("20Ne", {"parity": -1}, "no state with 2M = 0 and parity -1"),
        ("20Ne", {"parity": 0}, "parity must be"),
        ("20Ne", {"two_m": 1}, "even integer"),
        ("20Ne", {"two_m": 18}, "no state with 2M = 18"),
        ("20Ne", {"limits": "0d5/2=5"}, "within these limits"),
        ("20Ne", {"limits": "0f7/2=1"}, "no orbit"),
        ("20Ne", {"limits": "0d5/2"}, "not a limit"),
        ("20Ne", {"limits": {"0d5/2": (3, 1)}}, "reversed"),
    ],
)
def test_bad_requests_are_named(nucleus, options, message):
    with pytest.raises(qj.InputError, match=message):
        qj.nuclear.hamiltonian(SD, nucleus, **options)


def test_a_negative_core_counts_holes():
    H = qj.nuclear.hamiltonian(SD.replace(core=(-20, 8)), (18, 9))
    assert_same_operator(H, *shell_matrix(SD, 2, 1, 1, 1))


def test_spins_and_occupations_of_the_levels():
    """A level of spin J is in every sector up to M = J."""
    result = qj.nuclear.levels(MIXED, (2, 2), 12, parity=-1)
    sectors = [shell_matrix(MIXED, 2, 2, -1, two_m) for two_m in range(0, 10, 2)]
    spectra = [np.linalg.eigvalsh(matrix) for matrix, _ in sectors]
    energies, states = np.linalg.eigh(sectors[0][0])
    spins = [sum(abs(other - E).min() < 1e-9 for other in spectra[1:]) for E in energies[:12]]
    assert_allclose(result.energies, energies[:12], atol=1e-10)
    assert list(result.two_j) == [2 * J for J in spins]
    assert_allclose(result.occupations, states[:, :12].T ** 2 @ sectors[0][1], atol=1e-8)
    assert result.two_t == (None,) * 12


@pytest.mark.parametrize("number", range(21))
def test_kshells_levels(data, number):
    entries = json.loads((data / "shell_model" / "levels.json").read_text())
    small = [entry for entry in entries if entry["dimension"] <= 30_000]
    assert len(small) == 21
    entry = small[number]
    interaction = qj.nuclear.load_interaction(data / "shell_model" / f"{entry['interaction']}.snt")
    result = qj.nuclear.levels(interaction, entry["nucleus"], parity=entry["parity"])
    assert result.dimension == entry["dimension"]
    assert_allclose(result.energies, entry["energies"], rtol=0, atol=1e-6)
    assert list(result.two_j) == entry["two_j"]
    assert list(result.two_t) == entry["two_t"]


def test_a_note_says_when_the_default_leaves_out_a_parity():
    interaction = qj.nuclear.pairing("0p1/2,0d5/2", core=(6, 6))
    (note,) = qj.nuclear.levels(interaction, "14N", 1).notes
    assert "negative parity" in note
    assert qj.nuclear.levels(interaction, "14N", 1, parity=+1).notes == ()
    assert qj.nuclear.levels(qj.nuclear.built_in("sdi-sd"), "18F", 1).notes == ()
