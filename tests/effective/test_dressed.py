import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import qbox_jax as qj


@pytest.mark.filterwarnings("ignore::qbox_jax.QBoxWarning")
@pytest.mark.parametrize("seed", range(6))
def test_the_best_of_all_assignments(seed):
    rng, rows = np.random.default_rng(seed), [3, 0, 4, 1, 2]
    H = rng.normal(size=(8, 8)) + 1j * rng.normal(size=(8, 8))
    H = H + H.conj().T + np.diag([0] * 5 + [30] * 3)
    levels, states = np.linalg.eigh(H)
    weights = abs(states[rows]) ** 2
    best = list(max(itertools.permutations(range(5)), key=lambda x: weights[range(5), x].sum()))
    heff = qj.effective_hamiltonian(H, rows, hermitian=seed % 2 == 0)
    assert_allclose(heff.dressed, levels[best], atol=1e-11)
    assert_allclose(heff.dressed_weights, weights[range(5), best], atol=1e-11)


def test_only_reading_the_levels_warns():
    H = qj.models.hubbard(qj.models.chain(2), t=1.0, U=8.0)
    heff = qj.effective_hamiltonian(H, H.model_space)
    assert "ambiguous" in repr(heff)
    assert heff.dressed_ambiguous.all()
    assert heff.notes == ()
    with pytest.warns(qj.AmbiguityWarning, match="↑↓"):
        assert_allclose(np.sort(heff.dressed), [4 - 20**0.5, 0], atol=1e-12)


def twins(x):
    """Two copies of one pair of states, of which x detunes the first."""
    pairs = np.kron([[0.0, 0.3], [0.3, 2.0]], np.eye(2))
    return scipy.linalg.block_diag(pairs, 5 * np.eye(20)) + x * np.diag(np.arange(24) == 0)


@pytest.mark.slow
def test_a_degenerate_level_has_the_weights_and_slopes_of_its_states():
    weight = (1 + 1 / 1.09**0.5) / 2
    mixed = qj.effective_hamiltonian(twins(0.0), np.eye(24, 2) @ [[1, 1], [1, -1]])

    def heff(x):
        return qj.effective_hamiltonian(twins(x), [1, 0], states=mixed)

    assert_allclose(heff(0.0).dressed, 1 - 1.09**0.5, atol=1e-12)
    assert_allclose(heff(0.0).dressed_weights, weight, atol=1e-12)
    slopes = [jax.grad(lambda x, k=k: heff(x).dressed[k])(0.0) for k in (0, 1)]
    assert_allclose(slopes, [0, weight], atol=1e-10)


@pytest.mark.slow
def test_batches():
    def dressed(x):
        heff = qj.effective_hamiltonian(twins(x), [0, 1])
        return heff, heff.dressed

    points = np.array([-0.2, 0.0, 0.2])
    batch, inside = jax.jit(jax.vmap(dressed))(points)
    levels = [[1 + x / 2 - np.hypot(1 - x / 2, 0.3), 1 - 1.09**0.5] for x in points]
    assert_allclose([inside, batch.dressed], [levels] * 2, atol=1e-12)
    assert "state of P" in repr(batch)
