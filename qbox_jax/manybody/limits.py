"""What is too large, and the errors that say so before the work is begun."""

import math

from ..base.devices import host_memory
from ..base.errors import MemoryLimitError

_MOST_TERMS = 2**22
"""More take minutes and gigabytes in Python, before any number is computed."""


def require_few_terms(count: int, what: str) -> None:
    if count > _MOST_TERMS:
        raise MemoryLimitError(
            f"{what} multiplies out to {_amount(count)} terms, and the limit is {_MOST_TERMS:,}: "
            "make an operator of each factor, and apply them in turn with @"
        )


def require_memory(size: int, needed: int, purpose: str, advice: str) -> None:
    if needed > (memory := host_memory()):
        raise MemoryLimitError(
            f"this space has {_amount(size)} states, and needs {_amount(-(-needed // 10**9))} GB "
            f"{purpose}, but this machine has {memory / 1e9:.1f} GB: {advice}"
        )


def _amount(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"about 10^{math.log10(number):.0f}"
