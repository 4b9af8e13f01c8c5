"""The nuclear shell model: interactions, M-scheme Hamiltonians, levels and smaller spaces."""

from .hamiltonian import ShellHamiltonian, dimension, hamiltonian
from .interaction import Interaction
from .levels import Levels, levels
from .orbits import Orbit

__all__ = [
    "Interaction",
    "Levels",
    "Orbit",
    "ShellHamiltonian",
    "dimension",
    "hamiltonian",
    "levels",
]
