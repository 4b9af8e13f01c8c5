import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import qbox_jax as qj
from qbox_jax.chain import run

FIXTURE = Path(__file__).with_name("chain_version_1.npz")


def fixture_matrix():
    """The fixture is its chain from the model space [2, 0], to depth 3."""
    i, j = np.indices((12, 12))
    return np.cos(i * j + 1.0) + np.diag(np.arange(12.0))


def random_matrix(size, dtype=float):
    real, imaginary = np.random.default_rng(size).normal(size=(2, size, size))
    matrix = real + 1j * imaginary if dtype is complex else real
    return matrix + matrix.conj().T


def wire(size):
    """Tridiagonal, with three levels far below the others."""
    diagonal = np.random.default_rng(0).uniform(0, 1, size)
    diagonal[:3] = -9, -7, -5
    hopping = np.full(size - 1, 0.5)
    return sp.diags_array([hopping, diagonal, hopping], offsets=[-1, 0, 1]).tocsr()


def dense_qbox(H, d, E):
    return H[:d, :d] + H[:d, d:] @ np.linalg.solve(E * np.eye(len(H) - d) - H[d:, d:], H[d:, :d])


def assert_same_blocks(one, other):
    for name in "diagonal", "coupling", "tail":
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "chain.npz"


def test_version_1_holds_the_krylov_projection():
    H, P = fixture_matrix(), np.eye(12)[:, [2, 0]]
    krylov = np.linalg.qr(np.hstack([np.linalg.matrix_power(H, k) @ P for k in range(4)]))[0]
    chain = qj.load_chain(FIXTURE)
    assert (chain.size, chain.dimension, chain.depth, chain.exhausted) == (12, 2, 3, False)
    np.testing.assert_allclose(chain.diagonal[0], P.T @ H @ P, atol=1e-14)
    with pytest.warns(qj.ConvergenceWarning):
        levels = qj.solve(chain).energies
    np.testing.assert_allclose(levels, np.linalg.eigvalsh(krylov.T @ H @ krylov), atol=1e-11)


def test_version_1_grows_into_the_whole_spectrum():
    H = fixture_matrix()
    spectrum = qj.solve(qj.load_chain(FIXTURE, H).extend(99))
    energies, states = np.linalg.eigh(H)
    np.testing.assert_allclose(spectrum.energies, energies, atol=1e-12)
    np.testing.assert_allclose(abs(states.T @ spectrum.states), np.eye(12), atol=1e-11)


@pytest.mark.parametrize("vectors", [None, False])
@pytest.mark.parametrize("dtype", [float, complex])
def test_without_H_a_chain_gives_all_but_states(path, dtype, vectors):
    H = random_matrix(21, dtype) / 10 + np.diag(np.arange(21.0) * 3)
    qj.tridiagonalize(H, [0, 1]).save(path, vectors=vectors)
    chain, exact = qj.load_chain(path), np.linalg.eigvalsh(H)
    np.testing.assert_allclose(qj.qbox(chain, 1j), dense_qbox(H, 2, 1j), atol=1e-12)
    spectrum = qj.solve(chain)
    np.testing.assert_allclose(spectrum.energies, exact, atol=1e-11)
    assert spectrum.states is None
    matrix = qj.effective_hamiltonian(chain, states="lowest").matrix
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix), exact[:2], atol=1e-11)
    with pytest.raises(qj.InputError, match="no vectors to save"):
        chain.save(path, vectors=True)


def test_converged_keeps_its_meaning(path):
    """Beside a large constant, a tolerance relative to the norm would be 1,000 times looser."""
    chain = qj.tridiagonalize(wire(300) + 1e3 * sp.eye_array(300), [0], 7)
    chain.save(path, vectors=False)
    with pytest.warns(qj.ConvergenceWarning):
        before, after = (qj.solve(c, lowest=1, tol=1e-11) for c in (chain, qj.load_chain(path)))
    assert 1e-10 < after.residuals[0] < 1e-8
    assert not before.converged[0]
    assert not after.converged[0]


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("space", [[3, 1], random_matrix(40, complex)[:, :3]], ids=["rows", "mix"])
def test_extension_equals_one_run_and_repeats_no_step(path, space, precision):
    H, products = random_matrix(40), []
    qj.tridiagonalize(H, space, 6, precision=precision).truncate(4).save(path)
    assert qj.load_chain(path).depth == 4
    whole = qj.tridiagonalize(H, space, precision=precision)
    assert_same_blocks(qj.load_chain(path, H).extend(99), whole)

    counted = LinearOperator(H.shape, None, matmat=lambda x: products.append(1) or H @ x, dtype="d")
    chain = qj.load_chain(path, counted)
    products.clear()
    assert chain.extend(9).depth == 9
    assert len(products) == 3 * (2 if np.iscomplexobj(space) else 1)


@pytest.mark.parametrize("memory", [None, "600kB"])
def test_a_large_basis_is_left_out_and_made_again(path, monkeypatch, memory):
    monkeypatch.setattr(run, "SAVED_BASIS_BYTES", 0)
    H, space = wire(1500), np.random.default_rng(1).normal(size=(1500, 2))
    qj.tridiagonalize(H, space, 12, memory=memory).save(path)
    assert path.stat().st_size < 8 * 1500 * 8
    qj.load_chain(path, H).extend(20).save(path)
    spectrum = qj.solve(qj.load_chain(path, H).extend(30), lowest=3)
    energies, states = np.linalg.eigh(H[:60, :60].toarray())
    np.testing.assert_allclose(spectrum.energies, energies[:3], atol=1e-11)
    np.testing.assert_allclose(abs(states[:, :3].T @ spectrum.states[:60]), np.eye(3), atol=1e-9)


def test_a_second_pass_follows_the_stored_coefficients(path, monkeypatch):
    monkeypatch.setattr(run, "SAVED_BASIS_BYTES", 0)
    H = random_matrix(10)
    qj.tridiagonalize(H, [0]).save(path)
    arrays = dict(np.load(path))
    arrays["coupling"][4] *= -1  # as valid a chain, in another basis
    np.savez(path, **arrays)
    spectrum = qj.solve(qj.load_chain(path, H))
    assert spectrum.solver == "lanczos"
    np.testing.assert_allclose(
        abs(np.linalg.eigh(H)[1].T @ spectrum.states), np.eye(10), atol=1e-10
    )


@pytest.mark.parametrize("size", [5, 16_000])
@pytest.mark.parametrize(("column", "change"), [(-1, 1e-10), (-2, 1e-10), (-2, 1e-9j)])
def test_one_changed_element_makes_another_H(path, size, column, change):
    H = wire(size).astype(type(change))
    qj.tridiagonalize(H, [0, 1], 2).save(path)
    other = H.copy()
    other[-1, column] += change
    other[column, -1] = other[-1, column].conjugate()
    with pytest.raises(qj.InputError, match=r"chain\.npz: this chain was made from another H"):
        qj.load_chain(path, other)


def test_the_same_H_in_another_form_is_accepted(path):
    H = random_matrix(300)
    qj.tridiagonalize(H, [0, 1], 2).save(path)
    assert qj.load_chain(path, sp.csr_array(H)).extend(3).depth == 3


def test_refusals(path, tmp_path, monkeypatch):
    H = fixture_matrix()
    chain = qj.load_chain(FIXTURE, H)
    chain.save(path, vectors=False)
    np.savez(tmp_path / "H.npz", H)
    batch = dataclasses.replace(chain, diagonal=chain.diagonal[None])
    for call, cause in [
        (lambda: qj.load(FIXTURE), "load_chain"),
        (lambda: qj.load_chain(tmp_path / "H.npz"), "H.npz: this is not a saved chain"),
        (lambda: qj.load_chain(tmp_path / "absent"), "absent: no such file"),
        (lambda: qj.load_chain(FIXTURE).extend(4), "without H"),
        (lambda: qj.load_chain(FIXTURE, memory="1GB"), "no H"),
        (lambda: qj.load_chain(FIXTURE, H[:1, :1]), "another H, of 12 rows"),
        (lambda: qj.load_chain(FIXTURE, H + 0j), "another H"),
        (lambda: qj.load_chain(FIXTURE, H, precision="single"), "in double precision"),
        (lambda: qj.load_chain(path, H), "without its vectors"),
        (lambda: chain.save(tmp_path / "no" / "c.npz"), "does not exist"),
        (lambda: batch.save(path), "one at a time"),
        (lambda: jax.jit(lambda c: c.save(path))(chain), "outside jit"),
    ]:
        with pytest.raises(qj.InputError, match=cause):
            call()
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    chain.save(path, vectors=False)
    with pytest.raises(qj.InputError, match=r"2 processes.*vectors=False"):
        chain.save(path)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("qbox_jax_chain", 2, "format version 2"),
        ("qbox_jax_chain", 0, "out of range"),
        ("diagonal", np.ones((4, 2, 3)), "'diagonal' has shape"),
        ("diagonal", np.ones((0, 2, 2)), "'diagonal' has shape"),
        ("diagonal", np.ones((4, 2, 2), int), "'diagonal' has type int64"),
        ("diagonal", np.triu(np.ones((4, 2, 2))), "not Hermitian"),
        ("coupling", np.ones((3, 2, 2)), "'coupling' has shape"),
        ("coupling", np.full((4, 2, 2), np.nan), "'coupling' holds NaN"),
        ("current", np.full((12, 2), np.inf), "'current' holds NaN or inf"),
        ("previous", np.ones((12, 2), np.float32), "'previous' has type float32"),
        ("depth", 4, "'depth' is 4"),
        ("scale", 0.0, "'scale' is 0"),
        ("size", "twelve", "'size' has type"),
        ("model_space", [0, 12], "'model_space'"),
        ("basis_0", np.ones((12, 3)), "the basis has 3 vectors"),
        ("width", np.array({}, object), "pickled"),
    ],
)
def test_wrong_arrays_are_named(path, name, value, cause):
    np.savez(path, **(dict(np.load(FIXTURE)) | {name: value}))
    with pytest.raises(qj.InputError, match=rf"chain\.npz: .*{cause}"):
        qj.load_chain(path)


def test_every_array_is_missed(path):
    arrays = dict(np.load(FIXTURE))
    for name in arrays:
        np.savez(path, **{other: array for other, array in arrays.items() if other != name})
        with pytest.raises(qj.InputError, match=rf"chain\.npz: .*'{name}'"):
            qj.load_chain(path)


def test_damaged_bytes_never_give_another_chain(path):
    content, intact, messages = FIXTURE.read_bytes(), qj.load_chain(FIXTURE), []
    for position in range(0, len(content), 83):
        path.write_bytes(content[:position])
        with pytest.raises(qj.InputError, match=r"chain\.npz: .*(truncated|empty)"):
            qj.load_chain(path)
        flipped = bytearray(content)
        flipped[position] ^= 0x10
        path.write_bytes(flipped)
        try:  # some bytes of a zip file, such as dates, do not matter
            assert_same_blocks(qj.load_chain(path), intact)
        except qj.InputError as error:
            messages.append(str(error))
    assert len(messages) > len(content) / 83 / 2
    assert all(message.startswith(str(path)) for message in messages)
