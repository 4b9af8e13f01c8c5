import itertools
import math

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.nuclear import built_in, hamiltonian, levels, pairing, surface_delta
from qbox_jax.nuclear.coupling import clebsch_gordan


def spectrum(interaction, nucleus, **basis):
    H = hamiltonian(interaction, nucleus, **basis)
    return np.linalg.eigvalsh(H @ np.eye(H.size))


@pytest.mark.parametrize("n", range(1, 11))
def test_seniority_energies_and_multiplicities(n):
    def states(count):
        choices = itertools.combinations(range(-9, 10, 2), count) if count >= 0 else ()
        return sum(sum(choice) == n % 2 for choice in choices)

    expected = [
        1.5 * n - 0.3 * (n - v) * (12 - n - v) / 4
        for v in range(n % 2, min(n, 10 - n) + 1, 2)
        for _ in range(states(v) - states(v - 2))
    ]
    interaction = pairing("n0g9/2", strength=0.3, energies=[1.5])
    assert_allclose(spectrum(interaction, (0, n)), expected, atol=1e-12)


def test_degenerate_levels_have_the_spins_of_their_seniority():
    found = levels(pairing("n0f7/2", core=(20, 20)), "44Ca", 8)
    assert_allclose(found.energies, [-6, -2, -2, -2, 0, 0, 0, 0], atol=1e-9)
    assert found.two_j == (0, 4, 8, 12, 4, 8, 10, 16)


@pytest.mark.parametrize(("nucleus", "T"), [((2, 2), 0), ((2, 4), 1), ((0, 4), 2)])
def test_isovector_pairing_at_seniority_zero(nucleus, T):
    n, pairs = sum(nucleus), 3
    exact = -(n * (4 * pairs + 6 - n) / 4 - T * (T + 1)) / 2
    assert abs(spectrum(pairing("0d5/2"), nucleus) - exact).min() < 1e-12


def test_degenerate_orbits_pair_as_one_shell():
    found = spectrum(pairing("n0d5/2,n1s1/2,n0d3/2"), (0, 4))
    assert_allclose(found[0], -4 * (14 - 4) / 4)


def test_two_nucleons_in_one_shell():
    """(2j + 1)^2 (j -1/2 j 1/2|J 0)^2 / (2 (2J + 1)) for j = 5/2, from a table of coefficients."""
    found = levels(surface_delta("n0d5/2", isovector=2.0), (0, 2), 3)
    assert_allclose(found.energies, [-6, -48 / 35, -4 / 7], atol=1e-12)
    assert found.two_j == (0, 4, 8)


@pytest.mark.parametrize("parity", [1, -1])
def test_surface_delta_is_the_integral_over_the_sphere(parity):
    interaction = surface_delta("0p1/2,0d5/2,1s1/2,1p3/2", isoscalar=0.7, isovector=1.3)
    cosines, weights = np.polynomial.legendre.leggauss(6)
    angles = np.arccos(cosines)[:, None], np.arange(12) * np.pi / 6

    def spinor(orbit, two_m):
        up, down = ((2 * orbit.l + 1 + s * two_m) / (4 * orbit.l + 2) for s in (1, -1))
        stretched = orbit.two_j > 2 * orbit.l
        parts = (up**0.5, down**0.5) if stretched else (-(down**0.5), up**0.5)
        harmonics = (scipy.special.sph_harm_y(orbit.l, (two_m - s) // 2, *angles) for s in (1, -1))
        return (-1) ** orbit.n * np.array([x * Y for x, Y in zip(parts, harmonics, strict=True)])

    def parts(a, b, J):
        """The singlet and triplet parts of |ab; J 0> with both nucleons at one point."""
        top = min(a.two_j, b.two_j)
        pair = sum(
            clebsch_gordan(a.two_j, m, b.two_j, -m, J) * spinor(a, m)[:, None] * spinor(b, -m)
            for m in range(-top, top + 1, 2)
        )
        return (pair - pair.swapaxes(0, 1)) / 2, (pair + pair.swapaxes(0, 1)) / 2

    for (*places, J), value in zip(interaction.two_body_labels, interaction.two_body, strict=True):
        a, b, c, d = (interaction.orbits[place] for place in places)
        if (-1) ** (a.l + b.l) == parity:
            singlet, triplet = (
                -4 * np.pi * (x.conj() * y * weights[:, None]).sum().real * np.pi / 6
                for x, y in zip(parts(a, b, J), parts(c, d, J), strict=True)
            )
            alike = 2 * 1.3 * singlet / math.sqrt((1 + (a == b)) * (1 + (c == d)))
            exact = alike if a.two_tz == b.two_tz else 1.3 * singlet + 0.7 * triplet
            assert_allclose(value, exact, atol=1e-12)


def test_modified_form_shifts_by_isospin():
    found = levels(surface_delta("0p3/2,0p1/2", isoscalar=0, isovector=0, B=0.5, C=0.2), (1, 2), 21)
    T = np.array(found.two_t) / 2
    assert set(T) == {0.5, 1.5}
    assert_allclose(found.energies, 0.5 * (2 * T * (T + 1) - 4.5) + 3 * 0.2, atol=1e-9)


def test_isospin_multiplets():
    interaction = built_in("sdi-sd")
    oxygen, fluorine, neon = (spectrum(interaction, name) for name in ("19O", "19F", "19Ne"))
    assert_allclose(fluorine, neon, atol=1e-11)
    assert abs(oxygen[:, None] - fluorine).min(axis=1).max() < 1e-11


@pytest.mark.parametrize(
    ("name", "nucleus", "spins"),
    [("sdi-p", "12C", (0, 4)), ("sdi-sd", "20Ne", (0, 4, 8)), ("sdi-pf", "42Ca", (0, 4, 8, 12))],
)
def test_built_in_interactions_give_the_observed_order(name, nucleus, spins):
    assert levels(built_in(name), nucleus, len(spins)).two_j == spins


def test_strengths_may_be_traced():
    slope = jax.grad(lambda G: pairing("n0f7/2", strength=G, energies=[G]).two_body[0])(0.3)
    assert_allclose(slope, -4)


@pytest.mark.parametrize(
    ("orbits", "options", "cause"),
    [
        ("0d7/2", {}, "not an orbit"),
        ("d5/2", {}, "give n"),
        ("0d5/2,n0d5/2", {}, "twice"),
        ([], {}, "at least one"),
        ("0d5/2", {"energies": [1, 2]}, "one for each"),
        ("0d5/2", {"core": 16}, "core"),
        ("0d5/2", {"B": np.nan}, "B must be finite"),
    ],
)
def test_bad_input(orbits, options, cause):
    with pytest.raises(qj.InputError, match=cause):
        surface_delta(orbits, **options)
