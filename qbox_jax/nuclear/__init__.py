"""The nuclear shell model: interactions, levels, observables and smaller spaces."""

from .files import Excitation, Level, load_interaction, load_levels, write_interaction
from .fitting import Fit, fit
from .hamiltonian import ShellHamiltonian, dimension, hamiltonian
from .interaction import Interaction
from .levels import Levels, levels
from .observables import (
    Moments,
    SpectroscopicFactors,
    StrengthFunction,
    TensorOperator,
    Transitions,
    moments,
    spectroscopic_factors,
    strength_function,
    transition_densities,
    transitions,
)
from .orbits import Orbit
from .reduction import Reduction, reduce, truncate
from .schematic import built_in, pairing, surface_delta

__all__ = [
    "Excitation",
    "Fit",
    "Interaction",
    "Level",
    "Levels",
    "Moments",
    "Orbit",
    "Reduction",
    "ShellHamiltonian",
    "SpectroscopicFactors",
    "StrengthFunction",
    "TensorOperator",
    "Transitions",
    "built_in",
    "dimension",
    "fit",
    "hamiltonian",
    "levels",
    "load_interaction",
    "load_levels",
    "moments",
    "pairing",
    "reduce",
    "spectroscopic_factors",
    "strength_function",
    "surface_delta",
    "transition_densities",
    "transitions",
    "truncate",
    "write_interaction",
]
