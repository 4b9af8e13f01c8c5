import subprocess
import sys

CODE = """
import importlib.util, sys
import numpy as np, qbox_jax as qj
peers = {"openfermion", "pyscf", "qiskit", "quspin", "qutip", "scqubits"}
assert all(map(importlib.util.find_spec, peers))
qj.solve(np.eye(2))
sys.exit(", ".join(peers & set(sys.modules)) or 0)
"""


def test_the_peers_are_installed_but_never_imported():
    assert subprocess.run([sys.executable, "-c", CODE]).returncode == 0
