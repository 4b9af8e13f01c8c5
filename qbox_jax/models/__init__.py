"""Model Hamiltonians."""

from .bonds import chain, ring
from .circuits import transmons
from .fermions import hubbard
from .model import Model
from .paper import suzuki
from .spins import heisenberg

__all__ = ["Model", "chain", "heisenberg", "hubbard", "ring", "suzuki", "transmons"]
