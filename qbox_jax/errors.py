"""The exceptions and warnings of the package."""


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


class InputWarning(QBoxWarning):
    """The input was usable, but had to be mended or interpreted."""
