"""Molecules: the Hamiltonian of electrons in orbitals, from integrals or from a FCIDUMP file."""

from ..io.fcidump import Integrals
from .hamiltonian import MolecularHamiltonian, hamiltonian, spin_squared
from .integrals import load_integrals

__all__ = ["Integrals", "MolecularHamiltonian", "hamiltonian", "load_integrals", "spin_squared"]
