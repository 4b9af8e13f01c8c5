"""The exceptions and warnings of the package."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the place."""


class MemoryLimitError(InputError, MemoryError):
    """The job cannot fit in memory. The message gives the estimate."""


class QBoxWarning(UserWarning):
    """Base class of every warning of the package."""


class ConvergenceWarning(QBoxWarning):
    """A result did not reach its tolerance."""


class IntruderWarning(QBoxWarning):
    """A state that an effective Hamiltonian describes lies mostly outside the model space."""


class AmbiguityWarning(QBoxWarning):
    """A state of the model space is shared among levels, so that none clearly belongs to it."""


class InputWarning(QBoxWarning):
    """The input was usable, but had to be mended or interpreted."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the caller's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
