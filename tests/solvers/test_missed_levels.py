"""No level is missed, and none is flagged for nothing."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from matrices import Counted, line, line_levels, random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.operators.factorisation import Stored
from qbox_jax.ops import Spin, Sx, Sz
from qbox_jax.solvers import missed

FORMS = pytest.mark.parametrize("form", [scipy.sparse.csr_array, Counted])


def check(spectrum, expected):
    assert spectrum.energies.shape == np.shape(expected)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, expected, atol=1e-9)


def flat_bands(copies):
    return scipy.sparse.kron(scipy.sparse.eye_array(copies), [[0, -1.0], [-1.0, 0]], "csr")


def two_wells(depths):
    potential = np.zeros(1500)
    potential[[300, 1200]] = -np.array(depths)
    return line(potential)


def ground_state(H):
    return scipy.linalg.eigh_tridiagonal(H.diagonal(), H.diagonal(1), 0, "i", (0, 0))[1]


def disordered(width, seed):
    return line(width * np.random.default_rng(seed).uniform(-0.5, 0.5, 1500))


@FORMS
@pytest.mark.parametrize("solver", ["auto", "lanczos", "davidson"])
def test_every_copy_in_a_flat_band(form, solver):
    check(qj.solve(form(flat_bands(600)), lowest=11, solver=solver), np.full(11, -1))


@FORMS
def test_a_multiplet_wider_than_the_block_inside_the_spectrum(form):
    H = scipy.sparse.block_diag([flat_bands(9), line(np.r_[np.full(600, 5.0), np.full(600, -5)])])
    check(qj.solve(form(H.tocsr()), window=(0.5, 1.5)), np.ones(9))


@FORMS
@pytest.mark.parametrize("solver", ["auto", "davidson"])
def test_a_start_in_the_wrong_well(form, solver):
    H, start = two_wells([1, 1 + 1e-6]), ground_state(two_wells([1, 0.9]))
    found = qj.solve(form(H), lowest=1, start=start, solver=solver, diagonal=H.diagonal())
    check(found, [-np.hypot(2, 1 + 1e-6)])


@pytest.mark.slow
def test_under_jit_a_start_in_the_wrong_well_is_handed_over():
    H, start = two_wells([1, 1.001]), ground_state(two_wells([1, 0.9]))
    check(jax.jit(lambda start: qj.solve(H, lowest=1, start=start))(start), [-np.hypot(2, 1.001)])


def test_a_search_that_runs_out_of_steps_proves_nothing(monkeypatch):
    monkeypatch.setattr(missed, "SEARCH_STEPS", 5)
    H = two_wells([1, 0.9])
    with pytest.warns(qj.ConvergenceWarning, match="not proved that no level is missing"):
        found = qj.solve(Counted(H), lowest=1, start=ground_state(H), solver="davidson")
    assert_allclose(found.energies, -np.hypot(2, 1))
    assert not found.converged.any()


@FORMS
@pytest.mark.parametrize("solver", ["auto", "lanczos"])
@pytest.mark.parametrize("in_window", [False, True])
def test_localised_levels_far_from_the_model_space(form, solver, in_window):
    H = disordered(12, 1)
    levels = line_levels(H, 0, 4)
    asked = {"window": (-np.inf, levels[2:].mean())} if in_window else {"lowest": 3}
    check(qj.solve(form(H), [750], solver=solver, **asked), levels[:3])


def test_a_chain_says_that_it_has_not_come_to_a_level():
    chain = qj.tridiagonalize(two_wells([1, 2]), [300], depth=80)
    with pytest.warns(qj.ConvergenceWarning, match="too far from the model space"):
        qj.count_levels(chain, -2.5)
    with pytest.warns(qj.ConvergenceWarning, match="far from the model space"):
        qj.find_levels(chain, (-3, -2.5))
    with pytest.warns(qj.ConvergenceWarning, match="has not found it"):
        assert not qj.solve(chain, lowest=1).converged.any()


@FORMS
@pytest.mark.parametrize("sign", [1, -1])
def test_a_window_from_a_gap_to_infinity(form, sign):
    potential = np.zeros(4000)
    potential[400::800] = heights = sign * np.arange(3, 8)
    found = qj.solve(form(line(potential)), window=sorted([sign * 2.5, sign * np.inf]))
    check(found, np.sort(sign * np.hypot(2, heights)))
    assert found.products < 1500


def test_the_zero_modes_of_a_bipartite_graph():
    hops = scipy.sparse.random_array((560, 553), density=0.02, rng=1)
    H = scipy.sparse.block_array([[None, hops], [hops.T, None]], format="csr")
    zeros = np.zeros(560 + 553 - 2 * np.linalg.matrix_rank(hops.toarray()))
    check(qj.solve(H, window=(-1e-6, 1e-6)), zeros)


def test_rounding_in_a_multiplet_is_no_alarm():
    check(qj.solve(qj.models.hubbard(qj.models.ring(8), t=0.0, U=4.0), lowest=3), np.zeros(3))
    plaquette = qj.models.hubbard(qj.models.ring(4), U=2.0)
    with pytest.warns(qj.IntruderWarning):
        assert qj.effective_hamiltonian(plaquette, plaquette.model_space).converged
    terms = (Sx(i) - 5 * Sz(i) + 1e5 * (Sz(i) + 0.5) * (Sz((i + 1) % 9) + 0.5) for i in range(9))
    H = qj.Space([Spin(0.5)] * 9).operator(sum(terms))
    exact = np.linalg.eigvalsh(H.to_sparse().toarray())[:3]
    check(qj.solve(H, lowest=3, solver="shift_invert"), exact)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("entries", [0, np.inf])  # by SuperLU, and by LAPACK
def test_a_count_by_inertia_is_right_or_withheld(complex_, entries):
    matrix = np.triu(np.tril(random_hermitian(60, complex_=complex_), 3), -3)
    levels, stored = (
        np.linalg.eigvalsh(matrix),
        Stored(scipy.sparse.csr_array(matrix), None, entries),
    )
    for number, between in enumerate(levels[:-1] + np.diff(levels) / 3, 1):
        assert stored.levels_between(-np.inf, between) == number
    for number, level in enumerate(levels):
        assert stored.levels_between(level, np.inf) in (None, 60 - number, 59 - number)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_edge_of_a_band_behind_a_bound_state(sign):
    """Seen from the bound state, the next levels differ by one part in a million."""
    H = two_wells([5, 3])
    right = scipy.linalg.eigvalsh_tridiagonal(H.diagonal(), H.diagonal(1), "i", (0, 4))
    asked = {"lowest": 4} if sign > 0 else {"window": (-right[3:].mean(), np.inf)}
    found = qj.solve(sign * H, solver="shift_invert", **asked)
    check(found, np.sort(sign * right[:4]))
    assert found.products < 3000


@pytest.mark.parametrize("solver", ["davidson", "shift_invert"])
def test_a_start_with_no_weight_in_the_model_space(solver):
    H, start = two_wells([1, 2]), ground_state(two_wells([0, 2]))
    near = ground_state(two_wells([1.5, 0]))
    heff = qj.effective_hamiltonian(H, near, start=start, solver=solver)
    assert heff.converged
    assert_allclose(heff.matrix, [[-(5**0.5)]])


def test_h_eff_of_a_localised_state_inside_the_spectrum():
    H = disordered(12, 0)
    levels, states = scipy.linalg.eigh_tridiagonal(H.diagonal(), H.diagonal(1), 0, "i", (700, 800))
    row, level = np.unravel_index(abs(states).argmax(), states.shape)
    heff = qj.effective_hamiltonian(H, [row])
    assert heff.converged
    assert heff.products < 500
    assert_allclose(heff.matrix, [[levels[level]]])


def test_dense_can_take_over_under_jit_without_a_model_space():
    H = jax.ShapeDtypeStruct((2100, 2100), float)
    assert jax.eval_shape(lambda H: qj.solve(H, lowest=4).energies, H).shape == (4,)
