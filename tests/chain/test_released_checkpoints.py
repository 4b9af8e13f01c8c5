"""Checkpoints of interrupted calls: chains that d1e8472 wrote, and states that 2ea6bca wrote."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from matrices import exact_effective
from scipy.sparse.linalg import LinearOperator

import qbox_jax as qj
from qbox_jax.chain.subspace import Subspace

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


SMALL = H[:120, :120]
REQUESTS = {
    "davidson": {"lowest": 1},
    "shift_invert": {"lowest": 3, "window": (1.9, np.inf)},  # stopped in its second run
}


@pytest.mark.parametrize("solver", REQUESTS)
def test_the_state_of_a_solver_of_the_release_resumes(solver, tmp_path, monkeypatch):
    name, request = f"state_version_1_{solver}.npz", REQUESTS[solver]
    for file in Path(__file__).parent.glob(f"{name}*"):
        shutil.copy(file, tmp_path)
    steps, extended = [], Subspace.extended
    monkeypatch.setattr(Subspace, "extended", lambda *x: steps.append(1) or extended(*x))
    found = qj.solve(SMALL, solver=solver, checkpoint=tmp_path / name, **request)
    resumed = len(steps)
    qj.solve(SMALL, solver=solver, checkpoint=tmp_path / "new.npz", **request)
    exact = np.linalg.eigvalsh(SMALL.toarray())
    exact = exact[exact > request.get("window", [-np.inf])[0]][: request["lowest"]]
    np.testing.assert_allclose(found.energies, exact, atol=1e-9)
    assert found.converged.all()
    assert resumed < (len(steps) - resumed) / 4
