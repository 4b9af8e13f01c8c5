import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj
from qbox_jax.ops import Spin, Sx, Sz, dot

L = 6
SPACE = qj.Space([Spin()] * L)
RING = sum(dot(i, (i + 1) % L) for i in range(L))
S2 = sum(dot(i, j) for i in range(L) for j in range(L))
SZ = sum(Sz(i) for i in range(L))
T = np.eye(SPACE.size)[:, SPACE.index(np.roll(SPACE.basis, 1, axis=1))]


def dense(expression):
    return SPACE.operator(expression).to_sparse().toarray()


def mixed(levels, *diagonals, seed=0):
    """Commuting matrices with these eigenvalues, in a random basis."""
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(levels),) * 2))[0]
    return [turn * np.array(x) @ turn.T for x in (levels, *diagonals)]


def test_the_values_of_a_level_belong_to_one_state():
    spectrum = qj.solve(SPACE.operator(RING))
    found = spectrum.quantum_numbers({"T": T, "S2": S2, "Sz": scipy.sparse.csr_array(dense(SZ))})
    assert [x.dtype.kind for x in found.values()] == ["c", "f", "f"]
    combined = dense(RING + np.pi * S2 + np.e * SZ) + 0.3j * (T - T.T) + 0.17 * (T + T.T)
    values = spectrum.energies + np.pi * found["S2"] + np.e * found["Sz"]
    values += -0.6 * found["T"].imag + 0.34 * found["T"].real
    assert_allclose(np.sort(values), np.linalg.eigvalsh(combined), atol=1e-11)
    assert np.angle(found["T"][0]) == np.pi


@pytest.mark.parametrize("gap", [1e-13, 1e-11, 1e-8, 1e-5])
@pytest.mark.parametrize(("unit", "constant"), [(1, 0), (1e-20, 0), (1e9, 3)])
def test_close_levels_keep_their_order(gap, unit, constant):
    values = np.array([5, 1, 5, 3, 1.0])
    H, charge = mixed([0, gap, 2 * gap, 3 * gap, 1], values)
    spectrum = qj.solve(unit * (H + constant * np.eye(5)))
    found = spectrum.quantum_numbers({"q": unit * charge})["q"] / unit
    assert_allclose(*(np.sort(x) if gap < 1e-12 else x for x in (found, values)), atol=1e-10)


def test_a_multiplet_that_is_cut_keeps_what_can_be_told():
    H, a, b = mixed([0, 1, 1, 1, 2], [0, 1, 2, 3, 4], [7, 8, 8, 8, 9])
    with pytest.warns(qj.QBoxWarning, match=r"'a' is NaN for levels \[1, 2\]"):
        found = qj.solve(H, lowest=3).quantum_numbers({"a": a, "b": b})
    assert_allclose(found["a"], [0, np.nan, np.nan])
    assert_allclose(found["b"], [7, 8, 8])


def test_operators_that_do_not_commute():
    spectrum = qj.solve(SPACE.operator(RING))
    with pytest.warns(qj.QBoxWarning, match="does not commute with H"):
        found = spectrum.quantum_numbers({"one": Sz(0) + 0.3 * Sx(1), "S2": S2})
    assert np.isnan(found["one"]).all()
    assert_allclose(np.sort(found["S2"]), np.linalg.eigvalsh(dense(S2)), atol=1e-11)
    with pytest.warns(qj.QBoxWarning, match="'Sx' is NaN.*another of the operators"):
        found = spectrum.quantum_numbers({"Sz": SZ, "Sx": sum(Sx(i) for i in range(L)), "S2": S2})
    assert_array_equal(np.isnan(found["Sx"]), found["S2"] > 1)
    assert_allclose(np.sort(found["Sz"]), np.sort(np.diag(dense(SZ))), atol=1e-12)
    with pytest.warns(qj.QBoxWarning):
        found = qj.solve(np.diag([1, 1 + 1e-11])).quantum_numbers({"x": [[0, 1], [1, 0]]})
    assert np.isnan(found["x"]).all()


@pytest.mark.parametrize("tol", [1e-10, 1e-5])
def test_states_of_an_iterative_solver_and_a_charge_that_is_fixed(tol):
    H = qj.models.heisenberg(qj.models.ring(12))
    total = sum(dot(i, j) for i in range(12) for j in range(12))
    operators = {"S2": total, "Sz": sum(0.1 * Sz(i) for i in range(12))}
    found = qj.solve(H, lowest=3, tol=tol, solver="lanczos").quantum_numbers(operators)
    assert_allclose(found["S2"], [0, 2, 0], atol=10 * tol)
    assert_array_equal(found["Sz"], 0)


def test_a_chain_knows_its_space():
    chain = qj.tridiagonalize(SPACE.operator(RING), SPACE.index(["ududud"]))
    assert_allclose(qj.solve(chain, lowest=2).quantum_numbers({"S2": S2})["S2"], [0, 2], atol=1e-9)


def test_with_an_overlap():
    H, charge = mixed([0, 1, 1, 2], [4, 2, 3, 1])
    basis = np.random.default_rng(1).normal(size=(4, 4)) * [1, 10, 0.1, 1]
    H, charge, S = (basis.T @ x @ basis for x in (H, charge, np.eye(4)))
    assert_allclose(qj.solve(H, overlap=S).quantum_numbers({"q": charge})["q"], [4, 2, 3, 1])
    with pytest.warns(qj.QBoxWarning):
        found = qj.solve(H, overlap=S, lowest=2).quantum_numbers({"q": charge})
    assert_allclose(found["q"], [4, np.nan])


def test_under_jit():
    H, a, b = mixed([0, 1, 1, 1], [0, 1, 1, 3], [1, 1j, -1j, -1])
    found = jax.jit(lambda x: x.quantum_numbers({"a": a, "b": b}))(qj.solve(H))
    assert found["a"].dtype == float
    assert_allclose(np.sort(found["a"] + found["b"].imag / 4), [0, 0.75, 1.25, 3], atol=1e-12)


def test_no_levels_and_bad_input():
    spectrum = qj.solve(np.diag([1.0, 2]))
    assert qj.solve(np.eye(2), window=(5, 6)).quantum_numbers({"a": np.eye(2)})["a"].shape == (0,)
    assert spectrum.quantum_numbers({}) == {}
    for operators, message in [
        (np.eye(2), "by their names"),
        ({"a": np.eye(3)}, "'a'.*H has 2 rows"),
        ({"a": Sz(0)}, "no Space"),
    ]:
        with pytest.raises(qj.InputError, match=message):
            spectrum.quantum_numbers(operators)


def test_symmetries_as_operators_and_the_spin_in_a_momentum_sector():
    shift, mirror = np.roll(np.arange(L), -1), qj.Symmetry(range(L)[::-1])
    whole = qj.solve(SPACE.operator(RING))
    found = whole.quantum_numbers({"T": qj.Symmetry(shift), "matrix": T, "S2": S2, "Sz": SZ})
    assert_allclose(found["T"], found["matrix"], atol=1e-12)
    for k in 1, 3:
        space = qj.Space([Spin()] * L, sz=0, symmetries=[qj.Symmetry(shift, sector=k)])
        spectrum, eigenvalue = qj.solve(space.operator(RING)), np.exp(-2j * np.pi * k / L)
        own = spectrum.quantum_numbers(
            {"S2": S2, "T": qj.Symmetry(shift), "Z": qj.Symmetry(flip=True)}
        )
        same = (abs(found["T"] - eigenvalue) < 1e-9) & (abs(found["Sz"]) < 1e-9)
        assert_allclose(own["S2"], found["S2"][same], atol=1e-12)
        assert_allclose(own["T"], eigenvalue)
        assert_allclose(own["Z"], (-1) ** np.round(L / 2 + 0.5 - (own["S2"] + 0.25) ** 0.5))
        if k == 1:
            with pytest.raises(qj.InputError, match="leads out of its sector"):
                spectrum.quantum_numbers({"P": mirror})
    states = space.to_full(spectrum.states)
    images = states[space.full.index(space.full.basis[:, ::-1])]
    assert_allclose(spectrum.quantum_numbers({"P": mirror})["P"], (states * images).sum(axis=0))
