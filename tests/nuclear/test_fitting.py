import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.nuclear import (
    Excitation,
    Level,
    built_in,
    fit,
    hamiltonian,
    levels,
    pairing,
    surface_delta,
)
from qbox_jax.nuclear.fitting.parameters import linear_model

TRUE = built_in("sdi-p").replace(scaling=(6.0, -0.3))


def listed(interaction, nucleus, count):
    found = levels(interaction, nucleus, count, tol=1e-10)
    pairs = zip(found.energies, found.two_j, strict=True)
    return [Level(nucleus, energy, two_j, found.parity) for energy, two_j in pairs]


def spectrum(interaction, nucleus):
    H = hamiltonian(interaction, nucleus)
    return np.linalg.eigvalsh(H @ np.eye(H.size))


@pytest.mark.slow
def test_recovers_a_perturbed_interaction():
    other = surface_delta("0p3/2,0p1/2", isoscalar=1.5, isovector=2.1, B=0.9, energies=[1.3, 4.7])
    start = TRUE.replace(one_body=other.one_body, two_body=other.two_body)
    data = listed(TRUE, "7Li", 21) + listed(TRUE, "6Li", 10)
    result = fit(start, data[::-1], isospin=True, tol=1e-9)
    assert (result.converged, result.notes) == (True, ())
    assert_allclose(result.interaction.one_body, TRUE.one_body, atol=1e-6)
    assert_allclose(result.interaction.two_body, TRUE.two_body, atol=1e-6)
    assert result.history[0] > 0.1
    assert (np.diff(result.history) <= 0).all()
    assert "Fit of 31 levels" in repr(result)


@pytest.mark.slow
def test_weights_free_labels_and_files(tmp_path):
    """Two neutrons in one shell have E_J = 2 e + V_J, so the best e is a weighted mean."""
    start = pairing("n0d5/2", core=(8, 8))
    (tmp_path / "levels.txt").write_text("18O 0+ -11.0 0.1\nO18 2 -9.0 0.2\n")
    result = fit(start, tmp_path / "levels.txt", free="one_body")
    assert result.converged
    assert_allclose(result.interaction.one_body, np.average([-4, -4.5], weights=[4, 1]), atol=1e-6)
    assert_allclose(result.residuals, [-0.2, 0.8], atol=1e-6)
    assert_allclose(result.interaction.two_body, [-3])


def test_own_parameters_and_optimiser():
    def model(p):
        return pairing("n0d5/2", strength=p["G"] ** 2, energies=[p["e"]], core=(8, 8))

    data = [Level("18O", -8.0, 4), Level("18O", -8 - 3 * 0.64)]
    result = fit(model, data, start={"G": 1, "e": -3.0}, optimizer=optax.adam(0.02))
    assert result.converged
    assert_allclose([result.parameters["G"], result.parameters["e"]], [0.8, -4], atol=1e-5)


def test_unfinished_and_undetermined_fits_say_so():
    with pytest.warns(qj.ConvergenceWarning, match="not converged"):
        result = fit(pairing("n0d5/2", core=(8, 8)), [Level("18O", -5.0, 0)], rounds=0)
    assert not result.converged
    assert "only 1 combinations of the 2" in result.notes[0]
    assert_allclose(result.residuals, [2])


def test_changes_conserve_isospin_and_add_missing_elements():
    start = pairing("0d3/2,0d5/2,1s1/2", core=(8, 8))
    model, none = linear_model(start, ["one_body", (1, 0, 2, 1, 2), (0, 4, 1, 5, 3)], True)
    changed = jax.device_get(jax.jit(model)(np.random.default_rng(0).normal(size=len(none))))
    assert len(none) == 3 + 1 + 2
    oxygen, fluorine = spectrum(changed, "19O"), spectrum(changed, "19F")
    assert abs(oxygen[:, None] - fluorine).min(axis=1).max() < 1e-11


def test_grad_passes_through_solve():
    """A level is homogeneous in the elements; one direction is also checked by differences."""
    start = surface_delta("n0d5/2,n1s1/2", energies=[0.0, 1.0])
    slope = jax.grad(lambda x: qj.solve(hamiltonian(x, (0, 2)), lowest=1).energies[0])(start)
    total = slope.one_body @ start.one_body + slope.two_body @ start.two_body
    assert_allclose(total, spectrum(start, (0, 2))[0])
    up, down = (
        spectrum(start.replace(one_body=np.array([h, 1])), (0, 2))[0] for h in (1e-5, -1e-5)
    )
    assert_allclose(slope.one_body[0], (up - down) / 2e-5, rtol=1e-8)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([], {}, "at least one"),
        ([Level("18O", 0.0, 0)] * 2, {}, "has 1 levels with J = 0"),
        ([Level("18O", 0.0, 1)], {}, "has 0 levels with J = 1/2"),
        ([Level("18O", 0.0)] * 4, {}, "has 3 levels with parity"),
        ([Level("18O", 0.0, 0, -1)], {}, "no state"),
        ([Level("40Ca", 0.0)], {}, "outside the valence space"),
        ([Level("18O", np.nan)], {}, "finite"),
        ([Level("18O", 0.0, error=0.0)], {}, "error of a level"),
        ([Level("18O", 0.0)], {"free": [(0, 0, 0, 0, 1)]}, "free must"),
        ([Level("18O", 0.0)], {"free": []}, "nothing to fit"),
        ([Level("18O", 0.0)], {"start": 1.0}, "or a function"),
        ([Level("18O", 0.0)], {"optimizer": "adam"}, "optax"),
    ],
)
def test_bad_input(data, options, cause):
    with pytest.raises(qj.InputError, match=cause):
        fit(pairing("n0d5/2", core=(8, 8)), data, **options)


def test_import_is_light():
    code = "import sys, qbox_jax.nuclear; print({'optax', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("ground", ["absent", "zero", "absolute", "both"])
def test_excitation_energies_count_from_the_ground_state(ground):
    """Pairing in f7/2 puts the first level of higher seniority at 4 G in 42Ca, and 3 G in 43Ca."""
    listed = [Excitation("42Ca", 2.0, 4), Excitation("43Ca", 1.5, 3)]
    if ground in ("zero", "both"):
        listed += [Excitation("42Ca", 0, 0), Excitation("43Ca", 0.0)]
    if ground in ("absolute", "both"):
        listed += [Level("42Ca", -2.0, 0), Level("43Ca", -1.5, 7)]
    found = fit(lambda G: pairing("n0f7/2", strength=G, core=(20, 20)), listed, start=0.8)
    assert found.converged
    assert_allclose(found.parameters, 0.5, atol=1e-6)
    assert_allclose(found.energies, [level.energy for level in listed], atol=1e-5)
    assert len(found.notes) == (2 if ground == "absent" else 0)
    assert "ground state" in repr(found)


@pytest.mark.parametrize(
    ("listed", "cause"),
    [
        ([Excitation("18O", 0.0, 0)], "fix nothing"),
        ([Excitation("18O", -1.0, 4)], "negative"),
        ([Excitation("18O", 0.0, 4), Level("18O", -12.0, 0)], "not that at Ex = 0"),
    ],
)
def test_excitation_energies_that_cannot_be_fitted(listed, cause):
    with pytest.raises(qj.InputError, match=cause):
        fit(built_in("sdi-sd"), listed)
