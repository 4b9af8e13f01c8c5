"""Fitting an interaction to levels."""

from .descent import Fit, fit

__all__ = ["Fit", "fit"]
