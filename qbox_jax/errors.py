"""The exceptions and warnings, under the name by which programs import them."""

from .base.errors import (
    ConvergenceWarning,
    InputError,
    InputWarning,
    IntruderWarning,
    MemoryLimitError,
    QBoxWarning,
)

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "InputWarning",
    "IntruderWarning",
    "MemoryLimitError",
    "QBoxWarning",
]
