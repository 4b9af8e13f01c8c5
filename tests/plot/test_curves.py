import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def result():
    return qj.EnergyScan(np.linspace(0, 1, 7), *np.random.default_rng(0).uniform(size=(4, 7, 3)))


@pytest.mark.parametrize("quantity", ["f", "g", "F", "dF"])
def test_branches_differ_without_colour(ax, result, quantity):
    assert qj.plot.scan(result, quantity=quantity, ax=ax) is ax
    lines = ax.lines[:3]
    assert_array_equal([line.get_ydata() for line in lines], getattr(result, quantity).T)
    assert len({line.get_linestyle() for line in lines}) == 3
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    ax.figure.draw_without_rendering()


def test_marks_only_what_lies_in_the_window(ax, result):
    qj.plot.scan(result, levels=[-1, 0.2, 0.4], poles=[0.3, 9], ax=ax)
    lines = {line.get_label(): line for line in ax.lines}
    assert_array_equal(lines["levels"].get_xdata(), [0.2, 0.4])
    assert_array_equal(lines["poles"].get_xdata(), [0.3])
    assert lines["levels"].get_marker() != lines["poles"].get_marker()
    assert ax.get_xlim() == (0, 1)


def test_makes_its_own_axes():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    ax = qj.plot.convergence([1, 2], [3.0, 2.5], 2.4)
    assert_array_equal(ax.lines[1].get_ydata(), [2.4, 2.4])
    plt.close(ax.figure)


@pytest.mark.parametrize("energies", [[3.0, 2.1, 2.0], [2.0, 2.0, 2.0]])
def test_error_may_be_zero(ax, energies):
    qj.plot.convergence([1, 2, 3], energies, 2.0, error=True, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), np.subtract(energies, 2))
    ax.figure.draw_without_rendering()


def test_bad_input(ax, result):
    with pytest.raises(qj.InputError, match="quantity"):
        qj.plot.scan(result, quantity="Z", ax=ax)
    with pytest.raises(qj.InputError, match="shapes"):
        qj.plot.convergence([1, 2], [1.0], ax=ax)
    with pytest.raises(qj.InputError, match="exact"):
        qj.plot.convergence([1], [1.0], error=True, ax=ax)
