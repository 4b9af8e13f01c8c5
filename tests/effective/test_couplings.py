"""H_eff as named couplings and as Pauli strings, and its labelled rows."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj
from qbox_jax.ops import Sx, Sy, Sz, n

PAULI = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": [[1, 0], [0, -1]]}


def dot(i, j):
    return sum(S(i) * S(j) for S in (Sx, Sy, Sz))


EXCHANGES = {
    "J1": sum(dot(i, j) for i, j in qj.models.ring(4)),
    "J2": dot(0, 2) + dot(1, 3),
    "ring": dot(0, 1) * dot(2, 3) + dot(0, 3) * dot(1, 2) - dot(0, 2) * dot(1, 3),
}


def plaquette(U, **keywords):
    H = qj.models.hubbard(qj.models.ring(4), U=U)
    return qj.effective_hamiltonian(H, H.model_space, **keywords)


def test_the_hubbard_plaquette_to_fourth_order():
    U = 200.0
    fit = plaquette(U).couplings(EXCHANGES)
    fourth = U**3 * np.array([fit.values["J1"] - 4 / U, fit.values["J2"], fit.values["ring"]])
    assert_allclose(fourth, [-20, 4, 80], rtol=100 / U**2)
    assert fourth.dtype == float
    assert "ring" in repr(fit)


def test_every_form_of_operator_gives_the_same_fit():
    H, heff = qj.models.hubbard(qj.models.ring(4), U=10.0), plaquette(10.0)
    spins = qj.Space([qj.ops.Spin(1 / 2)] * 4, sz=0)
    design = np.array([np.eye(6), spins.operator(EXCHANGES["J1"]) @ np.eye(6)]).reshape(2, -1)
    (constant, J), (square,), *_ = np.linalg.lstsq(design.T, heff.matrix.ravel())
    whole, turned = H.space.operator(EXCHANGES["J1"]), np.linalg.qr(np.tri(6))[0]
    rotated = qj.effective_hamiltonian(H, np.eye(36)[:, H.model_space] @ turned)
    for result, operator in [
        *((heff, x) for x in (EXCHANGES["J1"], whole, whole.to_sparse(), design[1].reshape(6, 6))),
        (rotated, EXCHANGES["J1"]),
    ]:
        fit = result.couplings({"J": operator})
        assert_allclose([fit.values["J"], fit.constant, fit.residual], [J, constant, square**0.5])
        assert_allclose(np.linalg.norm(fit.remainder), fit.residual)
    assert_allclose(heff.transform(EXCHANGES["J1"]), heff.transform(whole))


@pytest.mark.slow
def test_derivatives_and_batches():
    def fitted(U):
        H = qj.models.hubbard(qj.models.chain(2), U=U)
        heff = qj.effective_hamiltonian(H, ["↓↑", "↑↓"])
        return heff.couplings({"J": dot(0, 1), "B": Sz(0)}), heff.pauli(), heff

    U = np.array([3.0, 8.0])
    (fit, strings, heff), (slopes, *_) = jax.jit(jax.vmap(lambda U: jax.jvp(fitted, (U,), (1.0,))))(
        U
    )
    J = (np.sqrt(U**2 + 16) - U) / 2
    assert list(fit.values) == ["J", "B"]
    for found in fit.values["J"], 2 * strings["X"], 2 * heff.pauli()["X"]:
        assert_allclose(found, J)
    assert_allclose(heff.couplings({"J": dot(0, 1)}).values["J"], J)
    assert_allclose(slopes.values["J"], -J / np.sqrt(U**2 + 16))
    assert np.isfinite(slopes.residual).all()
    assert "batch of 2" in repr(fit)


@pytest.mark.parametrize(
    ("operators", "message"),
    [
        (
            EXCHANGES | {"K": dot(0, 1) + dot(1, 2) + dot(2, 3) + dot(3, 0)},
            "'K' is a multiple of 'J1',",
        ),
        (
            EXCHANGES | {"S": 1 + EXCHANGES["J1"] + EXCHANGES["J2"]},
            "'J1' and 'J2' and the identity",
        ),
        ({"J": dot(0, 1), "N": n(0)}, "'N' is a multiple of the identity"),
        ({"D": n(0, "up") * n(0, "down")}, "'D' is zero"),
        ({"J": np.eye(5)}, "'J': it has 5 rows, but H has 36 and the model space 6"),
        ({"h": Sx(0)}, "'h': the term Sx"),
        ([dot(0, 1)], "dictionary"),
    ],
)
def test_bad_operators_are_named(operators, message):
    with pytest.raises(qj.InputError, match=message):
        plaquette(10.0).couplings(operators)


def test_pauli_strings():
    names = list(map("".join, itertools.product("IXYZ", repeat=3)))
    values = np.random.default_rng(0).normal(size=64)
    strings = {name: functools.reduce(np.kron, map(PAULI.get, name)) for name in names}
    heff = qj.effective_hamiltonian(np.tensordot(values, list(strings.values()), 1), np.arange(8))
    found = heff.pauli()
    assert list(found) == names
    assert_allclose(list(found.values()), values, atol=1e-13)
    assert names[np.argmax(abs(values))] in repr(found)
    fit = heff.couplings({name: strings[name] for name in ("XYZ", "IYI")})
    assert_allclose(fit.values["IYI"], found["IYI"])
    with pytest.raises(qj.InputError, match="2, 4, 8"):
        plaquette(10.0).pauli()


def test_states_by_their_labels():
    H = qj.models.transmons([5.0, 5.4], -0.3, {(0, 1): 0.01})
    expected = qj.effective_hamiltonian(H, [3, 1])
    assert expected.labels == ["10", "01"]
    assert repr(expected).splitlines()[-1].split()[:2] == ["01", f"{expected.matrix[1, 0]:.6g}"]
    for states in ["10", "|01>"], [(1, 0), (0, 1)], H.basis[[3, 1]]:
        assert_array_equal(qj.effective_hamiltonian(H, states).matrix, expected.matrix)
    assert qj.effective_hamiltonian(H.to_sparse(), [3, 1]).labels is None
    with pytest.raises(qj.InputError, match="unless H has a space"):
        qj.effective_hamiltonian(H.to_sparse(), ["10"])
