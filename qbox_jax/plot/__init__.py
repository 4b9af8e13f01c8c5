"""Plots that read in greyscale. Each function takes Matplotlib axes, or makes and returns them."""

from .curves import convergence, scan
from .levels import level_scheme
from .spectral import spectral_function

__all__ = ["convergence", "level_scheme", "scan", "spectral_function"]
