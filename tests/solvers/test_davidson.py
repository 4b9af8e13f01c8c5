import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from matrices import Counted, exact_effective, random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.operators.convert import as_operator


def oscillators(sizes, complex_=False, shift=0.0):
    """A sum of small ladders, and H_eff for two states of the last with the others at rest."""
    matrix, constant = scipy.sparse.csr_array((1, 1)), 0.0
    for axis, size in enumerate(sizes):
        part = np.triu(np.tril(random_hermitian(size, axis, complex_), 1), -1) / 2
        part += np.diag(np.arange(size) * (1 + shift + 0.37 * axis))
        matrix = scipy.sparse.kronsum(part, matrix)
        effective = exact_effective(part, [0, 1], [0, 1]) + constant * np.eye(2)
        constant += np.linalg.eigvalsh(part)[0]
    return matrix.tocsr(), effective


SMALL, LARGE = [12, 11, 10], [12, 13, 12, 11]


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("sizes", [SMALL, LARGE])
def test_it_is_the_default_and_needs_few_products(sizes, complex_):
    matrix, expected = oscillators(sizes, complex_)
    result = qj.effective_hamiltonian(matrix, [0, 1])
    assert (result.solver, result.converged) == ("davidson", True)
    assert_allclose(result.matrix, expected, atol=1e-9)
    assert result.products <= 2 * 16


def test_a_matrix_free_h_takes_a_diagonal_and_its_products_are_counted():
    matrix, expected = oscillators(SMALL)
    blind, guided = Counted(matrix), Counted(matrix)
    slow = qj.effective_hamiltonian(blind, [0, 1])
    fast = qj.effective_hamiltonian(guided, [0, 1], diagonal=matrix.diagonal())
    assert (slow.solver, slow.products) == ("lanczos", blind.vectors)
    assert (fast.solver, fast.products) == ("davidson", guided.vectors)
    assert 2 * fast.products < slow.products
    assert_allclose([slow.matrix, fast.matrix], [expected] * 2, atol=1e-9)


def test_a_wrong_diagonal_only_costs_time():
    matrix, expected = oscillators(SMALL)
    result = qj.effective_hamiltonian(Counted(matrix), [0, 1], diagonal=matrix.diagonal()[::-1])
    assert_allclose(result.matrix, expected, atol=1e-9)


@pytest.mark.slow
def test_states_in_the_middle_of_the_spectrum():
    frequencies = [5.0, 6.4, 5.11, 6.33, 4.93, 6.47, 5.2]
    couplings = {(i, i + 1): 0.06 for i in range(6)}
    H = qj.models.transmons(frequencies, -0.25, couplings, [3] * 6 + [2], qubits=[0, 2, 4])
    dense, rows = H.to_sparse().toarray(), H.model_space
    numbers = np.sort(np.argsort((np.linalg.eigh(dense)[1][rows] ** 2).sum(axis=0))[-8:])
    result = qj.effective_hamiltonian(H, rows)
    assert (result.solver, result.converged) == ("davidson", True)
    assert_allclose(result.matrix, exact_effective(dense, rows, numbers), atol=1e-9)


@pytest.mark.optimised
def test_a_model_starts_in_the_rows_near_p():
    """Without anharmonicity or counter-rotating terms, one quantum moves by the 9 x 9 matrix."""
    frequencies = 5 + np.array([0, 1.4, 0.1, 1.3, -0.1, 1.5, 0.2, 1.6, 0.3])
    couplings = {(i, i + 1): 0.06 for i in range(8)}
    H = qj.models.transmons(frequencies, 0, couplings, counter_rotating=False)
    single = np.diag(frequencies) + 0.06 * (np.eye(9, k=1) + np.eye(9, k=-1))
    result = qj.effective_hamiltonian(H, H.index(np.eye(9, dtype=int)[[0, 2]]))
    assert_allclose(result.matrix, exact_effective(single, [0, 2], [1, 2]), atol=1e-10)
    assert result.products <= 6


def test_a_wide_block_with_multiplets():
    H = qj.models.hubbard(qj.models.ring(6), U=12.0)
    result = qj.effective_hamiltonian(H, H.model_space, solver="davidson")
    expected = exact_effective(H.to_sparse().toarray(), H.model_space, np.arange(20))
    assert result.converged
    assert_allclose(result.matrix, expected, atol=1e-9)


def test_where_davidson_meets_other_symmetries_auto_changes_over():
    H = qj.models.heisenberg(qj.models.ring(14))
    lowest = -6.263549533547  # from the Bethe ansatz
    with pytest.warns(qj.IntruderWarning):
        two = qj.effective_hamiltonian(H, H.model_space, states="lowest")
    four = qj.solve(H, H.model_space, lowest=4, start=two)
    assert (two.converged, four.solver, four.converged.all()) == (True, "lanczos", True)
    assert_allclose([two.energies[0], four.energies[0]], lowest, atol=1e-10)


@pytest.mark.parametrize("lowest", [False, True])
def test_a_sweep_starts_from_the_previous_result(lowest):
    def run(shift, start=None):
        matrix, expected = oscillators(SMALL, shift=shift)
        if lowest:
            result = qj.solve(matrix, lowest=1, start=start)
            assert_allclose(result.energies, np.linalg.eigvalsh(expected)[:1], atol=1e-10)
        else:
            result = qj.effective_hamiltonian(matrix, [0, 1], start=start)
            assert_allclose(result.matrix, expected, atol=1e-9)
        return result

    assert run(1e-4, run(0)).products < 0.8 * run(1e-4).products


def test_a_misleading_start_does_not_change_the_answer():
    matrix, expected = oscillators(SMALL)
    excited = scipy.linalg.eigh(matrix.toarray(), subset_by_index=(3, 4))[1]
    assert_allclose(qj.effective_hamiltonian(matrix, [0, 1], start=excited).matrix, expected, 1e-7)
    lowest = qj.solve(matrix, lowest=1, start=excited[:, 0]).energies
    assert_allclose(lowest, np.linalg.eigvalsh(expected)[:1], atol=1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_vmap_needs_no_depth():
    matrix, expected = oscillators(SMALL)
    H = as_operator(matrix, host=False)

    def effective(scale):
        scaled = H.with_params(H.params._replace(values=scale * H.params.values))
        return qj.effective_hamiltonian(scaled, [0, 1])

    result = jax.jit(jax.vmap(effective))(np.array([1.0, 3.0]))
    assert result.solver == "davidson"
    assert result.converged.all()
    assert (result.products < 100).all()
    assert_allclose(result.matrix, [expected, 3 * expected], atol=1e-8)


def test_single_precision():
    matrix, expected = oscillators(LARGE)
    result = qj.effective_hamiltonian(matrix, [0, 1], precision="single", tol=1e-5)
    assert (result.solver, result.converged, result.matrix.dtype) == ("davidson", True, np.float32)
    assert_allclose(result.matrix, expected, atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qj.models.heisenberg(qj.models.ring(6), anisotropy=0.3, fields=np.arange(6)),
        lambda: qj.models.hubbard(qj.models.ring(4), U=3.0),
        lambda: qj.models.transmons([5.0, 6.0], -0.2, {(0, 1): 0.1}),
        lambda: qj.nuclear.hamiltonian(qj.nuclear.built_in("sdi-sd"), "21Ne"),
        lambda: qj.nuclear.hamiltonian(qj.nuclear.built_in("sdi-sd"), "36Ar"),
        lambda: as_operator(oscillators([3, 4], True)[0], host=False),
    ],
)
def test_every_h_knows_its_diagonal(make):
    H = make()
    assert_allclose(H.diagonal(), np.diag(H @ np.eye(H.size)), atol=1e-11)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"solver": "best"}, "solver must be one of"),
        ({"diagonal": np.ones(3)}, r"diagonal must have shape \(4,\)"),
        ({"diagonal": [1, 2, np.nan, 4]}, "diagonal must be finite"),
        ({"start": np.ones((3, 1))}, "start must be an earlier result"),
    ],
)
def test_bad_arguments(arguments, cause):
    for call in qj.effective_hamiltonian, functools.partial(qj.solve, lowest=1):
        with pytest.raises(qj.InputError, match=cause):
            call(random_hermitian(4), [0], **arguments)
