"""Plots that read in greyscale. Each function takes Matplotlib axes, or makes and returns them."""

from .clusters import dispersion, sizes
from .curves import convergence, scan
from .effective import couplings, matrix
from .levels import level_scheme
from .spectral import spectral_function, spectral_map
from .towers import levels_against

__all__ = [
    "convergence",
    "couplings",
    "dispersion",
    "level_scheme",
    "levels_against",
    "matrix",
    "scan",
    "sizes",
    "spectral_function",
    "spectral_map",
]
