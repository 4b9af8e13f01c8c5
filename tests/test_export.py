"""Without a GPU: the compiled parts lower for CUDA, and none of them calls back to the host."""

import functools

import jax
import jax.export
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse
from matrices import random_hermitian, ring_laplacian

import qbox_jax as qj
from qbox_jax.base.blocks import times_in_place
from qbox_jax.base.sizes import HOST_ROWS
from qbox_jax.chain import steps
from qbox_jax.chain.basis import accumulate, project
from qbox_jax.operators.convert import as_operator

H, P = random_hermitian(12), [0, 1]
BLOCK, SMALL, ENERGIES = np.ones((12, 2)), np.eye(2), np.linspace(-3, 3, 8)
KINDS = {
    "dense": lambda: H,
    "sparse": lambda: scipy.sparse.csr_array(H),
    "matrix-free": lambda: qj.models.heisenberg(qj.models.chain(4)),
}


def assert_stays_on_gpu(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert_no_host_call(exported.mlir_module())
    return exported.mlir_module()


def assert_no_host_call(text):
    code = "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
    assert "callback" not in code, "a host callback"
    assert "lapack_" not in code, "a routine of the CPU"


def test_a_callback_is_caught():
    product = as_operator(scipy.sparse.linalg.aslinearoperator(H)).__matmul__
    # With no GPU a callback cannot even be lowered for one. With one, it would be in the text.
    with pytest.raises((ValueError, NotImplementedError), match=r"lowering platform|callback"):
        assert_stays_on_gpu(product, BLOCK)
    with pytest.raises(AssertionError, match="a host callback"):
        assert_no_host_call(jax.jit(product).lower(BLOCK).as_text())


@pytest.mark.parametrize("method", ["vertex", "poles"])  # the scan has the continued fraction
def test_qbox(method):
    box = functools.partial(qj.qbox, method=method)
    assert_stays_on_gpu(box, qj.tridiagonalize(H, P), ENERGIES + 0.1j)


@pytest.mark.parametrize("method", ["continued_fraction", "poles"])
def test_scan(method):
    chain = qj.tridiagonalize(H, P)
    assert_stays_on_gpu(functools.partial(qj.scan, chain, method=method), ENERGIES)


@pytest.mark.parametrize("on_mesh", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_product(kind, on_mesh):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("rows",)) if on_mesh else None
    operator = as_operator(KINDS[kind](), host=False, mesh=mesh)
    assert_stays_on_gpu(lambda H, block: H @ block, operator, BLOCK[: operator.size])


def assert_only_gathers(text, scatters=0):
    assert text.count('"stablehlo.scatter"') == scatters
    assert "reduce_window" not in text, "a cumulative sum"
    assert "x4xf64>" not in text, "columns of padding"


@pytest.mark.parametrize("long_row", [False, True])
@pytest.mark.parametrize("where", ["traced", "mesh", "accelerator"])
def test_a_sparse_product_scatters_only_long_rows(card, where, long_row):
    matrix = ring_laplacian(HOST_ROWS + 1).tolil()
    if long_row:
        matrix[5, :] = matrix[:, 5] = 1
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("rows",)) if where == "mesh" else None
    if where == "accelerator":
        card(16e9)
    operator = as_operator(matrix, host=where != "traced", mesh=mesh)
    text = assert_stays_on_gpu(lambda H, block: H @ block, operator, np.ones((operator.size, 1)))
    assert_only_gathers(text, scatters=long_row)
    assert text.count("indices_are_sorted = true") >= long_row


@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR])
def test_a_product_with_traced_values_and_known_indices_only_gathers(kind):
    matrix = kind.from_scipy_sparse(ring_laplacian(12))

    def product(values, block):
        traced = jax.tree.map(lambda x: values if x is matrix.data else x, matrix)
        return as_operator(traced) @ block

    assert_only_gathers(assert_stays_on_gpu(product, matrix.data, BLOCK[:, :1]))
    with pytest.raises(AssertionError):  # JAX's own product
        assert_only_gathers(assert_stays_on_gpu(lambda H, x: H @ x, matrix, BLOCK[:, :1]))


def test_kernels_of_a_lanczos_step():
    def step(block, small):
        residual, *rest = steps.recurrence(block, block, block, small, block[:, :1], small[:, :1])
        projections = [functools.partial(project, (block,))] * 3
        return rest, steps.next_block(times_in_place(residual, small), projections, 1e-12)

    assert_stays_on_gpu(step, BLOCK, SMALL)
    assert_stays_on_gpu(lambda block, small: accumulate(block, (block,), small), BLOCK, SMALL)


@pytest.mark.parametrize("kind", KINDS)
def test_tridiagonalize(kind):
    operator = as_operator(KINDS[kind](), host=False)
    assert_stays_on_gpu(lambda H: qj.tridiagonalize(H, P, 2), operator)


@pytest.mark.parametrize("depth", [None, 3])
def test_effective_hamiltonian(depth):
    assert_stays_on_gpu(lambda H: qj.effective_hamiltonian(H, P, depth=depth).matrix, H)


def test_effective_hamiltonian_of_a_constant_near_a_traced_energy():
    assert_stays_on_gpu(lambda energy: qj.effective_hamiltonian(H, P, states=energy).matrix, 0.0)


@pytest.mark.parametrize("solver", ["davidson", "lanczos", "shift_invert"])
def test_solvers_that_iterate_to_the_tolerance(solver):
    def effective(H):
        return qj.effective_hamiltonian(H, P, solver=solver).matrix

    text = assert_stays_on_gpu(effective, as_operator(ring_laplacian(60), host=False))
    assert "stablehlo.while" in text
