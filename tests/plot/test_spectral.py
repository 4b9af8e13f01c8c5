import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qbox_jax as qj


def test_trace_and_diagonal_differ_without_colour():
    ax, values = Figure().subplots(), np.random.default_rng(0).uniform(size=(5, 2, 2))
    assert qj.plot.spectral_function(np.arange(5.0), values, ax=ax) is ax
    parts = values[:, 0, 0], values[:, 1, 1]
    assert_allclose([line.get_ydata() for line in ax.lines], [sum(parts), *parts])
    assert len({line.get_linestyle() for line in ax.lines}) == 3
    assert ax.get_xlabel()
    assert ax.get_ylabel()


def test_shapes_must_match():
    with pytest.raises(qj.InputError, match=r"shape \(4, d, d\)"):
        qj.plot.spectral_function(np.arange(4.0), np.ones((5, 2, 2)))


def test_a_map_has_a_column_for_each_momentum_in_ascending_order():
    ax, values = Figure().subplots(), np.random.default_rng(0).uniform(size=(5, 3, 3))
    assert qj.plot.spectral_map([0, 1, -1], np.arange(5.0), values, ax=ax) is ax
    assert_allclose(ax.collections[0].get_array(), values[:, [2, 0, 1], [2, 0, 1]])
    assert ax.get_xlim() == (-1.5, 1.5)
    with pytest.raises(qj.InputError, match="energies by momenta"):
        qj.plot.spectral_map([0, 1, -1], np.arange(5.0), values[..., 0].T)
    with pytest.raises(qj.InputError, match="are complex"):
        qj.plot.spectral_map([0, 1, -1], np.arange(5.0), 1j * values)
