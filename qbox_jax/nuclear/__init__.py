"""The nuclear shell model: interactions, M-scheme Hamiltonians, levels and smaller spaces."""

from .files import Level, load_interaction, load_levels, write_interaction
from .fitting import Fit, fit
from .hamiltonian import ShellHamiltonian, dimension, hamiltonian
from .interaction import Interaction
from .levels import Levels, levels
from .orbits import Orbit
from .reduction import Reduction, reduce, truncate
from .schematic import built_in, pairing, surface_delta

__all__ = [
    "Fit",
    "Interaction",
    "Level",
    "Levels",
    "Orbit",
    "Reduction",
    "ShellHamiltonian",
    "built_in",
    "dimension",
    "fit",
    "hamiltonian",
    "levels",
    "load_interaction",
    "load_levels",
    "pairing",
    "reduce",
    "surface_delta",
    "truncate",
    "write_interaction",
]
