"""What is pickled, exported or compiled in one process works in another."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import serialize_executable
from matrices import random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.operators.convert import as_operator

READER = """
import pickle, sys
import jax, numpy as np, qbox_jax
from jax.experimental.serialize_executable import deserialize_and_load

compiled, exported, vector, objects = pickle.load(sys.stdin.buffer)
results = [deserialize_and_load(*compiled, execution_devices=jax.devices()[:1])(vector)]
results += [jax.export.deserialize(exported).call(vector)]
H, heff = pickle.loads(objects)
pickle.dump([*map(np.asarray, results), H @ vector, heff.transform(H)], sys.stdout.buffer)
"""


@pytest.mark.slow
def test_programs_and_objects_in_a_new_process():
    H, vector = qj.models.heisenberg(qj.models.ring(4)), np.arange(6.0)
    product, heff = jax.jit(lambda x: H @ x), qj.effective_hamiltonian(H, np.ones((6, 1)))
    lowered = product.lower(vector)
    assert ("qbox_lattice" in lowered.as_text()) == (kernel.library() is not None)
    exported = jax.export.export(product)(vector).serialize()
    compiled = serialize_executable.serialize(lowered.compile())
    sent = pickle.dumps((compiled, exported, vector, pickle.dumps((H, heff))))
    child = subprocess.run([sys.executable, "-c", READER], input=sent, capture_output=True)
    assert child.returncode == 0, child.stderr.decode()
    *products, matrix = pickle.loads(child.stdout)
    for found in products:
        assert_allclose(found, H.to_sparse() @ vector)
    assert_allclose(matrix, [[1]])  # the ferromagnet: four bonds of 1/4


OPERATORS = {
    "dense": lambda: as_operator(random_hermitian(6)),
    "sparse": lambda: as_operator(scipy.sparse.csr_array(random_hermitian(6))),
    "hubbard": lambda: qj.models.hubbard(qj.models.chain(2), t=1.0, U=3.0),
    "transmons": lambda: qj.models.transmons([5.0, 5.3], -0.3, {(0, 1): 0.01}),
    "molecule": lambda: qj.molecule.hamiltonian([[0, -1], [-1, 0]], np.ones((2,) * 4), 2),
    "nucleus": lambda: qj.nuclear.hamiltonian(qj.nuclear.built_in("sdi-sd"), "18O"),
}


@pytest.mark.parametrize("kind", OPERATORS)
def test_operators_and_results_pickle(kind):
    H = OPERATORS[kind]()
    spectrum, chain = qj.solve(H, lowest=1), qj.tridiagonalize(H, [1], depth=1)
    exact = np.linalg.eigvalsh(H @ np.eye(H.size))[:1]
    heff = qj.effective_hamiltonian(H, spectrum.states)
    G = qj.green(chain, 1j)
    H, spectrum, chain, heff = pickle.loads(pickle.dumps((H, spectrum, chain, heff)))
    assert_allclose(qj.solve(H, lowest=1, start=spectrum).energies, exact, atol=1e-12)
    assert_allclose(heff.transform(H)[0], exact, atol=1e-12)
    assert_allclose(qj.green(chain, 1j), G)
    assert_allclose(qj.green(chain.extend(H.size), 1j), qj.resolvent(H, np.eye(H.size)[1], 1j))
