"""How expressions print, and what is refused."""

from fractions import Fraction

import jax
import numpy as np
import pytest

import qbox_jax as qj
from qbox_jax.ops import Boson, Fermion, Level, Sm, Sp, Spin, Sx, Sy, Sz, a, c, cdag, local, n

SPINS = qj.Space([Spin(1 / 2)] * 4, sz=0)
FERMIONS = qj.Space([Fermion()] * 2, particles=(1, 1))
FEWER = qj.Space([Fermion()] * 2, particles=(0, 1))
HOP = cdag(0, "up") * c(1, "up")


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        (np.float64(2) * Sz(0) - Sz(1) / 4 + 1, "2 Sz(0) - 0.25 Sz(1) + 1"),
        (((1 + 2j) * HOP).dag, "(1-2j) cdag(1, up) c(0, up)"),
        (jax.numpy.asarray(-1.0) * local(3, np.eye(2)), "-local(3, 2 x 2)"),
        (Sx(0) - Sx(0), "0"),
        (1 - n(0), "1 - n(0)"),
    ],
)
def test_an_expression_prints(expression, text):
    assert str(expression) == text


def test_a_long_sum_is_cut_short():
    assert str(sum(Sz(i) for i in range(20_000))).endswith("Sz(19) + ... (20,000 terms in all)")


def test_numbers_are_multiples_of_the_identity():
    vector = [1, 2, 3, 4, 5, 6]
    assert (SPINS.operator(Fraction(5, 2)) @ vector).tolist() == [2.5 * x for x in vector]
    assert not (SPINS.operator(Sx(0) - Sx(0)) @ vector).any()
    assert SPINS.operator(0).to_sparse().nnz == 0


def test_labels_may_be_typed_in_several_ways():
    assert SPINS.index(["|↑↓↓↑⟩", "uddu", "1001", "u d d u"]).tolist() == [3] * 4
    space = qj.Space([Spin(1), Spin(1.5), Boson(12)])
    assert space.labels([space.index("1, -1/2, 11")]) == ["+1 -1/2 11"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SPINS.operator(Sz(0) + Sx(2)), r"term Sx\(2\) leaves the sector: it changes S_z"),
        (lambda: SPINS.operator(Sx(0) * Sx(1) + 1.001 * Sy(0) * Sy(1)), "leaves the sector"),
        (lambda: SPINS.operator(1e-30 * Sp(1)), r"Sp\(1\).*changes S_z by 1,"),
        (lambda: jax.jit(lambda h: SPINS.operator(h * Sx(3)))(1.0), r"Sx\(3\) leaves"),
        (lambda: jax.grad(lambda h: SPINS.operator(h * Sx(3)).params[0])(0.0), "leaves"),
        (lambda: FERMIONS.operator(c(0, "down")), "number of down particles by -1"),
        (lambda: FERMIONS.operator(c(0, "up") + n(1), into=FEWER), r"n\(1\) does not lead into"),
        (lambda: FERMIONS.operator(HOP, into=SPINS), "the same sites"),
        (lambda: qj.solve(FERMIONS.operator(c(0, "up"), into=FEWER)), "leads from Space"),
        (lambda: qj.solve(FERMIONS.operator(n(0) + HOP)), r"not Hermitian: the term cdag\(0, up\)"),
        (lambda: qj.solve(FERMIONS.operator(1j * HOP + 1j * HOP.dag)), "not Hermitian"),
        (lambda: qj.solve(SPINS.operator(5 * Sz(0) + 1e-6j * Sz(2))), r"Hermitian: the term Sz\(2"),
        (lambda: SPINS.operator(Sz(0) * a(1)), r"a\(1\) in the term Sz\(0\) a\(1\).*Spin\(0.5\)"),
        (lambda: jax.jit(lambda t: qj.solve(FERMIONS.operator(t * HOP)))(1.0), "not Hermitian"),
        (lambda: SPINS.operator(Sz(4)), "only the sites 0 to 3"),
        (lambda: SPINS.operator(local(0, np.eye(3))), "with 2 levels"),
        (lambda: SPINS.operator(np.eye(6)), "expression of qj.ops, not ndarray"),
        (lambda: FERMIONS.operator(cdag(0) * c(1)), "give the spin"),
        (lambda: qj.Space([Boson(2)]).operator(n(0, "up")), "no up and down"),
        (lambda: SPINS.where(Sp(0) * Sm(1), 0), r"diagonal expression, but the term Sp\(0\)"),
        (lambda: SPINS.index("uuud"), "uuud is not in the basis"),
        (lambda: SPINS.index([2, 0, 0, 1]), "not in the basis"),
        (lambda: SPINS.index("ud"), "names 2 sites"),
        (lambda: SPINS.index("udx2"), "has x on site 2"),
        (lambda: SPINS.labels([6]), "from 0 to 5"),
        (lambda: qj.Space([Spin(1 / 2)] * 60), "states, and needs"),
        (lambda: qj.Space([Spin] * 2), "site 0 must be a Spin"),
        (lambda: qj.Space(4), "must be a list"),
        (lambda: qj.Space([Level(3)], particles=1), "particles needs a site"),
        (lambda: qj.Space([Boson(3)], sz=0), "sz needs a site"),
        (lambda: qj.Space([Boson(3)] * 2, particles=5), "at most 4"),
        (lambda: qj.Space([Fermion()] * 2, particles=2, sz=0.5), "has no states"),
        (lambda: qj.Space([Fermion()] * 2, particles=(1, 1), sz=1), "has no states"),
        (lambda: Spin(0.3), "1/2, 1, 3/2"),
        (lambda: Sz(-1), "at least 0"),
        (lambda: Sz(0.5), "an integer"),
        (lambda: c(0, "left"), "'up', 'down'"),
        (lambda: np.nan * Sz(0), "finite"),
        (lambda: np.ones(2) * Sz(0), "one number"),
        (lambda: local(0, np.ones(2)), "square"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qj.InputError, match=message):
        call()
