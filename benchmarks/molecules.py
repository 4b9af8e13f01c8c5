"""The ground state of a hydrogen chain in STO-3G, beside PySCF's full CI.

    python benchmarks/molecules.py [ATOMS]

Both start cold from the same integrals, so our tables are in our time. Each of PySCF's solvers runs
with its default tolerance, and the general one also to our residual.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import describe_machine, once, print_table
from pyscf import ao2mo, fci, gto, scf

import qbox_jax as qj


def integrals(atoms: int) -> tuple[np.ndarray, np.ndarray, tuple[int, int], float]:
    """In Hartree-Fock orbitals, with 1 angstrom between atoms."""
    molecule = gto.M(atom=[("H", (0, 0, z)) for z in range(atoms)], basis="sto-3g", verbose=0)
    field = scf.RHF(molecule).run()
    one_body = field.mo_coeff.T @ field.get_hcore() @ field.mo_coeff
    return one_body, ao2mo.kernel(molecule, field.mo_coeff), molecule.nelec, molecule.energy_nuc()


def by_pyscf(
    module: Any, given: tuple[Any, ...], residual: float | None
) -> tuple[float, int, float]:
    """Seconds, products and the energy."""

    class Counting(module.FCISolver):
        products = 0

        def contract_2e(self, *arguments: Any, **options: Any) -> Any:
            Counting.products += 1
            return super().contract_2e(*arguments, **options)

    one_body, two_body, particles, constant = given
    solver = Counting()
    solver.verbose = 0
    if residual is not None:
        solver.conv_tol_residual, solver.lindep = residual, residual**2 / 100
    seconds, (energy, _) = once(
        lambda: solver.kernel(one_body, two_body, len(one_body), particles, ecore=constant)
    )
    assert solver.converged
    return seconds, Counting.products, energy


def rows(atoms: int) -> Iterator[list[Any]]:
    given = integrals(atoms)
    solve, hamiltonian = qj.solve, qj.molecule.hamiltonian  # imports, which PySCF has had too
    ours, result = once(lambda: solve(hamiltonian(*given), lowest=1, tol=1e-6))
    energy, residual = float(result.energies[0]), float(result.residuals[0])
    yield [f"ours, residual {residual:.0e}", f"{ours:.1f}", result.products, "", f"{energy:.10f}"]
    for name, module, aim in (
        ("PySCF, direct_spin1", fci.direct_spin1, None),
        ("PySCF, direct_spin1, to our residual", fci.direct_spin1, residual),
        ("PySCF, direct_spin0 (even spins only)", fci.direct_spin0, None),
    ):
        seconds, products, energy = by_pyscf(module, given, aim)
        yield [name, f"{seconds:.1f}", products, f"{seconds / ours:.1f}x", f"{energy:.10f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("atoms", type=int, nargs="?", default=12)
    options = parser.parse_args()
    describe_machine()
    print_table(["solver", "seconds", "products", "our gain", "energy"], rows(options.atoms))


if __name__ == "__main__":
    main()
