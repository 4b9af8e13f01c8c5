import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import qbox_jax as qj
from qbox_jax.chain import checkpoint
from qbox_jax.chain.run import LanczosRun
from qbox_jax.io.atomic import atomic_write

SIZE = 1200
DIAGONAL = np.concatenate([[-1.0, -0.8, -0.6], np.random.default_rng(0).uniform(0, 4, SIZE - 3)])
HOPPING = np.full(SIZE - 1, 0.1)
H = sp.diags_array([HOPPING, DIAGONAL, HOPPING], offsets=[-1, 0, 1]).tocsr()
EXACT = scipy.linalg.eigvalsh_tridiagonal(DIAGONAL, HOPPING)
SPACE = np.eye(SIZE, 2) + np.random.default_rng(1).normal(size=(SIZE, 2)) / 200


class Watched(LinearOperator):
    """H, which counts its products and sends itself Ctrl-C during one of them."""

    def __init__(self, interrupt=None):
        super().__init__(float, H.shape)
        self.products, self.interrupt = 0, interrupt

    def _matmat(self, block):
        self.products += 1
        if self.products == self.interrupt:
            signal.default_int_handler(signal.SIGINT, None)
        return H @ block


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


RUNS = {
    "depth": lambda H, **more: qj.tridiagonalize(H, SPACE, 60, **more),
    "energies": lambda H, **more: qj.tridiagonalize(H, SPACE, energies=[-0.5 + 0.01j], **more),
    "solve": lambda H, **more: qj.solve(H, SPACE, lowest=3, **more),
    "random space": lambda H, **more: qj.solve(H, lowest=2, **more),
    "heff": lambda H, **more: qj.effective_hamiltonian(H, SPACE, states="lowest", **more),
    "early fork": lambda H, **more: qj.solve(H, SPACE, lowest=3, memory="400kB", **more),
    "late fork": lambda H, **more: qj.solve(H, SPACE, lowest=3, memory="800kB", **more),
}


@pytest.mark.parametrize("name", RUNS)
def test_after_ctrl_c_a_run_resumes_to_the_same_bits(path, name):
    run, whole, rest, again = RUNS[name], Watched(), Watched(), Watched()
    expected = run(whole)
    with pytest.raises(KeyboardInterrupt):
        run(Watched(interrupt=20), checkpoint=path)
    assert qj.load_chain(path).depth >= 16
    for operator in rest, again:
        result = run(operator, checkpoint=path)
        jax.tree.map(np.testing.assert_array_equal, result, expected)
    assert again.products < rest.products <= whole.products - 16
    if hasattr(result, "energies"):
        np.testing.assert_allclose(result.energies, EXACT[: len(result.energies)], atol=1e-11)
    with np.load(path) as saved:
        assert (saved["kept"] <= saved["depth"]) == ("fork" in name)
    assert os.listdir(path.parent) == [path.name]


KILLED = """
import sys, time, numpy as np, scipy.sparse as sp, scipy.sparse.linalg as sl, qbox_jax as qj
H, space = sp.load_npz("H.npz"), np.load("space.npy")
slow = sl.LinearOperator(H.shape, None, matmat=lambda x: time.sleep(0.1) or H @ x, dtype=float)
qj.tridiagonalize(slow, space, 500, checkpoint="run.npz")
"""


def test_after_sigkill_a_run_resumes_to_the_same_bits(path):
    sp.save_npz(path.with_name("H.npz"), H)
    np.save(path.with_name("space.npy"), SPACE)
    with subprocess.Popen([sys.executable, "-c", KILLED], cwd=path.parent) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.02)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    assert 0 <= qj.load_chain(path).depth < 60
    resumed = qj.tridiagonalize(H, SPACE, 60, checkpoint=path)
    jax.tree.map(np.testing.assert_array_equal, resumed, qj.tridiagonalize(H, SPACE, 60))
    np.testing.assert_allclose(qj.solve(resumed, lowest=2).energies, EXACT[:2], atol=1e-11)


def test_only_its_own_half_written_files_are_cleared(path):
    other = path.with_name("other.npz")
    for target in path, other:
        with atomic_write(target) as file:
            leftover = file.name
        target.unlink()
        open(leftover, "x").close()
    qj.tridiagonalize(H, [0], 1, checkpoint=path)
    assert set(os.listdir(path.parent)) == {path.name, os.path.basename(leftover)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"H": H * (1 + 1e-10)}, "another H"),
        ({"H": H[:50, :50]}, "another H, of 1,200 rows"),
        ({"model_space": [1, 0]}, "another model space"),
        ({"model_space": [0]}, "another model space"),
        ({"tol": 1e-6}, "other settings: tol = 1e-10"),
        ({"precision": "single"}, "other settings: in double precision"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(path, change, cause):
    arguments = {"H": H, "model_space": [0, 1], "checkpoint": path}
    qj.tridiagonalize(**arguments, depth=3)
    before = path.read_bytes()
    with pytest.raises(qj.InputError, match=rf"run\.npz: this checkpoint was made .*{cause}"):
        qj.tridiagonalize(**(arguments | change), depth=6)
    assert path.read_bytes() == before


def test_any_other_file_is_refused_and_kept(path):
    chain = qj.tridiagonalize(H, [0], 3, checkpoint=path)
    cut = path.read_bytes()[:-30]
    chain.save(path, vectors=False)
    for content in path.read_bytes(), cut, b"notes":
        path.write_bytes(content)
        with pytest.raises(qj.InputError, match=r"run\.npz: .*name another checkpoint"):
            qj.solve(H, [0], lowest=1, checkpoint=path)
        assert path.read_bytes() == content


def test_refusals_come_before_any_work(path, monkeypatch):
    operator = Watched()
    for given, cause in (path / "run.npz", "does not exist"), (True, "name of a file"):
        with pytest.raises(qj.InputError, match=cause):
            qj.tridiagonalize(operator, [0], 3, checkpoint=given)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.raises(qj.InputError, match="2 processes"):
        qj.tridiagonalize(operator, [0], 3, checkpoint=path)
    assert operator.products == 0


def test_a_full_disk_does_not_end_the_run(path, monkeypatch):
    def fsync(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.warns(qj.QBoxWarning, match="not saved.*No space"):
        assert qj.tridiagonalize(H, [0], 3, checkpoint=path).depth == 3
    assert not os.listdir(path.parent)


def test_saving_takes_a_tenth_of_the_time(path, monkeypatch):
    """On a clock by which a step takes one second, and a save three."""
    operator, saves = Watched(), []

    class Clock:
        @staticmethod
        def monotonic():
            return operator.products + 3 * len(saves)

    monkeypatch.setattr(checkpoint, "time", Clock)
    monkeypatch.setattr(LanczosRun, "_write", lambda run, _: saves.append(run.depth))
    qj.tridiagonalize(operator, [0], 100, checkpoint=path)
    assert saves == [0, 30, 60, 90, 100]
