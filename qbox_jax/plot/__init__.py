"""Plots that read in greyscale. Each function takes Matplotlib axes, or makes and returns them."""

from .curves import convergence, scan
from .spectral import spectral_function

__all__ = ["convergence", "scan", "spectral_function"]
