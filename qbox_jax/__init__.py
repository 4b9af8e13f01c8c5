"""Non-perturbative effective Hamiltonians from the Q box and Z box, in JAX.

The public names are listed in ``__init__.pyi`` and are imported when first used.
"""

import os

import jax
import lazy_loader

from .base.kernel import register_targets as _register_targets

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
_register_targets()

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
