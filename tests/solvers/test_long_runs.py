"""Restarts, memory limits, checkpoints and progress of every solver."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import threadpoolctl
from matrices import Counted, separable
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import qbox_jax as qj
from qbox_jax.base.progress import reporting_to
from qbox_jax.operators.convert import as_operator

MATRIX, LEVELS = separable([18, 17, 16])
VECTOR = 8 * len(LEVELS)
WINDOW = LEVELS[19:21].mean(), LEVELS[22:24].mean()
RUNS = {
    "davidson": {"lowest": 3, "solver": "davidson", "diagonal": MATRIX.diagonal()},
    "polynomial_filter": {"window": WINDOW, "solver": "shift_invert"},
}


def expected(arguments):
    return LEVELS[20:23] if "window" in arguments else LEVELS[:3]


@pytest.mark.parametrize("solver", ["auto", "lanczos"])
def test_restarts_need_no_second_pass(solver):
    roomy = qj.solve(Counted(MATRIX), lowest=6, solver=solver)
    tight = qj.solve(Counted(MATRIX), lowest=6, solver=solver, memory=120 * VECTOR)
    assert tight.converged.all()
    assert_allclose(tight.energies, LEVELS[:6], atol=1e-10)
    assert tight.products < 1.6 * roomy.products


def test_restarts_under_jit():
    spectrum = jax.jit(lambda H: qj.solve(H, lowest=3))(as_operator(MATRIX, host=False))
    assert (spectrum.solver, spectrum.converged.all()) == ("lanczos", True)
    assert_allclose(spectrum.energies, LEVELS[:3], atol=1e-10)


@pytest.mark.parametrize("way", ["solve", "chain"])
def test_states_when_products_round_differently_each_time(way):
    rng, memory = np.random.default_rng(0), 130 * VECTOR

    def product(block):
        return (MATRIX @ block) * (1 + 2e-16 * rng.integers(-1, 2, block.shape))

    H = LinearOperator(MATRIX.shape, product, matmat=product, dtype=float)
    if way == "solve":
        spectrum = qj.solve(H, lowest=12, memory=memory)
    else:
        space = np.random.default_rng(1).normal(size=(len(LEVELS), 2))
        spectrum = qj.solve(qj.tridiagonalize(H, space, 260, memory=memory), lowest=12)
    assert spectrum.converged.all()
    assert_allclose(spectrum.energies, LEVELS[:12], atol=1e-10)
    assert_allclose(MATRIX @ spectrum.states, spectrum.states * LEVELS[:12], atol=1e-8)


@pytest.mark.parametrize("solver", ["davidson", "lanczos", "shift_invert", "dense"])
def test_too_little_memory_is_refused(solver):
    with pytest.raises(qj.MemoryLimitError, match="needs about"):
        qj.solve(MATRIX, lowest=3, solver=solver, memory=10 * VECTOR)


def test_davidson_shrinks_its_basis_to_fit():
    spectrum = qj.solve(MATRIX, lowest=3, solver="davidson", memory=45 * VECTOR)
    assert_allclose(spectrum.energies, LEVELS[:3], atol=1e-10)


@pytest.fixture
def ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("name", RUNS)
def test_after_ctrl_c_a_solver_resumes_to_the_same_bits(tmp_path, name):
    arguments = RUNS[name] | {"checkpoint": tmp_path / "run.npz"}
    whole, rest = qj.solve(Counted(MATRIX), **RUNS[name]), Counted(MATRIX)
    with pytest.raises(KeyboardInterrupt):
        qj.solve(Counted(MATRIX, interrupt=whole.products // 3), **arguments)
    resumed = qj.solve(rest, **arguments)
    assert resumed.solver == name
    assert_array_equal(resumed.states, whole.states)
    assert_allclose(resumed.energies, expected(arguments), atol=1e-10)
    assert rest.vectors < 0.8 * whole.products


def test_shift_invert_saves_itself_and_refuses_another_run(tmp_path):
    path = tmp_path / "run.npz"
    arguments = {"window": WINDOW, "solver": "shift_invert", "checkpoint": path}
    first, saved = qj.solve(MATRIX, **arguments), path.read_bytes()
    assert_array_equal(qj.solve(MATRIX, **arguments).energies, first.energies)
    with pytest.raises(qj.InputError, match="another H"):
        qj.solve(1.001 * MATRIX, **arguments)
    for solver in "davidson", "lanczos":
        with pytest.raises(qj.InputError, match="name another checkpoint"):
            qj.solve(MATRIX, lowest=3, solver=solver, checkpoint=path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (saved, [path.name])


@pytest.mark.parametrize("solver", ["davidson", "lanczos", "shift_invert"])
def test_progress_is_reported(solver):
    shown = []
    with reporting_to(lambda _, done: shown.append(done)):
        qj.solve(MATRIX, lowest=3, solver=solver)
    assert len(set(shown)) > 2
    assert 0 <= min(shown) < max(shown) <= 1


def test_threads_leave_blas_as_it_was():
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda k: qj.solve(k * MATRIX, lowest=1).energies[0], range(1, 7)))
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        assert {one["num_threads"] for one in pools} == {2}
    assert_allclose(found, LEVELS[0] * np.arange(1, 7), atol=1e-9)
