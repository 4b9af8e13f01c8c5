import subprocess
import sys

# The package's own __init__ configures JAX, so it is set up here without being run.
CODE = """
import importlib.util, sys
sys.modules["qbox_jax"] = importlib.util.module_from_spec(importlib.util.find_spec("qbox_jax"))
import qbox_jax.io.matrices
sys.exit("jax" in sys.modules)
"""


def test_reading_does_not_import_jax():
    assert subprocess.run([sys.executable, "-c", CODE]).returncode == 0
