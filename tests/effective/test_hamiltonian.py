import itertools

import numpy as np
import pytest
import scipy.linalg
from matrices import exact_effective, random_hermitian, random_unitary, separable

import qbox_jax as qj

PAPER = qj.models.suzuki()
any_weight = pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")


def ladder(n=30, complex_=False):
    return np.diag(np.arange(n, dtype=float)) + random_hermitian(n, 3, complex_)


def test_both_matrices_of_the_papers_model():
    hermitian = [[1.314243478534, -1.264404839263], [-1.264404839263, 2.050730760761]]
    plain = [[1.314520214054, -1.307443267047], [-1.222938978279, 2.050454025241]]
    for flag, expected in ((True, hermitian), (False, plain)):
        result = qj.effective_hamiltonian(PAPER, [0, 1], hermitian=flag)
        np.testing.assert_allclose(result.matrix, expected, atol=1e-10, rtol=0)
        np.testing.assert_allclose(result.weights, [0.946974, 0.904438], atol=1e-6)
        assert result.converged


@pytest.mark.parametrize("matrix", [PAPER, ladder(complex_=True)])
def test_omega_solves_the_decoupling_equation(matrix):
    result = qj.effective_hamiltonian(matrix, [0, 1], hermitian=False)
    omega = result.omega[2:]
    top = matrix[:2, :2] + matrix[:2, 2:] @ omega
    assert abs(matrix[2:, :2] + matrix[2:, 2:] @ omega - omega @ top).max() < 1e-10
    np.testing.assert_allclose(result.omega[:2], 0, atol=1e-14)
    np.testing.assert_allclose(result.matrix, top, atol=1e-10)


@pytest.mark.parametrize("hermitian", [True, False])
def test_biorthogonal_states_and_effective_operators(hermitian):
    matrix, other = ladder(complex_=True), np.triu(random_hermitian(30, 5))
    result = qj.effective_hamiltonian(matrix, [2, 0, 1], hermitian=hermitian)
    left, right = result.left_states, result.right_states
    np.testing.assert_allclose(left @ result.matrix @ right, np.diag(result.energies), atol=1e-12)
    np.testing.assert_allclose(result.transform(matrix), result.matrix, atol=1e-12)
    states = np.linalg.eigh(matrix)[1][:, :3]
    exact, ours = states.conj().T @ other @ states, left @ result.transform(other) @ right
    np.testing.assert_allclose(ours * ours.T, exact * exact.T, atol=1e-12)
    np.testing.assert_allclose(np.diag(ours), np.diag(exact), atol=1e-12)


def test_the_effective_interaction():
    result = qj.effective_hamiltonian(ladder(), [1, 0])
    full = np.arange(30.0) + 5
    for given in (full, np.diag(full), [6.0, 5.0], np.diag([6.0, 5.0])):
        np.testing.assert_allclose(result.v_eff(given), result.matrix - np.diag([6, 5]))


@any_weight
@pytest.mark.parametrize(
    ("states", "numbers"), [("lowest", [0, 1]), (7.0, [2, 3]), (3, [1, 2]), ([3, 0], [0, 3])]
)
def test_each_way_to_choose_states(states, numbers):
    result = qj.effective_hamiltonian(PAPER, [0, 1], states=states)
    np.testing.assert_allclose(result.matrix, exact_effective(PAPER, [0, 1], numbers), atol=1e-10)


@any_weight
@pytest.mark.parametrize("seed", range(5))
def test_overlap_chooses_the_best_set(seed):
    matrix = np.diag(np.arange(9.0)) + 2 * random_hermitian(9, seed)
    levels, states = np.linalg.eigh(matrix)
    sets = [list(chosen) for chosen in itertools.combinations(range(9), 3)]
    best = max(sets, key=lambda chosen: abs(np.linalg.det(states[np.ix_([1, 4, 5], chosen)])))
    np.testing.assert_allclose(qj.effective_hamiltonian(matrix, [1, 4, 5]).energies, levels[best])


def two_sectors():
    """The two levels of greatest weight, and the two lowest, all project on state 0."""
    spread = np.diag(np.arange(10.0, 18))
    axes = np.linalg.qr(np.c_[np.linspace(1, 1.2, 8), np.eye(8)[:, 1:]])[0]
    return scipy.linalg.block_diag([[0, 1], [1, 0.1]], axes.T @ spread @ axes)


def test_overlap_does_not_go_by_weight_alone():
    with pytest.warns(qj.IntruderWarning, match="intruder"):
        result = qj.effective_hamiltonian(two_sectors(), [0, 2])
    np.testing.assert_allclose(result.energies, [0.05 - np.hypot(0.05, 1), 17])
    assert result.smallest_singular_value == pytest.approx(result.weights.min() ** 0.5)


def test_dependent_projections_say_what_to_try():
    with pytest.raises(qj.InputError, match=r'linearly dependent.*states="overlap"'):
        qj.effective_hamiltonian(two_sectors(), [0, 2], states="lowest")


@any_weight
@pytest.mark.parametrize("states", ["overlap", "lowest"])
def test_a_multiplet_is_searched_as_a_subspace(states):
    # Level 1 is twofold, and only one direction in it adds to what level 0 covers of P.
    vectors = np.array([[3, 0, 2, 0, 1, 0.1], [0, 3, 0, 1, 0.1, 1]]).T
    vectors = np.linalg.qr(vectors)[0]
    unitary = random_unitary(6)
    matrix = unitary * [0, 1, 1, 4, 5, 6] @ unitary.T
    result = qj.effective_hamiltonian(matrix, unitary @ vectors, states=states)
    np.testing.assert_allclose(result.energies, [0, 1], atol=1e-13)
    best = np.hypot(*(np.linalg.det(vectors[[0, k]]) for k in (1, 2)))
    assert abs(np.linalg.det(vectors.T @ unitary.T @ result.states)) == pytest.approx(best)


def test_a_large_sparse_matrix():
    matrix, levels = separable((30, 30, 20))
    result = qj.effective_hamiltonian(matrix, [0, 1, 20, 600])
    assert result.converged
    np.testing.assert_allclose(np.linalg.eigvalsh(result.matrix), levels[:4], atol=1e-10)


def test_a_chain_stands_in_for_H_and_a_shallow_one_warns():
    chain = qj.tridiagonalize(PAPER, [0, 1])
    expected = exact_effective(PAPER, [0, 1], [0, 1])
    np.testing.assert_allclose(qj.effective_hamiltonian(chain).matrix, expected, atol=1e-10)
    with pytest.warns(qj.ConvergenceWarning, match="not converged"):
        assert not qj.effective_hamiltonian(chain.truncate(20)).converged


def test_the_whole_space_gives_H_back():
    matrix = random_hermitian(4)
    np.testing.assert_allclose(qj.effective_hamiltonian(matrix, range(4)).matrix, matrix)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ("best", "overlap"),
        ([0], "2 different"),
        ([1, 1], "2 different"),
        ([0, 100], "101 levels"),
        (1j, "real energy"),
    ],
)
def test_a_bad_choice_is_named(states, message):
    with pytest.raises(qj.InputError, match=message):
        qj.effective_hamiltonian(PAPER, [0, 1], states=states)
