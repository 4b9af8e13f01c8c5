"""Model Hamiltonians."""

from .bonds import chain, ring
from .circuits import transmons
from .fermions import hubbard
from .lattices import honeycomb, kagome, ladder, square, triangular
from .model import Model
from .paper import suzuki
from .spins import heisenberg

__all__ = [
    "Model",
    "chain",
    "heisenberg",
    "honeycomb",
    "hubbard",
    "kagome",
    "ladder",
    "ring",
    "square",
    "suzuki",
    "transmons",
    "triangular",
]
