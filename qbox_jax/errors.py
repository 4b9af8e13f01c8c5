"""The exceptions and warnings, under the name by which programs import them."""

from .base.errors import (
    AmbiguityWarning,
    ConvergenceWarning,
    InputError,
    InputWarning,
    IntruderWarning,
    MemoryLimitError,
    QBoxWarning,
    warn,
)

__all__ = [
    "AmbiguityWarning",
    "ConvergenceWarning",
    "InputError",
    "InputWarning",
    "IntruderWarning",
    "MemoryLimitError",
    "QBoxWarning",
    "warn",
]
