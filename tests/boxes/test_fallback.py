"""With fallback=False the named recursion runs alone."""

import functools

import jax
import numpy as np
import pytest
from exact_zbox import exact
from matrices import random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.boxes import dispatch, pole_sum

H = random_hermitian(24)
POLES = np.linalg.eigvalsh(H[2:, 2:])
RECURSIONS = ["continued_fraction", "vertex"]
FUNCTIONS = {
    "qbox": qj.qbox,
    "qbox_derivatives": qj.qbox_derivatives,
    "appendix": functools.partial(qj.qbox_derivatives, via="appendix"),
    "zbox": qj.zbox,
    "zbox_derivative": qj.zbox_derivative,
    "green": qj.green,
    "self_energy": qj.self_energy,
    "spectral_function": functools.partial(qj.spectral_function, eta=1e-9),
    "scan": qj.scan,
}
every_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


class StableMethodUsed(Exception):
    pass


@pytest.fixture
def no_stable_method(monkeypatch):
    def refuse(*_):
        raise StableMethodUsed

    for name in "stable_source", "stably", "_stably":
        monkeypatch.setattr(dispatch, name, refuse)
    monkeypatch.setattr(pole_sum, "_diagonalise", refuse)


@pytest.mark.slow
@every_function
@pytest.mark.parametrize("method", RECURSIONS)
def test_neither_the_pole_sum_nor_the_sweep_is_called(function, method, no_stable_method):
    chain = qj.tridiagonalize(H, [0, 1])
    # The first pivot of each recursion is singular at two of these.
    pivots = np.linalg.eigvalsh(np.asarray(chain.diagonal)[[0, 1, -1]]).ravel()
    energies = np.append(pivots, POLES)
    function(chain, energies, method=method, fallback=False)
    jax.eval_shape(functools.partial(function, method=method, fallback=False), chain, energies)
    with pytest.raises(StableMethodUsed):
        function(chain, energies, method=method)
    with pytest.raises(StableMethodUsed):
        jax.eval_shape(functools.partial(function, method=method), chain, energies)


def test_auto_means_the_continued_fraction(no_stable_method):
    chain = qj.tridiagonalize(H, [0, 1])
    named = qj.qbox(chain, POLES + 0.01, "continued_fraction", fallback=False)
    assert (qj.qbox(chain, POLES + 0.01, fallback=False) == named).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", RECURSIONS)
def test_z_box_and_scan_against_mpmath(method, no_stable_method):
    """Below, between and above the first poles of the paper's model."""
    matrix = qj.models.suzuki(20)
    chain, truth = qj.tridiagonalize(matrix, [0, 1]), exact(matrix, 2, [-1.0, 1.7, 4.0, 9.0, 15.0])
    alone = {"method": method, "fallback": False}
    assert_allclose(qj.zbox(chain, truth.energies, **alone), truth.Z, rtol=0, atol=1e-9)
    assert_allclose(qj.zbox_derivative(chain, truth.energies, **alone), truth.dZ, rtol=0, atol=1e-9)
    result = qj.scan(chain, truth.energies, **alone)
    assert_allclose([result.F, result.dF], [truth.F, truth.dF], rtol=0, atol=1e-9)


def test_at_a_pole_the_definition_of_z_gives_nan_and_the_pole_sum_a_value():
    chain = qj.tridiagonalize(H, [0, 1])
    assert np.isnan(qj.zbox(chain, POLES, "continued_fraction", fallback=False)).all()
    assert np.isnan(qj.scan(chain, POLES, fallback=False).F).all()
    F = qj.scan(chain, POLES, method="poles", fallback=False).F
    assert abs(F - POLES[:, None]).min(axis=1).max() < 1e-9


@pytest.mark.parametrize("method", RECURSIONS)
def test_green_inside_the_spectrum(method, no_stable_method):
    chain, energies = qj.tridiagonalize(H, [0, 1]), POLES + 0.05j
    G = np.linalg.inv(energies[:, None, None] * np.eye(len(H)) - H)[:, :2, :2]
    assert_allclose(qj.green(chain, energies, method, fallback=False), G, rtol=0, atol=1e-10)


@every_function
def test_fallback_must_be_a_bool(function):
    with pytest.raises(qj.InputError, match="fallback must be True or False"):
        function(qj.tridiagonalize(H, [0, 1]), 0.0, fallback="no")
