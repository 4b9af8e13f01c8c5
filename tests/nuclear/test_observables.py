import dataclasses
import json

import jax
import multipoles
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sympy import Rational
from sympy.physics.wigner import wigner_6j

import qbox_jax as qj
from qbox_jax.nuclear import (
    built_in,
    levels,
    moments,
    reduce,
    spectroscopic_factors,
    strength_function,
    surface_delta,
    transition_densities,
    transitions,
)
from qbox_jax.nuclear.coupling import six_j

ALL = 10_000
CONSTANTS = {"charges": (1.3, 0.4), "gl": (1.1, -0.2), "gs": (5.0, -3.0)}
UNIT_LENGTH = 197.32696**2 / 938.91897


def random_force(orbits):
    """With no symmetry but rotations and parity, so that no two levels coincide."""
    force, rng = surface_delta(orbits), np.random.default_rng(1)
    return jax.tree.map(lambda x: rng.normal(size=x.shape), force)


NARROW, WIDE = random_force("0p1/2,0d3/2"), random_force("1s1/2,0p3/2,0d5/2")
P_SHELL, SD = random_force("0p3/2,0p1/2"), built_in("sdi-sd")


def test_six_j_symbols_agree_with_sympy():
    for doubled in (1, 3, 2, 5, 3, 2), (7, 7, 4, 7, 7, 6), (4, 2, 6, 3, 5, 1), (1, 1, 4, 1, 1, 2):
        exact = wigner_6j(*(Rational(x, 2) for x in doubled))
        assert_allclose(six_j(*doubled), float(exact), atol=1e-15)


@pytest.mark.parametrize(
    ("force", "start", "end", "kinds"),
    [
        (WIDE, (1, 1), (1, 1), "E1 E2 E3 M1 M2 M3"),
        (WIDE, (0, 3), (0, 3), "E1 E2 E3 M1 M2"),
        (WIDE, (0, 2), (1, 1), "GT F"),
        # Past half filling a species is held as holes, and beta decay crosses that line.
        (NARROW, (4, 2), (4, 2), "E1 E2 M1 M2"),
        (NARROW, (5, 4), (5, 4), "E1 E2 M1"),
        (NARROW, (3, 4), (4, 3), "GT F"),
        (NARROW, (4, 4), (3, 5), "GT F"),
    ],
)
def test_strengths_agree_with_brute_force(force, start, end, kinds):
    initial = levels(force, start, ALL, parity=1)
    for kind in kinds.split():
        parity = -1 if kind in ("E1", "E3", "M2") else 1
        final = levels(force, end, ALL, parity=parity)
        ends = (start, 1, initial.energies), (end, parity, final.energies)
        exact = multipoles.strengths(force, ends[0], kind, ends[1], **CONSTANTS)
        found = transitions(initial, kind, final, hw=UNIT_LENGTH, **CONSTANTS)
        assert exact.max() > 0.01
        assert_allclose(found.B, exact, atol=1e-8 * exact.max())


def test_any_m_gives_the_same_strengths():
    low = levels(P_SHELL, (2, 2), ALL)
    for kind in "M1", "E2":
        exact = transitions(low, kind).B
        for two_mi, two_mf in (8, 0), (-2, 6), (4, 4), (2, -4):
            initial, final = (levels(P_SHELL, (2, 2), ALL, two_m=m) for m in (two_mi, two_mf))
            rows = (np.array(low.two_j) >= abs(m) for m in (two_mf, two_mi))
            assert_allclose(transitions(initial, kind, final).B, exact[np.ix_(*rows)], atol=1e-9)


def test_moments_of_one_nucleon_and_one_hole():
    """Schmidt's values, and Q = -e <r^2> (2j - 1) / (2j + 2) for a particle."""
    holes = surface_delta("0d5/2", core=(-14, -14))
    Q = -3.5 * 4 / 7
    for force, nucleus, mu, charge in [
        (SD, "17F", 2 + 5.585 / 2, 1.5),
        (SD, "17O", -3.826 / 2, 0.5),
        (surface_delta("0d5/2", core=(8, 8)), "27Al", 2 + 5.585 / 2, -1.5),
        (holes, "27Al", 2 + 5.585 / 2, -1.5),
    ]:
        found = moments(levels(force, nucleus, 1), hw=UNIT_LENGTH)
        assert_allclose([found.mu[0], found.Q[0]], [mu, charge * Q])


def test_holes_in_the_core_are_the_nearly_full_shell():
    """In one orbit, two holes have the states of two particles, whatever the force."""
    full, holes = (surface_delta("0d5/2", core=core) for core in [(8, 8), (-14, -14)])

    def observed(force):
        mg, al, si = (levels(force, name, ALL) for name in ("26Mg", "26Al", "27Al"))
        strengths = [transitions(mg, "GT", al).B, transitions(al, "M1").B, moments(al).Q]
        return [*strengths, spectroscopic_factors(mg, si).C2S["p0d5/2"]]

    for found, exact in zip(observed(holes), observed(full), strict=True):
        assert_allclose(found, exact, atol=1e-10)


def test_weisskopf_units():
    """The published values: 0.0594 A^(4/3) for E2, 1.79 for M1, and so on."""
    even, odd = (levels(WIDE, (1, 2), 4, parity=parity) for parity in (1, -1))
    units = {
        "E1": (0.0645, 2),
        "E2": (0.0594, 4),
        "E3": (0.0594, 6),
        "M1": (1.79, 0),
        "M2": (1.65, 2),
    }
    for kind, (factor, power) in units.items():
        found = transitions(even, kind, even if kind in ("E2", "M1") else odd)
        assert_allclose(found.weisskopf * factor * 3 ** (power / 3), found.B, rtol=1e-3)


@pytest.mark.parametrize("nucleons", [(1, 3), (3, 4), (3, 3)])
def test_ikeda_and_fermi_sum_rules(nucleons):
    Z, N = nucleons
    parent = levels(P_SHELL, nucleons, 5)
    minus, plus = (levels(P_SHELL, (Z + step, N - step), ALL) for step in (1, -1))
    for kind, factor in ("GT", 3), ("F", 1):
        sums = [transitions(parent, kind, final).B.sum(axis=0) for final in (minus, plus)]
        assert_allclose(sums[0] - sums[1], factor * (N - Z), atol=1e-10)


@pytest.mark.parametrize(("light", "heavy"), [((3, 2), (4, 2)), ((1, 3), (1, 4)), ((4, 4), (4, 5))])
def test_spectroscopic_factors_sum_to_the_occupations(light, heavy):
    target, removed, added = levels(NARROW, heavy, ALL, parity=1), 0, 0
    for parity in 1, -1:
        found = spectroscopic_factors(levels(NARROW, light, ALL, parity=parity), target)
        removed = removed + np.array([values.sum(axis=1) for values in found.C2S.values()])
    places = [target.orbits.index(name) for name in found.C2S]
    assert_allclose(removed.T, target.occupations[:, places], atol=1e-10)
    target = levels(NARROW, light, 3, parity=1)
    for parity in 1, -1:
        final = levels(NARROW, heavy, ALL, parity=parity)
        values = np.array(list(spectroscopic_factors(target, final).C2S.values()))
        added = added + np.add(final.two_j, 1) @ values / np.add(target.two_j, 1)
    assert_allclose(added.T, [2, 4] - target.occupations[:, places], atol=1e-10)


def test_densities_give_occupations_and_every_operator():
    found = levels(SD, "19O", 4)
    sizes = np.sqrt([orbit.two_j + 1 for orbit in SD.orbits])
    scalar = np.einsum("kkaa->ka", transition_densities(found, 0)) * sizes
    assert_allclose(
        scalar / np.sqrt(np.add(found.two_j, 1))[:, None], found.occupations, atol=1e-12
    )
    operator = reduce(SD, "0d5/2,1s1/2,0d3/2", mass=19).operator("E2")
    reduced = np.einsum("fiab,ab->fi", transition_densities(found, 2), operator.one_body)
    assert_allclose(reduced, transitions(found, "E2").reduced, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "end", "parity", "level"),
    [("GT-", (2, 2), 1, 0), ("GT+", (0, 4), 1, 1), ("E1", (1, 3), -1, 2), ("M1", (1, 3), 1, 3)],
)
def test_a_strength_function_is_the_sum_over_final_levels(kind, end, parity, level):
    initial, final = levels(NARROW, (1, 3), 4, parity=1), levels(NARROW, end, ALL, parity=parity)
    grid, B = np.linspace(-5, 15, 9), transitions(initial, kind, final).B[:, level]
    found = strength_function(NARROW, initial, kind, grid, width=0.8, level=level, tol=1e-10)
    offsets = grid[:, None] - (final.energies - initial.energies[level])
    assert_allclose(found.strength, 0.4 / np.pi / (offsets**2 + 0.16) @ B, atol=1e-9)
    assert_allclose(found.total, B.sum())


def test_strength_from_spin_zero_and_to_no_nucleus():
    oxygen = levels(SD, "18O", 1)
    minus, plus = (strength_function(SD, oxygen, kind, [0.0]) for kind in ("GT-", "GT+"))
    assert_allclose([minus.total, plus.total, plus.strength[0]], [6, 0, 0])
    assert "18O to 18F" in repr(minus)


def every_kind(force, charges, gs):
    light, heavy = levels(force, (1, 0), 2), levels(force, (1, 1), 3)
    found = moments(heavy, charges=charges, gs=gs)
    return found.mu.sum() + found.Q.sum() + spectroscopic_factors(light, heavy).C2S["n0p3/2"].sum()


def one_spin(force, charges, gs):
    found = levels(force, (1, 1), 2, two_j=2)
    return transitions(found, "E2", charges=charges).B[0, 1] + found.energies[1]


@pytest.mark.slow
@pytest.mark.parametrize(("wrap", "observable"), [(jax.jit, every_kind), (lambda f: f, one_spin)])
def test_derivatives_agree_with_differences(wrap, observable):
    start = P_SHELL, np.array([1.5, 0.5]), np.array([5.0, -3.0])
    rng = np.random.default_rng(2)
    step = jax.tree.map(lambda x: 1e-5 * rng.normal(size=x.shape), start)
    value, slopes = wrap(jax.value_and_grad(observable, argnums=(0, 1, 2)))(*start)
    up, down = (observable(*jax.tree.map(move, start, step)) for move in (np.add, np.subtract))
    change = sum(jax.tree.leaves(jax.tree.map(np.vdot, slopes, step)))
    assert_allclose([value, change], [observable(*start), (up - down) / 2], rtol=1e-6)


def test_a_level_with_no_sharp_spin_gives_nan_and_a_note():
    found = levels(SD, "18O", 3)
    found = dataclasses.replace(found, two_j=(0, None, found.two_j[2]))
    result = transitions(found, "E2")
    assert (np.isnan(result.B) == [[0, 1, 0], [1, 1, 1], [0, 1, 0]]).all()
    assert "no sharp J" in repr(result)


def test_bad_input():
    oxygen, fluorine, neon = (levels(SD, name, 2) for name in ("18O", "19F", "18Ne"))
    for call, cause in [
        (lambda: transitions(oxygen, "E0"), "not a kind"),
        (lambda: transitions(oxygen, "E1"), "opposite parity"),
        (lambda: transitions(oxygen, "GT"), "18F or 18N"),
        (lambda: transitions(oxygen, "E2", neon), "keeps the nucleus"),
        (lambda: transitions(oxygen, "E2", levels(P_SHELL, (0, 2))), "same orbits"),
        (lambda: transitions(SD, "E2"), "result of qj.nuclear.levels"),
        (lambda: transitions(oxygen, "E2", charges=1.5), "two real numbers"),
        (lambda: transitions(oxygen, reduce(SD, "0d5/2").operator("E2")), "different orbits"),
        (lambda: moments(oxygen, hw=-1), "hw"),
        (lambda: moments(oxygen, operators={"E2": "M1"}), "operators"),
        (lambda: spectroscopic_factors(fluorine, oxygen), "lighter one comes first"),
        (lambda: transition_densities(oxygen, 0, neon), "no one-body operator"),
        (lambda: strength_function(SD, oxygen, "M1", [0], level=2), "no level 2"),
        (lambda: strength_function(P_SHELL, oxygen, "M1", [0]), "same orbits"),
    ]:
        with pytest.raises(qj.InputError, match=cause):
            call()


def test_kshell_agrees(data):
    folder = data / "shell_model"
    reference = json.loads((folder / "transitions.json").read_text())
    usdb = qj.nuclear.load_interaction(folder / "usdb.snt")
    found = {name: levels(usdb, name, 4) for name in ("18O", "18F", "20Ne", "21Ne")}

    def agree(values, entries, key, *axes):
        exact = np.zeros(values.shape)
        for entry in entries:
            exact[tuple(entry[axis] for axis in axes)] = entry[key]
        assert_allclose(values, exact, atol=1e-4 * abs(exact).max())

    for name, one in found.items():
        entry = reference["nuclei"][f"usdb_{name}"]
        rows = [row | {"place": k} for k, row in enumerate(entry["levels"])]
        for key in "mu", "Q":
            agree(getattr(moments(one), key), rows, key, "place")
        for kind in "E2", "M1":
            agree(transitions(one, kind).B, entry[kind], "B", "final", "initial")
    decay = transitions(found["18O"], "GT", found["18F"])
    agree(decay.B, reference["gamow_teller"][0]["transitions"], "B", "final", "initial")
    factors = reference["spectroscopic_factors"][0]["factors"]
    for orbit, values in spectroscopic_factors(found["20Ne"], found["21Ne"]).C2S.items():
        agree(values, [x for x in factors if x["orbit"] == orbit], "C2S", "heavy", "light")
