"""Operators written with qj.ops have the spectra that QuSpin finds for the same terms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax import ops

pytest.importorskip("quspin")
from quspin import basis as bases
from quspin.operators import hamiltonian

SPINS = {"x": ops.Sx, "y": ops.Sy, "z": ops.Sz, "+": ops.Sp, "-": ops.Sm}
BOSONS = {"+": ops.adag, "-": ops.a, "n": ops.n}
FERMIONS = {"+": ops.cdag, "-": ops.c, "n": ops.n}
L = 5
CASES = {
    "qubits": (
        qj.Space([ops.Spin(1 / 2)] * L),
        lambda: bases.spin_basis_general(L, pauli=0),
        SPINS,
        ["x", "xy", "zyx", "yyzx", "+z"],
    ),
    "spin 3/2": (
        qj.Space([ops.Spin(3 / 2)] * L, sz=1.5),
        lambda: bases.spin_basis_general(L, S="3/2", Nup=9),
        SPINS,
        ["z", "zz", "+-", "+z-", "++--"],
    ),
    "bosons": (
        qj.Space([ops.Boson(4)] * L, particles=6),
        lambda: bases.boson_basis_general(L, Nb=6, sps=4),
        BOSONS,
        ["nn", "+-", "+n-", "++--"],
    ),
    "pairing": (
        qj.Space([ops.SpinlessFermion()] * L),
        lambda: bases.spinless_fermion_basis_general(L),
        FERMIONS,
        ["+-", "++", "+n-", "-+-+", "+++-"],
    ),
    "electrons": (
        qj.Space([ops.Fermion()] * L, particles=(3, 2)),
        lambda: bases.spinful_fermion_basis_general(L, Nf=(3, 2)),
        FERMIONS,
        ["+-|", "|+-", "n|n", "+-|-+", "++--|", "n|+-"],
    ),
}


def word(letters, string, sites):
    """In QuSpin's strings the down particles stand after a bar."""
    up, bar, down = string.partition("|")
    spins = [["up"] * len(bar)] * len(up) + [["down"]] * len(down)
    factors = zip(up + down, sites, spins, strict=True)
    return math.prod(letters[letter](site, *spin) for letter, site, spin in factors)


@pytest.mark.filterwarnings("ignore:::quspin")
@pytest.mark.parametrize("case", CASES)
def test_random_terms(case):
    space, basis, letters, strings = CASES[case]
    rng, static, half = np.random.default_rng(0), [], 0
    for string in strings * 4:
        number = complex(*rng.normal(size=2))
        sites = rng.permutation(L)[: len(string.replace("|", ""))].tolist()
        static.append([string, [[number, *sites]]])
        half += number * word(letters, string, sites)
    checks = dict.fromkeys(("check_herm", "check_pcon", "check_symm"), False)
    matrix = hamiltonian(static, [], basis=basis(), dtype=np.complex128, **checks).toarray()
    expected = np.linalg.eigvalsh(matrix + matrix.conj().T)
    assert_allclose(qj.solve(space.operator(half + half.dag)).energies, expected, atol=1e-10)
