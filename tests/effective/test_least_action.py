"""H_eff in several blocks, against the formula of Cederbaum, Schirmer and Meyer."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pymablock
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from matrices import random_hermitian, random_unitary
from numpy.testing import assert_allclose

import qbox_jax as qj

ROWS, BLOCKS, LABELS = [0, 1, 2, 3, 4], [[0, 3], [2], [4, 1]], np.array([0, 2, 1, 0, 2])
LEVELS = np.r_[0, 1.1, 2, 0.2, 1, 3.5 + np.arange(7) / 4]


def coupled(strength, complex_=True):
    return np.diag(LEVELS) + strength * random_hermitian(12, 0, complex_)


def least_action(H, labels):
    """The unitary S S_bd^H (S_bd S_bd^H)^(-1/2) of the whole space, where Q is one more block."""
    labels = np.r_[labels, [-1] * (len(H) - len(labels))]
    same, S = labels[:, None] == labels, np.linalg.eigh(H)[1]
    S = S[:, scipy.optimize.linear_sum_assignment(same @ abs(S) ** 2, maximize=True)[1]]
    own = S * same
    return S @ own.conj().T @ np.linalg.inv(scipy.linalg.sqrtm(own @ own.conj().T))


def exact(H, labels=LABELS):
    T = least_action(H, labels)[:, : len(labels)]
    return T.conj().T @ H @ T


def in_blocks(H, **options):
    return qj.effective_hamiltonian(H, ROWS, blocks=BLOCKS, **options)


@pytest.mark.parametrize("solver", ["dense", "davidson", "chain"])
def test_strong_coupling(solver):
    H = coupled(0.7)
    if solver == "chain":
        heff = qj.effective_hamiltonian(qj.tridiagonalize(H, ROWS), blocks=BLOCKS)
    else:
        heff = in_blocks(H, solver=solver)
    assert heff.converged
    assert_allclose(heff.matrix, exact(H), atol=1e-9)
    assert not heff.matrix[LABELS[:, None] != LABELS].any()
    T, operator = least_action(H, LABELS)[:, :5], random_hermitian(12, 1)
    assert_allclose(heff.transform(operator), T.conj().T @ operator @ T, atol=1e-9)
    assert_allclose(heff.matrix @ heff.right_states, heff.right_states * heff.energies, atol=1e-9)
    twice = exact(qj.effective_hamiltonian(H, ROWS).matrix)
    assert abs(twice - heff.matrix).max() > 1e-5


def test_the_non_hermitian_form_solves_the_decoupling_equation():
    H = coupled(0.7)
    heff = in_blocks(H, hermitian=False)
    wave = np.eye(12, 5) + heff.omega
    assert_allclose(H @ wave, wave @ heff.matrix, atol=1e-12)
    assert_allclose(wave[:5] * (LABELS[:, None] == LABELS), np.eye(5), atol=1e-12)
    assert_allclose(heff.transform(H), heff.matrix, atol=1e-12)


@pytest.mark.parametrize("size", [5, 12], ids=["with Q", "whole space"])
def test_agrees_with_the_summed_series(size):
    H, labels = coupled(0.05), np.r_[LABELS, [3] * 7]
    diagonal = np.diag(H.diagonal().real)
    terms = pymablock.block_diagonalize([diagonal, H - diagonal], subspace_indices=labels)[0]
    matrix = qj.effective_hamiltonian(H, range(size), blocks=labels[:size]).matrix
    for block in (0, 2):
        rows = np.flatnonzero(labels == block)
        assert_allclose(matrix[np.ix_(rows, rows)], np.ma.sum(terms[block, block, :11]), atol=1e-11)


@pytest.mark.parametrize(
    "blocks",
    [
        LABELS,
        list("acbac"),
        [None, (1, 2), "b", None, (1, 2)],
        [0.3, -0.5, 0.0, 0.1 + 0.2, -0.5],
        [(0, 0), (0, 1), (1, 0), (0, 0), (0, 1)],
        jnp.eye(3, dtype=int)[LABELS],
        (range(0, 4, 3), {2}, np.array([1, 4]), []),
        {"a": [0, 3], "b": [2], "c": [1, 4]},
    ],
)
def test_ways_to_name_the_blocks(blocks):
    H = coupled(0.7)
    assert_allclose(qj.effective_hamiltonian(H, ROWS, blocks=blocks).matrix, exact(H), atol=1e-12)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([[0, 1, 2], [2, 3, 4]], "position 2 is in the blocks 0 and 1"),
        ([[0, 0, 1], [2, 3, 4]], "twice in block 0"),
        ([[0, 1], [3, 4]], "position 2 .* is missing"),
        ([[0, 1, 2], [3, 5]], "position 5 in block 1 is out of range"),
        ([[0, 1, 2], [3, -1]], "at least 0"),
        ([[0, 1, 2], [3, 4.0]], "must be an integer"),
        ([0, 1], "2 labels, but the model space has 5"),
        ([0, 1, 1, 0, np.nan], "finite"),
        (2, "lists of positions"),
    ],
)
def test_bad_blocks(blocks, message):
    with pytest.raises(qj.InputError, match=message):
        qj.effective_hamiltonian(coupled(0.1), ROWS, blocks=blocks)


def test_a_resonance_between_blocks_warns():
    with pytest.warns(qj.AmbiguityWarning, match="ambiguous"):
        heff = qj.effective_hamiltonian(np.array([[0.01, 1], [1, 0]]), [0, 1], blocks=[0, 1])
    assert_allclose(heff.matrix, np.diag(0.005 + np.hypot(1, 0.005) * np.array([1, -1])))


@pytest.mark.parametrize("solver", ["dense", "davidson"])
def test_levels_that_a_symmetry_gives_to_both_blocks(solver):
    one = coupled(0.7)
    other = one.conj()
    mixing = random_unitary(24, 0, True)
    H = mixing @ scipy.linalg.block_diag(one, other) @ mixing.conj().T
    P = mixing[:, [*ROWS, *range(12, 17)]]
    heff = qj.effective_hamiltonian(H, P, blocks=[0] * 5 + [1] * 5, solver=solver)
    expected = exact(one, [0] * 5)
    assert_allclose(heff.matrix, scipy.linalg.block_diag(expected, expected.conj()), atol=1e-9)


def degenerate(x):
    """At 0, a level is degenerate within a block. Another always is, between two blocks."""
    generator = 0.3j * random_hermitian(12, 2, True) + 0.3j * x * random_hermitian(12, 3, True)
    unitary = jnp.linalg.solve(jnp.eye(12) - generator / 2, jnp.eye(12) + generator / 2)
    levels = jnp.diag(jnp.r_[0, 1 + x, 1 + x, 0, 2, LEVELS[5:]]).at[[0, 3], [3, 0]].set(x)
    return unitary @ levels @ unitary.conj().T


def test_a_shared_level_is_split_with_least_action():
    H = np.asarray(degenerate(0.1))
    levels, S = np.linalg.eigh(H)
    places = [[0, 1], [2], [4, 3]]

    def turned(angles):
        z = complex(*angles)
        return S @ scipy.linalg.block_diag(
            np.eye(2), scipy.linalg.expm([[0, z], [-z.conjugate(), 0]]), np.eye(8)
        )

    def action(angles):
        parts = (turned(angles)[np.ix_(*x)] for x in zip(BLOCKS, places, strict=True))
        return -sum(np.linalg.norm(part, "nuc") for part in parts)

    best = turned(scipy.optimize.minimize(action, [0.3, 0.2], tol=1e-10).x)
    U = scipy.linalg.polar(best[np.ix_(BLOCKS[2], places[2])])[0]
    found = in_blocks(H).matrix[np.ix_(BLOCKS[2], BLOCKS[2])]
    assert_allclose(found, U * levels[places[2]] @ U.conj().T, atol=1e-6)


@pytest.mark.slow
def test_derivatives_at_degeneracies_under_jit_and_vmap():
    probe = random_hermitian(5, 4, True)

    def value(x):
        return (in_blocks(degenerate(x)).matrix * probe).real.sum()

    xs, h = np.array([0.0, 0.1]), 1e-5
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(xs)
    assert_allclose(values, [value(x) for x in xs], atol=1e-12)
    assert_allclose(slopes, [(value(x + h) - value(x - h)) / (2 * h) for x in xs], atol=1e-8)


def test_tunnelling_within_a_block_keeps_its_relative_accuracy():
    """Two wells at the ends of a barrier are one block, and their neighbours another."""
    diagonal = np.r_[0, 2, [40.0] * 12, 2, 0]
    H = np.diag(diagonal) - 0.5 * (np.eye(16, k=1) + np.eye(16, k=-1))
    with mpmath.workdps(50):
        levels = mpmath.eigsy(mpmath.matrix(H.tolist()), eigvals_only=True)
        expected = [float((levels[k] - levels[k + 1]) / 2) for k in (0, 2)]
    matrix = qj.effective_hamiltonian(H, [0, 15, 1, 14], blocks=[[0, 1], [2, 3]]).matrix
    assert_allclose([matrix[0, 1], matrix[2, 3]], expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")
def test_each_block_follows_its_states_through_a_resonance():
    heff = "overlap"
    for x in np.linspace(-2, 2, 11):
        H = np.array([[x, 0.5, 0], [0.5, -x, 0], [0, 0, 9]])
        heff = qj.effective_hamiltonian(H, [0, 1], blocks=[0, 1], states=heff)
        assert_allclose(heff.matrix, np.hypot(x, 0.5) * np.diag([-1, 1]), atol=1e-13)
    assert_allclose(heff.dressed, heff.matrix.diagonal())


def test_in_a_basis_that_is_not_orthogonal():
    H, S = coupled(0.5), np.eye(12) + 0.1 * random_hermitian(12, 5, True)
    P = np.eye(12, 5) @ np.linalg.inv(scipy.linalg.sqrtm(S[:5, :5]))
    Q = scipy.linalg.null_space(P.conj().T @ S)
    basis = np.hstack([P, Q @ np.linalg.inv(scipy.linalg.sqrtm(Q.conj().T @ S @ Q))])
    heff = in_blocks(H, overlap=S, states=in_blocks(0.9 * H, overlap=S))
    assert_allclose(heff.matrix, exact(basis.conj().T @ H @ basis), atol=1e-12)
    assert_allclose(heff.transform(H), heff.matrix, atol=1e-12)
