import jax
import numpy as np
import pytest
import scipy.linalg
from exact_zbox import AWKWARD, awkward, exact, paper
from matrices import random_hermitian
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj
from qbox_jax.spectrum.scan import branches_at

METHODS = ["auto", "continued_fraction"]


@pytest.fixture(scope="module")
def chain():
    return qj.tridiagonalize(qj.models.suzuki(), [0, 1])


def assert_branches(F, dF, truth):
    assert_allclose(F, truth.F, rtol=0, atol=1e-9)
    assert_allclose(dF, truth.dF, rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.optimised
def test_every_distance_from_poles_and_levels(chain, method):
    result = qj.scan(chain, paper().energies, method=method)
    assert_branches(result.F, result.dF, paper())


@pytest.mark.slow
def test_pivoted_recursion_at_every_distance(chain):
    branches = jax.jit(jax.vmap(branches_at, (None, 0)))
    assert_branches(*branches(chain, paper().energies), paper())


def test_definitions_of_g_and_f(chain):
    result = qj.scan(chain, 1.7, f0=0.5, delta=0.3)
    F, dF = np.array([[0.387958321477, 3.022797905448], [0.043018583465, -0.025844036561]])
    g = ((F - 1.7) / 0.5) ** 2 + dF**2
    assert_allclose([result.F, result.dF], [F, dF], rtol=0, atol=1e-11)
    assert_allclose([result.g, result.f], [g, 1 / (g**2 + 0.09)], rtol=1e-10)


def test_g_and_f_at_a_pole_and_at_a_level(chain):
    pole, level = qj.scan(chain, 5.3344888667706), qj.scan(chain, 0.36555015199457426)
    assert_allclose([pole.dF[1], pole.g[1], pole.f[1]], [2, 4, 1 / (16 + 1e-4)], rtol=1e-9)
    assert level.g[0] < 1e-24
    assert_allclose(level.f[0], 1e4, rtol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_no_nan_anywhere_in_the_spectrum(chain, method):
    H = qj.models.suzuki()
    special = [np.linalg.eigvalsh(H), np.linalg.eigvalsh(H[2:, 2:]), qj.poles(chain), [-1e12, 1e12]]
    special = np.concatenate(special)
    energies = np.append(special, np.linspace(-10, 2200, len(paper().energies) - len(special)))
    result = qj.scan(chain, energies, method=method)
    assert all(np.isfinite(field).all() for field in jax.tree.leaves(result))
    assert (np.diff(result.F) >= 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_grid_that_hits_poles_of_each_subchain_exactly(method):
    hopping = np.eye(4, k=1) + np.eye(4, k=-1)
    chain = qj.tridiagonalize(hopping, [0])
    truth = exact(hopping, 1, [0.0, 1.0, -1.0])
    result = qj.scan(chain, truth.energies, method=method)
    assert_branches(result.F, result.dF, truth)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_matrices(name):
    result = qj.scan(qj.tridiagonalize(AWKWARD[name], [0, 1]), awkward(name).energies)
    assert_branches(result.F, result.dF, awkward(name))


@pytest.mark.parametrize("name", ["complex", "rank loss"])
def test_awkward_matrices_by_the_pivoted_recursion(name):
    chain, truth = qj.tridiagonalize(AWKWARD[name], [0, 1]), awkward(name)
    assert_branches(*jax.jit(jax.vmap(branches_at, (None, 0)))(chain, truth.energies), truth)


def test_whole_space_has_flat_branches():
    H = qj.models.suzuki(2)
    result = qj.scan(qj.tridiagonalize(H, [0, 1]), 1.0)
    assert_allclose(result.F, np.linalg.eigvalsh(H), rtol=1e-13)
    assert_allclose(result.dF, 0, atol=1e-13)


@pytest.mark.parametrize("shape", [(), (1, 1), (0,)])
def test_shapes(chain, shape):
    energies = np.full(shape, 1.7)
    result = qj.scan(chain, energies)
    assert_array_equal(result.energies, energies)
    assert result.F.shape == result.dF.shape == result.g.shape == result.f.shape == (*shape, 2)
    assert repr(result).startswith("EnergyScan of")


def test_jvp_under_jit_and_vmap(chain):
    both = jax.jit(jax.vmap(lambda E: jax.jvp(lambda e: qj.scan(chain, e).F, (E,), (1.0,))))
    assert_branches(*both(paper().energies), paper())


def test_grad_with_degenerate_branches():
    chain, truth = qj.tridiagonalize(AWKWARD["degenerate"], [0, 1]), awkward("degenerate")
    slope = jax.jit(jax.grad(lambda E: qj.scan(chain, E).F.sum()))
    assert_allclose([slope(E) for E in truth.energies], truth.dF.sum(axis=1), rtol=0, atol=1e-6)


@pytest.mark.timeout(180, method="thread")
def test_large_scans_side_by_side_do_not_deadlock():
    """Batched LAPACK calls of this size can wait for each other's threads for ever."""
    H = qj.models.suzuki(40)
    chain, energies = qj.tridiagonalize(H, range(4)), np.linspace(-3, 8, 8192)

    @jax.jit
    def two(energies):
        return qj.scan(chain, energies), qj.scan(chain, energies[::-1], method="continued_fraction")

    forward, backward = two(energies)
    assert_allclose(forward.F, backward.F[::-1], rtol=0, atol=1e-9)
    assert_allclose(forward.dF, backward.dF[::-1], rtol=0, atol=1e-6)
    for row in range(0, 8192, 1000):
        E = energies[row]
        chi = np.linalg.solve(E * np.eye(36) - H[4:, 4:], H[4:, :4])
        Q, Q1 = H[:4, :4] + H[:4, 4:] @ chi, -chi.T @ chi
        F = scipy.linalg.eigvalsh(Q - E * Q1, np.eye(4) - Q1)
        assert_allclose(forward.F[row], F, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"energies": [1j]}, "real"),
        ({"energies": [0, np.inf]}, "index 1"),
        ({"f0": 0}, "f0"),
        ({"delta": -1}, "delta"),
        ({"method": "fast"}, "method"),
        ({"chain": np.eye(2)}, "BlockChain"),
    ],
)
def test_bad_input(chain, change, message):
    with pytest.raises(qj.InputError, match=message):
        qj.scan(**{"chain": chain, "energies": [1.0], **change})


def test_wide_blocks_at_many_energies():
    """From this size on XLA fuses products into sums. With MALLOC_PERTURB_ set, as `make test`
    does, a kernel that reads uninitialised memory gives 1e185."""
    d, matrix, energies = 16, random_hermitian(64), np.linspace(2.5, 4, 512)
    chain = qj.tridiagonalize(matrix, range(d))
    result, slope = qj.scan(chain, energies), qj.zbox_derivative(chain, energies)
    G = np.linalg.inv(energies[:, None, None] * np.eye(48) - matrix[d:, d:])
    left, right, unit = matrix[:d, d:] @ G, matrix[d:, :d], np.eye(d)
    Q, Q1, Q2 = matrix[:d, :d] + left @ right, -left @ G @ right, left @ G @ G @ right
    shift = np.linalg.solve(unit - Q1, Q - energies[:, None, None] * unit)
    dZ = 2 * np.linalg.solve(unit - Q1, Q2 @ shift)
    values, vectors = np.linalg.eig(shift)
    dF = np.diagonal(np.linalg.solve(vectors, dZ @ vectors), axis1=1, axis2=2)
    np.testing.assert_allclose(slope, dZ, atol=1e-10)
    np.testing.assert_allclose(result.F, energies[:, None] + np.sort(values), atol=1e-10)
    np.testing.assert_allclose(result.dF, np.take_along_axis(dF, values.argsort(), 1), atol=1e-10)
