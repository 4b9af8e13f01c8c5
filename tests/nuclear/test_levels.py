import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from second_quantised import shell_matrix

import qbox_jax as qj
from qbox_jax.nuclear import built_in, levels, pairing, surface_delta

SD = built_in("sdi-sd")


@pytest.mark.parametrize("two_j", [1, 5, 13])
def test_levels_of_one_spin_are_those_that_the_next_m_lacks(two_j):
    here, above = (shell_matrix(SD, 1, 2, 1, m)[0] for m in (two_j, two_j + 2))
    exact, higher = list(np.linalg.eigvalsh(here)), np.linalg.eigvalsh(above)
    for level in higher:
        exact.pop(np.argmin(abs(exact - level)))
    found = levels(SD, "19F", 100, two_j=two_j)
    assert found.two_j == (two_j,) * len(exact)
    assert found.converged.all()
    assert_allclose(found.energies, exact, atol=1e-9)
    assert f"only {len(exact)}" in found.notes[0]


def test_one_spin_out_of_a_multiplet():
    """Seniority 2 in (7/2)^4 has J = 2, 4 and 6 at one energy, and seniority 4 has 2, 4, 5, 8."""
    found = levels(pairing("n0f7/2"), (0, 4), 2, two_j=4)
    assert found.two_j == (4, 4)
    assert_allclose(found.energies, [-2, 0], atol=1e-12)


def test_the_lawson_term_removes_the_spurious_states():
    """One quantum above 0s^3 is a complete space, so a shifted 0s^3 is the only spurious state."""
    force = surface_delta("0s1/2,0p3/2,0p1/2", energies=[0, 5, 6])
    basis = {"parity": -1, "limits": "0s1/2>=2"}
    plain = levels(force, "3H", 100, **basis)
    assert "beta_cm" in plain.notes[-1]
    lifted = levels(force, "3H", 100, beta_cm=1e6, **basis)
    assert not any("beta_cm" in note for note in lifted.notes)
    assert_allclose(lifted.cm_quanta, np.round(lifted.cm_quanta), atol=1e-9)
    spurious = np.array(lifted.two_j)[lifted.cm_quanta > 0.5]
    assert sorted(spurious) == [1, 3]
    assert_allclose([plain.cm_quanta.sum(), lifted.cm_quanta.sum()], 2)
    assert_allclose(lifted.energies.sum(), plain.energies.sum())
    proper = levels(force, "3H", len(plain.energies) - 2, beta_cm=1e6, **basis)
    assert_allclose(proper.energies, lifted.energies[lifted.cm_quanta < 0.5], atol=1e-7)


def test_a_core_acts_on_the_centre_of_mass_as_its_filled_orbits():
    inert = surface_delta("0p3/2,0d5/2", isoscalar=0, isovector=0, energies=[0, 1], core=(2, 2))
    active = surface_delta("0s1/2,0p3/2,0d5/2", isoscalar=0, isovector=0, energies=[0, 0, 1])
    found = [
        levels(force, "6Li", 6, parity=-1, beta_cm=3, limits=limits)
        for force, limits in [(inert, None), (active, "0s1/2=4")]
    ]
    assert_allclose(*(np.sort(one.cm_quanta) for one in found), atol=1e-10)
    assert found[0].cm_quanta.max() > 0.1


def test_one_major_shell_has_no_spurious_states():
    plain, lifted = (levels(SD, "18F", 3, beta_cm=beta) for beta in (0, 10))
    assert (plain.cm_quanta, plain.notes) == (None, ())
    assert_allclose(lifted.cm_quanta, 0, atol=1e-12)
    assert_allclose(lifted.energies, plain.energies)


@pytest.mark.slow
def test_the_slope_of_a_level_in_a_multiplet():
    """For two nucleons in one orbit, each level is the element of its own J."""
    force = surface_delta("n0f7/2", isovector=0.0)
    slopes = jax.jacobian(lambda one: levels(one, (0, 2), 4).energies)(force).two_body
    spins = [2 * label[4] for label in force.two_body_labels]
    assert_allclose(slopes, np.equal.outer(levels(force, (0, 2), 4).two_j, spins), atol=1e-10)


@pytest.mark.parametrize(
    ("force", "options", "cause"),
    [
        (SD, {"two_j": 3}, "even"),
        (SD, {"two_j": -2}, "at least 0"),
        (SD, {"two_j": 12}, "no state"),
        (SD, {"two_j": 4, "two_m": 0}, "M = J"),
        (pairing("0d5/2", core=(8, 8)), {"two_j": 2}, "no level with J = 1"),
        (SD, {"beta_cm": -1}, "not negative"),
        (pairing("0d5/2", core=(8, 7)), {"beta_cm": 1}, "closed core"),
        (pairing("0d5/2", core=(8, -14)), {"beta_cm": 1}, "holes"),
    ],
)
def test_bad_input(force, options, cause):
    with pytest.raises(qj.InputError, match=cause):
        levels(force, "18O", **options)
