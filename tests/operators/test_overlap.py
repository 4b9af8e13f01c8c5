"""A basis that is not orthonormal, against scipy.linalg.eigh(H, S)."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.errors import InputError, InputWarning
from qbox_jax.operators import overlap, roots

P = [0, 1]


def pair(size=8, dtype=float, seed=0):
    """Two low states, and basis functions of unequal norms."""
    random = np.random.default_rng(seed)
    noise = random.normal(size=(2, size, size, 2)) @ ([1, 1j] if dtype is complex else [1, 0])
    H, S = (noise + noise.conj().mT) / size**0.5
    norms = np.outer(*[random.uniform(0.5, 2, size)] * 2)
    levels = np.r_[-4, -3, np.arange(size - 2)]
    return (np.diag(levels) + 0.1 * H) * norms, (np.eye(size) + 0.05 * S) * norms


def banded(size, hop, phase=1.0):
    """The least eigenvalue of S, at a unit diagonal, is just over 1 - 2 hop."""
    random = np.random.default_rng(0)
    norms, ones = scipy.sparse.diags_array(random.uniform(0.5, 2, size)), np.ones(size - 1)
    links = scipy.sparse.diags_array([phase * ones, np.conj(phase) * ones], offsets=[1, -1])
    H = scipy.sparse.diags_array(np.r_[-7, -6, random.uniform(1, 2, size - 2)]) + 0.5 * links
    S = scipy.sparse.eye_array(size) + hop * links
    return (norms @ H @ norms).tocsr(), (norms @ S @ norms).tocsr()


def lowdin(S, model):
    vectors = np.eye(len(S))[:, model] if np.ndim(model) == 1 else model
    return vectors @ np.linalg.inv(scipy.linalg.sqrtm(vectors.conj().T @ S @ vectors))


def exact_heff(H, S, model=P):
    levels, states = scipy.linalg.eigh(H, S, subset_by_index=(0, 1))
    unitary = scipy.linalg.polar(lowdin(S, model).conj().T @ S @ states)[0]
    return unitary * levels @ unitary.conj().T


def exact_green(H, S, E, model=P):
    dual = S @ lowdin(S, model)
    return dual.conj().T @ np.linalg.solve(E * S - H, dual)


def exact_qbox(H, S, E, model=P):
    return E * np.eye(2) - np.linalg.inv(exact_green(H, S, E, model))


def assert_solves(found, H, S, levels):
    states = np.asarray(found.states)
    assert found.converged.all()
    assert_allclose(found.energies, levels, atol=1e-10)
    assert_allclose(states.conj().T @ (S @ states), np.eye(len(levels)), atol=1e-10)
    assert_allclose(H @ states, S @ states * found.energies, atol=1e-8)


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.setattr(overlap, "DENSE_ROWS", 0)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, scipy.sparse.coo_array])
def test_levels_states_and_weights(dtype, form):
    H, S = pair()[0], pair(dtype=dtype)[1]
    levels, states = scipy.linalg.eigh(H, S)
    found = qj.solve(form(H), P, overlap=form(S))
    assert_solves(found, H, S, levels)
    weights = (abs(lowdin(S, P).conj().T @ S @ states) ** 2).sum(axis=0)
    assert_allclose(found.weights, weights, atol=1e-12)


@pytest.mark.parametrize("model", [[1, 0], np.eye(8)[:, :2] @ [[2, 1j], [0, 1]] + 0.02])
def test_heff_and_what_follows_from_it(model):
    H, S = pair(dtype=complex)
    chain, basis = qj.tridiagonalize(H, model, overlap=S), lowdin(S, model)
    for heff in qj.effective_hamiltonian(H, model, overlap=S), qj.effective_hamiltonian(chain):
        assert_allclose(heff.matrix, exact_heff(H, S, model), atol=1e-12)
        assert_allclose(heff.transform(H), heff.matrix, atol=1e-12)
        assert_allclose(heff.transform(S), np.eye(2), atol=1e-12)
        assert_allclose(H @ heff.states, S @ heff.states * heff.energies, atol=1e-12)
        assert_allclose(basis.conj().T @ S @ heff.omega, 0, atol=1e-12)
        assert_allclose(heff.v_eff(H), heff.matrix - basis.conj().T @ H @ basis, atol=1e-12)
    assert_allclose(qj.qbox(chain, 1j), exact_qbox(H, S, 1j, model), atol=1e-12)
    assert_allclose(qj.resolvent(H, basis, 1j, overlap=S), exact_green(H, S, 1j, model), atol=1e-9)
    assert qj.count_levels(chain, -1.0) == 2


def test_no_level_depends_on_the_norms_of_the_basis():
    H, S = pair()
    norms = np.outer(*[np.logspace(-9, 9, 8)] * 2)
    found = qj.solve(H * norms, overlap=S * norms)
    assert_allclose(found.energies, scipy.linalg.eigvalsh(H, S), atol=1e-12)


@pytest.mark.parametrize(
    ("hop", "phase", "root"),
    [
        (0.1, 1.0, roots.PolynomialRoot),
        (0.45, 1j, roots.PolynomialRoot),
        (0.499, 1.0, roots.SparseRoot),
        (0.499, 1j, roots.SparseRoot),
    ],
)
@pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")
def test_sparse_pairs(never_dense, hop, phase, root):
    H, S = banded(150, hop, phase)
    assert isinstance(overlap.reduced(H, None, S, None, {}).overlap.root, root)
    levels = scipy.linalg.eigvalsh(H.toarray(), S.toarray())
    window = levels[59:61].mean(), levels[64:66].mean()
    inside = qj.solve(H, window=window, overlap=S, solver="shift_invert")
    assert_solves(inside, H, S, levels[60:65])
    lowest = qj.solve(H, lowest=3, overlap=S, solver="shift_invert")
    assert_solves(lowest, H, S, levels[:3])
    again = qj.solve(H, lowest=2, overlap=S, solver="davidson", start=lowest, depth=1)
    assert_solves(again, H, S, levels[:2])
    heff = qj.effective_hamiltonian(H, P, overlap=S, states="lowest", solver="lanczos")
    assert_allclose(heff.matrix, exact_heff(H.toarray(), S.toarray()), atol=1e-8)


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.slow
def test_derivatives_go_through_s_and_p():
    (H, S), (dH, dS) = pair(), pair(seed=1)

    def moved(t):
        return H + t * dH, S + t * dS, np.eye(8)[:, :2] + t * dH[:, 2:4]

    def results(t):
        H, S, model = moved(t)
        heff = qj.effective_hamiltonian(H, model, overlap=S)
        chain = qj.tridiagonalize(H, model, overlap=S)
        return heff.matrix[0, 1] + heff.states[3, 0] ** 2 + qj.qbox(chain, -2.0)[0, 1]

    def exact(t):
        H, S, model = moved(t)
        element = scipy.linalg.eigh(H, S)[1][3, 0] ** 2
        return exact_heff(H, S, model)[0, 1] + element + exact_qbox(H, S, -2.0, model)[0, 1]

    assert_allclose(jax.jit(jax.grad(results))(0.0), slope(exact), rtol=1e-7)


@pytest.mark.slow
def test_a_traced_sparse_overlap_in_a_batch(never_dense):
    H, S = banded(20, 0.2)
    links = scipy.sparse.csr_array(S - scipy.sparse.diags_array(S.diagonal()))
    pattern = BCOO.from_scipy_sparse(S)
    outside = np.not_equal(*np.asarray(pattern.indices).T)

    def level(t):
        moved = BCOO((pattern.data * (1 + t * outside), pattern.indices), shape=S.shape)
        return qj.solve(H, lowest=1, overlap=moved).energies[0]

    def exact(t):
        return scipy.linalg.eigvalsh(H.toarray(), (S + t * links).toarray())[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(level)))(np.array([0.0, 2.0]))
    assert_allclose([values[0], slopes[0]], [exact(0), slope(exact)], rtol=1e-7)
    assert np.isnan(values[1])  # S is indefinite


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("least", [-0.2, 1e-10])
def test_an_unfit_overlap_is_refused_with_its_least_eigenvalue(never_dense, sparse, least):
    H, S = banded(50, (1 - least) / (2 * np.cos(np.pi / 51)))
    with pytest.raises(InputError, match="overlap_cutoff=") as caught:
        qj.solve(H, overlap=S if sparse else S.toarray())
    told = re.search(r"least eigenvalue is (\S+),", str(caught.value))[1]
    assert_allclose(float(told), least, rtol=1e-2)


def test_cutting_a_dependent_function_keeps_the_levels():
    H, S = pair()
    more = np.c_[np.eye(8), np.arange(8.0)]
    wide_H, wide_S = more.T @ H @ more, more.T @ S @ more
    found = qj.solve(wide_H, overlap=wide_S, overlap_cutoff=1e-8)
    assert_solves(found, wide_H, wide_S, scipy.linalg.eigvalsh(H, S))
    heff = qj.effective_hamiltonian(wide_H, P, overlap=wide_S, overlap_cutoff=1e-8)
    assert_allclose(heff.matrix, exact_heff(H, S), atol=1e-12)
    nothing = np.r_[np.arange(8.0), -1][:, None]
    with pytest.raises(InputError, match="that overlap_cutoff leaves"):
        qj.solve(wide_H, nothing, overlap=wide_S, overlap_cutoff=1e-8)


def test_following_dressed_levels_and_blocks():
    (H, S), dS = pair(), pair(seed=1)[1]
    earlier = qj.effective_hamiltonian(H, P, overlap=S + 0.02 * dS)
    followed = qj.effective_hamiltonian(H, [1, 0], overlap=S, states=earlier)
    levels = scipy.linalg.eigvalsh(H, S)
    assert followed.converged
    assert_allclose(followed.matrix, exact_heff(H, S, [1, 0]), atol=1e-12)
    assert_allclose(followed.dressed, levels[[1, 0]])
    apart = qj.effective_hamiltonian(H, P, overlap=S, blocks=[[0], [1]])
    assert_allclose(apart.matrix, np.diag(levels[:2]), atol=1e-12)
    assert_allclose(apart.transform(H), apart.matrix, atol=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"overlap": np.eye(7)}, r"S has shape \(7, 7\)"),
        ({"overlap": np.ones(8)}, "S must be a square"),
        ({"overlap": np.tri(8)}, "S is not Hermitian"),
        ({"overlap": np.eye(8) * np.nan}, "S must be finite"),
        ({"overlap": np.diag(np.arange(8))}, "least eigenvalue is 0"),
        ({"overlap": np.eye(8), "overlap_cutoff": 2}, "cuts every direction"),
        ({"overlap_cutoff": 1e-8}, "without overlap="),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(InputError, match=message):
        qj.solve(pair()[0], **keywords)


def test_an_overlap_in_the_place_of_the_model_space(recwarn):
    H, S = pair()
    for legitimate in np.eye(8), 2 * np.eye(8), np.linalg.qr(S)[0], scipy.linalg.hadamard(8), H @ S:
        qj.solve(H, legitimate)
    assert not recwarn.list
    for mistaken in S, scipy.sparse.csr_array(S):
        with pytest.warns(InputWarning, match="overlap="):
            qj.solve(H, mistaken)


def test_saved_runs_need_the_same_overlap(tmp_path):
    (H, S), other = pair(), pair(seed=1)[1]
    chain, plain, run = (tmp_path / f"{name}.npz" for name in ("chain", "plain", "run"))
    qj.tridiagonalize(H, P, 1, overlap=S).save(chain)
    qj.tridiagonalize(H, P, 1).save(plain)
    longer = qj.load_chain(chain, H, overlap=S).extend(8)
    assert_solves(qj.solve(longer), H, S, scipy.linalg.eigvalsh(H, S))
    for _ in range(2):
        assert qj.solve(H, lowest=1, solver="davidson", overlap=S, checkpoint=run).converged
    for wrong in None, other:
        with pytest.raises(InputError, match="overlap"):
            qj.load_chain(chain, H, overlap=wrong)
        with pytest.raises(InputError, match="overlap"):
            qj.solve(H, lowest=1, solver="davidson", overlap=wrong, checkpoint=run)
    with pytest.raises(InputError, match="without an overlap"):
        qj.load_chain(plain, H, overlap=S)
