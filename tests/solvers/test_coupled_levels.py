"""Which levels count as coupled does not depend on jit, on empty rows, or on a file."""

import jax
import numpy as np
import pytest
import scipy.sparse
from matrices import coupled_levels, line, line_levels, separable, spin_ring
from numpy.testing import assert_allclose

import qbox_jax as qj

LADDER = line(np.arange(40.0))
"""Its ground state has an amplitude of 1e-46 in the last row."""
BOTTOM = line_levels(LADDER, 0, 2)


def lowest_two(H):
    return qj.solve(H, [39], lowest=2)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["eager", "jit", "vmap"])
def test_a_remote_level_is_found(way):
    H = LADDER.toarray()
    call = {"eager": lowest_two, "jit": jax.jit(lowest_two), "vmap": jax.vmap(lowest_two)}[way]
    spectrum = call(H[None] if way == "vmap" else H)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies.ravel(), BOTTOM, atol=1e-12)


@pytest.mark.parametrize("empty", [0, 600, 3000, 20_000])
def test_empty_rows_change_nothing(empty):
    H = LADDER.copy()
    H.resize(40 + empty, 40 + empty)
    spectrum = lowest_two(H)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, BOTTOM, atol=1e-10)
    assert any("near rounding" in note for note in spectrum.notes)


@pytest.mark.parametrize("vectors", [False, True])
def test_a_saved_chain_keeps_its_remote_levels(tmp_path, vectors):
    chain, path = qj.tridiagonalize(LADDER, [39]), tmp_path / "chain.npz"
    chain.save(path, vectors=vectors)
    for one in chain, qj.load_chain(path):
        assert_allclose(qj.solve(one, lowest=2).energies, BOTTOM, atol=1e-12)
        assert qj.count_levels(one, 1.5) == 2


def test_a_traced_chain_flags_what_it_cannot_decide():
    spectrum = jax.jit(lambda chain: qj.solve(chain, lowest=1))(qj.tridiagonalize(LADDER, [39]))
    assert not spectrum.converged.any()


@pytest.mark.parametrize("solver", ["auto", "lanczos", "davidson", "shift_invert"])
def test_a_weak_intruder_is_not_missed(solver):
    matrix, levels = separable([12, 11, 10])
    link = scipy.sparse.coo_array(([1e-9], ([0], [0])), (len(levels), 1))
    H = scipy.sparse.block_array([[matrix, link], [link.T, [[levels[0] - 1]]]])
    spectrum = qj.solve(H, [0, 1], lowest=2, solver=solver)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, [levels[0] - 1, levels[0]], atol=1e-10)


@pytest.mark.parametrize("solver", ["dense", "lanczos", "davidson", "shift_invert"])
def test_other_symmetries_are_left_out(solver):
    H, basis = spin_ring(10)
    rows = [basis.index(frozenset(range(first, 10, 2))) for first in (0, 1)]
    expected = coupled_levels(H, np.eye(len(H))[:, rows])[:5]
    spectrum = qj.solve(scipy.sparse.csr_array(H), rows, lowest=5, solver=solver)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, expected, atol=1e-10)


def test_the_count_leaves_out_other_symmetries():
    H = qj.models.heisenberg(qj.models.ring(12))
    levels = coupled_levels(H.to_sparse().toarray(), np.eye(H.size)[:, H.model_space])
    energies = np.array([-9, -4.2, -3.01, 0.01])
    counts = qj.count_levels(qj.tridiagonalize(H, H.model_space), energies)
    assert counts.tolist() == np.searchsorted(levels, energies).tolist()


def test_the_count_of_a_short_chain_warns():
    chain = qj.tridiagonalize(separable([8, 9])[0], [0], 3)
    with pytest.warns(qj.ConvergenceWarning, match="extend the chain"):
        qj.count_levels(chain, 3.0)
