import jax
import numpy as np
import pytest
from exact_zbox import AWKWARD, awkward, exact, paper, poles_and_levels
from numpy.testing import assert_allclose

import qbox_jax as qj

METHODS = ["auto", "continued_fraction"]


@pytest.fixture(scope="module")
def chain():
    return qj.tridiagonalize(qj.models.suzuki(), [0, 1])


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_every_distance_from_poles_and_levels(chain, method):
    truth = paper()
    assert_close(qj.zbox(chain, truth.energies, method), truth.Z)
    assert_close(qj.zbox_derivative(chain, truth.energies, method), truth.dZ)


def test_every_distance_with_a_traced_chain(chain):
    truth = paper()
    slope = jax.jit(lambda chain, E: qj.zbox_derivative(chain, E, "continued_fraction"))
    assert_close(slope(chain, truth.energies), truth.dZ)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_matrices(name):
    chain, truth = qj.tridiagonalize(AWKWARD[name], [0, 1]), awkward(name)
    assert_close(qj.zbox(chain, truth.energies), truth.Z)
    assert_close(qj.zbox_derivative(chain, truth.energies), truth.dZ)


@pytest.mark.parametrize("method", METHODS)
def test_complex_energies(method):
    H = AWKWARD["complex"]
    truth = exact(H, 2, (poles_and_levels(H, 2, 2)[:, None] + [1e-9j, 1e-4 - 1e-4j, 0.5j]).ravel())
    chain = qj.tridiagonalize(H, [0, 1])
    compute = jax.jit(qj.zbox, static_argnums=2) if method != "auto" else qj.zbox
    assert_close(compute(chain, truth.energies, method), truth.Z)
    assert_close(qj.zbox_derivative(chain, truth.energies), truth.dZ)


@pytest.mark.parametrize("method", METHODS)
def test_depth_zero(method):
    H = qj.models.suzuki(5)
    chain = qj.tridiagonalize(H, [0, 1], depth=0)
    assert_close(qj.zbox(chain, 1.0, method), H[:2, :2])
    assert_close(qj.zbox_derivative(chain, 1.0, method), np.zeros((2, 2)))


@pytest.mark.parametrize("shape", [(), (1, 1), (0,)])
def test_shapes(chain, shape):
    Z = qj.zbox(chain, np.full(shape, 1.7))
    assert Z.shape == (*shape, 2, 2)
    assert Z.dtype == np.float64


def test_jvp_under_jit_and_vmap(chain):
    truth = paper()
    both = jax.jit(jax.vmap(lambda E: jax.jvp(lambda e: qj.zbox(chain, e), (E,), (1.0,))))
    Z, dZ = both(truth.energies)
    assert_close(Z, truth.Z)
    assert_close(dZ, truth.dZ)


def test_grad(chain):
    truth = paper()
    slope = jax.jit(jax.grad(lambda E: qj.zbox(chain, E)[0, 1].real))
    for row in (0, 1, 15, 310, -1):
        assert_close(slope(truth.energies[row]), truth.dZ[row, 0, 1])


@pytest.mark.parametrize("function", [qj.zbox, qj.zbox_derivative])
def test_bad_input(chain, function):
    with pytest.raises(qj.InputError, match="NaN at index 1"):
        function(chain, [1.0, np.nan])
    with pytest.raises(qj.InputError, match="method"):
        function(chain, 1.0, "fast")
    with pytest.raises(qj.InputError, match="BlockChain"):
        function(np.eye(2), 1.0)
