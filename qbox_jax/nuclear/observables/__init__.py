"""What is measured beside the levels: moments, transitions and transfer."""

from .strength import StrengthFunction, strength_function
from .tensors import TensorOperator
from .transfer import SpectroscopicFactors, spectroscopic_factors
from .transitions import Moments, Transitions, moments, transition_densities, transitions

__all__ = [
    "Moments",
    "SpectroscopicFactors",
    "StrengthFunction",
    "TensorOperator",
    "Transitions",
    "moments",
    "spectroscopic_factors",
    "strength_function",
    "transition_densities",
    "transitions",
]
