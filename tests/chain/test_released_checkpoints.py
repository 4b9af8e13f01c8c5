"""Checkpoints that d1e8472 wrote when these calls were interrupted in their seventh product."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import exact_effective
from scipy.sparse.linalg import LinearOperator

import qbox_jax as qj

SIZE = 1200
DIAGONAL = np.concatenate([[-1.0, -0.8, -0.6], 2 + 2 * np.cos(np.arange(SIZE - 3) ** 2)])
H = sp.diags_array([0.1, DIAGONAL, 0.1], offsets=[-1, 0, 1], shape=(SIZE, SIZE)).tocsr()

CALLS = {
    "levels": lambda H, path: qj.solve(H, lowest=1, checkpoint=path).energies,
    "heff": lambda H, path: qj.effective_hamiltonian(H, [0, 1], checkpoint=path).matrix,
}
EXACT = {
    "levels": lambda: np.linalg.eigvalsh(H.toarray())[:1],
    "heff": lambda: exact_effective(H.toarray(), [0, 1], [0, 1]),
}


class Counted(LinearOperator):
    def __init__(self):
        super().__init__(float, H.shape)
        self.products = 0

    def _matmat(self, block):
        self.products += 1
        return H @ block


@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_of_the_release_resumes(name, tmp_path):
    path = shutil.copy(Path(__file__).with_name(f"checkpoint_version_1_{name}.npz"), tmp_path)
    depth, resumed, afresh = qj.load_chain(path).depth, Counted(), Counted()
    np.testing.assert_allclose(CALLS[name](resumed, path), EXACT[name](), atol=1e-9)
    CALLS[name](afresh, tmp_path / "new.npz")
    assert depth > 0
    assert resumed.products < afresh.products
