"""Single precision is used when asked for, and its results are as good as their flags say."""

import jax
import numpy as np
import pytest
import scipy.sparse
from matrices import exact_effective, exact_qbox, random_hermitian, separable

import qbox_jax as qj
from qbox_jax.operators.convert import as_operator

P = [0, 1]
EPS = np.finfo(np.float32).eps


def product(matrix, block):
    assert matrix.real.dtype == block.real.dtype == np.float32
    return matrix @ block


KINDS = {
    "dense": lambda H: H,
    "sparse": scipy.sparse.csr_array,
    "matrix-free": lambda H: qj.Operator(product, len(H), H, H.dtype),
}


def ladder(dtype, size=300):
    return np.diag(np.arange(size) ** 0.5) + random_hermitian(size, 1, dtype == np.complex64) / 4


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", KINDS)
def test_every_entry_point(kind, dtype):
    H = ladder(dtype)
    given, levels = KINDS[kind](H), np.linalg.eigvalsh(H)
    rounding = EPS * abs(levels).max()

    spectrum = qj.solve(given, lowest=4, precision="single")
    assert spectrum.states.dtype == dtype
    assert spectrum.converged.all()
    np.testing.assert_allclose(spectrum.energies, levels[:4], atol=16 * rounding)
    true = np.linalg.norm(H @ spectrum.states - spectrum.states * spectrum.energies, axis=0)
    np.testing.assert_allclose(spectrum.residuals, true, atol=4 * rounding)

    result = qj.effective_hamiltonian(given, P, states="lowest", precision="single")
    assert result.matrix.dtype == result.states.dtype == dtype
    assert result.converged
    np.testing.assert_allclose(result.matrix, exact_effective(H, P, [0, 1]), atol=16 * rounding)

    energies = np.array([0.5, 2.0]) + 0.5j
    chain = qj.tridiagonalize(given, P, energies=energies, precision="single")
    Q = qj.qbox(chain, energies)
    assert (chain.diagonal.dtype, Q.dtype) == (dtype, np.complex64)
    errors = np.linalg.norm(Q - np.array([exact_qbox(H, 2, E) for E in energies]), 2, axis=(1, 2))
    assert (errors <= qj.qbox_error(chain, energies)).all()


def test_scan():
    H = ladder(np.float32, 40)
    levels = np.linalg.eigvalsh(H)[:2]
    result = qj.scan(qj.tridiagonalize(H, P, precision="single"), levels)
    assert {leaf.dtype for leaf in jax.tree.leaves(result)} == {np.dtype(np.float32)}
    assert abs(result.F - levels[:, None]).min(axis=1).max() < 16 * EPS * np.linalg.norm(H, 2)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_stored_matrix_is_single_on_the_device(kind):
    operator = as_operator(KINDS[kind](ladder(np.float32, 20)), host=False, single=True)
    assert np.float64 not in [leaf.dtype for leaf in jax.tree.leaves(operator)]


@pytest.mark.parametrize("memory", [None, "700kB"])
@pytest.mark.parametrize("model_space", [None, P])
def test_no_ghosts_with_or_without_the_basis(model_space, memory):
    H, levels = separable((12, 11, 10))
    spectrum = qj.solve(H, model_space, lowest=8, precision="single", memory=memory)
    assert spectrum.converged.all()
    np.testing.assert_allclose(spectrum.energies, levels[:8], atol=16 * EPS * levels.max())


def test_too_short_a_chain_is_flagged():
    with pytest.warns(qj.ConvergenceWarning):
        spectrum = qj.solve(ladder(np.float32), P, lowest=4, depth=5, precision="single")
    assert not spectrum.converged.all()
