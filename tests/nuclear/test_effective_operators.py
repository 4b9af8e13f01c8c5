import numpy as np
import pytest
from numpy.testing import assert_allclose

from qbox_jax.nuclear import (
    TensorOperator,
    built_in,
    levels,
    moments,
    reduce,
    strength_function,
    surface_delta,
    transitions,
)
from qbox_jax.nuclear.observables.tensors import between_pairs

SD = built_in("sdi-sd")
SMALL = reduce(SD, "0d5/2,1s1/2")


def mixed():
    """Both parities, and a dropped orbit that mixes with a kept one in one nucleon already."""
    force = surface_delta("0s1/2,0p3/2,1s1/2,0d3/2", energies=[0, 2, 15, 17])
    noise = np.random.default_rng(0).normal(size=len(force.two_body))
    return force.replace(
        one_body=np.append(force.one_body, [2.0, 3.0]),
        one_body_labels=(*force.one_body_labels, (0, 2), (4, 6)),
        two_body=0.5 * noise,
    )


@pytest.mark.parametrize(
    ("kind", "start", "end", "parity"),
    [
        ("E1", (1, 0), (1, 0), -1),
        ("E1", (2, 0), (2, 0), -1),
        ("M2", (1, 1), (1, 1), -1),
        ("E2", (1, 1), (1, 1), 1),
        ("M1", (0, 2), (0, 2), 1),
        ("GT", (0, 2), (1, 1), 1),
        ("GT", (2, 0), (1, 1), 1),
        ("F", (1, 1), (2, 0), 1),
    ],
)
def test_one_and_two_nucleons_have_the_full_transitions(kind, start, end, parity):
    reduction = reduce(mixed(), "0s1/2,0p3/2")
    ends = [(start, 1), (end, parity)]
    small = [levels(reduction.interaction, x, 100, parity=sign) for x, sign in ends]
    full = [levels(mixed(), x, 100, parity=sign) for x, sign in ends]
    i, f = (abs(a.energies[:, None] - b.energies).argmin(axis=0) for a, b in zip(full, small))  # noqa: B905
    exact = transitions(full[0], kind, full[1], hw=20).B[np.ix_(f, i)]
    found = transitions(small[0], reduction.operator(kind, hw=20), small[1])
    assert_allclose(found.B, exact, atol=1e-10)
    assert abs(transitions(small[0], kind, small[1], hw=20).B - exact).max() > 1e-4


@pytest.mark.parametrize(("kind", "final"), [("E2", "23Ne"), ("GT", "23Na")])
def test_a_one_body_operator_summed_over_pairs(kind, final):
    """Each of n nucleons is in n - 1 pairs. The neutrons here are held as holes."""
    initial, final = (levels(SMALL.interaction, name, 3) for name in ("23Ne", final))
    one_body = SMALL.operator(kind, hw=initial.hw).one_body
    pairs = between_pairs(SMALL.interaction.orbits, 2 if kind == "E2" else 1, one_body) / 6
    operator = TensorOperator(kind, SMALL.interaction.orbits, 0 * one_body, pairs)
    found, exact = (transitions(initial, one, final).reduced for one in (operator, kind))
    assert_allclose(found, exact, atol=1e-10)


def test_a_heavier_nucleus_recovers_most_of_its_collectivity():
    full, small = (levels(one, "20Ne", 3) for one in (SD, SMALL.interaction))
    operator, implied = SMALL.operator("E2", hw=full.hw), SMALL.effective_charges("E2", small)
    exact, bare = (transitions(one, "E2").B[0, 1] for one in (full, small))
    effective = transitions(small, operator).B[0, 1]
    assert abs(effective - exact) < abs(bare - exact) / 2
    assert_allclose(transitions(small, "E2", **implied).B[0, 1], effective, rtol=0.05)
    assert_allclose(np.subtract(*implied["charges"]), 1, atol=1e-6)
    exact = moments(full).Q[1]
    found = [moments(small, operators=given).Q[1] for given in ({"E2": operator}, None)]
    assert abs(found[0] - exact) < abs(found[1] - exact)


def test_nothing_dropped_implies_the_same_constants():
    whole = reduce(SD, "0d5/2,1s1/2,0d3/2")
    assert_allclose(whole.operator("M1").two_body, 0, atol=1e-12)
    assert_allclose(whole.effective_charges(charges=(1.2, 0.3))["charges"], [1.2, 0.3])
    assert_allclose(whole.effective_charges("M1")["gs"], [5.585, -3.826])
    assert whole.effective_charges("GT") == pytest.approx({"quenching": 1})


def test_the_strength_of_an_effective_operator():
    oxygen, fluorine = (levels(SMALL.interaction, name, 100) for name in ("19O", "19F"))
    found = strength_function(SMALL.interaction, oxygen, SMALL.operator("GT-"), [0.0])
    B = transitions(oxygen, SMALL.operator("GT", quenching=0.5), fluorine).B
    assert_allclose(found.total, 4 * B[:, 0].sum())
