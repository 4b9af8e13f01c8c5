"""Molecules: the Hamiltonian of electrons in orbitals, from integrals or from a FCIDUMP file."""

from ..io.fcidump import Integrals
from .files import load_integrals
from .hamiltonian import MolecularHamiltonian, hamiltonian
from .spin import spin_squared

__all__ = ["Integrals", "MolecularHamiltonian", "hamiltonian", "load_integrals", "spin_squared"]
