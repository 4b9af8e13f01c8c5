"""The effective interaction for fewer orbits, and the effective operators that go with it."""

from .channels import reduce, truncate
from .result import Reduction

__all__ = ["Reduction", "reduce", "truncate"]
