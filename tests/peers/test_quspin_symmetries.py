"""Each symmetry sector has the levels that QuSpin finds in it. Its momentum is the opposite."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax import ops

pytest.importorskip("quspin")
from quspin import basis as bases
from quspin.operators import hamiltonian

L, HOP = 6, np.exp(0.4j)
SHIFT, BONDS = (np.arange(L) + 1) % L, [(i, (i + 1) % L) for i in range(L)]


def on_bonds(number):
    return [[number, i, j] for i, j in BONDS]


def assert_same_levels(space, expression, basis, terms):
    checks = {"check_symm": False, "check_herm": False, "check_pcon": False}
    wanted = np.linalg.eigvalsh(hamiltonian(terms, [], basis=basis, **checks).toarray())
    found = np.linalg.eigvalsh(space.operator(expression).to_sparse().toarray())
    assert_allclose(found, wanted, atol=1e-11)


@pytest.mark.parametrize("k", range(L))
@pytest.mark.parametrize("kind", ["spin 1", "bosons", "spinless", "hubbard"])
def test_a_ring_with_flux(kind, k):
    block, shift = {"kblock": (SHIFT, -k % L)}, [qj.Symmetry(SHIFT, sector=k)]
    sign = -1 if kind in ("spinless", "hubbard") else 1
    terms = [["+-", on_bonds(HOP)], ["-+", on_bonds(sign * HOP.conjugate())]]
    if kind == "spin 1":
        space = qj.Space([ops.Spin(1)] * L, sz=1, symmetries=shift)
        basis = bases.spin_basis_general(L, S="1", Nup=L + 1, **block)
        move = sum(ops.Sp(i) * ops.Sm(j) for i, j in BONDS)
    elif kind == "bosons":
        space = qj.Space([ops.Boson(3)] * L, particles=4, symmetries=shift)
        basis = bases.boson_basis_general(L, Nb=4, sps=3, **block)
        move = sum(ops.adag(i) * ops.a(j) for i, j in BONDS)
    elif kind == "spinless":
        space = qj.Space([ops.SpinlessFermion()] * L, particles=2, symmetries=shift)
        basis = bases.spinless_fermion_basis_general(L, Nf=2, **block)
        move = sum(ops.cdag(i) * ops.c(j) for i, j in BONDS)
    else:
        space = qj.Space([ops.Fermion()] * L, particles=(3, 2), symmetries=shift)
        basis = bases.spinful_fermion_basis_general(L, Nf=(3, 2), **block)
        move = sum(ops.cdag(i, s) * ops.c(j, s) for i, j in BONDS for s in ("up", "down"))
        terms = [[form.format(x), bonds] for x, bonds in terms for form in ("{}|", "|{}")]
        terms.append(["n|n", [[4.0, i, i] for i in range(L)]])
        move += 2 / HOP * sum(ops.n(i, "up") * ops.n(i, "down") for i in range(L))
    assert_same_levels(space, HOP * move + (HOP * move).dag, basis, terms)


@pytest.mark.parametrize("flip", [0, 1])
@pytest.mark.parametrize("mirror", [0, 1])
@pytest.mark.parametrize("k", [0, 6])
def test_a_ring_with_reflection_and_flip(k, mirror, flip):
    sites = np.arange(12)
    symmetries = [
        qj.Symmetry((sites + 1) % 12, sector=k),
        qj.Symmetry(sites[::-1], sector=mirror),
        qj.Symmetry(flip=True, sector=flip),
    ]
    basis = bases.spin_basis_1d(
        12, Nup=6, pauli=0, kblock=k, pblock=1 - 2 * mirror, zblock=1 - 2 * flip
    )
    terms = [
        [x, [[J, i, (i + 1) % 12] for i in sites]] for x, J in (("zz", 1), ("+-", 0.5), ("-+", 0.5))
    ]
    H = sum(ops.dot(i, (i + 1) % 12) for i in range(12))
    assert_same_levels(qj.Space([ops.Spin()] * 12, sz=0, symmetries=symmetries), H, basis, terms)
