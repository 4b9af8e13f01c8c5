"""A lattice and its finite pieces."""

import jax
import numpy as np
import pytest

import qbox_jax as qj
from qbox_jax import ops
from qbox_jax.ops import Fermion, Spin, SpinlessFermion, Sz, dot, hop, n

BOND = dot((0, 0), (1, 0))


def dense(H):
    return H.to_sparse().toarray()


def test_a_torus_numbers_its_sites_by_name_and_adds_what_wraps():
    terms = dot((0, 0, 0), (0, 0, 1)) + 2 * dot((0, 0, 1), (-1, 0, 0)) + Sz((0, 3, 0)) + 7
    H = qj.Lattice([Spin(), Spin(1)], terms + 3 * dot((0, 0, 0), (1, 0, 0))).torus((2, 1))
    plain = dot(0, 1) + dot(2, 3) + 2 * dot(1, 2) + 2 * dot(3, 0) + 6 * dot(0, 2) + Sz(0) + Sz(2)
    np.testing.assert_allclose(dense(H), dense(H.space.operator(plain + 14)), atol=1e-14)


@pytest.mark.parametrize(("shape", "m"), [((5, 3), (1, 0)), ((5, 3), (-2, 1)), ((4, 1), (3, 0))])
def test_one_particle_has_the_energy_of_its_momentum(shape, m):
    t = np.exp(0.3j)
    along = ops.one_body([[0, t], [t.conjugate(), 0]], np.array([[0, 0, 0], [1, 0, 0]]))
    lattice = qj.Lattice([SpinlessFermion()], along + 0.5 * hop((0, 0, 0), (0, 1, 0)))
    kx, ky = 2 * np.pi * np.divide(m, shape)
    H = lattice.torus(shape, particles=1, momentum=m)
    np.testing.assert_allclose(dense(H), [[2 * np.cos(kx + 0.3) + np.cos(ky)]], atol=1e-14)


def test_every_operator_takes_names():
    def terms(a, b):
        spin_orbit = ops.one_body([[0, 1], [1, 0]], [(a, "up"), (b, "down")])
        return ops.kanamori([a, b], 4, 0.5) + spin_orbit + ops.local(b, np.diag([0, 1, 2, 5]))

    H = qj.Lattice([Fermion()] * 2, terms((-1, 0), (-1, np.int64(1)))).torus(1)
    np.testing.assert_allclose(dense(H), dense(H.space.operator(terms(0, 1))), atol=1e-14)


def test_a_gradient_passes_through_a_torus():
    def neel(J):
        return qj.Lattice([Spin()], J * BOND).torus(4, sz=0).diagonal().min()

    assert jax.grad(neel)(2.0) == pytest.approx(-1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qj.Space([Spin()] * 2).operator(BOND), "names a site of a Lattice"),
        (lambda: qj.Space([Fermion()] * 2).operator(hop((0, 0), (1, 0))), "site of a Lattice"),
        (lambda: Sz((0.5, 0)), "the integers"),
        (lambda: Sz((0, -1)), "the integers"),
        (lambda: qj.Lattice([Spin()], dot(0, 1)), "has only a number"),
        (lambda: qj.Lattice([Spin()], BOND + Sz((0, 0, 0))), "differ in dimension"),
        (lambda: qj.Lattice([Spin()], dot((0, 0), (0, 1))), "the sites 0 to 0"),
        (lambda: qj.Lattice([Spin()], n((2, 0))), r"n\(\(2, 0\)\).*is a Spin"),
        (lambda: qj.Lattice([Spin()], [BOND]), "one expression"),
        (lambda: qj.Lattice([Spin()] * 2, BOND, [0, 1]), "lists of indices"),
        (lambda: qj.Lattice([Spin()] * 2, BOND, [[0]]), "site 1 stands in units 0 times"),
        (lambda: qj.Lattice([Spin()], BOND).torus((2, 2)), "dimension 1"),
        (lambda: qj.Lattice([Spin()], BOND).torus(4, momentum=np.pi), "2 pi m / L"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qj.InputError, match=message):
        call()
