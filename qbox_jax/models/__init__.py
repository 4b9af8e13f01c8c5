"""Model Hamiltonians."""

from .paper import suzuki

__all__ = ["suzuki"]
