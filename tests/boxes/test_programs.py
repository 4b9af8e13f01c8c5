"""What a call compiles: nothing with the kernel, and a few padded programs without it."""

import contextlib
import functools

import jax
import jax.monitoring
import numpy as np
import pytest
from exact_zbox import exact
from matrices import random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.base import kernel, sizes
from qbox_jax.boxes import batching, dispatch, programs
from qbox_jax.chain.block_chain import dense_matrix

H = random_hermitian(44)
CALLS = {
    "scan": qj.scan,
    "qbox": qj.qbox,
    "qbox_derivatives": qj.qbox_derivatives,
    "zbox": qj.zbox,
    "zbox_derivative": qj.zbox_derivative,
    "green": qj.green,
    "self_energy": qj.self_energy,
    "spectral_function": functools.partial(qj.spectral_function, eta=0.1),
}

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: event.endswith("backend_compile_duration") and _compiled.append(event)
)


@contextlib.contextmanager
def compiling(least, most):
    before = len(_compiled)
    yield
    assert least <= len(_compiled) - before <= most


@pytest.fixture
def no_kernel(monkeypatch):
    monkeypatch.setattr(dispatch, "in_kernel", lambda: False)


def by_definition(chain, E):
    """Q and Z from solves with the chain's dense matrix."""
    T, E = dense_matrix(chain), E[:, None, None]
    chi = np.linalg.solve(E * np.eye(len(T) - 2) - T[2:, 2:], T[2:, :2])
    Q, Q1 = T[:2, :2] + T[:2, 2:] @ chi, -chi.swapaxes(1, 2) @ chi
    return Q, np.linalg.solve(np.eye(2) - Q1, Q - E * Q1)


@pytest.mark.skipif(kernel.library() is None, reason="needs the compiled kernel")
@pytest.mark.parametrize("name", CALLS)
def test_with_the_kernel_nothing_is_compiled(name):
    chain = qj.tridiagonalize(H, [0, 1])
    with compiling(0, 0):
        for depth, shape in [(0, (7,)), (3, ()), (7, (3, 41)), (21, (0,)), (21, (1237,))]:
            result = CALLS[name](chain.truncate(depth), np.full(shape, 0.3))
            last = jax.tree.leaves(result)[-1]
            assert isinstance(last, jax.Array)
            assert last.shape[: len(shape)] == shape


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "continued_fraction"])
def test_without_it_grids_and_depths_share_programs(method, no_kernel):
    chain = qj.tridiagonalize(H, [0, 1])
    cases = [(21, 101), (21, 3001), (21, 8192), *((depth, 50) for depth in range(21))]
    programs._jitted.cache_clear()
    with compiling(1, 1 if method == "auto" else 4):
        for depth, count in cases:
            short, E = chain.truncate(depth), np.linspace(-2.1, 2.1, count)
            F = np.asarray(qj.scan(short, E, method=method).F)
            assert F.shape == (count, 2)
            some = slice(None, None, -(count // 50))
            expected = np.sort(np.linalg.eigvals(by_definition(short, E[some])[1]).real)
            assert_allclose(F[some], expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("complex_", [False, True])
def test_the_padded_program_at_poles_and_levels(complex_, no_kernel):
    matrix = random_hermitian(8, complex_=complex_)
    special = np.append(np.linalg.eigvalsh(matrix[2:, 2:]), np.linalg.eigvalsh(matrix))
    truth = exact(matrix, 2, np.concatenate([special + step for step in (1e-13, 1e-7, 1e-3)]))
    chain = qj.tridiagonalize(matrix, [0, 1])
    result = qj.scan(chain, truth.energies)
    assert_allclose(result.F, truth.F, rtol=0, atol=1e-10)
    assert_allclose(result.dF, truth.dF, rtol=0, atol=1e-6)
    assert_allclose(qj.zbox(chain, truth.energies), truth.Z, rtol=0, atol=1e-9)


def test_a_chain_too_long_to_diagonalise_is_swept(monkeypatch):
    monkeypatch.setattr(sizes, "CHAIN_STATES", 0)
    chain = qj.tridiagonalize(H, [0, 1])
    E = np.append(np.linalg.eigvalsh(chain.diagonal[-1]), [-3.0, 0.1])  # a singular first pivot
    assert_allclose(qj.qbox(chain, E), by_definition(chain, E)[0], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["poles", "continued_fraction"])
def test_a_padded_scan_lowers_for_cuda_as_one_program(method, card, monkeypatch):
    chain, texts = qj.tridiagonalize(H, [0, 1]), []
    card(16e9)

    def lowering(function, *static, **_):
        def call(*arguments):
            traced = jax.jit(functools.partial(function, *static)).trace(*arguments)
            texts.append(traced.lower(lowering_platforms=("cuda",)).as_text())
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), traced.out_info)

        return call

    monkeypatch.setattr(dispatch, "program", lowering)
    assert qj.scan(chain, np.linspace(-2, 2, 100_000), method=method).F.shape == (100_000, 2)
    (text,) = texts
    assert "callback" not in text
    assert "lapack_" not in text


def test_the_cache_of_programs_is_bounded():
    for count in range(sizes.KEPT_PROGRAMS + 5):
        jax.eval_shape(programs.program(abs), np.zeros(count))
    assert programs._jitted.cache_info().currsize == sizes.KEPT_PROGRAMS


@pytest.mark.parametrize("bad", [[], [4000], [0, 17, 4000]])
def test_under_jit_only_a_group_of_energies_is_redone(bad):
    E, seen = np.arange(4001.0), []

    def fallback(some):
        jax.debug.callback(lambda x: seen.extend(x.tolist()), some)
        return -some

    redo = jax.jit(lambda E, mask: batching.redone(E, mask, E, fallback, 128))
    mask = np.isin(E, bad)
    np.testing.assert_array_equal(redo(E, mask), np.where(mask, -E, E))
    jax.effects_barrier()
    assert len(seen) <= bool(bad) * len(E) // sizes.REDONE_GROUPS
