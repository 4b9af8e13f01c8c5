"""Plots that read in greyscale. Each function takes Matplotlib axes, or makes and returns them."""

from .curves import convergence, scan

__all__ = ["convergence", "scan"]
