"""The chain of a dense H, which reflections build, beside that of the same H stored sparse."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from matrices import random_hermitian, with_levels

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.chain.block_chain import dense_matrix, live_states
from qbox_jax.chain.dense import DenseRun
from qbox_jax.chain.eigenbasis import in_eigenbasis


def basis_of(chain):
    vectors = np.hstack(list(chain._run.panels(chain.depth + 1)))
    return vectors[:, np.flatnonzero(live_states(chain))]


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("d", [1, 2, 5, 40])
@pytest.mark.parametrize("as_vectors", [False, True])
def test_the_basis_starts_with_P_and_gives_the_blocks(d, complex_, as_vectors):
    H, rng = random_hermitian(101, d, complex_), np.random.default_rng(d)
    rows = rng.permutation(101)[:d]
    P = np.eye(101)[:, rows]
    if as_vectors:
        P = np.linalg.qr(rng.normal(size=(101, d)) + 1j * rng.normal(size=(101, d)))[0]
    chain = qj.tridiagonalize(H, P if as_vectors else rows)
    assert isinstance(chain._run, DenseRun)
    basis = basis_of(chain)
    np.testing.assert_allclose(basis[:, :d], P, atol=1e-14)
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(101), atol=1e-14)
    np.testing.assert_allclose(basis.conj().T @ H @ basis, dense_matrix(chain), atol=1e-13)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("d", [1, 3])
def test_the_blocks_are_those_of_lanczos_up_to_phases(d, complex_):
    H = random_hermitian(120, d, complex_)
    dense, sparse = (qj.tridiagonalize(x, range(d), 15) for x in (H, scipy.sparse.csr_array(H)))
    assert not isinstance(sparse._run, DenseRun)
    for name in "diagonal", "coupling", "tail":
        np.testing.assert_allclose(
            abs(getattr(dense, name)), abs(getattr(sparse, name)), atol=1e-11
        )
    np.testing.assert_array_equal(dense.diagonal[0], H[:d, :d])


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("shift", [0, 1e4])
def test_sectors_in_scattered_rows_run_out_one_by_one(complex_, shift):
    sizes = 7, 45, 60, 30
    sectors = [random_hermitian(n, n, complex_) + shift * np.eye(n) for n in sizes]
    order = np.random.default_rng(0).permutation(sum(sizes))
    H = scipy.linalg.block_diag(*sectors)[np.ix_(order, order)]
    chain = qj.tridiagonalize(H, np.argsort(order)[[0, 7, 52, 53]])
    assert chain.ranks.tolist() == [4] * 6 + [3] * 23 + [1] * 15
    basis = basis_of(chain)
    np.testing.assert_allclose(H @ basis, basis @ dense_matrix(chain), atol=1e-14 * (10 + shift))


def test_a_chain_that_loses_rank_in_a_hidden_way_keeps_its_levels():
    H = with_levels([1.0] * 30 + [2.0] * 30 + [3.0, 4.0, 5.0])
    chain = qj.tridiagonalize(H, [0, 1, 2])
    assert chain.ranks.tolist() == [3, 3]
    chain = qj.tridiagonalize(H, [0, 1])
    assert chain.ranks.tolist() == [2, 2, 1]
    np.testing.assert_allclose(qj.solve(chain).energies, [1, 1, 2, 2, 3, 4, 5], atol=1e-13)


def test_a_mirror_symmetry_ends_the_chain():
    H = -np.eye(201, k=1) - np.eye(201, k=-1)
    assert qj.tridiagonalize(H, [100]).depth == 100


def test_growing_after_states_were_read_changes_no_bit():
    H = random_hermitian(90)
    short = qj.tridiagonalize(H, [4, 9], 10)
    basis_of(short)
    grown, whole = short.extend(90), qj.tridiagonalize(H, [4, 9])
    np.testing.assert_array_equal(dense_matrix(grown), dense_matrix(whole))
    np.testing.assert_array_equal(basis_of(grown), basis_of(whole))


@pytest.mark.parametrize("saved", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loaded", [np.asarray, scipy.sparse.csr_array])
def test_a_saved_chain_grows_however_H_is_stored(tmp_path, saved, loaded):
    H = random_hermitian(90, 1, True)
    qj.tridiagonalize(saved(H), [4, 9], 20).save(tmp_path / "chain.npz")
    result = qj.solve(qj.load_chain(tmp_path / "chain.npz", loaded(H)).extend(90))
    np.testing.assert_allclose(result.energies, np.linalg.eigvalsh(H), atol=1e-13)
    np.testing.assert_allclose(H @ result.states, result.states * result.energies, atol=1e-12)


def test_single_precision_stays_single():
    H = random_hermitian(90, 1, True)
    chain = qj.tridiagonalize(H, [0, 1], precision="single")
    assert chain.diagonal.dtype == basis_of(chain).dtype == np.complex64
    levels = np.linalg.eigvalsh(dense_matrix(chain))
    np.testing.assert_allclose(levels, np.linalg.eigvalsh(H), atol=2e-5)


FIRST_CHAINS = """
import sys, jax, numpy as np, qbox_jax as qj
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
H = np.cos(np.outer(range(30), range(30)))
for given in H, jax.device_put(H), jax.device_put(H, jax.devices()[0]):
    assert qj.tridiagonalize(given, [0, 1]).exhausted
    qj.tridiagonalize(given, H[:, :2], energies=[1j])
assert not [name for name in events if "compile" in name], events
assert not {"qbox_jax.manybody", "jax.experimental.sparse", "scipy.sparse.linalg"} & {*sys.modules}
"""


def test_a_first_chain_compiles_nothing_and_loads_only_what_it_needs():
    subprocess.run([sys.executable, "-c", FIRST_CHAINS], check=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("n", [0, 1, 2, 70])
def test_vectors_in_the_eigenbasis(n, dtype):
    H = random_hermitian(70, 0, np.dtype(dtype).kind == "c").astype(dtype)
    matrix, block = H[:n, :n], H[: min(n, 3), -3:]
    values, overlaps = in_eigenbasis(matrix, block)
    exact, states = np.linalg.eigh(matrix.astype(complex))
    tol = 1e3 * np.finfo(dtype).eps
    assert overlaps.dtype == dtype
    np.testing.assert_allclose(values, exact, atol=tol)
    expected = states[:3].conj().T @ block
    np.testing.assert_allclose(
        overlaps * overlaps[:, :1].conj(), expected * expected[:, :1].conj(), atol=tol
    )


@pytest.mark.kernel
@pytest.mark.skipif(kernel.library() is None, reason="the kernel is not in use")
def test_a_long_uniform_chain_keeps_its_last_digits():
    n, eps = 600, np.finfo(float).eps
    values, overlaps = in_eigenbasis(-np.eye(n, k=1) - np.eye(n, k=-1), np.ones((1, 1)))
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    np.testing.assert_allclose(values, -2 * np.cos(angles), rtol=0, atol=6 * eps)
    expected = np.sqrt(2 / (n + 1)) * np.sin(angles)
    np.testing.assert_allclose(abs(overlaps[:, 0]), expected, rtol=0, atol=50 * eps)


@pytest.mark.kernel
@pytest.mark.skipif(kernel.library() is None, reason="the kernel is not in use")
@pytest.mark.parametrize("kind", ["zero", "clustered", "falling", "rising"])
def test_awkward_tridiagonal_matrices(kind):
    k = np.arange(210)
    diagonal, beside = {
        "zero": (0.0 * k, 0.0 * k),
        "clustered": (abs(k % 21 - 10.0) / 10, np.where(k % 21 == 20, 1e-12, 0.1)),
        "falling": (0.1**k, 0.1**k),
        "rising": (0.0 * k, 0.1 ** k[::-1]),
    }[kind]
    matrix = np.diag(diagonal) + np.diag(beside[:-1], 1) + np.diag(beside[:-1], -1)
    block = random_hermitian(210, 0, False)[:, :2]
    values, overlaps = in_eigenbasis(matrix, block)
    # By bisection: `eigvalsh` squares the elements, and loses the rising case to underflow.
    exact = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1], lapack_driver="stebz")
    np.testing.assert_allclose(values, exact, rtol=0, atol=1e-14)
    expected = block.T @ np.linalg.solve(0.3j * np.eye(210) - matrix, block)
    np.testing.assert_allclose(overlaps.T / (0.3j - values) @ overlaps, expected, atol=1e-13)


@pytest.mark.kernel
@pytest.mark.skipif(kernel.library() is None, reason="the kernel is not in use")
@pytest.mark.parametrize("dtype", [np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("reach", [1, 2, 3, 9])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_resolvent_of_a_narrow_band(reach, dtype, gaps):
    H, (row, column) = random_hermitian(191, reach, dtype != np.float64), np.indices((191, 191))
    kept = abs(row - column) <= reach
    if gaps:  # it falls into parts, and has rows of zeros
        kept &= (row // 50 == column // 50) & (row % 7 > 0) & (column % 7 > 0)
    unit = 1e-150 if dtype == np.float64 else 1
    matrix, block = (H * kept).astype(dtype), H[:, :3].astype(dtype)
    values, overlaps = in_eigenbasis(unit * matrix, block)
    tol = 100 * np.finfo(dtype).eps
    assert overlaps.dtype == dtype
    np.testing.assert_allclose(values / unit, np.linalg.eigvalsh(matrix.astype(complex)), atol=tol)
    expected = block.conj().T @ np.linalg.solve(0.3j * np.eye(191) - matrix, block)
    np.testing.assert_allclose(
        overlaps.conj().T / (0.3j - values / unit) @ overlaps, expected, atol=tol
    )
