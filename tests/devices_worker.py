"""The checks of test_devices.py, in processes of their own because JAX fixes its devices at start.

python devices_worker.py                  four devices
python devices_worker.py PORT PROCESS     one of two processes, with one device each
"""

import sys
import traceback
import warnings
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from matrices import exact_effective, exact_qbox, random_hermitian

import qbox_jax as qj
from qbox_jax.operators.problem import Problem
from qbox_jax.operators.resources import working_vectors
from qbox_jax.operators.shards import gathered
from qbox_jax.solvers import lanczos

N, P = 22, [0, 1]  # 22 rows need padding on four devices, and none on two
H = np.diag(np.arange(N, dtype=float)) + np.triu(np.tril(random_hermitian(N), 4), -4)
LEVELS = np.linalg.eigvalsh(H)
ENERGIES = np.linspace(-3, -1, 16)


def close(found, expected):
    np.testing.assert_allclose(gathered(found), expected, rtol=0, atol=1e-10)


def is_shared(array, rows):
    """Each device has that many rows, no two the same, and a process sees only its own."""
    shards = array.addressable_shards
    assert [len(shard.data) for shard in shards] == [rows] * jax.local_device_count()
    assert len({shard.index[0].start for shard in shards}) == len(shards)
    assert len(array) == rows * jax.device_count()
    assert array.is_fully_addressable == (jax.process_count() == 1)


def make_mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2, jax.device_count() // 2), ("a", "b"), (kind, kind))


def split_energies(energies, kind=AxisType.Explicit):
    sharding = NamedSharding(make_mesh(kind), PartitionSpec(("a", "b")))
    return jax.make_array_from_callback(energies.shape, sharding, energies.__getitem__)


def check_chain(given, **keywords):
    chain = qj.tridiagonalize(given, P, mesh=make_mesh(), **keywords)
    run, share = chain._run, -(-N // jax.device_count())
    for block in (*run.state.panels, run.state.current, run.state.previous):
        is_shared(block, share)
    assert run.layout.vector_bytes == 8 * share
    close(chain.y, qj.tridiagonalize(H, P, **keywords).y)
    return chain


def dense():
    chain = check_chain(H)
    is_shared(chain._run.layout.operator.params, -(-N // jax.device_count()))
    spectrum = qj.solve(H, P, lowest=2, mesh=make_mesh())
    states = gathered(spectrum.states)
    assert spectrum.converged.all()
    assert len(spectrum.states.addressable_data(0)) == N // 2
    close(spectrum.energies, LEVELS[:2])
    close(abs(states), abs(np.linalg.eigh(H)[1][:, :2]))


def sparse():
    matrix = scipy.sparse.csr_array(H)
    layout = check_chain(matrix, depth=5)._run.layout
    assert (
        layout.operator.params[0].addressable_data(0).size < 1.3 * matrix.nnz / jax.device_count()
    )
    wide = np.random.default_rng(0).normal(size=(N, 7))
    close(layout.gather(layout.multiply(layout.place(wide))), H @ wide)
    result = qj.effective_hamiltonian(matrix, P, states="lowest", mesh=make_mesh())
    close(result.matrix, exact_effective(H, P, [0, 1]))
    close(result.transform(matrix), result.matrix)


def matrix_free():
    operator = qj.Operator(lambda matrix, block: matrix @ block, N, H)
    check_chain(operator, depth=5)
    close(qj.solve(operator, lowest=2, mesh=make_mesh(AxisType.Auto)).energies, LEVELS[:2])


def energies():
    chain, split = qj.tridiagonalize(H, P), split_energies(ENERGIES + 0.1j)
    Q, G = qj.qbox(chain, split), qj.green(chain, E=split)
    close(Q, [exact_qbox(H, 2, energy) for energy in ENERGIES + 0.1j])
    close(G, [np.linalg.inv(energy * np.eye(N) - H)[:2, :2] for energy in ENERGIES + 0.1j])
    for result in (Q, G):
        is_shared(result, len(ENERGIES) // jax.device_count())
        assert result.sharding == split.sharding


def scan():
    chain, split = qj.tridiagonalize(H, P), split_energies(ENERGIES)
    result, (Q, Q1, _) = qj.scan(chain, split), map(gathered, qj.qbox_derivatives(chain, split))
    close(Q, [exact_qbox(H, 2, energy) for energy in ENERGIES])
    Z = np.linalg.solve(np.eye(2) - Q1, Q - ENERGIES[:, None, None] * Q1)
    close(result.F, np.sort(np.linalg.eigvals(Z).real))
    for field in jax.tree.leaves(result):
        is_shared(field, len(ENERGIES) // jax.device_count())
    assert "16 energies" in repr(result)


def energies_under_jit():
    for kind in (AxisType.Explicit, AxisType.Auto):
        chain, split = qj.tridiagonalize(H, P), split_energies(ENERGIES, kind)
        compiled = jax.jit(lambda E, chain=chain: qj.qbox(chain, E)).lower(split).compile()
        assert "all-gather" not in compiled.as_text()
        close(Q := compiled(split), [exact_qbox(H, 2, energy) for energy in ENERGIES])
        is_shared(Q, len(ENERGIES) // jax.device_count())


def refusals():
    with pytest.raises(qj.InputError, match="LinearOperator"):
        qj.solve(scipy.sparse.linalg.aslinearoperator(H), P, mesh=make_mesh())
    with jax.set_mesh(make_mesh()), pytest.raises(qj.InputError, match="set_mesh"):
        qj.solve(H, P, mesh=make_mesh())
    with pytest.raises(qj.InputError, match="NaN"):
        qj.qbox(qj.tridiagonalize(H, P), split_energies(ENERGIES * np.nan))


def second_pass():
    layout = qj.tridiagonalize(H, P, 0, mesh=make_mesh())._run.layout
    memory = working_vectors(2, 2) * layout.vector_bytes + layout.operator_bytes
    memory += 7 * 2 * layout.vector_bytes
    spectrum = qj.solve(H, P, lowest=2, mesh=make_mesh(), memory=memory, depth=40)
    assert spectrum.converged.all()
    close(spectrum.energies, LEVELS[:2])


def long_chain():
    """Dozens of collectives that are queued at once deadlock the CPU devices of one process."""
    matrix = random_hermitian(50)
    chain = qj.tridiagonalize(matrix, P, mesh=make_mesh())
    close(qj.solve(chain).energies, np.linalg.eigvalsh(matrix))


def long_rows():
    """The overflow differs from device to device, and one of four has none."""
    matrix = np.diag(np.arange(N, dtype=float))
    matrix[7, :] = matrix[:, 7] = 0.1
    matrix[20, :9] = matrix[:9, 20] = 0.2
    layout = Problem.of(scipy.sparse.csr_array(matrix), P, 1, None, {"mesh": make_mesh()}).layout
    assert layout.operator.params.overflow is not None
    block = np.random.default_rng(0).normal(size=(N, 3))
    product = gathered(layout.multiply(layout.place(block)))
    close(product[:N], matrix @ block)
    assert not product[N:].any()


# For the solvers: 203 rows need padding, and are more than any of their bases holds.
LADDER = np.diag(np.arange(203.0)) + np.triu(np.tril(3 * random_hermitian(203), 4), -4)
LADDER_LEVELS, WINDOW = np.linalg.eigvalsh(LADDER), (99.5, 102.5)


def check_levels(given, expected, name, **keywords):
    spectrum = qj.solve(given, mesh=make_mesh(), **keywords)
    assert spectrum.solver == name
    assert spectrum.converged.all()
    close(spectrum.energies, expected)
    states = gathered(spectrum.states)
    close(states.T @ LADDER @ states, np.diag(expected))


def check_effective(given, rows, name, **keywords):
    """Each level of the ladder belongs to the row with its number."""
    result = qj.effective_hamiltonian(given, rows, mesh=make_mesh(), tol=1e-13, **keywords)
    assert result.solver == name
    assert result.converged
    close(result.matrix, exact_effective(LADDER, rows, rows))


def davidson():
    matrix = scipy.sparse.csr_array(LADDER)
    check_levels(matrix, LADDER_LEVELS[:3], "davidson", lowest=3, solver="davidson")
    check_effective(matrix, [100, 101], "davidson", solver="davidson")


def two_body():
    """On a mesh the JAX form runs, and on one device the kernel."""
    H = qj.nuclear.hamiltonian(qj.nuclear.built_in("sdi-p"), "7Li")
    layout, block = Problem.of(H, P, 1, None, {"mesh": make_mesh()}).layout, np.eye(H.size, 4)
    close(layout.gather(layout.multiply(layout.place(block))), H @ block)


def restarted_lanczos():
    matrix = scipy.sparse.csr_array(LADDER)
    layout = Problem.of(matrix, P, 1, None, {"mesh": make_mesh()}).layout
    keywords = {"solver": "lanczos", "memory": layout.operator_bytes + 40 * layout.vector_bytes}
    with mock.patch.object(lanczos, "restarted_lanczos", wraps=lanczos.restarted_lanczos) as spy:
        check_levels(matrix, LADDER_LEVELS[:2], "lanczos", lowest=2, **keywords)
        assert spy.call_count == 1
        check_effective(matrix, P, "lanczos", states="lowest", **keywords)
        assert spy.call_count == 2


def check_interior(given, name):
    inside = LADDER_LEVELS[slice(*np.searchsorted(LADDER_LEVELS, WINDOW))]
    check_levels(given, inside, name, window=WINDOW, solver="shift_invert")
    check_effective(given, [100, 101], name, states=100.5, solver="shift_invert")


def shift_invert():
    check_interior(scipy.sparse.csr_array(LADDER), "shift_invert")


def polynomial_filter():
    operator = qj.Operator(lambda matrix, block: matrix @ block, len(LADDER), LADDER)
    check_interior(operator, "polynomial_filter")


SOLVERS = (davidson, restarted_lanczos, shift_invert, polynomial_filter)
TWO_PROCESSES = (dense, sparse, long_rows, matrix_free, energies, scan, energies_under_jit)
FOUR_DEVICES = (*TWO_PROCESSES, second_pass, refusals, long_chain, two_body, *SOLVERS)


def main(port=None, process=None):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 1 if port else 4)
    jax.config.update("jax_disable_most_optimizations", True)  # compiling is all of the time
    if port:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            int(process),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    warnings.simplefilter("error")
    for check in TWO_PROCESSES if port else FOUR_DEVICES:
        try:
            check()
        except Exception:
            traceback.print_exc()
        else:
            print(f"\n{check.__name__} passed", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
