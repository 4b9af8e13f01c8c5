"""The compressed and the padded rows of a sparse H, against dense matrices."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from matrices import exact_effective, random_hermitian, ring_laplacian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.base.sizes import HOST_ROWS
from qbox_jax.operators.convert import as_operator
from qbox_jax.operators.sparse import (
    CompressedOperator,
    PaddedOperator,
    compressed_operator,
    finite_and_hermitian,
)

N = 40
FULL = random_hermitian(N, complex_=True)
ROW, COLUMN = np.indices((N, N))
LONG = np.isin(ROW, [0, 17, N - 1])
MATRICES = {
    "banded": FULL.real * (abs(ROW - COLUMN) < 3),
    "full": FULL,
    "long rows": FULL * ((ROW == COLUMN) | LONG | LONG.T),
    "empty rows": FULL.real * ((ROW > 33) & (COLUMN > 33)),
    "not Hermitian": FULL.real * ((ROW == 3) | (COLUMN == ROW + 1)),
    "zero": np.zeros((N, N)),
    "one row": np.array([[2.0]]),
}


def assert_acts_as(operator, matrix):
    assert isinstance(operator, PaddedOperator)
    for block in FULL[: len(matrix), :1].real, FULL[: len(matrix), :5]:
        assert_allclose(operator @ block, matrix @ block, atol=1e-14)
    assert_allclose(operator.diagonal(), matrix.diagonal(), atol=1e-15)


@pytest.mark.parametrize("name", MATRICES)
def test_product_and_diagonal(name):
    matrix = scipy.sparse.csr_array(MATRICES[name])
    assert_acts_as(as_operator(matrix, host=False, hermitian=False), MATRICES[name])


@pytest.mark.kernel
@pytest.mark.parametrize("in_kernel", [True, False])
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_compressed_rows_times_any_block(dtype, index, in_kernel, monkeypatch):
    if not in_kernel:
        monkeypatch.setattr(kernel, "library", lambda: None)
    monkeypatch.setattr("qbox_jax.operators.operator._apply", None)  # nothing is compiled
    rng = np.random.default_rng(0)
    # Some rows are empty, and in others the columns are unsorted and repeated.
    starts = np.append(0, rng.integers(40, size=1100).cumsum())
    values = rng.normal(size=(starts[-1], 2)) @ [1, 1j if np.dtype(dtype).kind == "c" else 0]
    matrix = scipy.sparse.csr_array(
        (values.astype(dtype), rng.integers(1100, size=len(values)), starts), (1100, 1100)
    )
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    operator, dense = compressed_operator(matrix), matrix.toarray()
    vectors = rng.normal(size=(1100, 70, 2)) @ [1, 1j]
    own = (vectors if np.dtype(dtype).kind == "c" else vectors.real).astype(dtype)
    blocks = [own[:, :width] for width in (*range(10), 21, 70)]
    blocks += np.asfortranarray(own[:, :3]), jax.device_put(own[:, :4]), vectors[:, :2]
    for block in blocks:
        product = operator @ block
        assert isinstance(product, np.ndarray) == isinstance(block, np.ndarray)
        assert product.dtype == block.dtype
        assert_allclose(product, dense @ np.asarray(block), atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [50, HOST_ROWS + 1])
def test_a_chain_does_not_see_later_changes_to_its_matrix(size):
    matrix = scipy.sparse.csr_array(ring_laplacian(size))
    whole, part = (qj.tridiagonalize(matrix, [0], depth) for depth in (6, 3))
    matrix.data[:] = 0
    assert_allclose(part.extend(6).coupling, whole.coupling, atol=1e-14)


def test_compressed_rows_under_jit():
    operator = compressed_operator(scipy.sparse.csr_array(MATRICES["banded"]))
    product = jax.jit(lambda H, block: H @ block)(operator, FULL.real[:, :3])
    assert_allclose(product, MATRICES["banded"] @ FULL.real[:, :3], atol=1e-14)


def test_repeated_and_unsorted_entries_add_up():
    matrix = scipy.sparse.csr_array(([1.0, 2, 3, 4, 5], [1, 0, 1, 1, 1], [0, 3, 5]), (2, 2))
    assert_acts_as(as_operator(matrix, host=False, hermitian=False), np.array([[2, 4], [0, 9]]))


def test_a_long_row_does_not_widen_the_others():
    matrix = ring_laplacian(1000).tolil()
    matrix[0, :] = matrix[:, 0] = 1
    params = as_operator(matrix, host=False).params
    assert params.values.shape == (4, 1000)
    assert len(params.overflow.values) == 996


@pytest.mark.slow
def test_only_a_cpu_outside_jit_keeps_compressed_rows(card):
    matrix = ring_laplacian(HOST_ROWS + 1)
    card(16e9)
    assert isinstance(as_operator(matrix), PaddedOperator)
    with jax.default_device(jax.devices("cpu")[0]):
        assert isinstance(as_operator(matrix), CompressedOperator)
        assert isinstance(as_operator(matrix, host=False), PaddedOperator)


def with_values(matrix, values):
    return jax.tree.map(lambda x: values if x is matrix.data else x, matrix)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["banded", "long rows"])
@pytest.mark.parametrize("kind", ["bcsr", "bcoo", "shuffled and repeated"])
def test_traced_values_with_known_indices(kind, name):
    dense = MATRICES[name]
    stored = np.count_nonzero(dense) + 3  # JAX pads the rest
    matrix = (sparse.BCSR if kind == "bcsr" else sparse.BCOO).fromdense(dense, nse=stored)
    if kind == "shuffled and repeated":
        order = np.random.default_rng(0).permutation(2 * stored) % stored
        matrix = sparse.BCOO((matrix.data[order] / 2, matrix.indices[order]), shape=dense.shape)
    assert_acts_as(jax.jit(lambda x: as_operator(with_values(matrix, x)))(matrix.data), dense)


def test_traced_indices():
    dense, block = MATRICES["banded"], FULL.real
    product = jax.jit(lambda H: as_operator(H) @ block)(sparse.BCSR.fromdense(dense))
    assert_allclose(product, dense @ block, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "name"), [("auto", "long rows"), ("davidson", "full")])
def test_derivative_of_H_eff_with_respect_to_the_values(solver, name):
    diagonal, coupling = np.diag(np.arange(N, dtype=float)), MATRICES[name].real
    matrix = sparse.BCOO.fromdense(diagonal + coupling)
    change = coupling[tuple(np.asarray(matrix.indices).T)]

    def element(x):
        H = with_values(matrix, matrix.data + x * change)
        return qj.effective_hamiltonian(H, [0, 1], solver=solver).matrix[0, 1]

    def exact(x):
        return exact_effective(diagonal + (1 + x) * coupling, [0, 1], [0, 1])[0, 1]

    value, slope = jax.jit(jax.value_and_grad(element))(0.0)
    assert_allclose(value, exact(0), atol=1e-9)
    assert_allclose(slope, (exact(1e-4) - exact(-1e-4)) / 2e-4, atol=1e-8)


@pytest.mark.kernel
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_the_kernel_sees_any_departure_from_a_finite_hermitian_matrix(dtype, index):
    is_complex = np.dtype(dtype).kind == "c"
    dense = (FULL if is_complex else FULL.real).astype(dtype)
    dense[1, 2] = dense[2, 1] = 1  # its imaginary part is 0 on both sides, and not -0

    def passes(changes):
        changed = dense.copy()
        for place, value in changes.items():
            changed[place] = value
        rows = scipy.sparse.csr_array(changed)
        rows.indices, rows.indptr = rows.indices.astype(index), rows.indptr.astype(index)
        return finite_and_hermitian(rows)

    assert passes({})
    faults = [{(1, 2): x} for x in (0, -1, 1 + np.finfo(dtype).eps)]
    faults += [{(3, 3): np.nan}, {(1, 2): np.inf, (2, 1): np.inf}]
    faults += [{(1, 2): 1, (2, 1): 2, (3, 4): 2, (4, 3): 1}, {(1, 2): 0, (5, 6): 1, (6, 5): 0}]
    faults += [{(3, 3): 1j}, {(1, 2): 1j, (2, 1): 1j}] * is_complex
    assert not any(map(passes, faults))
