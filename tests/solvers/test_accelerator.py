"""The solvers on an accelerator, which is mocked: the CPU runs the programs meant for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from matrices import ring_laplacian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.chain import iteration
from qbox_jax.chain.coupling import reach
from qbox_jax.operators import layout, programs
from qbox_jax.operators.convert import as_operator
from qbox_jax.operators.problem import Problem

SIZE = 300
DIAGONAL = np.concatenate([[-1.0, -0.8, -0.6], 2 + 2 * np.cos(np.arange(SIZE - 3) ** 2)])


def apply(params, block):
    diagonal, hopping = params
    padded = jnp.pad(block, ((1, 1), (0, 0)))
    return diagonal[:, None] * block + hopping * (padded[2:] + padded[:-2])


def solve(hopping, **options):
    H = qj.Operator(apply, SIZE, (DIAGONAL, hopping))
    found = qj.solve(H, diagonal=DIAGONAL, **options)
    exact = scipy.linalg.eigvalsh_tridiagonal(DIAGONAL, np.full(SIZE - 1, hopping))
    low, high = options.get("window", (-np.inf, np.inf))
    exact = exact[(exact > low) & (exact < high)][: options.get("lowest")]
    assert_allclose(found.energies, exact, atol=1e-9)
    assert found.converged.all()
    return found


@pytest.fixture
def calls(card, monkeypatch):
    """Every call of a program: its signature, its arguments, their shapes, and its result."""
    card(16e9)
    monkeypatch.setattr(layout, "HOST_ROWS", 100)
    made, program = [], programs._program

    def recorded(signature, *arguments):
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), arguments
        )
        made.append((signature, arguments, shapes, result := program(signature, *arguments)))
        return result

    recorded.program = program
    monkeypatch.setattr(programs, "_program", recorded)
    return made


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["davidson", "lanczos"])
def test_the_host_waits_once_a_restart(calls, monkeypatch, solver):
    eager, multiply = [], layout.Layout._multiply

    def counted(self, block):
        eager.append(not isinstance(block, jax.core.Tracer))
        return multiply(self, block)

    monkeypatch.setattr(layout.Layout, "_multiply", counted)
    found = solve(0.5, lowest=4, solver=solver)
    cycles = [call for call in calls if call[0][0].__name__ == "_several_steps"]
    steps = cycles[-1][3][1].progress.steps
    assert 1 < len(cycles) <= steps / 3
    assert sum(eager) <= 3  # the probe of H, and the residuals
    assert found.products > 4 * steps

    signature, (*_, reused), shapes, _ = cycles[0]
    assert all(x.is_deleted() for x in reused if np.shape(x)[:1] == (SIZE,))
    program = programs._program.program
    text = program.trace(signature, *shapes).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack_" not in text

    compiled = program._cache_size()
    solve(0.45, lowest=4, solver=solver)
    assert program._cache_size() == compiled


def test_the_filter_is_compiled_whole(calls):
    found = solve(0.1, window=(-0.9, -0.5), solver="shift_invert")
    assert found.solver == "polynomial_filter"
    assert 0 < len(calls) < found.products / 20


def test_the_rows_connected_to_P_are_found_in_one_program(calls):
    H = scipy.sparse.block_diag([ring_laplacian(40), ring_laplacian(SIZE - 40)], "csr")
    problem = Problem.of(as_operator(H, host=False), [0], 1e-10, None, {})
    outward = reach(problem.layout, problem.model_vectors())
    assert outward.finished
    assert np.flatnonzero(outward.rows).tolist() == list(range(40))
    assert len(calls) == 1


def test_a_checkpoint_of_a_cpu_resumes(request, monkeypatch, tmp_path):
    options = {"lowest": 4, "solver": "davidson", "checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as patch:
        # It stops just after a restart, which leaves old vectors in the basis.
        def goes_on(progress, *_):
            if progress.steps >= last:
                raise KeyboardInterrupt
            return True

        last = 12
        patch.setattr(iteration.Progress, "goes_on", goes_on)
        with pytest.raises(KeyboardInterrupt):
            solve(0.5, **options)
    with np.load(options["checkpoint"]) as saved:
        assert saved["state_basis"][:, saved["state_used"] :].any()
    calls = request.getfixturevalue("calls")
    solve(0.5, **options)
    assert calls
