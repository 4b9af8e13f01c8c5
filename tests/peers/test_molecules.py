import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import ao2mo, fci, gto, mcscf, scf
from pyscf.tools import fcidump

import qbox_jax as qj


def mean_field(atoms, spin=0):
    field = scf.RHF(gto.M(atom=atoms, basis="sto-3g", spin=spin, verbose=0))
    field.chkfile = None
    return field.run()


def active_space(field, orbitals, electrons):
    casci = mcscf.CASCI(field, orbitals, electrons)
    one_body, constant = casci.get_h1eff()
    return one_body, casci.get_h2eff(), casci.nelecas, constant


def exact_levels(one_body, two_body, particles, constant):
    """PySCF's matrix of all determinants, diagonalised."""
    matrix = fci.direct_spin1.pspace(one_body, two_body, len(one_body), particles, np=10**4)[1]
    return np.linalg.eigvalsh(matrix) + constant


@pytest.mark.parametrize(
    "atoms", ["C 0 0 0; C 0 0 1.25", "C 0 0 0; C 0 0 1.8", "O 0 0 0; O 0 0 1.2"]
)
def test_the_lowest_levels_of_any_symmetry(atoms):
    integrals = active_space(mean_field(atoms), 7, 8)
    exact, H = exact_levels(*integrals), qj.molecule.hamiltonian(*integrals)
    for count in 1, 5:
        assert_allclose(
            qj.solve(H, lowest=count, tol=1e-6).energies, exact[:count], atol=1e-9, rtol=0
        )


def test_its_fcidump_of_an_open_shell(tmp_path):
    field = mean_field("O 0 0 0; H 0 0 0.97", spin=1)
    fcidump.from_scf(field, str(tmp_path / "OH"))
    H = qj.load(tmp_path / "OH")
    result = qj.solve(H, lowest=2)
    assert_allclose(result.energies, fci.FCI(field).kernel()[0], atol=1e-9, rtol=0)
    assert_allclose(qj.molecule.spin_squared(H, result), 0.75)


@pytest.mark.parametrize("seed", range(24))
def test_round_trips_through_its_writer(tmp_path, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 6))
    up, down = sorted(rng.integers(1, size + 1, 2).tolist(), reverse=True)
    pairs = size * (size + 1) // 2
    one_body, packed = rng.normal(size=(size, size)), rng.normal(size=pairs * (pairs + 1) // 2)
    one_body, packed = one_body + one_body.T, packed * (rng.random(len(packed)) < rng.random())
    options = {
        "nelec": (up, down) if seed % 2 or up - down > 1 else up + down,
        "nuc": rng.normal(),
        "orbsym": rng.integers(0, 8, size).tolist() if rng.random() < 0.5 else None,
        "tol": rng.choice([-1, 1e-15]),
        "float_format": rng.choice([" %.16g", "%24.16E", "%.14f", "%+.15e"]),
    }
    two_body = ao2mo.restore([1, 4, 8][seed % 3], packed, size)
    fcidump.from_integrals(tmp_path / "f", one_body, two_body, size, **options)
    read = qj.molecule.load_integrals(tmp_path / "f")
    assert read.particles == (up, down)
    assert_allclose(read.one_body, one_body, atol=1e-13)
    assert_allclose(read.two_body, ao2mo.restore(1, packed, size), atol=1e-13)
    assert_allclose(read.constant, options["nuc"])


@pytest.mark.parametrize("molpro_orbsym", [False, True])
def test_its_fcidump_of_an_active_space_with_symmetry(tmp_path, molpro_orbsym):
    molecule = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="sto-3g", symmetry="D2h", verbose=0)
    casci = mcscf.CASCI(scf.RHF(molecule).run(chkfile=None), 6, 6).run()
    fcidump.from_mcscf(casci, str(tmp_path / "N2"), molpro_orbsym=molpro_orbsym)
    result = qj.solve(qj.load(tmp_path / "N2"), lowest=1)
    assert_allclose(result.energies, casci.e_tot, atol=1e-9, rtol=0)


@pytest.mark.parametrize("symmetry", [1, 4, 8])
def test_gradients_are_its_density_matrices(symmetry):
    one_body, packed, particles, _ = active_space(mean_field("Li 0 0 0; H 0 0 1.6"), 6, 4)

    def energy(one_body, two_body):
        H = qj.molecule.hamiltonian(one_body, two_body, particles)
        return qj.solve(H, lowest=1).energies[0]

    two_body = ao2mo.restore(symmetry, packed, 6)
    first, second = jax.grad(energy, (0, 1))(one_body, two_body)
    solver = fci.direct_spin1.FCI()
    one, two = solver.make_rdm12(solver.kernel(one_body, packed, 6, particles)[1], 6, particles)
    assert_allclose(first, one, atol=1e-7)
    assert_allclose(np.vdot(second, two_body), np.vdot(two, ao2mo.restore(1, packed, 6)) / 2)
    if symmetry == 1:
        assert_allclose(second, two / 2, atol=1e-7)
