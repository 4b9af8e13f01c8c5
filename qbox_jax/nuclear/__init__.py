"""The nuclear shell model: interactions, levels, observables and smaller spaces.

The public names are listed in ``__init__.pyi`` and are imported when first used.
"""

import lazy_loader

# These two cannot wait: importing their modules, which have the same names, would hide them.
from .hamiltonian import hamiltonian as hamiltonian
from .levels import levels as levels

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
