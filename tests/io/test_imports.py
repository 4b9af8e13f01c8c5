import subprocess
import sys


def test_reading_does_not_import_jax():
    code = "import sys, qbox_jax.io.matrices; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
